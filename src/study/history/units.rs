//! Numbers as dashboards export them, with a unit in every cell.

use std::sync::LazyLock;

use regex::Regex;

static NUMBER_FIRST: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^([-+\u{2212}]?[.,]?[0-9](?:[0-9.,'’ \u{a0}\u{202f}]*[0-9])?(?:[eE][-+]?[0-9]+)?)(.*)$")
        .expect("it is valid")
});

/// What a dashboard may switch between from one cell to the next.
const TIMES: [(&[&str], f64); 8] = [
    (&["ns"], 1e-9),
    (&["µs", "μs", "us"], 1e-6),
    (&["ms", "msec"], 1e-3),
    (&["s", "sec", "secs", "second", "seconds"], 1.0),
    (&["min", "mins", "minute", "minutes"], 60.0),
    (&["h", "hour", "hours"], 3_600.0),
    (&["d", "day", "days"], 86_400.0),
    (&["week", "weeks"], 604_800.0),
];
const SIZES: [(&str, &str); 6] = [
    ("B", "bytes"),
    ("b", "bits"),
    ("B/s", "bytes a second"),
    ("Bs", "bytes a second"),
    ("b/s", "bits a second"),
    ("bps", "bits a second"),
];
const POWERS: [&[&str]; 5] = [&["k", "K"], &["M", "Mil"], &["G", "Bil"], &["T", "Tri"], &["P", "Quadr"]];

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Unit<'a> {
    /// What the number is in once it is multiplied by `factor`.
    pub base: &'a str,
    pub factor: f64,
    /// Otherwise it is only some text after a number.
    pub is_known: bool,
}

/// A cell's leading number, and the rest.
pub fn split(cell: &str) -> (&str, &str) {
    NUMBER_FIRST.captures(cell).map_or((cell, ""), |found| found.extract::<2>().1.into())
}

impl<'a> Unit<'a> {
    pub fn of(text: &'a str) -> Self {
        let known = |base, factor| Self { base, factor, is_known: true };
        let power =
            |prefix: &str| POWERS.iter().position(|names| names.contains(&prefix)).map(|place| place as i32 + 1);
        let size = |&(symbol, base): &(&str, &'static str)| {
            let prefix = text.strip_suffix(symbol)?;
            let (step, prefix) = prefix.strip_suffix('i').map_or((1e3, prefix), |binary| (1_024.0, binary));
            Some(known(base, f64::powi(step, if prefix.is_empty() { 0 } else { power(prefix)? })))
        };
        let (first, rest) = text.split_once(' ').unwrap_or((text, ""));
        if let Some(&(_, factor)) = TIMES.iter().find(|(names, _)| names.contains(&text)) {
            known("seconds", factor)
        } else if let Some(size) = SIZES.iter().find_map(size) {
            size
        } else if let Some(power) = power(first) {
            known(rest, 1e3f64.powi(power))
        } else {
            Self { base: text, factor: 1.0, is_known: ["", "%"].contains(&text) }
        }
    }
}
