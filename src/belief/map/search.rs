//! Which unread checks a large map reads. It narrows a failure down with deep checks, each chosen for the evidence
//! that it should give for its cost, and then makes sure of the rest with as few as it can.

use super::assessment::Assessment;
use super::facts::Facts;
use super::history::{State, Symptom};
use crate::model::map::ComponentSet;

/// A cause fails the checks above it, which may hide a second fault among the other things that those need. That is
/// looked for until the incident has this many readings for each halving of the map, as the search itself takes a few.
const READINGS_PER_HALVING: f64 = 4.0;
/// Even then, no more than this share of the components is left unchecked.
const MOST_UNCHECKED: f64 = 0.1;

pub struct Search<'a> {
    facts: Facts<'a>,
    assessment: &'a Assessment,
    /// The components of which nothing is known, and that have a check to read.
    unknown: ComponentSet,
}

impl<'a> Search<'a> {
    pub fn new(facts: Facts<'a>, assessment: &'a Assessment) -> Self {
        let mut search = Self { facts, assessment, unknown: facts.map.no_components() };
        for component in facts.map.all().filter(|&component| !assessment.covered.contains(component)) {
            if search.unread_checks(component).next().is_some() {
                search.unknown.insert(component);
            }
        }
        search
    }

    /// The checks that would narrow down the root with the least beneath it, or find a first root. Empty once that is done.
    pub fn narrowing(&self) -> Vec<usize> {
        let roots = &self.assessment.roots.list;
        let unknown_beneath = |component: usize| {
            let mut beneath = self.facts.map.beneath_or_used(component).clone();
            beneath.keep_only(&self.unknown);
            beneath
        };
        let open =
            roots.iter().filter(|root| root.symptom != Symptom::OwnFault).map(|root| unknown_beneath(root.component));
        let narrowest = open.filter(|beneath| !beneath.is_empty()).min_by_key(ComponentSet::len);
        let Some(possible) = narrowest.or_else(|| roots.is_empty().then(|| self.unknown.clone())) else {
            return Vec::new();
        };
        // A reading tells most if a pass and a failure are as likely. The root itself is one more possibility.
        let all = possible.len() + 1;
        self.best(&possible, |covered| covered * (all - covered))
    }

    /// The checks that would show a further fault. `readings` is how many the incident has had.
    pub fn covering(&self, readings: usize) -> Vec<usize> {
        let map = self.facts.map;
        let broken = &self.assessment.roots.outage.deprived;
        let mut rest = self.unknown.clone();
        let has_several = self.assessment.cases.len() > 1;
        if !has_several {
            // These would only fail.
            rest.remove_all(broken);
        }
        let allowance = (READINGS_PER_HALVING * (map.components.len() as f64).log2()) as usize;
        let is_little = rest.len() as f64 <= MOST_UNCHECKED * map.components.len() as f64;
        // The allowance only serves to keep a cheap incident cheap. One that has cost twice as much checks all the rest.
        let is_cheap = readings < 2 * allowance;
        if !has_several && is_little && readings >= allowance && is_cheap {
            self.assessment.roots.outage.broken.iter().for_each(|component| rest.remove_all(map.vital_to(component)));
        }
        let mut checks = self.best(&rest, |covered| covered);
        if !has_several && is_little && readings < allowance {
            checks.truncate(allowance - readings);
        }
        checks
    }

    /// The check whose `worth` is highest for its cost, given how many of `components` a pass would cover. If none
    /// covers more than its own, no reading can spare another, and all are returned.
    fn best(&self, components: &ComponentSet, worth: impl Fn(usize) -> usize) -> Vec<usize> {
        let Facts { map, model, .. } = self.facts;
        let covers = |check: usize| match self.assessment.is_trusted[check] {
            true => map.vital_to(map.checks[check].component).overlap(components),
            false => 1,
        };
        let checks = Vec::from_iter(components.iter().flat_map(|component| self.unread_checks(component)));
        let wide = checks.iter().map(|&check| (check, covers(check))).filter(|&(_, covered)| covered > 1);
        let scored = wide.map(|(check, covered)| (check, worth(covered) as f64 / model.probes[check].cost));
        scored.min_by(|a, b| b.1.total_cmp(&a.1)).map_or(checks.clone(), |(check, _)| vec![check])
    }

    fn unread_checks(&self, component: usize) -> impl Iterator<Item = usize> {
        let is_unread =
            |&check: &usize| self.facts.histories[check].state == State::Unknown && self.facts.may_read(check);
        self.facts.map.checks_of(component).filter(is_unread)
    }
}
