//! How a map reasons. A verdict rests on what the checks have shown, and on no prior.
//!
//! Read the files in this order:
//!
//! 1. [`history`] tests each check on its own, by the statistics in [`evidence`]. [`strain`] takes out what the
//!    probing itself has caused.
//! 2. [`roots`] finds the failures that nothing beneath accounts for, and [`clearing`] what passes rule out. A root
//!    with nothing left beneath it is a cause: see [`assessment`]. Any other leads to [`suspects`].
//! 3. [`wants`] lists the readings that are still needed, in a large map by a [`search`]. [`pace`] says when they run.
//! 4. [`words`] and [`findings`] tell people. [`blind`] tells them beforehand what the map could not settle.

mod assessment;
mod blind;
mod clearing;
mod evidence;
mod facts;
mod findings;
mod history;
mod pace;
mod roots;
mod search;
mod strain;
mod suspects;
mod wants;
mod words;

pub use blind::blind_spots;

use super::interface::{Belief, Finding, Named, Next, Odds, Statement};
use crate::model::{Model, ProbeSet};
use crate::probing::{Ending, Offer, Probing, Reason, Seconds, Step, Terms};
use assessment::Assessment;
use evidence::Margins;
use facts::Facts;
use history::History;
use suspects::Suspects;
use wants::Wants;

#[derive(Debug, Clone)]
pub struct MapBelief {
    readings: Readings,
    assessment: Assessment,
    /// The causes so far. With no root at all, it is the all-clear.
    claim: Vec<usize>,
    delta: f64,
    /// The component that alerted.
    symptom: Option<usize>,
    is_decided: bool,
}

/// What [`Facts`] borrows.
#[derive(Debug, Clone)]
struct Readings {
    histories: Vec<History>,
    unreadable: ProbeSet,
    margins: Margins,
}

impl Readings {
    fn facts<'a>(&'a self, model: &'a Model) -> Facts<'a> {
        let map = model.as_map().expect("this belief is only made for a map");
        Facts { model, map, histories: &self.histories, unreadable: &self.unreadable, margins: self.margins }
    }
}

impl MapBelief {
    pub fn after(model: &Model, terms: &Terms, steps: &[Step]) -> Self {
        let margins = Margins::new(terms.delta, model.probes.len());
        let checks = model.as_map().into_iter().flat_map(|map| &map.checks).zip(&model.probes);
        let histories = checks.map(|(check, probe)| History::new(check, probe, margins)).collect();
        let readings = Readings { histories, unreadable: ProbeSet::none(model.probes.len()), margins };
        let facts = readings.facts(model);
        let mut belief = Self {
            assessment: Assessment::new(facts),
            claim: vec![facts.map.components.len()],
            delta: terms.delta,
            symptom: terms.symptom.filter(|symptom| facts.map.all().contains(symptom)),
            is_decided: false,
            readings,
        };
        belief.count(model, steps);
        belief
    }

    fn reassess(&mut self, model: &Model) {
        let facts = self.readings.facts(model);
        self.assessment = Assessment::new(facts);
        self.claim = self.assessment.causes(facts).iter().map(|case| case.root.component).collect();
        if self.assessment.cases.is_empty() {
            self.claim.push(facts.map.components.len());
        }
    }

    /// The ending, once nothing more is wanted.
    fn conclusion(&self, facts: Facts, offer: &Offer) -> Ending {
        if self.assessment.cases.iter().any(|case| case.is_cause()) {
            Ending::Decided
        } else if !self.assessment.cases.is_empty() || !Assessment::blips(facts).is_empty() {
            Ending::Inconclusive(Reason::Ambiguous)
        } else if facts.unreadable.iter().any(|check| offer.served.contains(check)) {
            Ending::Inconclusive(Reason::ProbesFailing)
        } else if !facts.unreadable.is_empty() {
            Ending::Inconclusive(Reason::NoAgent)
        } else {
            Ending::Decided
        }
    }

    /// The suspects of an incident that names `causes`.
    fn suspects(&self, facts: Facts, causes: &[usize], has_alert: bool) -> Vec<(usize, String)> {
        let mut suspects = Suspects::new(facts, &self.assessment);
        let unnamed = self.assessment.cases.iter().filter(|case| !causes.contains(&case.root.component));
        unnamed.for_each(|case| suspects.add_root(case, causes));
        if self.assessment.cases.is_empty() {
            suspects.add_blips();
            suspects.add_unreadable();
        }
        if !suspects.is_empty() {
            return suspects.into_list();
        }
        // An alert that names no component is taken to be about those at the top.
        let is_top = |&component: &usize| facts.map.dependents(component).is_empty();
        let tops = facts.map.all().filter(is_top).filter(|_| has_alert && self.assessment.cases.is_empty());
        let alerted = self.symptom.map_or(Vec::from_iter(tops), |symptom| vec![symptom]);
        let unexplained = alerted.into_iter().filter(|&it| !self.assessment.roots.any_at_or_beneath(facts, it));
        unexplained.for_each(|component| suspects.add_alerted(component));
        suspects.into_list()
    }
}

