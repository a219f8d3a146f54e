//! The normal and Student distributions, as far as related probes need them.

use std::f64::consts::{PI, SQRT_2, TAU};

use statrs::function::beta::beta_reg;
use statrs::function::erf::{erfc, erfc_inv};
use statrs::function::gamma::ln_gamma;

/// Quantiles end here, where the tail is still a double of full precision.
const FARTHEST: f64 = 8.0;

pub fn cdf(z: f64) -> f64 {
    0.5 * erfc(-z / SQRT_2)
}

pub fn quantile(share: f64) -> f64 {
    (-SQRT_2 * erfc_inv(2.0 * share.clamp(0.0, 1.0))).clamp(-FARTHEST, FARTHEST)
}

/// A standard normal that is known to lie between two points.
pub struct Between {
    pub chance: f64,
    pub mean: f64,
    pub variance: f64,
}

impl Between {
    pub fn new(low: f64, high: f64) -> Self {
        // The lower tail is the exact one.
        if low + high > 0.0 {
            let mirrored = Self::new(-high, -low);
            return Self { mean: -mirrored.mean, ..mirrored };
        }
        let chance = cdf(high) - cdf(low);
        let density = |z: f64| (-0.5 * z * z).exp() / TAU.sqrt();
        if chance < 1e-200 || high - low < 1e-4 {
            return Self { chance: chance.max(0.0), mean: high, variance: 0.0 };
        }
        let mean = (density(low) - density(high)) / chance;
        let variance = 1.0 + (low * density(low) - high * density(high)) / chance - mean * mean;
        Self { chance, mean, variance: variance.clamp(0.0, 1.0) }
    }
}

/// Student's t at a scale of 1, which is the normal at infinitely many degrees of freedom.
#[derive(Debug, Clone, Copy)]
pub struct Student {
    freedom: f64,
    ln_peak: f64,
}

impl Student {
    pub fn new(freedom: f64) -> Self {
        let ln_peak = match freedom {
            f64::INFINITY => -0.5 * TAU.ln(),
            _ => ln_gamma((freedom + 1.0) / 2.0) - ln_gamma(freedom / 2.0) - 0.5 * (freedom * PI).ln(),
        };
        Self { freedom, ln_peak }
    }

    pub fn ln_density(self, z: f64) -> f64 {
        match self.freedom {
            f64::INFINITY => self.ln_peak - 0.5 * z * z,
            freedom => self.ln_peak - 0.5 * (freedom + 1.0) * (z * z / freedom).ln_1p(),
        }
    }

    /// The chance of a value at least as far from 0.
    pub fn tail(self, z: f64) -> f64 {
        match self.freedom {
            f64::INFINITY => 2.0 * cdf(-z.abs()),
            freedom => beta_reg(freedom / 2.0, 0.5, (freedom / (freedom + z * z)).clamp(0.0, 1.0)),
        }
    }
}
