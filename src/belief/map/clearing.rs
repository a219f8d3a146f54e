//! What passing checks prove: which of a root's dependencies are cleared, and which deep checks are contradicted.

use std::collections::VecDeque;

use super::evidence::{Counts, STRAY_FAILURES, STRAY_SLOWNESS};
use super::facts::Facts;
use super::history::{FEW_PASSES, State, Symptom};
use super::roots::{Root, Roots};
use crate::model::map::{Check, ComponentSet, How, Link, Map, Outage};
use crate::probing::Seconds;

/// Readings this close in time are of one round. It is half of the default `min_interval`.
pub const SAME_ROUND: Seconds = 0.125;
/// A stored sample sums up many requests, so it counts as a run of failures.
const FAILURES_IN_A_SAMPLE: usize = 6;
/// Where a dependency has no check that clears it, this many deep checks above it are repeated.
const STAND_INS: usize = 2;

pub struct Clearing<'a> {
    facts: Facts<'a>,
    roots: &'a Roots,
    /// By check: whether it is deep, and nothing speaks against its passes.
    pub is_trusted: Vec<bool>,
    /// By component: its root, if it is one.
    root_of: Vec<Option<Root>>,
}

/// How far one root's dependencies are ruled out.
#[derive(Debug, Clone, Default)]
pub struct Ruling {
    /// Those that could still be behind its readings, the nearest first.
    pub uncleared: Vec<usize>,
    /// The others, each with the passes that cleared it.
    pub cleared: Vec<(usize, usize)>,
    /// Checks of which more passes would clear one.
    pub wanted: Vec<usize>,
}

/// How one dependency stands to one root.
enum Clearance {
    Cleared {
        passes: usize,
    },
    /// More readings of these checks may clear it.
    Wants(Vec<usize>),
    InDoubt,
}

/// Whether passes of `check` can clear its own component.
pub fn can_clear(map: &Map, check: &Check) -> bool {
    check.is_deep() || check.contact.gets_an_answer() && map.needs_nothing(check.component)
}

pub fn has_clearing_check(map: &Map, component: usize) -> bool {
    map.checks_of(component).any(|check| can_clear(map, &map.checks[check]))
}

impl<'a> Clearing<'a> {
    pub fn new(facts: Facts<'a>, roots: &'a Roots) -> Self {
        let map = facts.map;
        let unwell = Outage::of(map, roots.list.iter().map(|root| root.component));
        let has_deep_failure = |component: usize| {
            let fails = |check: usize| facts.histories[check].state.symptom().is_some();
            map.checks_of(component).any(|check| map.checks[check].is_deep() && fails(check))
        };
        let is_trusted = |(index, check): (usize, &Check)| {
            check.is_deep()
                && facts.histories[index].was_answered()
                && !facts.histories[index].was_redirected()
                && !unwell.deprived.contains(check.component)
                && !has_deep_failure(check.component)
        };
        let mut root_of = vec![None; map.components.len()];
        roots.list.iter().for_each(|&root| root_of[root.component] = Some(root));
        Self { facts, roots, is_trusted: map.checks.iter().enumerate().map(is_trusted).collect(), root_of }
    }

    /// The components that a trusted deep check needs, and has passed.
    pub fn covered(&self) -> ComponentSet {
        let mut covered = self.facts.map.no_components();
        for (index, check) in self.facts.map.checks.iter().enumerate() {
            if self.is_trusted[index] && self.facts.histories[index].state == State::Passing {
                covered.add_all(self.facts.map.vital_to(check.component));
            }
        }
        covered
    }

    /// The deep checks that have only passed, although something that they need is down.
    pub fn contradicted(&self) -> Vec<usize> {
        let Facts { map, histories, .. } = self.facts;
        let down = self.roots.list.iter().filter(|root| histories[root.check].state.how() == Some(How::Down));
        let outage = Outage::of(map, down.clone().map(|root| root.component));
        let all_down_since = down.filter_map(|root| Some(histories[root.check].trouble_span()?[0])).fold(0.0, f64::max);
        let is_contradicted = |&check: &usize| {
            map.checks[check].is_deep()
                && outage.deprived.contains(map.checks[check].component)
                && histories[check].state == State::Passing
                && histories[check].last_read_at() >= Some(all_down_since - SAME_ROUND)
        };
        (0..map.checks.len()).filter(is_contradicted).collect()
    }

