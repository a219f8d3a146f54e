//! The performance data of Monitoring Plugins: `'label'=value[unit];warn;crit;min;max`.

use crate::common::text::suggest;

/// The value under `label`, with times in seconds and sizes in bytes.
pub fn value(output: &str, label: &str) -> Result<f64, String> {
    let items = items(output);
    let Some((_, fields)) = items.iter().find(|(name, _)| name == label) else {
        return Err(format!(
            "the plugin reports no `{label}`; {}",
            suggest(label, items.iter().map(|(name, _)| name.as_str()))
        ));
    };
    let field = fields.split(';').next().unwrap_or("");
    if field == "U" {
        return Err(format!("the plugin could not determine `{label}`"));
    }
    let (number, unit) = split_unit(field)
        .ok_or_else(|| format!("`{label}` is `{field}`, which is not a number with a decimal point"))?;
    Some(number * scale(unit)).filter(|number| number.is_finite()).ok_or_else(|| format!("`{label}` is too large"))
}

/// Whether the plugin measured nothing at all, or says that it could not measure `label`.
pub fn is_blank(output: &str, label: &str) -> bool {
    let items = items(output);
    items.is_empty() || items.iter().any(|(name, fields)| name == label && fields.split(';').next() == Some("U"))
}

fn split_unit(field: &str) -> Option<(f64, &str)> {
    let number = |end| Some((field.get(..end)?.parse::<f64>().ok().filter(|x| x.is_finite())?, &field[end..]));
    let (number, unit) = (1..=field.len().min(400)).rev().find_map(number)?;
    // `0,012`, `1:30` and `0x1F` are not numbers with units, but `3m3` is.
    let is_unit = |c: char| c.is_alphabetic() || "%/°".contains(c);
    let is_plain =
        unit.is_empty() || unit.starts_with(is_unit) && unit.trim_end_matches(['2', '3']).chars().all(is_unit);
    is_plain.then_some((number, unit))
}

/// What turns a value into seconds, bytes or bits, or into those per second. Any other unit stays as it is.
fn scale(unit: &str) -> f64 {
    if let Some((amount, time)) = unit.split_once('/') {
        return seconds(amount).or_else(|| size(amount)).unwrap_or(1.0) / seconds(time).unwrap_or(1.0);
    }
    seconds(unit).or_else(|| size(unit.strip_suffix("ps").unwrap_or(unit))).unwrap_or(1.0)
}

fn seconds(unit: &str) -> Option<f64> {
    Some(match unit {
        "ns" => 1e-9,
        "us" | "µs" | "μs" => 1e-6,
        "ms" | "MS" | "msec" => 1e-3,
        "m" | "min" | "mins" | "minutes" => 60.0,
        "h" | "hour" | "hours" => 3_600.0,
        "d" | "day" | "days" => 86_400.0,
        _ => return None,
    })
}

fn size(unit: &str) -> Option<f64> {
    let prefix = unit.strip_suffix("bit").or_else(|| unit.strip_suffix(['B', 'b']))?;
    let (letter, base) = prefix.strip_suffix('i').map_or((prefix, 1000f64), |letter| (letter, 1024.0));
    let power = ["", "K", "M", "G", "T", "P", "E"].iter().position(|known| known.eq_ignore_ascii_case(letter))?;
    Some(base.powi(power as i32))
}

/// Labels with what follows their `=`. The data is what follows a `|` on the first line, and
/// everything after the next `|`, over any number of lines.
fn items(output: &str) -> Vec<(String, &str)> {
    let (first, rest) = output.split_once('\n').unwrap_or((output, ""));
    let mut items = Vec::new();
    for mut data in [first, rest].into_iter().filter_map(|part| Some(part.split_once('|')?.1)) {
        while let Some((label, after)) = label(data.trim_start_matches(|c: char| c.is_whitespace() || c == '|')) {
            let (fields, after) = after.split_once(char::is_whitespace).unwrap_or((after, ""));
            items.push((label, fields));
            data = after;
        }
    }
    items
}

/// A label, and what follows its `=`.
fn label(data: &str) -> Option<(String, &str)> {
    let Some(mut rest) = data.strip_prefix('\'') else {
        let (label, after) = data.split_once('=')?;
        return Some((label.rsplit(['\n', '|']).next()?.trim().to_owned(), after));
    };
    let mut label = String::new();
    loop {
        let (part, after) = rest.split_once('\'')?;
        label += part;
        let Some(more) = after.strip_prefix('\'') else { return Some((label, after.strip_prefix('=')?)) };
        label.push('\'');
        rest = more;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const OUTPUT: &str = "OK a=9 | time=12ms;;;0 'it''s free'=2KB;1:;@0:1 odd=U\nlong b=9 text\nmore | /boot=1MiB\nload=0,012 n=1e3c t=3F";

    #[test]
    fn values_are_found_and_normalised() {
        let found = ["time", "it's free", "/boot", "n"].map(|label| value(OUTPUT, label).unwrap());
        assert_eq!(found, [0.012, 2000.0, 1_048_576.0, 1000.0]);
    }

    #[test]
    fn any_unit_is_read() {
        let read = |field: &str| value(&format!("OK | x={field};;"), "x").ok();
        for (field, expected) in [
            ("3h", 10_800.0),
            ("2days", 172_800.0),
            ("500ms/op", 0.5),
            ("2KB/s", 2e3),
            ("1.5Mbps", 1.5e6),
            ("120B/min", 2.0),
            ("-4°C", -4.0),
        ] {
            assert_eq!(read(field), Some(expected), "{field}");
        }
        assert_eq!(["1:30", "0x1F", "1.2.3", "1h30m", "NaN", "1e308EB"].map(read), [None; 6]);
    }

    #[test]
    fn what_is_not_a_value_is_an_error() {
        for (label, expected) in [("odd", "could not"), ("load", "`0,012`"), ("a", "no `a`"), ("b", "no `b`")] {
            assert!(value(OUTPUT, label).unwrap_err().contains(expected), "{label}");
        }
    }

    proptest! {
        #![proptest_config(crate::property_tests())]

        #[test]
        fn a_quoted_label_reads_back(label in "[a '=;é]{1,8}", x in -1e9..1e9f64, noise in "[a '=;|\n0-9é]{0,20}") {
            let output = format!("OK | z=1 '{}'={x}s;; {noise}", label.replace('\'', "''"));
            prop_assert_eq!(value(&output, &label), Ok(x));
            prop_assert!(value(&noise, "a").map_or(true, f64::is_finite));
        }
    }
}
