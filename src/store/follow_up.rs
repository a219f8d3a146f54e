//! What is stored for following a map's incident until it has recovered. The JSON forms are part of the store's format.

use std::fmt;
use std::ops::Deref;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::timestamp::Timestamp;
use crate::incident::Seconds;

/// Why the daemon opened an incident by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Thread {
    /// A round found something abnormal.
    Rounds,
    /// The checks of the rounds could not be run.
    Agents,
    /// What this incident found has changed.
    After(Uuid),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FailingCheck {
    pub check: Arc<str>,
    pub component: Arc<str>,
    /// It passed, but too slowly.
    pub is_slow: bool,
    /// It passed between two of its failures, so a few passes prove little.
    pub is_intermittent: bool,
    /// It is a cause's check, or else nothing that fails beneath it accounts for its failure.
    pub is_root: bool,
    /// When it last failed, from the opening.
    pub last_failure: Seconds,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FollowUp {
    /// For an incident that was held back: when sinks were told of it.
    pub announced_at: Option<Timestamp>,
    pub reminded_at: Option<Timestamp>,
    /// Set if the outage began with an earlier incident.
    pub outage: Option<OutageStart>,
    /// Set if it keeps coming back: for how long it must be well before it has recovered.
    pub flapping: Option<Seconds>,
    /// What that earlier incident had found, and has not been seen to work again.
    pub inherited: Vec<FailingCheck>,
    /// The components that it had found, and that work again.
    pub mended: Vec<Arc<str>>,
    /// Since when its causes have passed.
    pub recovered_at: Option<Timestamp>,
    pub closure: Option<Closure>,
}

/// A follow-up that takes no room while it is empty, as most are.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct LazyFollowUp(Option<Box<FollowUp>>);

impl Deref for LazyFollowUp {
    type Target = FollowUp;

    fn deref(&self) -> &FollowUp {
        static EMPTY: LazyLock<FollowUp> = LazyLock::new(FollowUp::default);
        self.0.as_deref().unwrap_or(&EMPTY)
    }
}

impl From<FollowUp> for LazyFollowUp {
    fn from(follow_up: FollowUp) -> Self {
        Self((follow_up != FollowUp::default()).then(|| Box::new(follow_up)))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct OutageStart {
    pub incident: Uuid,
    pub at: Timestamp,
}

/// Why an incident is no longer followed.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Closure {
    Recovered,
    /// The outage goes on, as this incident tells it.
    GoesOnAs(Uuid),
    /// It was followed for too long, there were too many, or the map has lost its components.
    GivenUp,
}

impl fmt::Display for Thread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rounds => f.write_str("rounds"),
            Self::Agents => f.write_str("agents"),
            Self::After(id) => id.fmt(f),
        }
    }
}
