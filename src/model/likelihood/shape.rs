//! The distributions behind the seven families, with their divergences in closed form.

use std::sync::Arc;

use rand::{Rng, RngExt};
use rand_distr::{Distribution, Exp1, Poisson, StandardNormal};
use statrs::function::gamma::{gamma_ur, ln_gamma};

/// The least probability of any outcome. A written 0 would let one reading rule a cause out for
/// good and make divergences infinite (the paper's A3); this caps a reading at 13.8 nats.
pub const FLOOR: f64 = 1e-6;

/// ln √(2π), from the normal density.
const LN_SQRT_TAU: f64 = 0.918_938_533_204_672_8;

/// One distribution on a family's axis.
#[derive(Debug, Clone, PartialEq)]
pub enum Shape {
    /// `normal`, and `lognormal` on the logarithm.
    Gaussian {
        mean: f64,
        sd: f64,
        ln_sd: f64,
    },
    Exponential {
        mean: f64,
        ln_mean: f64,
    },
    Poisson {
        mean: f64,
        ln_mean: f64,
    },
    /// `bernoulli`, `categorical` and `histogram`, on the index of the outcome.
    Table(Arc<[Cell]>),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Cell {
    p: f64,
    ln_p: f64,
}

impl Shape {
    pub fn gaussian(mean: f64, sd: f64) -> Self {
        Self::Gaussian { mean, sd, ln_sd: sd.ln() }
    }

    pub fn exponential(mean: f64) -> Self {
        Self::Exponential { mean, ln_mean: mean.ln() }
    }

    pub fn poisson(mean: f64) -> Self {
        let mean = mean.max(FLOOR);
        Self::Poisson { mean, ln_mean: mean.ln() }
    }

    /// Normalises `weights`, which must have a positive sum, and floors them.
    pub fn table(weights: &[f64]) -> Self {
        let total: f64 = weights.iter().sum();
        let floored = weights.iter().map(|w| (w / total).max(FLOOR));
        let total: f64 = floored.clone().sum();
        Self::Table(floored.map(|p| Cell { p: p / total, ln_p: (p / total).ln() }).collect())
    }

    /// A Gaussian with another mean. Other shapes stay as they are.
    pub fn centred(&self, mean: f64) -> Self {
        match *self {
            Self::Gaussian { sd, ln_sd, .. } => Self::Gaussian { mean, sd, ln_sd },
            _ => self.clone(),
        }
    }

    /// A Gaussian with its spread multiplied. Other shapes stay as they are.
    pub fn narrowed(&self, factor: f64) -> Self {
        match *self {
            Self::Gaussian { mean, sd, .. } => Self::gaussian(mean, sd * factor),
            _ => self.clone(),
        }
    }

    /// A shape about this many deviations away, if there is one. Tables have no such axis.
    pub fn shifted(&self, deviations: f64) -> Option<Self> {
        match *self {
            Self::Gaussian { mean, sd, .. } => Some(self.centred(mean + deviations * sd)),
            // These two are near normal on the scales of the logarithm and the square root.
            Self::Exponential { mean, .. } => Some(Self::exponential(mean * (0.75 * deviations).exp())),
            Self::Poisson { mean, .. } => Some(Self::poisson((mean.sqrt() + deviations / 2.0).max(0.0).powi(2))),
            Self::Table(_) => None,
        }
    }

    /// A table's probabilities. Other shapes have none.
    pub fn probabilities(&self) -> Vec<f64> {
        if let Self::Table(cells) = self { cells.iter().map(|cell| cell.p).collect() } else { Vec::new() }
    }

    /// The numbers that identify this shape among others of its kind.
    pub fn parameters(&self) -> Vec<f64> {
        match self {
            Self::Gaussian { mean, sd, .. } => vec![*mean, *sd],
            Self::Exponential { mean, .. } | Self::Poisson { mean, .. } => vec![*mean],
            // Rounded, because weights of 0.1 : 0.3 and 1 : 3 differ only by rounding error.
            Self::Table(cells) => cells.iter().map(|c| (c.ln_p * 1e12).round()).collect(),
        }
    }

    /// The mean and the standard deviation. Tables have no use for them.
    pub fn moments(&self) -> (f64, f64) {
        match *self {
            Self::Gaussian { mean, sd, .. } => (mean, sd),
            Self::Exponential { mean, .. } => (mean, mean),
            Self::Poisson { mean, .. } => (mean, mean.sqrt()),
            Self::Table(ref cells) => (0.0, cells.len() as f64),
        }
    }

    /// The part of the log density at `x` that is the same for every shape of this kind.
    pub fn ln_base(&self, x: f64) -> f64 {
        match self {
            Self::Gaussian { .. } => -LN_SQRT_TAU,
            Self::Poisson { .. } => -ln_gamma(x + 1.0),
            _ => 0.0,
        }
    }

    /// The log density at `x`, less [`ln_base`](Self::ln_base).
    #[inline]
    pub fn ln_kernel(&self, x: f64) -> f64 {
        match *self {
            Self::Gaussian { mean, sd, ln_sd } => {
                let z = (x - mean) / sd;
                -0.5 * z * z - ln_sd
            }
            Self::Exponential { mean, ln_mean } => -x / mean - ln_mean,
            Self::Poisson { mean, ln_mean } => x * ln_mean - mean,
            Self::Table(ref cells) => cells[x as usize].ln_p,
        }
    }

