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
        let overlaps = |past: &&mut Past| past.components == components && past.start <= end && start <= past.end;
        // Two incidents may tell of one outage, and a decision that was not stored is made again.
        if let Some(same) = self.0.iter_mut().find(overlaps) {
            same.end = same.end.max(end);
            return;
        }
        self.0.push_back(Past { components, start, end });
        self.0.drain(..self.0.len().saturating_sub(REMEMBERED));
    }

    /// When the latest outage of any of these components ended. An end after `now` is from a clock that has since
    /// been set back, and must not hold up today's news.
    pub fn last_end(&self, components: &[String], now: Timestamp) -> Option<Timestamp> {
        let shares_one = |past: &&Past| past.components.iter().any(|name| components.contains(name));
        self.0.iter().filter(shares_one).map(|past| past.end).filter(|&end| end <= now).max()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_counts_once_and_its_end_not_before_it_has_come() {
        let db = vec!["db".to_owned()];
        let mut history = History::default();
        history.note(db.clone(), Timestamp(10), Timestamp(20));
        history.note(db.clone(), Timestamp(12), Timestamp(30));
        assert_eq!(history.calm_needed(&db, Timestamp(40), 600.0), None);
        assert_eq!(history.last_end(&db, Timestamp(40)), Some(Timestamp(30)));
        assert_eq!(history.last_end(&db, Timestamp(5)), None);
        assert_eq!(history.last_end(&["mail".to_owned()], Timestamp(40)), None);
    }
}
