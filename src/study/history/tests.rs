use proptest::prelude::*;

use super::*;

const PLAIN: &str = "incident,cause,load,state\n1,slow,1250.5,up\n1,slow,-0.25,\n2,down,,timed_out\n";

fn values(text: &str) -> Result<Vec<(String, Vec<Vec<Value>>)>> {
    let history = History::parse(text, &Options::default())?;
    Ok(history
        .incidents
        .into_iter()
        .map(|incident| (history.causes[incident.cause].clone(), incident.values))
        .collect())
}

#[test]
fn a_history_reads_the_same_however_it_was_saved() {
    let expected = vec![
        (
            "slow".to_owned(),
            vec![vec![Value::Number(1250.5), Value::Number(-0.25)], vec![Value::Category("up".into())]],
        ),
        ("down".to_owned(), vec![vec![], vec![Value::TimedOut]]),
    ];
    for text in [
        PLAIN.to_owned(),
        PLAIN.replace(',', "\t"),
        PLAIN.replace(',', ";").replace('.', ","),
        PLAIN.replace(',', ";").replace('.', ",").replace("1250", "1.250"),
        PLAIN.replace("1250.5", "\"1,250.5\"").replace('-', "\u{2212}"),
        PLAIN.replace(',', " , ").replace("incident", "Incident").replace("cause", "CAUSE"),
        PLAIN.replace(",,", ",NA,").replace("25,\n", "25,n/a\n"),
        PLAIN.replace("1,slow,-", "1,,-"),
        PLAIN.replace('\n', ",\n\n,,,,\n"),
        format!("sep=,\n\"Incidents, 2026\n\n{PLAIN}incident,cause,load,state\n# end"),
    ] {
        assert_eq!(values(&text).unwrap(), expected, "{text}");
    }
}

#[test]
fn what_cannot_be_read_names_its_line_and_cause() {
    for (text, expected) in [
        (PLAIN.replace("cause", "label"), "no header row has the columns"),
        (PLAIN.replace("-0.25", "-0,25"), "line 3 has 5 cells"),
        (PLAIN.replace("\n2,down,,", "\n\n\n2,down,"), "line 6 has 3 cells"),
        (PLAIN.replace("-0.25", "12 ms"), "line 3, column `load`: `12 ms` is not a plain number"),
        (PLAIN.replace("-0.25", "inf"), "line 3, column `load`"),
        (PLAIN.replace("-0.25", "\"0,25\""), "line 2 has a decimal point (`1250.5`), but line 3"),
        (PLAIN.replace("-0.25", "\"1,250\"").replace("1250.5", "7"), "line 3: `1,250` could have"),
        (PLAIN.replace("1,slow,-", "1,down,-"), "line 3: incident `1` has the cause `down`, but earlier `slow`"),
        (PLAIN.replace("down", ""), "line 4: incident `2` has no cause"),
        (PLAIN.replace("state", "load"), "two columns are headed `load`"),
        (PLAIN.repeat(2), "line 6: incident `1` comes back after a repeated header"),
        (String::new(), "the file is empty"),
    ] {
        let error = format!("{:#}", values(&text).unwrap_err());
        assert!(error.contains(expected), "expected {expected:?} in {error:?}");
    }
}

#[test]
fn costs_read_back_and_match_loosely() {
    let costs = Costs::parse("Probe;Cost;Timeout\nquery_seconds;0,05;2s\n", None).unwrap();
    let costs = Costs::parse(str::from_utf8(&costs.to_csv().unwrap()).unwrap(), None).unwrap();
    let (name, cost) = costs.of("Query Seconds").unwrap();
    assert_eq!(
        (name.as_str(), cost.cost, cost.timeout.map(|timeout| timeout.as_secs())),
        ("query_seconds", 0.05, Some(2))
    );
    assert!(Costs::parse("probe,cost,unit\na,1,s\nb,1,ms\n", None).err().unwrap().to_string().contains("line 3"));
    assert!(Costs::parse("probe,cost\na,0\n", None).err().unwrap().to_string().contains("line 2"));
}

proptest! {
    #![proptest_config(crate::property_tests())]

    #[test]
    fn what_is_written_reads_back_and_holds_no_formula(
        name in "(NA|true|timed_out|200|1,5|[-=+@'#,;\"aé]{1,4})",
        number in prop::num::f64::NORMAL,
    ) {
        let written = vec![vec![Value::Category(name.as_str().into()), Value::TimedOut], vec![Value::Number(number)]];
        let mut csv = Vec::new();
        let mut writer = Writer::new(&mut csv);
        writer.header(&[name.clone(), "x".into()]).unwrap();
        writer.incident("i", &name, &written).unwrap();
        drop(writer);
        for row in csv::ReaderBuilder::new().has_headers(false).from_reader(&csv[..]).into_records() {
            prop_assert!(row.unwrap().iter().all(|cell| cell.parse::<f64>().is_ok() || !cell.starts_with(['=', '+', '-', '@'])));
        }
        prop_assert_eq!(values(str::from_utf8(&csv).unwrap()).unwrap(), [(name, written)]);
    }

    #[test]
    fn any_rows_give_finite_numbers_or_an_error(rows in "([-0-9,;.e \"'aé\u{2212}\t]{0,12}\n){0,4}", delimiter in "[,;\t]") {
        let text = format!("incident{delimiter}cause{delimiter}x\n1{delimiter}a{delimiter}{rows}");
        let _ = Costs::parse(&format!("probe{delimiter}cost\n{rows}"), None);
        for (_, columns) in values(&text).unwrap_or_default() {
            prop_assert!(columns.concat().iter().all(|value| !matches!(value, Value::Number(x) if !x.is_finite())));
        }
    }
}
