//! Writes history, so that `fit` reads back what was meant and a spreadsheet runs none of it.

use std::borrow::Cow;
use std::io;

use super::cells::{Cell, TIMED_OUT};
use super::{Decimal, Readings};
use crate::model::Value;

pub struct Writer<W: io::Write>(csv::Writer<W>);

impl<W: io::Write> Writer<W> {
    pub fn new(output: W) -> Self {
        Self(csv::Writer::from_writer(output))
    }

    pub fn header(&mut self, probes: &[String]) -> io::Result<()> {
        self.row(["incident", "cause"].into_iter().chain(probes.iter().map(String::as_str)).map(inert))
    }

    /// Takes each probe's readings. An incident without any still gets a row, for the priors.
    pub fn incident(&mut self, id: &str, cause: &str, columns: &[Readings]) -> io::Result<()> {
        let mut unwritten: Vec<_> = columns.iter().map(|column| column.iter().peekable()).collect();
        for row in 0..columns.iter().map(Readings::height).max().unwrap_or(0).max(1) as u32 {
            let cells =
                unwritten.iter_mut().map(|left| match left.next_if(|&(own, _)| own == row).map(|(_, value)| value) {
                    None => "".into(),
                    Some(Value::Number(x)) => format!("{x:?}").trim_end_matches(".0").to_owned().into(),
                    Some(Value::Category(name)) => inert(name),
                    Some(Value::TimedOut) => TIMED_OUT.into(),
                });
            self.row([inert(id), inert(cause)].into_iter().chain(cells))?;
        }
        self.0.flush()
    }

    fn row<'a>(&mut self, cells: impl Iterator<Item = Cow<'a, str>>) -> io::Result<()> {
        Ok(self.0.write_record(cells.map(|cell| cell.into_owned()))?)
    }
}

/// Puts an apostrophe before text that would otherwise be taken for a formula, a number or a gap.
pub(super) fn inert(text: &str) -> Cow<'_, str> {
    let is_formula = text.starts_with(['=', '+', '-', '@', '\'']);
    let is_other =
        |decimal| !matches!(Cell::read(text, decimal), Cell::Word | Cell::Number { could_be_code: true, .. });
    let reads_as_other = [Decimal::Point, Decimal::Comma].into_iter().any(is_other);
    if is_formula || reads_as_other { format!("'{text}").into() } else { text.into() }
}
