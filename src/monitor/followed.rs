//! One incident that is followed: which checks must pass again, and what they have shown since it ended.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::board::Health;
use crate::incident::Seconds;
use crate::model::Model;
use crate::model::map::Map;
use crate::store::{FailingCheck, Record, Summary, Thread, Timestamp};

/// The passes in a row that show a check to work again.
const PASSES: u32 = 3;
/// The same for one that failed only at times. If it still fails one run in five, it has that many once in 7,500 tries.
const PASSES_IF_INTERMITTENT: u32 = 40;
/// The callers whose return is waited for. More would be a heavy load on a system that has only just come back.
const MOST_CALLERS: usize = 100;
/// An outage is looked at this many times in its length so far, within the bounds below.
const LOOKS_PER_LENGTH: f64 = 20.0;
const SHORTEST_PAUSE: u64 = 1;
const LONGEST_PAUSE: u64 = 32;

pub struct Followed {
    pub record: Summary,
    /// By check.
    pub watched: BTreeMap<usize, Watched>,
    pub next_look: Timestamp,
    /// How often it has been diagnosed again, and when last.
    pub diagnoses: u32,
    pub diagnosed_at: Timestamp,
}

pub struct Watched {
    pub component: usize,
    /// It is a cause's check, or else nothing that fails beneath it accounts for its failure.
    pub is_root: bool,
    pub was_slow: bool,
    needed: u32,
    /// The passes since its last failure, and the times of the first and the latest.
    passes: u32,
    passing_since: Timestamp,
    passed_at: Timestamp,
    failed_at: Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Standing {
    Failing,
    /// Since this time.
    Recovered(Timestamp),
    /// A cause works again, and something else still does not.
    Changed,
}

impl Followed {
    /// `model` is the map as it is now. Checks that it has lost are left out.
    pub fn new(record: Summary, model: &Model, map: &Map) -> Self {
        let ended_at = record.ended_at.unwrap_or(record.opened_at);
        let watched = if record.thread == Some(Thread::Agents) {
            let unreadable = |check: usize| (check, Watched::new(map.checks[check].component, true, ended_at));
            record.unreadable.iter().filter_map(|name| model.probe(name)).map(unreadable).collect()
        } else {
            failing_checks(&record, model, map)
        };
        Self { record, watched, next_look: ended_at, diagnoses: 0, diagnosed_at: ended_at }
    }

    /// Takes what a check read. Returns whether it is one of those that are watched.
    pub fn observe(&mut self, check: usize, health: Health, now: Timestamp) -> bool {
        let Some(watched) = self.watched.get_mut(&check) else { return false };
        let is_about_agents = self.record.thread == Some(Thread::Agents);
        let is_good = match health {
            Health::Unreadable if !is_about_agents => return true,
            Health::Unreadable => false,
            _ => is_about_agents || health == Health::Passing,
        };
        if is_good && watched.passes == 0 {
            watched.passing_since = now;
            self.next_look = self.next_look.min(now.plus(SHORTEST_PAUSE as f64));
        }
        if is_good {
            watched.passes = watched.passes.saturating_add(1);
            watched.passed_at = now;
        } else {
            watched.passes = 0;
            watched.failed_at = now;
        }
        true
    }

    /// Waits for a check too, if a root accounts for its failure. Returns whether one does.
    pub fn adopt_caller(&mut self, check: usize, map: &Map, now: Timestamp) -> bool {
        let component = map.checks[check].component;
        let is_explained = self.roots().any(|root| map.beneath_or_used(component).contains(root.component));
        if is_explained && self.watched.len() - self.roots().count() < MOST_CALLERS {
            self.watched.entry(check).or_insert(Watched::new(component, false, now));
        }
        is_explained
    }

    /// The checks to run now. Callers are left in peace while every root fails. All must pass for `calm` seconds.
    pub fn look(&mut self, calm: Seconds, now: Timestamp) -> Vec<usize> {
        let is_mending = self.roots().any(|root| root.passes > 0);
        let is_unproven = |it: &Watched| !it.is_well() || now.since(it.passing_since) <= calm;
        let is_counting = self.watched.values().any(|it| it.passes > 0 && is_unproven(it));
        let by_age = (now.since(self.record.opened_at) / LOOKS_PER_LENGTH) as u64;
        let pause = if is_counting { SHORTEST_PAUSE } else { by_age.clamp(SHORTEST_PAUSE, LONGEST_PAUSE) };
        // On a grid of powers of two, so that the incidents of one outage look together and share their probes.
        let step = 1_000_000_i64 << pause.ilog2();
        self.next_look = Timestamp((now.0 / step + 1) * step);
        self.watched.iter().filter(|(_, it)| it.is_root || is_mending).map(|(&check, _)| check).collect()
    }

