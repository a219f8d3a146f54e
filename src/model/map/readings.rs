//! What a check can read, and the states that it can be in for the length of an incident.

use std::sync::LazyLock;

use crate::model::{Qualifier, Reading};

pub const PASSED: &str = "passed";
pub const FAILED: &str = "failed";
/// A slow reading says how much longer than usual it took: up to these seconds, and last any more.
const SLOW: [(&str, f64); SIZES] =
    [("slow_16ms", 0.016), ("slow_64ms", 0.064), ("slow_250ms", 0.25), ("slow_1s", 1.0), ("slow_more", f64::INFINITY)];
pub(super) const SIZES: usize = 5;

/// Passed, each size of slow, failed and timed out.
pub const OUTCOMES: usize = SIZES + 3;
pub const STATES: usize = SIZES + 7;

/// The manual promises to find a component that fails this share of its requests.
const RARELY: f64 = 0.2;
const OFTEN: f64 = 0.55;
/// How often a healthy check fails, times out or is slow, and a stored sample misleads.
const FAILS: f64 = 0.002;
const HANGS: f64 = 0.001;
const LAGS: f64 = 0.015;
const SAMPLE_MISLEADS: f64 = 1e-6;

/// An outcome, by its index.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Outcome(pub usize);

/// A state, by its index. They are in order of severity: of two that apply, the later one shows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct CheckState(pub usize);

/// The category for a check that passed, but took `excess` seconds longer than usual.
pub fn slow_category(excess: f64) -> &'static str {
    SLOW.into_iter().find(|&(_, most)| excess <= most).unwrap_or(SLOW[SIZES - 1]).0
}

pub fn unqualified(qualifier: Qualifier) -> Reading {
    match qualifier {
        Qualifier::OwnFault | Qualifier::RateLimited => Outcome::FAILED.reading(),
        Qualifier::Cached | Qualifier::HostBusy => Outcome::PASSED.reading(),
    }
}

pub fn is_slow_category(name: &str) -> bool {
    SLOW.iter().any(|&(own, _)| own == name)
}

pub(super) fn categories() -> impl Iterator<Item = &'static str> {
    [PASSED].into_iter().chain(SLOW.map(|(name, _)| name)).chain([FAILED])
}

impl Outcome {
    pub const PASSED: Self = Self(0);
    const FAILED: Self = Self(SIZES + 1);
    const TIMED_OUT: Self = Self(SIZES + 2);

    pub fn of(reading: Reading) -> Self {
        match reading {
            Reading::Category(index) => Self(index.into()),
            Reading::Qualified(qualifier) => Self::of(unqualified(qualifier)),
            _ => Self::TIMED_OUT,
        }
    }

    pub fn reading(self) -> Reading {
        if self == Self::TIMED_OUT { Reading::TimedOut } else { Reading::Category(self.0 as u16) }
    }

    pub fn is_failure(self) -> bool {
        self == Self::FAILED || self == Self::TIMED_OUT
    }

    /// Roughly how many seconds more than usual a check takes to come to this.
    pub fn delay(self, timeout: f64) -> f64 {
        match self {
            Self::PASSED | Self::FAILED => 0.0,
            Self::TIMED_OUT => timeout,
            Self(slow) => (SLOW[slow - 1].1 / 2.0).min(timeout),
        }
    }
}

impl CheckState {
    pub const PASSING: Self = Self(0);
    pub(super) const SLOW_AT_TIMES: Self = Self(1);
    pub(super) const FAILING_RARELY: Self = Self(SIZES + 2);
    pub(super) const FAILING_OFTEN: Self = Self(SIZES + 3);
    pub(super) const SLOW_AND_FAILING: Self = Self(SIZES + 4);
    pub(super) const HANGING: Self = Self(SIZES + 5);
    pub(super) const FAILING: Self = Self(SIZES + 6);

    pub(super) fn slow(size: usize) -> Self {
        Self(2 + size)
    }

    /// The chance of each outcome in each state.
    pub fn outcomes(is_sampled: bool) -> &'static [[f64; OUTCOMES]; STATES] {
        static TABLES: LazyLock<[[[f64; OUTCOMES]; STATES]; 2]> = LazyLock::new(|| {
            [CheckState::live, CheckState::sampled].map(|row| std::array::from_fn(|state| row(CheckState(state))))
        });
        &TABLES[usize::from(is_sampled)]
    }

    fn live(self) -> [f64; OUTCOMES] {
        let (slow, failed, timed_out) = match self {
            Self::PASSING => (LAGS, FAILS, HANGS),
            Self::SLOW_AT_TIMES => (0.5, FAILS, HANGS),
            Self::FAILING_RARELY => (LAGS, 0.85 * RARELY, 0.15 * RARELY),
            Self::FAILING_OFTEN => (LAGS, 0.7 * OFTEN, 0.3 * OFTEN),
            Self::SLOW_AND_FAILING => (0.6, 0.25, 0.1),
            Self::HANGING => (0.02, 0.02, 0.955),
            Self::FAILING => (FAILS, 0.975, 0.02),
            _ => (0.96, FAILS, if self == Self::slow(SIZES - 1) { 0.02 } else { HANGS }),
        };
        // A steady delay may lie near the edge of its size.
        let share = |size: usize| match (0..SIZES).find(|&own| self == Self::slow(own)).map(|own| own.abs_diff(size)) {
            None | Some(0) => 1.0,
            Some(1) => 0.15,
            Some(_) => 0.005,
        };
        let total: f64 = (0..SIZES).map(share).sum();
        std::array::from_fn(|outcome| match Outcome(outcome) {
            Outcome::PASSED => 1.0 - slow - failed - timed_out,
            Outcome::FAILED => failed,
            Outcome::TIMED_OUT => timed_out,
            Outcome(size) => slow * share(size - 1) / total,
        })
    }

    /// A sample is within its bounds or not. A fault that comes and goes may have moved it.
    fn sampled(self) -> [f64; OUTCOMES] {
        let failed = match self {
            Self::PASSING => SAMPLE_MISLEADS,
            Self::HANGING | Self::FAILING => 1.0 - SAMPLE_MISLEADS,
            _ => 0.5,
        };
        std::array::from_fn(|outcome| match Outcome(outcome) {
            Outcome::PASSED => 1.0 - failed,
            Outcome::FAILED => failed,
            _ => 1e-12,
        })
    }
}