    /// Walks down from `root`, as far as its dependencies are not cleared.
    pub fn rule_on(&self, root: Root) -> Ruling {
        let map = self.facts.map;
        let mut ruling = Ruling::default();
        let mut seen = map.no_components();
        seen.insert(root.component);
        // Each comes with whether more passes may yet clear one above it. If so, nothing is asked for its own sake.
        let mut queue = VecDeque::from([(root.component, false)]);
        while let Some((current, may_be_cleared)) = queue.pop_front() {
            for &(dependency, link) in &map.components[current].links {
                if seen.contains(dependency) || !self.could_be_behind(root, dependency, link) {
                    continue;
                }
                seen.insert(dependency);
                // A group is cleared replica by replica where it can be, and otherwise by the deep checks that need it.
                if map.is_group(dependency) && map.replicas(dependency).all(|it| has_clearing_check(map, it)) {
                    queue.push_back((dependency, may_be_cleared));
                    continue;
                }
                let wanted = match self.clearance(dependency, link, root) {
                    Clearance::Cleared { passes } => {
                        ruling.cleared.push((dependency, passes));
                        continue;
                    }
                    Clearance::Wants(checks) => checks,
                    Clearance::InDoubt => Vec::new(),
                };
                ruling.uncleared.extend((!map.is_group(dependency)).then_some(dependency));
                queue.push_back((dependency, may_be_cleared || !wanted.is_empty()));
                ruling.wanted.extend(wanted.into_iter().filter(|_| !may_be_cleared));
            }
        }
        ruling
    }

    fn could_be_behind(&self, root: Root, dependency: usize, link: Link) -> bool {
        // A component is only a root if it fails more often than its broken replicas could make it. That is not known
        // of a replica that is in a cycle with it.
        let is_outdone = link == Link::Replica
            && self.roots.outage.broken.contains(dependency)
            && !self.facts.map.beneath(dependency).contains(root.component);
        root.symptom.can_come_through(link) && !is_outdone
    }

    /// The group of which `root` is a replica, if all of that group's replicas are roots with its symptom.
    pub fn group_failing_alike(&self, root: Root) -> Option<usize> {
        let map = self.facts.map;
        let is_alike = |replica: usize| self.root_of[replica].is_some_and(|other| other.symptom == root.symptom);
        map.groups_of(root.component)
            .find(|&group| map.components[group].replicas > 1 && map.replicas(group).all(is_alike))
    }

    /// How far passes clear `dependency` of the trouble at `root`.
    fn clearance(&self, dependency: usize, link: Link, root: Root) -> Clearance {
        let Facts { map, histories, margins, .. } = self.facts;
        if self.facts.looks_unwell(dependency) {
            return Clearance::InDoubt;
        }
        let span = self.span_of_trouble(root);
        let counts_of = |check: usize| histories[check].counts_within(span, root.symptom);
        let own = self.own_witnesses(dependency);
        let above = self.witnesses_above(dependency, link, root);
        let readable = Vec::from_iter(own.iter().copied().filter(|&check| self.facts.may_read(check)));
        let unread = map.checks_of(dependency).filter(|&it| histories[it].len() == 0 && self.facts.may_read(it));
        let unread = Vec::from_iter(unread);

        // Any one of its checks could be the one that shows the fault, so the weakest word counts.
        let judged = if readable.is_empty() { &own } else { &readable };
        let weakest = judged.iter().map(|&check| counts_of(check)).min_by_key(|counts| counts.good).unwrap_or_default();
        let counts = above.iter().map(|&check| counts_of(check)).fold(weakest, Counts::plus);
        // A check that is wrongly marked deep passes whatever happens, so the dependency's own are asked too.
        let has_own_word = unread.is_empty() && (readable.is_empty() || weakest.good >= FEW_PASSES);
        let stray = if root.symptom == Symptom::Slow { STRAY_SLOWNESS } else { STRAY_FAILURES };
        let callers = map.dependents(dependency).len();
        if has_own_word && margins.rules_out(self.counts_of_callers(root, dependency), counts, stray, callers) {
            return Clearance::Cleared { passes: counts.good };
        }
        // Some checks may be read only once or a few times. Against a steady fault, that has to do.
        let has_said_all = !own.is_empty() && own.iter().all(|&check| histories[check].has_passed_enough());
        if has_said_all && unread.is_empty() && counts.bad == 0 && histories[root.check].is_steady() {
            return Clearance::Cleared { passes: own.iter().map(|&check| histories[check].failures().good).sum() };
        }
        // More readings are in vain if most say nothing, as when a busy host keeps them from showing speed.
        if counts.bad >= FEW_PASSES.max(counts.good) {
            return Clearance::InDoubt;
        }
        let stand_ins = above.into_iter().filter(|&check| self.facts.may_read(check)).take(STAND_INS);
        let repeats = if readable.is_empty() { stand_ins.collect() } else { readable };
        Clearance::Wants([unread, repeats].concat())
    }

