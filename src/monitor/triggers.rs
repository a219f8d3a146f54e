//! Keeps the rounds from diagnosing the same thing again and again.

use std::collections::{BTreeMap, BTreeSet};

use super::board::Health;
use crate::incident::Seconds;
use crate::store::Timestamp;

/// A check that a diagnosis has seen failing opens no other for this long, unless it passes first.
const SEEN: Seconds = 300.0;
/// One that was slow without a fault behind it opens none for twice as many rounds each time, up to this many.
const MOST_PARDONED_ROUNDS: u32 = 10;

#[derive(Default)]
pub struct Triggers {
    /// Until when each check, with its health then, has been accounted for.
    seen: BTreeMap<(usize, Health), Timestamp>,
    /// By check: the rounds of its last pardon, and its end.
    pardons: BTreeMap<usize, (u32, Timestamp)>,
}

impl Triggers {
    pub fn is_accounted_for(&self, check: usize, health: Health, now: Timestamp) -> bool {
        let is_seen = self.seen.range((check, health)..=(check, Health::Failing)).any(|(_, &until)| now < until);
        is_seen || health == Health::Slow && self.pardons.get(&check).is_some_and(|&(_, until)| now < until)
    }

    pub fn note_pass(&mut self, check: usize) {
        for health in [Health::Slow, Health::Failing] {
            self.seen.remove(&(check, health));
        }
    }

    /// After a diagnosis that found a fault.
    pub fn note_seen(&mut self, checks: BTreeSet<(usize, Health)>, now: Timestamp) {
        self.seen.extend(checks.into_iter().map(|check| (check, now.plus(SEEN))));
    }

    /// After one that `check` opened, and that found nothing.
    pub fn note_false_alarm(&mut self, check: usize, interval: Seconds, now: Timestamp) {
        let longest = interval * f64::from(MOST_PARDONED_ROUNDS);
        let recent = self.pardons.get(&check).filter(|(_, until)| now.since(*until) < longest);
        let rounds = recent.map_or(1, |(rounds, _)| (2 * rounds).min(MOST_PARDONED_ROUNDS));
        self.pardons.insert(check, (rounds, now.plus(interval * f64::from(rounds))));
    }

    /// After a recovery, whatever still fails is news.
    pub fn forget_seen(&mut self) {
        self.seen.clear();
    }
}
