use proptest::prelude::*;

use super::*;
use crate::model::Value;

const PLAIN: &str = "incident,cause,load,state\n1,slow,1250.5,up\n1,slow,-0.25,\n2,down,,timed_out\n";

fn values(text: &str) -> Result<Vec<(String, Vec<Vec<Value>>)>> {
    let history = History::parse(text, &Options::default())?;
    Ok(history
        .incidents
        .into_iter()
        .map(|incident| {
            (
                history.causes[incident.cause].clone(),
                incident.columns.iter().map(|column| column.values().to_vec()).collect(),
            )
        })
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
        (PLAIN.replace("-0.25", "12 ms"), "column `load`: line 3: `12 ms` is not in the unit"),
        (PLAIN.replace("-0.25", "inf"), "column `load`: line 3: `inf` is not a plain number"),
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

/// A column of one incident, its cells set apart by bars.
fn column(cells: &str) -> Result<Vec<Value>> {
    let rows: String = cells.split('|').map(|cell| format!("1\ta\t{cell}\n")).collect();
    Ok(values(&format!("incident\tcause\tx\n{rows}"))?.remove(0).1.remove(0))
}

#[test]
fn numbers_are_read_as_dashboards_export_them() {
    for (cells, expected) in [
        ("17.5 ms|1.2 s|250µs|2 mins|0", &[0.0175, 1.2, 0.00025, 120.0, 0.0][..]),
        ("63%|1,5 %", &[63.0, 1.5]),
        ("1.5 KiB|2 MB|3 B", &[1_536.0, 2e6, 3.0]),
        ("900|1.2 K|3 Mil", &[900.0, 1_200.0, 3e6]),
        ("3 req/s|1.5K req/s", &[3.0, 1_500.0]),
        ("'-80|'-79|4", &[-80.0, -79.0, 4.0]),
        ("'-0,5 °C|21 °C", &[-0.5, 21.0]),
        ("1|<nil>|undefined|No data|NaT|<NA>|#DIV/0!|2", &[1.0, 2.0]),
    ] {
        let read = column(cells).unwrap();
        let is_near = |(read, expected): (&Value, &f64)| matches!(read, Value::Number(x) if (x - expected).abs() <= 1e-12 * expected.abs());
        assert!(read.len() == expected.len() && read.iter().zip(expected).all(is_near), "{cells}: {read:?}");
    }
}

#[test]
fn numbers_never_become_categories_unasked() {
    for cells in ["0|1|2|3|gone|gone|gone", "5 ms|6 ms|slow", "5 ms|6 MB", "1|2|3 apples", "1|2|3.5-"] {
        assert!(format!("{:#}", column(cells).unwrap_err()).contains("--categorical"), "{cells}");
    }
    for cells in [
        "2xx|5xx",
        "200 OK|404 Not Found",
        "200|500|refused|refused|refused",
        "'1|'-1",
        "up|none|unknown",
        "3G|4G|5G",
        "1G|10G|down",
        "3/3|0/3",
        "none|timeout|unknown",
        "true|false|unknown",
    ] {
        assert!(column(cells).unwrap().iter().all(|value| matches!(value, Value::Category(_))), "{cells}");
    }
}

#[test]
fn text_that_starts_with_digits_stays_text() {
    let ids = Vec::from_iter((0..40).map(|number| format!("{number}f3a-9c"))).join("|");
    assert!(column(&ids).unwrap().iter().all(|value| matches!(value, Value::Category(_))));
    let history = History::parse("incident;cause;x;y;z\n1;a;0,5;1.2-rc;300 K", &Options::default()).unwrap();
    assert!(history.notes[0].contains("K as 1,000"), "{:?}", history.notes);
}

#[test]
fn causes_that_look_alike_get_a_note_and_gaps_keep_their_rows() {
    let history =
        History::parse("incident,cause,x\n1,db,1\n1,db,\n1,db,3\n2,db.,1\n3,ｄｂ,1", &Options::default()).unwrap();
    assert_eq!(history.notes, ["`db` and `db.` are taken as two causes", "`db.` and `ｄｂ` are taken as two causes"]);
    assert_eq!(Vec::from_iter(history.incidents[0].columns[0].iter().map(|(row, _)| row)), [0, 2]);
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
        name in "(NA|true|timed_out|200|1,5|5 ms|2xx|nil|[-=+@'#,;\"aé]{1,4})",
        number in prop::num::f64::NORMAL,
    ) {
        let written = vec![vec![Value::Category(name.as_str().into()), Value::TimedOut], vec![Value::Number(number)]];
        let mut csv = Vec::new();
        let mut writer = Writer::new(&mut csv);
        writer.header(&[name.clone(), "x".into()]).unwrap();
        writer.incident("i", &name, &written.iter().map(|values| values.iter().cloned().collect()).collect::<Vec<_>>()).unwrap();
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
