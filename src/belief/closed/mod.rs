//! The paper's world: exactly one listed cause is present, and probes are independent given which.

use rand_xoshiro::Xoshiro256PlusPlus;

use super::bayes::{Posterior, SingleCause, likeliest, survey};
use super::interface::{Finding, Odds};
use crate::model::{Model, Policy, ProbeSet, Trails, Turn};
use crate::policy::{Choice, Planner, Situation};
use crate::probing::Step;

#[derive(Debug, Clone)]
pub struct Closed {
    weights: SingleCause,
    trails: Trails,
}

impl Closed {
    pub fn after(model: &Model, steps: &[Step]) -> Self {
        let mut closed = Self { weights: SingleCause::prior(model), trails: Trails::default() };
        closed.update(model, steps);
        closed
    }
}

impl Posterior for Closed {
    fn update(&mut self, model: &Model, steps: &[Step]) {
        for &Step { probe, reading, .. } in steps {
            let likelihoods = &model.probes[probe].likelihoods;
            self.weights.update(reading, |log_weights| {
                if likelihoods.is_correlated() {
                    likelihoods.weigh_next(reading, self.trails.of(probe), log_weights)
                } else {
                    likelihoods.weigh(reading, None, log_weights)
                }
            });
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

    fn choose(&self, planner: &Planner, policy: Policy, situation: &Situation, rng: &mut Xoshiro256PlusPlus) -> Choice {
        let leader = self.weights.leader();
        match policy {
            Policy::Adaptive => planner.choose_adaptively(self.weights.log_weights(), leader, situation).into(),
            _ => planner.draw(policy, leader, situation.usable, rng),
        }
    }

    fn information(&self, model: &Model, probe: usize) -> f64 {
        let likelihoods = &model.probes[probe].likelihoods;
        self.weights.information(|rival| likelihoods.contrast(self.weights.leader(), rival, Turn::First))
    }

    fn reach(&self, model: &Model, probes: &ProbeSet) -> (f64, f64) {
        let leader = self.weights.leader();
        self.weights.reach(|rival| probes.iter().any(|probe| model.probes[probe].likelihoods.separates(leader, rival)))
    }

    fn findings(&self, model: &Model, steps: &[Step], fits_nothing: bool) -> Vec<Finding> {
        survey::findings(model, self, steps, survey::Bearings::new(), fits_nothing)
    }
}

impl Odds for Closed {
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
