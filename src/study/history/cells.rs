//! What a cell holds, and whether a column holds numbers or categories.

use std::collections::{BTreeSet, HashSet};

use anyhow::{Result, bail};

use super::numbers::Decimal;
use super::sheet::{Row, unmarked};
use super::units::{self, Unit};
use crate::common::text::clip;
use crate::model::Value;

const MISSING: [&str; 11] = ["", "na", "n/a", "n.a.", "nan", "null", "#n/a", "\\n", "-", "–", "?"];
/// These could be categories, so they are gaps only among numbers.
const MISSING_NUMBER: [&str; 26] = [
    "none",
    "nil",
    "<nil>",
    "<na>",
    "<null>",
    "(null)",
    "(none)",
    "(blank)",
    "(empty)",
    "nat",
    "undefined",
    "missing",
    "nothing",
    "no data",
    "nodata",
    "no value",
    "unknown",
    "-nan",
    "+nan",
    "nan%",
    "--",
    "—",
    ".",
    "#div/0!",
    "#num!",
    "#value!",
];
/// Without a number beside them, these are categories after all.
const PLAIN_WORDS: [&str; 3] = ["unknown", "missing", "nothing"];
pub const TIMED_OUT: &str = "timed_out";
/// With more different values than this, what looks like numbers is numbers, and not codes.
const CODES: usize = 12;

#[derive(Debug, PartialEq)]
pub enum Cell<'a> {
    Missing,
    TimedOut,
    /// `could_be_code` is for the likes of `2xx`, and of `'200` with the apostrophe that marks text.
    Number {
        value: f64,
        unit: Unit<'a>,
        could_be_code: bool,
    },
    Word,
}

pub enum Content {
    /// With the unit that all are converted to.
    Numbers(String),
    Categories,
}

impl<'a> Cell<'a> {
    /// As it would be read in a column of numbers.
    pub fn read(cell: &'a str, decimal: Decimal) -> Self {
        let plain =
            |value| Self::Number { value, unit: Unit { base: "", factor: 1.0, is_known: true }, could_be_code: false };
        if let Some(value) = decimal.parse(cell) {
            return plain(value);
        }
        let (number, rest) = units::split(unmarked(cell));
        let unit = Unit::of(rest.trim());
        // What follows the first number in `3.5-`, `2/3` or a hexadecimal id is no unit.
        let is_attached = !rest.starts_with(char::is_whitespace);
        let is_more_number = is_attached && rest.contains(|c: char| c.is_ascii_digit());
        let is_unit =
            !is_more_number && !rest.trim().starts_with(|c: char| c.is_ascii_punctuation() && !"%/$".contains(c));
        let value = decimal.parse(number).map(|value| value * unit.factor);
        if let Some(value) = value.filter(|value| value.is_finite() && is_unit) {
            // Exports mark negative numbers so that spreadsheets do not take them for formulas.
            let is_marked = cell.starts_with('\'') && !number.starts_with(['-', '\u{2212}']);
            let is_like_4g = unit.base.is_empty() && rest.len() == 1 && number.parse::<u8>().is_ok();
            let could_be_code = is_marked || is_like_4g || !unit.is_known && rest.chars().all(char::is_alphanumeric);
            return Self::Number { value, unit, could_be_code };
        }
        match cell.to_lowercase().as_str() {
            word if is_missing(word) || MISSING_NUMBER.contains(&word) || word == "'-" => Self::Missing,
            TIMED_OUT | "timeout" | "timed out" => Self::TimedOut,
            "true" => plain(1.0),
            "false" => plain(0.0),
            _ => Self::Word,
        }
    }
}

pub fn is_missing(cell: &str) -> bool {
    MISSING.iter().any(|word| word.eq_ignore_ascii_case(cell))
}

