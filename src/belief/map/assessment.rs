//! What the graph makes of the checks' states: causes, and failures that have no cause.

use std::cmp::Reverse;

use super::clearing::{Clearing, Ruling, SAME_ROUND};
use super::facts::Facts;
use super::history::{History, State};
use super::roots::{Root, Roots};
use crate::model::map::{ComponentSet, How};

#[derive(Debug, Clone)]
pub struct Assessment {
    pub roots: Roots,
    /// One for each root, in the same order.
    pub cases: Vec<Case>,
    /// By check: whether it is deep, and nothing speaks against its passes.
    pub is_trusted: Vec<bool>,
    /// The components that such a check needs, and has passed.
    pub covered: ComponentSet,
    /// The deep checks that pass although something that they need is down.
    pub contradicted: Vec<usize>,
}

/// The case against one root.
#[derive(Debug, Clone)]
pub struct Case {
    pub root: Root,
    /// `None` until its check has shown a fault.
    pub how: Option<How>,
    pub ruling: Ruling,
    /// Its group, if all of that group's replicas fail alike.
    pub group: Option<usize>,
}

impl Case {
    pub fn is_cause(&self) -> bool {
        self.how.is_some() && self.ruling.uncleared.is_empty()
    }
}

impl Assessment {
    pub fn new(facts: Facts) -> Self {
        let roots = Roots::find(facts);
        let clearing = Clearing::new(facts, &roots);
        let case = |&root: &Root| Case {
            root,
            how: facts.histories[root.check].state.how(),
            ruling: clearing.rule_on(root),
            group: clearing.group_failing_alike(root),
        };
        Self {
            cases: roots.list.iter().map(case).collect(),
            covered: clearing.covered(),
            contradicted: clearing.contradicted(),
            is_trusted: clearing.is_trusted,
            roots,
        }
    }

    /// The causes, first the one with most that is unwell above it.
    pub fn causes(&self, facts: Facts) -> Vec<&Case> {
        let unwell = Vec::from_iter(facts.map.all().filter(|&component| facts.looks_unwell(component)));
        let mut causes = Vec::from_iter(self.cases.iter().filter(|case| case.is_cause()));
        causes.sort_by_cached_key(|case| {
            let victims = unwell.iter().filter(|&&other| facts.map.beneath(other).contains(case.root.component));
            (Reverse(victims.count()), case.how != Some(How::Down), case.root.component)
        });
        causes
    }

    /// Components that failed too seldom to show a fault, but in the same round as others that depend on them, each with
    /// one of those. That is the trace of a fault that has ended.
    pub fn blips(facts: Facts) -> Vec<(usize, usize)> {
        let blip = |(check, history): (usize, &History)| {
            let has_failed = history.state == State::Passing && history.failures().bad > 0;
            Some((facts.map.checks[check].component, history.trouble_span().filter(|_| has_failed)?[0]))
        };
        let blips = Vec::from_iter(facts.histories.iter().enumerate().filter_map(blip));
        let readings = facts.histories.iter().map(History::len).sum();
        let with_caller = |&(lower, at): &(usize, f64)| {
            let is_with_it = |&&(upper, then): &&(usize, f64)| {
                upper != lower && facts.map.beneath(upper).contains(lower) && (then - at).abs() <= SAME_ROUND
            };
            let callers = Vec::from_iter(blips.iter().filter(is_with_it));
            facts.margins.shows_a_blip(1 + callers.len(), readings).then(|| (lower, callers[0].0))
        };
        blips.iter().filter_map(with_caller).collect()
    }
}
