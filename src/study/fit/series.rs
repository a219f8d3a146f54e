//! What estimates are made from.

use crate::model::Value;

/// One incident's values of one probe.
#[derive(Clone, Copy)]
pub struct Series<'a> {
    pub cause: usize,
    pub fold: usize,
    pub values: &'a [Value],
}

impl Series<'_> {
    pub fn numbers(&self) -> impl Iterator<Item = f64> + Clone {
        self.values.iter().filter_map(|value| if let Value::Number(x) = value { Some(*x) } else { None })
    }
}