impl Belief for MapBelief {
    fn count(&mut self, model: &Model, steps: &[Step]) {
        let map = model.as_map().expect("this belief is only made for a map");
        let Readings { histories, margins, .. } = &mut self.readings;
        for step in steps {
            histories[step.probe].add(step, *margins);
            strain::notice(map, histories, step, *margins);
        }
        if !steps.is_empty() {
            self.reassess(model);
        }
    }

    /// Each check has at most one reading in flight, so its own test sees them in order, however long they take.
    fn counts_on_arrival(&self) -> bool {
        true
    }

    fn next(&mut self, probing: &mut Probing, now: Seconds, offer: &Offer) -> Next {
        let model = probing.model();
        self.leave_out(model, pace::unreadable(self.readings.facts(model), probing, now, offer));
        let facts = self.readings.facts(model);
        let wants = Wants { facts, assessment: &self.assessment, probing, now };
        let wanted = wants.list();
        if !wanted.is_empty() {
            return pace::next(facts, &wanted, probing, now, offer, wants.next_overdue());
        }
        let ending = self.conclusion(facts, offer);
        self.is_decided = ending == Ending::Decided;
        Next::End(ending)
    }

    /// A cause that has been shown stays one. The verdict says what was left unchecked.
    fn give_up(&mut self, _: &Probing, reason: Reason) -> Ending {
        self.is_decided = self.assessment.cases.iter().any(|case| case.is_cause());
        if self.is_decided { Ending::Decided } else { Ending::Inconclusive(reason) }
    }

    fn leave_out(&mut self, model: &Model, unreadable: ProbeSet) {
        if unreadable != self.readings.unreadable {
            self.readings.unreadable = unreadable;
            self.reassess(model);
        }
    }

    fn unreadable(&self) -> Vec<usize> {
        self.readings.unreadable.iter().collect()
    }

    fn claim(&self) -> &[usize] {
        &self.claim
    }

    /// A map has only the bound that its margins give.
    fn doubt(&self) -> f64 {
        if self.is_decided { self.delta } else { 1.0 }
    }

    /// A verdict's causes, each with that bound. Without a verdict there is nothing to put a number on.
    fn ranking(&self, _: &Model, count: usize) -> Vec<(usize, f64)> {
        self.claim.iter().filter(|_| self.is_decided).take(count).map(|&cause| (cause, 1.0 - self.delta)).collect()
    }

    fn statement(&self, model: &Model, ending: Ending, has_alert: bool) -> Statement {
        let facts = self.readings.facts(model);
        let causes = match ending {
            Ending::Cancelled => return Statement::default(),
            Ending::Inconclusive(_) => Vec::new(),
            Ending::Decided if self.assessment.cases.is_empty() => {
                vec![Named { cause: self.claim[0], remarks: words::limits_of_all_clear(facts), ..Named::default() }]
            }
            Ending::Decided => words::verdicts(facts, &self.assessment, &self.assessment.causes(facts)),
        };
        let named = Vec::from_iter(causes.iter().map(|named| named.cause));
        let suspects = self.suspects(facts, &named, has_alert);
        let components = Vec::from_iter(suspects.iter().map(|&(component, _)| component));
        let is_ambiguous = ending == Ending::Inconclusive(Reason::Ambiguous);
        let detail = is_ambiguous.then(|| words::ambiguity(facts, &self.assessment, &components));
        Statement { causes, suspects, mistakes: words::mistakes(facts, &self.assessment), detail }
    }

    fn cleared(&self) -> Vec<usize> {
        self.assessment.covered.iter().collect()
    }

    fn findings(&self, model: &Model, steps: &[Step], named: &[usize], _fits_nothing: bool) -> Vec<Finding> {
        findings::findings(self.readings.facts(model), &self.assessment, steps, named)
    }

    fn odds(&self) -> Option<&dyn Odds> {
        None
    }

    fn boxed_clone(&self) -> Box<dyn Belief> {
        Box::new(self.clone())
    }
}
