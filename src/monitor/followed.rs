//! One incident that is followed: which checks must pass again, and what they have shown since it ended.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use super::board::Health;
use crate::incident::Seconds;
use crate::model::Model;
use crate::model::map::{Map, Outage, Outcome};
use crate::store::{FailingCheck, Summary, Thread, Timestamp};

/// The passes in a row that show a check to work again.
const PASSES: u32 = 3;
/// The same for one that failed only at times. If it still fails one run in five, it has that many once in 7,500 tries.
const PASSES_IF_INTERMITTENT: u32 = 40;
/// The callers whose return is waited for. More would be a heavy load on a system that has only just come back.
const MOST_CALLERS: usize = 100;
/// An outage is looked at this many times in its length so far, within the bounds below.
const LOOKS_PER_LENGTH: f64 = 20.0;
/// In seconds. A failing server is not asked more often.
const SHORTEST_PAUSE: u64 = 1;
/// In seconds. A check that works again is run within this time.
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
    /// See [`FailingCheck::is_root`].
    is_root: bool,
    was_slow: bool,
    needed: u32,
    /// The passes since its last failure, and the times of the first and the latest.
    passes: u32,
    passing_since: Timestamp,
    passed_at: Timestamp,
    failed_at: Timestamp,
}

/// How far an outage accounts for an abnormal reading.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Account {
    None,
    /// It could cause such a reading now and then, but not every time.
    AtTimes,
    Fully,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum OutageStatus {
    Failing,
    /// Since this time.
    Recovered(Timestamp),
    /// A cause works again, and something else still does not.
    Changed,
}

impl Followed {
    /// `model` is the map as it is now. Components that it has lost are left out.
    pub fn new(record: Summary, model: &Model, map: &Map) -> Self {
        let ended_at = record.ended_at.unwrap_or(record.opened_at);
        let mut followed = Self {
            record: record.clone(),
            watched: BTreeMap::new(),
            next_look: ended_at,
            diagnoses: 0,
            diagnosed_at: ended_at,
        };
        if record.thread == Some(Thread::Agents) {
            let unreadable = |check: usize| (check, Watched::new(map.checks[check].component, true, ended_at));
            followed.watched = record.unreadable.iter().filter_map(|name| model.probe(name)).map(unreadable).collect();
        }
        let (roots, callers): (Vec<_>, Vec<_>) = record.failing.iter().partition(|failing| failing.is_root);
        roots.into_iter().for_each(|root| followed.watch(root, true, model, map));
        callers.into_iter().take(MOST_CALLERS).for_each(|caller| followed.watch(caller, false, model, map));
        followed.update(record, model, map);
        followed
    }

    /// Takes a later version of its record.
    pub fn update(&mut self, record: Summary, model: &Model, map: &Map) {
        record.follow_up.inherited.iter().for_each(|failing| self.watch(failing, false, model, map));
        self.record = record;
    }

    fn watch(&mut self, failing: &FailingCheck, is_root: bool, model: &Model, map: &Map) {
        let needed = if failing.is_root && failing.is_intermittent { PASSES_IF_INTERMITTENT } else { PASSES };
        let failed_at = self.record.opened_at.plus(failing.last_failure);
        for check in checks_for(failing, model, map) {
            let fresh = Watched::new(map.checks[check].component, is_root, failed_at);
            self.watched.entry(check).or_insert(Watched { was_slow: failing.is_slow, needed, ..fresh });
        }
    }

