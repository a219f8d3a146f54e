//! Which values each family accepts as readings.

use std::sync::Arc;

use crate::common::text;
use crate::common::value::{Qualifier, Value};

/// A value that is possible for its probe, and so may touch a posterior.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Reading {
    Number(f64),
    Category(u16),
    TimedOut,
    /// Where that is evidence: a category, number or timeout that no entry of the probe allows for.
    Foreign,
    /// A map's check that passed or failed in this way.
    Qualified(Qualifier),
}

/// Why a value is not evidence.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unusable {
    #[error("the target timed out, and the model gives this probe no timeout_rate")]
    UnmodelledTimeout,
    #[error("{0:?} is outside the probe's `range`")]
    OutOfRange(f64),
    #[error("a {family} probe reads {expected}, not `{got}`")]
    Impossible { family: &'static str, expected: &'static str, got: String },
}

/// The kind of distribution that a probe's readings follow.
#[derive(Debug, Clone, PartialEq)]
pub enum Family {
    Normal,
    LogNormal,
    Exponential,
    Poisson,
    Bernoulli,
    Categorical(Vec<Arc<str>>),
    /// Rising edges. A reading equal to an edge falls in the bin above it.
    Histogram(Vec<f64>),
}

impl Family {
    pub const NAMES: [&str; 7] =
        ["normal", "lognormal", "exponential", "poisson", "bernoulli", "categorical", "histogram"];

    pub fn name(&self) -> &'static str {
        match self {
            Self::Normal => "normal",
            Self::LogNormal => "lognormal",
            Self::Exponential => "exponential",
            Self::Poisson => "poisson",
            Self::Bernoulli => "bernoulli",
            Self::Categorical(_) => "categorical",
            Self::Histogram(_) => "histogram",
        }
    }

    pub fn categories(&self) -> &[Arc<str>] {
        match self {
            Self::Categorical(names) => names,
            _ => &[],
        }
    }

    /// The number of outcomes, for the families that have finitely many.
    pub fn cells(&self) -> Option<usize> {
        match self {
            Self::Bernoulli => Some(2),
            Self::Categorical(names) => Some(names.len()),
            Self::Histogram(edges) => Some(edges.len() + 1),
            _ => None,
        }
    }

    pub(in crate::model) fn accept(&self, value: &Value) -> Result<Reading, Unusable> {
        let got = match value {
            Value::TimedOut => return Ok(Reading::TimedOut),
            Value::Number(x) if self.supports(*x) => return Ok(Reading::Number(*x)),
            Value::Number(x) => format!("{x:?}"),
            Value::Category(name) => match self.categories().iter().position(|c| c == name) {
                Some(index) => return Ok(Reading::Category(index as u16)),
                None => text::clip(name, 64).to_owned(),
            },
        };
        let expected = match self {
            Self::Normal | Self::Histogram(_) => "a finite number",
            Self::LogNormal => "a number above 0",
            Self::Exponential => "a number of at least 0",
            Self::Poisson => "a whole number of at least 0",
            Self::Bernoulli => "the number 0 or 1",
            Self::Categorical(_) => "one of its categories",
        };
        Err(Unusable::Impossible { family: self.name(), expected, got })
    }

    /// Whether the target could have given `value`. Otherwise the agent and the model disagree on what
    /// the probe is.
    pub(in crate::model) fn is_of_kind(&self, value: &Value) -> bool {
        match value {
            Value::TimedOut => true,
            Value::Number(x) => x.is_finite() && self.categories().is_empty(),
            Value::Category(name) => crate::model::check_name(name).is_ok() && !self.categories().is_empty(),
        }
    }

    fn supports(&self, x: f64) -> bool {
        x.is_finite()
            && match self {
                Self::Normal | Self::Histogram(_) => true,
                Self::LogNormal => x > 0.0,
                Self::Exponential => x >= 0.0,
                Self::Poisson => x >= 0.0 && x.fract() == 0.0,
                Self::Bernoulli => x == 0.0 || x == 1.0,
                Self::Categorical(_) => false,
            }
    }

    /// Maps a number to the axis that [`Shape`](super::shape::Shape)s live on: its logarithm, its
    /// bin, or itself. The Jacobian is the same for every hypothesis, so it is left out.
    pub fn to_axis(&self, x: f64) -> f64 {
        match self {
            Self::LogNormal => x.ln(),
            Self::Histogram(edges) => edges.partition_point(|&edge| edge <= x) as f64,
            _ => x,
        }
    }

    /// A reading that [`to_axis`](Self::to_axis) maps to `point`.
    pub(in crate::model) fn reading_at(&self, point: f64) -> Reading {
        match self {
            Self::LogNormal => Reading::Number(point.clamp(-700.0, 700.0).exp()),
            Self::Categorical(_) => Reading::Category(point as u16),
            Self::Histogram(edges) => Reading::Number(match point as usize {
                0 => edges[0].next_down(),
                bin => edges[bin - 1],
            }),
            _ => Reading::Number(point),
        }
    }
}