    /// The checks of `dependency` whose passes speak for it.
    fn own_witnesses(&self, dependency: usize) -> Vec<usize> {
        let Facts { map, histories, .. } = self.facts;
        let is_believed = |check: usize| self.is_trusted[check] || map.needs_nothing(dependency);
        let speaks_for_it = |&check: &usize| {
            can_clear(map, &map.checks[check]) && is_believed(check) && histories[check].was_answered()
        };
        map.checks_of(dependency).filter(speaks_for_it).collect()
    }

    /// The deep checks of other components that would show the trouble at `root` too, if it came from `dependency`.
    fn witnesses_above(&self, dependency: usize, link: Link, root: Root) -> Vec<usize> {
        let Facts { map, histories, .. } = self.facts;
        let would_show_it = |component: usize| {
            let uses_it_too = || link == Link::Uses && map.components[component].links.contains(&(dependency, link));
            component != dependency && (map.vital_to(component).contains(dependency) || uses_it_too())
        };
        // Those that fail at times are heard too. Otherwise only the lucky among many callers would be.
        let fails_at_times = |check: usize| {
            let history = &histories[check];
            let is_apart = !map.beneath(map.checks[check].component).contains(root.component);
            map.checks[check].is_deep() && history.state.symptom().is_some() && !history.is_steady() && is_apart
        };
        let is_witness = |&check: &usize| {
            (self.is_trusted[check] || fails_at_times(check)) && would_show_it(map.checks[check].component)
        };
        (0..map.checks.len()).filter(is_witness).collect()
    }

    /// When a pass speaks against the trouble at `root`. One from before or after it does not, since faults come and go.
    fn span_of_trouble(&self, root: Root) -> [Seconds; 2] {
        let check = &self.facts.map.checks[root.check];
        let lasts = match root.symptom {
            _ if self.facts.is_beyond_doubt(root.check) => f64::INFINITY,
            Symptom::TimedOut => self.facts.model.probes[root.check].timeout.unwrap_or_default().as_secs_f64(),
            Symptom::Slow => check.slow,
            Symptom::Failed | Symptom::OwnFault => 0.0,
        };
        let [first, last] = self.facts.histories[root.check].trouble_span().unwrap_or_default();
        [first - lasts - SAME_ROUND, last + lasts + SAME_ROUND]
    }

    /// The readings at `root`, and at its twins too if the whole group fails alike and needs `dependency`.
    fn counts_of_callers(&self, root: Root, dependency: usize) -> Counts {
        let Facts { map, histories, .. } = self.facts;
        if map.checks[root.check].is_sampled() {
            return Counts { bad: FAILURES_IN_A_SAMPLE, good: 0 };
        }
        match self.group_failing_alike(root).filter(|&group| map.vital_to(group).contains(dependency)) {
            Some(group) => {
                let twins = map.replicas(group).filter_map(|replica| self.root_of[replica]);
                twins.map(|twin| histories[twin.check].counts()).fold(Counts::default(), Counts::plus)
            }
            None => histories[root.check].counts(),
        }
    }
}
