//! Tells an outage that keeps coming back.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::incident::Seconds;
use crate::store::Timestamp;

/// An outage is flapping once it has come back this often within the window.
const RETURNS: usize = 2;
/// It must then stay away this many times as long as it has so far.
const CAUTION: f64 = 2.0;
/// More than the different things that could flap at once in a map that anyone still reads.
const REMEMBERED: usize = 64;

/// The latest outages that have ended, oldest first.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct History(VecDeque<Past>);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Past {
    components: Vec<String>,
    start: Timestamp,
    end: Timestamp,
}

impl History {
    pub fn note(&mut self, components: Vec<String>, start: Timestamp, end: Timestamp) {
        let overlaps = |past: &Past| past.components == components && past.start <= end && start <= past.end;
        // Two incidents may tell of one outage, and a decision that was not stored is made again.
        if self.0.iter().any(overlaps) {
            return;
        }
        self.0.push_back(Past { components, start, end });
        self.0.drain(..self.0.len().saturating_sub(REMEMBERED));
    }

    /// When the latest outage of any of these components ended.
    pub fn last_end(&self, components: &[String]) -> Option<Timestamp> {
        let shares_one = |past: &&Past| past.components.iter().any(|name| components.contains(name));
        self.0.iter().filter(shares_one).map(|past| past.end).max()
    }

    /// If an outage that begins at `start` is flapping: for how long it must be over before that is believed.
    pub fn calm_needed(&self, components: &[String], start: Timestamp, window: Seconds) -> Option<Seconds> {
        let is_recent = |past: &&Past| past.components == components && (0.0..window).contains(&start.since(past.end));
        let recent = Vec::from_iter(self.0.iter().filter(is_recent));
        let next_starts = recent.iter().skip(1).map(|past| past.start).chain([start]);
        let calms = recent.iter().zip(next_starts).map(|(past, next)| next.since(past.end));
        (recent.len() >= RETURNS).then(|| (CAUTION * calms.fold(0.0, f64::max)).min(window))
    }
}