    /// Its roots, and those that it has inherited, that have not been seen to work again. A later diagnosis reads most
    /// checks only once, and so may miss one that fails at times.
    pub fn unproven(&self, model: &Model, map: &Map) -> Vec<FailingCheck> {
        let roots = self.record.failing.iter().filter(|failing| failing.is_root);
        let is_unproven = |failing: &&FailingCheck| {
            checks_for(failing, model, map).any(|check| self.watched.get(&check).is_some_and(|it| !it.is_well()))
        };
        let all = roots.chain(&self.record.follow_up.inherited).filter(is_unproven);
        let by_check = BTreeMap::from_iter(all.map(|failing| (&failing.check, failing)));
        by_check
            .into_values()
            .take(MOST_CALLERS)
            .map(|failing| FailingCheck { last_failure: 0.0, ..failing.clone() })
            .collect()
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
        }
        if is_good {
            watched.passes = watched.passes.saturating_add(1);
            watched.passed_at = now;
        } else {
            watched.passes = 0;
            watched.failed_at = now;
        }
        if watched.is_promising() && !watched.is_well() {
            self.next_look = self.next_look.min(now.plus(SHORTEST_PAUSE as f64));
        }
        true
    }

    /// From now on it also waits for a check whose failure it accounts for.
    pub fn account_for(&mut self, check: usize, outcome: Outcome, map: &Map, now: Timestamp) -> Account {
        let component = map.checks[check].component;
        let is_slow = !outcome.is_failure();
        let watched = self.watched.get(&check);
        if let Some(root) = watched.filter(|watched| watched.is_root) {
            return match (root.was_slow, is_slow) {
                (true, false) => Account::None,
                // A server that has just come back is often slow at first.
                (false, true) => Account::AtTimes,
                _ => Account::Fully,
            };
        }
        let is_above = self.roots().any(|root| root.is_beneath(component, map));
        let down = self.roots().filter(|root| !root.was_slow).map(|root| root.component);
        let is_deprived = Outage::of(map, down).broken.contains(component);
        let account = match (is_above, watched.is_some()) {
            (false, true) => Account::Fully,
            (false, false) => Account::None,
            (true, _) if outcome == Outcome::OwnFault => Account::None,
            (true, _) if is_slow || is_deprived => Account::Fully,
            // It only uses what fails, or has other replicas.
            (true, _) => Account::AtTimes,
        };
        if account == Account::Fully && self.watched.len() - self.roots().count() < MOST_CALLERS {
            self.watched.entry(check).or_insert(Watched::new(component, false, now));
        }
        account
    }

    /// The checks to run now. Callers are left in peace while every root fails. All must pass for `calm` seconds.
    pub fn look(&mut self, calm: Seconds, now: Timestamp) -> Vec<usize> {
        let is_mending = self.roots().any(Watched::is_promising);
        let is_unproven = |it: &Watched| !it.is_well() || now.since(it.passing_since) <= calm;
        let is_counting = self.watched.values().any(|it| it.is_promising() && is_unproven(it));
        let by_age = (now.since(self.record.opened_at) / LOOKS_PER_LENGTH) as u64;
        let pause = if is_counting { SHORTEST_PAUSE } else { by_age.clamp(SHORTEST_PAUSE, LONGEST_PAUSE) };
        // On a grid of powers of two, so that the incidents of one outage look together and share their probes.
        let step = 1_000_000_i64 << pause.ilog2();
        self.next_look = Timestamp((now.0 / step + 1) * step);
        self.watched.iter().filter(|(_, it)| it.is_root || is_mending).map(|(&check, _)| check).collect()
    }

    /// All must pass for `calm` seconds. Callers get `grace` seconds more than a root took.
    pub fn status(&self, calm: Seconds, grace: Seconds, map: &Map, now: Timestamp) -> OutageStatus {
        let is_settled = |it: &&Watched| it.is_well() && it.passed_at.since(it.passing_since) >= calm;
        let Some(mended_at) = self.roots().filter(is_settled).map(|root| root.passing_since).min() else {
            return OutageStatus::Failing;
        };
        let is_grace_over = now.since(mended_at) >= grace;
        let still_fails = |it: &Watched| it.passes == 0 && it.failed_at > mended_at;
        if self.watched.values().any(still_fails) {
            let calls_a_mended_root =
                |it: &Watched| self.roots().filter(is_settled).any(|root| root.is_beneath(it.component, map));
            let may_yet_come_back = self.watched.values().any(|it| still_fails(it) && calls_a_mended_root(it));
            return if may_yet_come_back && !is_grace_over { OutageStatus::Failing } else { OutageStatus::Changed };
        }
        // A caller whose check cannot be run must not hold up the recovery for good.
        let is_back = |it: &Watched| is_settled(&it) || !it.is_root && it.passes == 0 && is_grace_over;
        match self.roots_well_since() {
            Some(since) if self.watched.values().all(is_back) => OutageStatus::Recovered(since),
            _ => OutageStatus::Failing,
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

    /// The names of the roots' components that work again.
    pub fn mended(&self, model: &Model) -> Vec<Arc<str>> {
        let works = |component: &usize| self.roots().filter(|root| root.component == *component).all(Watched::is_well);
        let components = BTreeSet::from_iter(self.roots().map(|root| root.component).filter(works));
        components.into_iter().map(|component| model.hypotheses[component].name.clone()).collect()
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

    fn is_beneath(&self, component: usize, map: &Map) -> bool {
        map.beneath_or_used(component).contains(self.component)
    }

    /// Whether it has enough of its passes to be worth watching closely.
    fn is_promising(&self) -> bool {
        self.passes >= self.needed.div_ceil(4)
    }

    fn is_well(&self) -> bool {
        self.passes >= self.needed
    }
}

/// The check in the map as it is now. If it has been renamed or replaced, those of its component stand in for it.
fn checks_for(failing: &FailingCheck, model: &Model, map: &Map) -> Range<usize> {
    let of_component = || model.component(&failing.component).map_or(0..0, |component| map.checks_of(component));
    model.probe(&failing.check).map_or_else(of_component, |check| check..check + 1)
}
