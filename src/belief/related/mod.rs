//! A model with related probes: exactly one listed cause, and each reading weighed given those before it.

mod bearings;
mod choose;

use rand_xoshiro::Xoshiro256PlusPlus;

use super::bayes::{Posterior, SingleCause, likeliest, survey};
use super::interface::{Finding, Odds};
use crate::model::{Joint, Model, Policy, ProbeSet, Trails, Turn};
use crate::policy::{Choice, Planner, Situation};
use crate::probing::Step;

/// A hypothesis this many nats below the leader is no excuse for a reading.
const UNLIKELY: f64 = 7.0;

#[derive(Debug, Clone)]
pub struct Related {
    weights: SingleCause,
    trails: Trails,
    /// What each hypothesis expects next.
    joint: Box<Joint>,
}

impl Related {
    pub fn after(model: &Model, steps: &[Step]) -> Self {
        let joint = Joint::new(model, 0..model.hypotheses.len()).expect("this is only made for related probes");
        let mut related = Self { weights: SingleCause::prior(model), trails: Trails::default(), joint };
        related.update(model, steps);
        related
    }

    /// Whether `probe` tells `rival` from the leader, or is a reference for a reading of this moment that does.
    fn separates(&self, model: &Model, probe: usize, rival: usize) -> bool {
        let alone = |probe: usize| model.probes[probe].likelihoods.separates(self.weights.leader(), rival);
        let is_read = |probe: usize| model.is_related(probe) && self.joint.moments().has_read(probe);
        let may_refer = model.is_related(probe) && !is_read(probe);
        alone(probe) || may_refer && (0..model.probes.len()).any(|other| is_read(other) && alone(other))
    }

    fn surprises_all(&self, model: &Model) -> bool {
        let log_weights = self.weights.log_weights();
        let mut likely = (0..log_weights.len()).filter(|&cause| log_weights[cause] > -UNLIKELY);
        likely.all(|cause| self.joint.is_surprised(model, cause))
    }
}

impl Posterior for Related {
    fn update(&mut self, model: &Model, steps: &[Step]) {
        for &Step { probe, reading, .. } in steps {
            let weigh =
                |log_weights: &mut [f64]| self.joint.weigh(model, probe, reading, &mut self.trails, log_weights);
            self.weights.update(reading, weigh);
            if self.surprises_all(model) {
                self.weights.refute();
            }
        }
    }

    fn claim(&self) -> &[usize] {
        self.weights.claim()
    }

    fn doubt(&self) -> f64 {
        self.weights.doubt()
    }

    fn likeliest(&self, _: &Model, count: usize) -> Vec<usize> {
        likeliest(self.weights.log_weights(), count)
    }

    fn nats_per_reading(&self, model: &Model, probe: usize) -> f64 {
        self.weights.nats_per_reading(model, probe)
    }

    fn choose(&self, planner: &Planner, policy: Policy, situation: &Situation, _: &mut Xoshiro256PlusPlus) -> Choice {
        choose::choose(planner, policy, self, situation).into()
    }

    fn information(&self, model: &Model, probe: usize) -> f64 {
        let leader = self.weights.leader();
        let outlook = |cause: usize| self.joint.outlook(model, cause, probe);
        self.weights.information(|rival| match outlook(leader).zip(outlook(rival)) {
            Some((own, other)) => own.contrast(&other),
            None => model.probes[probe].likelihoods.contrast(leader, rival, Turn::First),
        })
    }

    fn reach(&self, model: &Model, probes: &ProbeSet) -> (f64, f64) {
        self.weights.reach(|rival| probes.iter().any(|probe| self.separates(model, probe, rival)))
    }

    fn findings(&self, model: &Model, steps: &[Step], fits_nothing: bool) -> Vec<Finding> {
        survey::findings(model, self, steps, bearings::bearings(model, self.weights.leader(), steps), fits_nothing)
    }

    fn cross_checks(&self, model: &Model, informative: usize, delta: f64) -> usize {
        let for_unlisted = model.relations().map_or(0, |relations| relations.cross_checks(informative, delta));
        model.cross_checks.max(for_unlisted)
    }
}

impl Odds for Related {
    fn probability(&self, hypothesis: usize) -> f64 {
        self.weights.probability(hypothesis)
    }

    fn log_odds(&self, hypothesis: usize) -> f64 {
        self.weights.log_odds(hypothesis)
    }

    fn unlisted(&self) -> f64 {
        0.0
    }

    fn fits_nothing(&self) -> bool {
        self.weights.fits_nothing()
    }
}
