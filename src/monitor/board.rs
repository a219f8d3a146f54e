//! What the watcher of a map has seen. It is stored as JSON, for other replicas' pages and for whoever takes over.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::baselines::Baselines;
use super::flapping::History;
use crate::engine::Sample;
use crate::model::Model;
use crate::model::map::{Map, Outcome};
use crate::store::Timestamp;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Board {
    /// By the name of a check.
    pub checks: BTreeMap<Arc<str>, Latest>,
    pub(super) baselines: Baselines,
    pub(super) history: History,
}

/// A check's latest run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Latest {
    pub health: Health,
    pub at: Timestamp,
    /// Since when it has had this health.
    pub since: Timestamp,
    /// What its server said, or why it could not be run.
    pub note: Option<Arc<str>>,
}

/// From the best to the worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    Passing,
    Unreadable,
    /// Being told to slow down counts as this too, since it may be the probing's own doing.
    Slow,
    Failing,
}

impl Health {
    pub fn of(outcome: Outcome) -> Self {
        match outcome {
            Outcome::RateLimited | Outcome::Slow => Self::Slow,
            _ if outcome.is_failure() => Self::Failing,
            _ => Self::Passing,
        }
    }

    pub fn of_sample(sample: &Sample) -> Self {
        match sample {
            Sample::Read { outcome, .. } => Self::of(*outcome),
            Sample::Failed(_) | Sample::Unsent => Self::Unreadable,
        }
    }
}

impl Board {
    /// One that cannot be read is only a loss of what will soon be seen again.
    pub fn from_stored(text: Option<&str>, model: &Model, map: &Map) -> Self {
        let mut board: Self = text.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
        board.fit_to(model, map);
        board
    }

    pub(super) fn to_stored(&self) -> String {
        serde_json::to_string(self).expect("its maps have names for keys")
    }

    /// Forgets the checks that the map has lost.
    fn fit_to(&mut self, model: &Model, map: &Map) {
        let kept = model.probes.iter().filter_map(|probe| self.checks.remove_entry(&probe.name));
        self.checks = kept.collect();
        self.baselines.fit_to(model, map);
    }

    /// Returns whether the check's health has changed.
    pub(super) fn note(&mut self, check: &Arc<str>, sample: &Sample, at: Timestamp) -> bool {
        let health = Health::of_sample(sample);
        let earlier = self.checks.remove(check).filter(|earlier| earlier.health == health);
        let note = match sample {
            Sample::Read { outcome: Outcome::TimedOut, .. } => Some("timed out".into()),
            Sample::Read { note, .. } => note.clone(),
            Sample::Failed(why) => Some(why.clone()),
            // It may be resting after an error, which is then still the reason.
            Sample::Unsent => earlier.as_ref().and_then(|earlier| earlier.note.clone()),
        };
        let since = earlier.as_ref().map_or(at, |earlier| earlier.since);
        self.checks.insert(check.clone(), Latest { health, at, since, note });
        earlier.is_none()
    }
}
