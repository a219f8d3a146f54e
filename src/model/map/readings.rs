//! What a check can read, and the ways in which a verdict says that a component fails.

use serde::{Deserialize, Serialize};

use crate::model::{Qualifier, Reading};

pub const PASSED: &str = "passed";
pub const FAILED: &str = "failed";
/// A slow reading says how much longer than usual it took: up to these seconds, and last any more.
const SLOW: [(&str, f64); 5] =
    [("slow_16ms", 0.016), ("slow_64ms", 0.064), ("slow_250ms", 0.25), ("slow_1s", 1.0), ("slow_more", f64::INFINITY)];
/// The places of these two among the [`categories`].
const PASSED_READING: Reading = Reading::Category(0);
const FAILED_READING: Reading = Reading::Category(SLOW.len() as u16 + 1);

/// One reading of a check, from the most harmless to the most alarming.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    Passed,
    /// These five, and `OwnFault`, are the [`Qualifier`]s.
    Redirected,
    OnlyPresent,
    Cached,
    HostBusy,
    RateLimited,
    Slow,
    Failed,
    OwnFault,
    TimedOut,
}

/// How a component fails, as a verdict words it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum How {
    Down,
    /// It fails some requests, or comes and goes.
    Flaky,
    Slow,
    /// It failed during the incident, and has worked since.
    Ended,
}

/// The category for a check that passed, but took `excess` seconds longer than usual.
pub fn slow_category(excess: f64) -> &'static str {
    SLOW.into_iter().find(|&(_, most)| excess <= most).unwrap_or(SLOW[SLOW.len() - 1]).0
}

/// Stands in the note of a slow reading whose limit is not the map's, but was learned from rounds.
pub const LEARNED_LIMIT: &str = "the learned limit is";

pub fn is_slow_category(name: &str) -> bool {
    SLOW.iter().any(|&(own, _)| own == name)
}

/// The reading that `qualifier` can go with.
pub fn unqualified(qualifier: Qualifier) -> Reading {
    match qualifier {
        Qualifier::OwnFault | Qualifier::RateLimited => FAILED_READING,
        Qualifier::Cached | Qualifier::HostBusy | Qualifier::Redirected | Qualifier::OnlyPresent => PASSED_READING,
    }
}

pub(super) fn categories() -> impl Iterator<Item = &'static str> {
    [PASSED].into_iter().chain(SLOW.map(|(name, _)| name)).chain([FAILED])
}

impl Outcome {
    pub fn of(reading: Reading) -> Self {
        match reading {
            Reading::Qualified(Qualifier::Redirected) => Self::Redirected,
            Reading::Qualified(Qualifier::OnlyPresent) => Self::OnlyPresent,
            Reading::Qualified(Qualifier::Cached) => Self::Cached,
            Reading::Qualified(Qualifier::HostBusy) => Self::HostBusy,
            Reading::Qualified(Qualifier::RateLimited) => Self::RateLimited,
            Reading::Qualified(Qualifier::OwnFault) => Self::OwnFault,
            Reading::Category(_) if reading == PASSED_READING => Self::Passed,
            Reading::Category(_) if reading == FAILED_READING => Self::Failed,
            Reading::Category(_) => Self::Slow,
            _ => Self::TimedOut,
        }
    }

    /// The inverse of [`of`](Self::of). A slow reading is of the middle size.
    pub fn reading(self) -> Reading {
        match self {
            Self::Passed => PASSED_READING,
            Self::Redirected => Reading::Qualified(Qualifier::Redirected),
            Self::OnlyPresent => Reading::Qualified(Qualifier::OnlyPresent),
            Self::Cached => Reading::Qualified(Qualifier::Cached),
            Self::HostBusy => Reading::Qualified(Qualifier::HostBusy),
            Self::RateLimited => Reading::Qualified(Qualifier::RateLimited),
            Self::Slow => Reading::Category(3),
            Self::Failed => FAILED_READING,
            Self::OwnFault => Reading::Qualified(Qualifier::OwnFault),
            Self::TimedOut => Reading::TimedOut,
        }
    }

    pub fn is_failure(self) -> bool {
        self >= Self::Failed
    }

    /// Whether the check passed, however slowly. Being told to slow down is neither a pass nor a failure.
    pub fn is_pass(self) -> bool {
        !self.is_failure() && self != Self::RateLimited
    }
}

impl How {
    pub fn name(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::Flaky => "flaky",
            Self::Slow => "slow",
            Self::Ended => "ended",
        }
    }
}
