//! What a probe reads when no hypothesis explains it: a broad, heavy-tailed distribution.
//!
//! It has two uses. An `outlier_rate` mixes it into every likelihood, and the test for readings
//! that fit no hypothesis bets on it against the model.

use std::f64::consts::PI;

use rand::{Rng, RngExt};

use super::shape::Shape;

#[derive(Debug, Clone, Copy)]
pub enum Background {
    Cauchy {
        centre: f64,
        scale: f64,
    },
    /// P(X ≥ x) = scale / (scale + x), rounded down when `whole`.
    Lomax {
        scale: f64,
        whole: bool,
    },
    Uniform {
        cells: usize,
    },
}

impl Background {
    /// A background that spans `shapes`, of which there must be at least one.
    pub fn spanning<'a>(shapes: impl Iterator<Item = &'a Shape> + Clone) -> Self {
        let (low, high) =
            shapes.clone().map(Shape::moments).fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), (mean, sd)| {
                (low.min(mean - sd), high.max(mean + sd))
            });
        match shapes.clone().next() {
            Some(Shape::Table(cells)) => Self::Uniform { cells: cells.len() },
            Some(Shape::Poisson { .. }) => Self::Lomax { scale: high.max(1.0), whole: true },
            Some(Shape::Exponential { .. }) => Self::Lomax { scale: high, whole: false },
            _ => Self::Cauchy { centre: (low + high) / 2.0, scale: ((high - low) / 2.0).max(1e-30) },
        }
    }

    /// The same with its spread multiplied.
    pub fn widened(self, factor: f64) -> Self {
        match self {
            Self::Cauchy { centre, scale } => Self::Cauchy { centre, scale: scale * factor },
            Self::Lomax { scale, whole } => Self::Lomax { scale: scale * factor, whole },
            Self::Uniform { .. } => self,
        }
    }

    /// The log density at `x`, which must be within ±1e100.
    pub fn ln_density(self, x: f64) -> f64 {
        match self {
            Self::Cauchy { centre, scale } => -(PI * (scale + (x - centre).powi(2) / scale)).ln(),
            Self::Lomax { scale, whole } => (scale / ((scale + x) * (scale + x + f64::from(whole)))).ln(),
            Self::Uniform { cells } => -(cells as f64).ln(),
        }
    }

    /// The value below which a share `u` of the distribution lies.
    pub fn quantile(self, u: f64) -> f64 {
        match self {
            Self::Cauchy { centre, scale } => centre + scale * (PI * (u - 0.5)).tan(),
            Self::Lomax { scale, whole: false } => scale * u / (1.0 - u),
            Self::Lomax { scale, whole: true } => (scale * u / (1.0 - u)).floor(),
            Self::Uniform { cells } => (u * cells as f64).floor(),
        }
    }

    pub fn sample(self, rng: &mut impl Rng) -> f64 {
        self.quantile(rng.random())
    }
}
