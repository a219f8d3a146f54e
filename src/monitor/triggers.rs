//! Keeps the rounds from diagnosing the same thing again and again.

use std::collections::{BTreeMap, BTreeSet};

use crate::incident::Seconds;
use crate::model::map::Outcome;
use crate::store::Timestamp;

/// A check that a diagnosis has seen failing opens no other for this long, unless it first passes this often in a row.
const SEEN: Seconds = 300.0;
const PASSES_TO_FORGET: u32 = 5;
/// One that was slow without a fault behind it opens none for twice as many rounds each time, up to this many.
const MOST_PARDONED_ROUNDS: u32 = 10;

/// How a check is abnormal. A check that has been accounted for is news again with another symptom.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Symptom {
    Slow,
    Failing,
    /// It fails in a way that nothing beneath it can cause.
    OwnFault,
}

impl Symptom {
    const ALL: [Self; 3] = [Self::Slow, Self::Failing, Self::OwnFault];

    pub fn of(abnormal: Outcome) -> Self {
        match abnormal {
            Outcome::OwnFault => Self::OwnFault,
            _ if abnormal.is_failure() => Self::Failing,
            _ => Self::Slow,
        }
    }
}

#[derive(Default)]
pub struct Triggers {
    /// Until when each check, with its symptom then, has been accounted for.
    seen: BTreeMap<(usize, Symptom), Timestamp>,
    /// By check: its passes since it was last abnormal.
    passes: BTreeMap<usize, u32>,
    /// By check: the rounds of its last pardon, and its end.
    pardons: BTreeMap<usize, (u32, Timestamp)>,
}

impl Triggers {
    pub fn is_accounted_for(&self, check: usize, symptom: Symptom, now: Timestamp) -> bool {
        let is_seen = self.seen.get(&(check, symptom)).is_some_and(|&until| now < until);
        is_seen || symptom == Symptom::Slow && self.pardons.get(&check).is_some_and(|&(_, until)| now < until)
    }

    pub fn note_pass(&mut self, check: usize) {
        let passes = self.passes.entry(check).or_default();
        *passes = passes.saturating_add(1);
        if *passes >= PASSES_TO_FORGET {
            for symptom in Symptom::ALL {
                self.seen.remove(&(check, symptom));
            }
        }
    }

    pub fn note_failure(&mut self, check: usize) {
        self.passes.remove(&check);
    }

    /// After a diagnosis that found a fault.
    pub fn note_seen(&mut self, checks: BTreeSet<(usize, Symptom)>, now: Timestamp) {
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