    /// The shares of readings that are below `x`, and at most `x`. An exponential reading is taken to be
    /// exact to a hundredth. A Gaussian has no use for this.
    pub fn shares_around(&self, x: f64) -> [f64; 2] {
        match *self {
            Self::Gaussian { .. } => [0.0, 1.0],
            Self::Exponential { mean, .. } => [0.99 * x, 1.01 * x + 1e-3 * mean].map(|x| -(-x / mean).exp_m1()),
            Self::Poisson { mean, .. } => {
                [x, x + 1.0].map(|count| if count < 1.0 { 0.0 } else { gamma_ur(count, mean) })
            }
            Self::Table(ref cells) => {
                let below: f64 = cells[..x as usize].iter().map(|cell| cell.p).sum();
                [below, below + cells[x as usize].p]
            }
        }
    }

    /// The inverse of [`shares_around`](Self::shares_around).
    pub fn at_share(&self, share: f64) -> f64 {
        match *self {
            Self::Gaussian { mean, .. } => mean,
            Self::Exponential { mean, .. } => -mean * (-share.min(1.0 - 1e-15)).ln_1p(),
            Self::Poisson { mean, .. } => {
                let mut low = 0.0;
                let mut high = (mean + 10.0 * mean.sqrt() + 40.0).floor();
                while low < high {
                    let middle = f64::midpoint(low, high).floor();
                    if self.shares_around(middle)[1] < share { low = middle + 1.0 } else { high = middle }
                }
                low
            }
            Self::Table(ref cells) => pick(cells.iter().map(|cell| cell.p), share) as f64,
        }
    }

    pub fn sample(&self, rng: &mut impl Rng) -> f64 {
        match *self {
            Self::Gaussian { mean, sd, .. } => mean + sd * rng.sample::<f64, _>(StandardNormal),
            Self::Exponential { mean, .. } => mean * rng.sample::<f64, _>(Exp1),
            Self::Poisson { mean, .. } => Poisson::new(mean).map_or(mean.round(), |d| d.sample(rng)),
            Self::Table(_) => self.at_share(rng.random()),
        }
    }

    /// The Kullback-Leibler divergence D(self ‖ other), in nats.
    pub fn divergence(&self, other: &Self) -> f64 {
        match (self, other) {
            (&Self::Gaussian { mean, sd, .. }, &Self::Gaussian { mean: m, sd: s, .. }) => {
                let spread = if sd == s { 0.0 } else { excess((sd / s).powi(2)) };
                0.5 * (((mean - m) / s).powi(2) + spread)
            }
            (Self::Exponential { mean, .. }, Self::Exponential { mean: m, .. }) => excess(mean / m),
            (Self::Poisson { mean, .. }, Self::Poisson { mean: m, .. }) => mean * excess(m / mean),
            (Self::Table(a), Self::Table(b)) => a.iter().zip(b.iter()).map(|(a, b)| a.p * excess(b.p / a.p)).sum(),
            _ => unreachable!("the shapes of one probe are of one kind"),
        }
    }

    /// One minus the Bhattacharyya coefficient: 0 for equal shapes, 1 for disjoint ones.
    pub fn contrast(&self, other: &Self) -> f64 {
        let distance = match (self, other) {
            (&Self::Gaussian { mean, sd, .. }, &Self::Gaussian { mean: m, sd: s, .. }) => {
                let spread = if sd == s { 0.0 } else { ((sd - s).powi(2) / (2.0 * sd * s)).ln_1p() };
                0.25 * (mean - m).powi(2) / (sd * sd + s * s) + 0.5 * spread
            }
            (Self::Exponential { mean, .. }, Self::Exponential { mean: m, .. }) => {
                return root_gap(*mean, *m) / (mean + m);
            }
            (Self::Poisson { mean, .. }, Self::Poisson { mean: m, .. }) => 0.5 * root_gap(*mean, *m),
            (Self::Table(a), Self::Table(b)) => {
                return 0.5 * a.iter().zip(b.iter()).map(|(a, b)| root_gap(a.p, b.p)).sum::<f64>();
            }
            _ => unreachable!("the shapes of one probe are of one kind"),
        };
        -(-distance).exp_m1()
    }
}

/// r − 1 − ln r, which is never negative. Every divergence here is a sum of such terms, so none
/// loses its digits to cancellation when two shapes are close.
pub fn excess(r: f64) -> f64 {
    match r - 1.0 {
        e if e.abs() < 1e-4 => e * e * (0.5 - e / 3.0 + e * e / 4.0),
        e => e - r.ln(),
    }
}

/// ln(eᵃ + eᵇ).
pub fn ln_sum(a: f64, b: f64) -> f64 {
    let top = a.max(b);
    if top.is_finite() { top + (-(a - b).abs()).exp().ln_1p() } else { top }
}

/// (√a − √b)².
pub fn root_gap(a: f64, b: f64) -> f64 {
    (a.sqrt() - b.sqrt()).powi(2)
}

/// The index at `quantile` of `chances`, which sum to 1.
pub(in crate::model) fn pick(mut chances: impl ExactSizeIterator<Item = f64>, mut quantile: f64) -> usize {
    let last = chances.len() - 1;
    let hit = chances.position(|chance| {
        quantile -= chance;
        quantile < 0.0
    });
    hit.unwrap_or(last)
}