impl Content {
    /// A column of numbers with some words among them is an error, since either guess could be wrong.
    pub fn of(rows: &[Row], column: usize, decimal: Decimal) -> Result<Self> {
        let cells = || rows.iter().map(|row| &row.cells[column]);
        let is_plain_word = |cell: &str| PLAIN_WORDS.iter().any(|word| word.eq_ignore_ascii_case(cell));
        if !cells().any(|cell| cell.contains(|c: char| c.is_ascii_digit())) && cells().any(is_plain_word) {
            return Ok(Self::Categories);
        }
        let mut survey = Survey::default();
        rows.iter().for_each(|row| survey.add(row, &row.cells[column], decimal));
        let Survey { plain, codes, units, first_in_other_unit, doubtful, words, with_unit, has_known_unit, .. } =
            &survey;
        let are_codes = (1..=CODES).contains(&doubtful.len()) || units.len() > 1 && !has_known_unit;
        let refuse = |(line, cell): (u64, &str), why: &str| {
            bail!(
                "line {line}: `{}` {why}; correct it, or use --categorical or --ignore for the column",
                clip(cell, 64)
            )
        };
        let Some(odd) = survey.first_word.or(survey.first_doubtful.or(*first_in_other_unit).filter(|_| are_codes))
        else {
            return match *first_in_other_unit {
                Some(cell) => refuse(cell, "is not in the unit of the cells before it"),
                None if *with_unit > 0 && units.contains("") => Ok(Self::Numbers("ones, with K as 1,000".to_owned())),
                None => Ok(Self::Numbers(units.first().copied().unwrap_or("").to_owned())),
            };
        };
        let is_status =
            |code: &&str| code.trim_end_matches(".0").parse().is_ok_and(|code: u16| (100..600).contains(&code));
        let others = survey.filled - plain;
        let are_statuses = codes.iter().all(is_status) && others >= 3.max(plain / 50);
        let is_mostly_words = others > *plain && words.len() + doubtful.len() > 1;
        if codes.len() > CODES
            || survey.with_digits.len() > CODES
            || *has_known_unit && others < 2 * with_unit
            || *plain > 0 && !are_statuses && !is_mostly_words
        {
            return refuse(odd, "is not a plain number");
        }
        Ok(Self::Categories)
    }

    pub fn value(&self, cell: &str, decimal: Decimal) -> Option<Value> {
        if let Self::Numbers(_) = self {
            return match Cell::read(cell, decimal) {
                Cell::Number { value, .. } => Some(Value::Number(value)),
                Cell::TimedOut => Some(Value::TimedOut),
                Cell::Missing | Cell::Word => None,
            };
        }
        // Data frames write the code 200 as 200.0 once its column has a gap.
        let code = cell.strip_suffix(".0").filter(|code| code.parse::<i64>().is_ok());
        let category = || Value::Category(code.unwrap_or(unmarked(cell)).into());
        (!is_missing(cell)).then(|| if cell.eq_ignore_ascii_case(TIMED_OUT) { Value::TimedOut } else { category() })
    }
}

/// What is in a column. The sets stop growing once they are too large for codes.
#[derive(Default)]
struct Survey<'a> {
    filled: usize,
    /// How many cells are bare numbers, and which.
    plain: usize,
    codes: HashSet<&'a str>,
    with_unit: usize,
    has_known_unit: bool,
    units: BTreeSet<&'a str>,
    doubtful: HashSet<&'a str>,
    words: HashSet<&'a str>,
    /// Cells that are no bare numbers, and do not start with a letter either, like `$12`.
    with_digits: HashSet<&'a str>,
    /// Each with its line.
    first_word: Option<(u64, &'a str)>,
    first_doubtful: Option<(u64, &'a str)>,
    first_in_other_unit: Option<(u64, &'a str)>,
}

impl<'a> Survey<'a> {
    fn add(&mut self, row: &Row, cell: &'a str, decimal: Decimal) {
        let note = |set: &mut HashSet<&'a str>| set.extend((set.len() <= CODES).then_some(cell));
        let (value, unit, could_be_code) = match Cell::read(cell, decimal) {
            Cell::Missing | Cell::TimedOut => return,
            Cell::Number { value, unit, could_be_code } => (value, unit, could_be_code),
            Cell::Word => {
                self.filled += 1;
                self.first_word.get_or_insert((row.line, cell));
                note(&mut self.words);
                if decimal.parse(cell.trim_matches(|c: char| !c.is_ascii_digit())).is_some()
                    && !cell.starts_with(char::is_alphabetic)
                {
                    note(&mut self.with_digits);
                }
                return;
            }
        };
        self.filled += 1;
        let is_bare = unit.base.is_empty() && unit.factor == 1.0;
        if could_be_code {
            self.first_doubtful.get_or_insert((row.line, cell));
            note(&mut self.doubtful);
        } else if !is_bare {
            self.with_unit += 1;
            self.has_known_unit |= unit.is_known;
        } else if !cell.starts_with('\'') {
            self.plain += 1;
            note(&mut self.codes);
        }
        if !is_bare && !cell.starts_with('\'') {
            note(&mut self.with_digits);
        }
        // Zero needs no unit.
        if !(is_bare && value == 0.0) && self.units.len() < 2 && self.units.insert(unit.base) && self.units.len() > 1 {
            self.first_in_other_unit = Some((row.line, cell));
        }
    }
}
