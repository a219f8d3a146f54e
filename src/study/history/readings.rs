//! One incident's values of one probe, each with its row.

use crate::model::Value;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Readings {
    values: Vec<Value>,
    /// Empty for as long as there has been no gap.
    rows: Vec<u32>,
}

impl Readings {
    /// Rows must rise.
    pub fn push(&mut self, row: u32, value: Value) {
        if row as usize != self.values.len() {
            self.rows.extend(self.rows.len() as u32..self.values.len() as u32);
            self.rows.push(row);
        }
        self.values.push(value);
    }

    pub fn values(&self) -> &[Value] {
        &self.values
    }

    /// The values in order, with their rows.
    pub fn iter(&self) -> impl Iterator<Item = (u32, &Value)> + Clone {
        self.values
            .iter()
            .enumerate()
            .map(|(place, value)| (self.rows.get(place).copied().unwrap_or(place as u32), value))
    }

    /// Whether `row` has no value, and a later one has.
    pub fn is_gap(&self, row: u32) -> bool {
        self.rows.binary_search(&row).is_err_and(|place| place < self.rows.len())
    }

    /// The rows up to the last value's.
    pub fn height(&self) -> usize {
        self.rows.last().map_or(self.values.len(), |&row| row as usize + 1)
    }
}

impl FromIterator<Value> for Readings {
    fn from_iter<I: IntoIterator<Item = Value>>(values: I) -> Self {
        Self { values: values.into_iter().collect(), rows: Vec::new() }
    }
}