    /// All must pass for `calm` seconds. Callers get `grace` seconds more than a root took.
    pub fn standing(&self, calm: Seconds, grace: Seconds, now: Timestamp) -> Standing {
        let is_settled = |it: &&Watched| it.is_well() && it.passed_at.since(it.passing_since) >= calm;
        let Some(mended_at) = self.roots().filter(is_settled).map(|root| root.passing_since).min() else {
            return Standing::Failing;
        };
        let is_grace_over = now.since(mended_at) >= grace;
        let still_fails = |it: &Watched| it.passes == 0 && it.failed_at > mended_at;
        if self.watched.values().any(still_fails) {
            return if is_grace_over { Standing::Changed } else { Standing::Failing };
        }
        // A caller whose check cannot be run must not hold up the recovery for good.
        let is_back = |it: &Watched| is_settled(&it) || !it.is_root && it.passes == 0 && is_grace_over;
        match self.roots_well_since() {
            Some(since) if self.watched.values().all(is_back) => Standing::Recovered(since),
            _ => Standing::Failing,
        }
    }

    pub fn roots_well_since(&self) -> Option<Timestamp> {
        let times = self.roots().map(|root| root.is_well().then_some(root.passing_since));
        times.collect::<Option<Vec<_>>>()?.into_iter().max()
    }

    /// Whether every root has been seen to fail at or after `time`.
    pub fn has_lasted_until(&self, time: Timestamp) -> bool {
        self.roots().all(|root| root.failed_at >= time)
    }

    pub fn has_failing_root(&self) -> bool {
        self.roots().any(|root| root.passes == 0)
    }

    pub fn roots(&self) -> impl Iterator<Item = &Watched> {
        self.watched.values().filter(|watched| watched.is_root)
    }

    /// The names of the roots' components, each with whether it is only slow.
    pub fn faults<'a>(&self, model: &'a Model) -> BTreeMap<&'a Arc<str>, bool> {
        let mut faults = BTreeMap::new();
        for root in self.roots() {
            *faults.entry(&model.hypotheses[root.component].name).or_insert(true) &= root.was_slow;
        }
        faults
    }
}

impl Watched {
    fn new(component: usize, is_root: bool, failed_at: Timestamp) -> Self {
        Self {
            component,
            is_root,
            was_slow: false,
            needed: PASSES,
            passes: 0,
            passing_since: failed_at,
            passed_at: failed_at,
            failed_at,
        }
    }

    fn is_well(&self) -> bool {
        self.passes >= self.needed
    }
}

fn failing_checks(record: &Record, model: &Model, map: &Map) -> BTreeMap<usize, Watched> {
    let known = record.failing.iter().filter_map(|failing| Some((model.probe(&failing.check)?, failing)));
    let known: Vec<(usize, &FailingCheck)> = known.collect();
    let mut causes = map.no_components();
    record.causes().filter_map(|name| model.component(name).ok()).for_each(|cause| causes.insert(cause));
    let mut unwell = map.no_components();
    known.iter().for_each(|&(check, _)| unwell.insert(map.checks[check].component));
    // In a cycle, each is beneath the other.
    let is_lowest = |component: usize| {
        let mut beneath = map.beneath_or_used(component).iter().filter(|&other| unwell.contains(other));
        beneath.all(|other| map.beneath_or_used(other).contains(component))
    };
    let mut watched = BTreeMap::new();
    let mut callers = 0;
    for (check, failing) in known {
        let component = map.checks[check].component;
        let is_root = causes.contains(component) || !failing.is_explained && is_lowest(component);
        callers += usize::from(!is_root);
        if is_root || callers <= MOST_CALLERS {
            let needed = if is_root && failing.is_intermittent { PASSES_IF_INTERMITTENT } else { PASSES };
            let failed_at = record.opened_at.plus(failing.last_failure);
            watched.insert(
                check,
                Watched { was_slow: failing.is_slow, needed, ..Watched::new(component, is_root, failed_at) },
            );
        }
    }
    watched
}
