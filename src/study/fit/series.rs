//! What estimates are made from.

use crate::model::Value;
use crate::study::history::Readings;

/// Each cause's incidents are cut into this many runs of neighbours. Neighbours resemble each other,
/// so holding out a random share instead would flatter the model.
pub const FOLDS: usize = 5;

/// One incident's values of one probe.
#[derive(Clone, Copy)]
pub struct Series<'a> {
    pub cause: usize,
    pub fold: usize,
    /// Where the incident begins among all the rows of the history.
    pub first_row: usize,
    pub readings: &'a Readings,
}

impl<'a> Series<'a> {
    pub fn values(&self) -> &'a [Value] {
        self.readings.values()
    }

    pub fn numbers(&self) -> impl Iterator<Item = f64> + Clone + use<'a> {
        self.values().iter().filter_map(|value| if let Value::Number(x) = value { Some(*x) } else { None })
    }
}
