//! The performance data of Monitoring Plugins: `'label'=value[unit];warn;crit;min;max`.

use crate::text::suggest;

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
    let (digits, unit) = field.split_at(field.trim_end_matches(|c: char| c.is_alphabetic() || c == '%').len());
    let number = digits.parse::<f64>().ok().filter(|number| number.is_finite());
    match (number, scale(unit)) {
        _ if field == "U" => Err(format!("the plugin could not determine `{label}`")),
        (Some(number), Some(scale)) => Ok(number * scale),
        (Some(_), None) => Err(format!("`{label}` has the unknown unit `{unit}`")),
        (None, _) => Err(format!("`{label}` is `{field}`, which is not a number with a decimal point")),
    }
}

fn scale(unit: &str) -> Option<f64> {
    let power = |prefix: &str| {
        ["K", "M", "G", "T", "P"].iter().position(|p| p.eq_ignore_ascii_case(prefix)).map(|i| i as i32 + 1)
    };
    match unit {
        "" | "s" | "%" | "c" | "B" => Some(1.0),
        "ms" => Some(1e-3),
        "us" | "µs" => Some(1e-6),
        "ns" => Some(1e-9),
        _ => match unit.strip_suffix("iB") {
            Some(prefix) => Some(1024f64.powi(power(prefix)?)),
            None => Some(1000f64.powi(power(unit.strip_suffix('B')?)?)),
        },
    }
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
    fn what_is_not_a_value_is_an_error() {
        for (label, expected) in
            [("odd", "could not"), ("load", "`0,012`"), ("t", "unit `F`"), ("a", "no `a`"), ("b", "no `b`")]
        {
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
