//! The belief of a closed model: what the readings say about each hypothesis, and about the model itself.

use crate::model::{Joint, Model, Reading, Trails};

/// The most that a correct model is called a misfit. Ville's inequality makes it a bound.
const FALSE_ALARMS: f64 = 2e-4;
/// The share of its wealth that the test for a misfit stakes on each reading.
const STAKE: f64 = 0.1;
/// The gambler's wealth is topped up to this, or ordinary readings would drain it until no reading
/// could raise the alarm. Each top-up is at most a thousandth, so every thousand readings add
/// [`FALSE_ALARMS`] to the bound.
const LEAST_WEALTH: f64 = 0.01;
/// Weights this many nats below the runner-up's do not change a sum of doubles.
const INVISIBLE: f64 = 40.0;
/// A hypothesis this many nats below the leader is no excuse for a reading.
const UNLIKELY: f64 = 7.0;

#[derive(Debug, Clone)]
pub struct Posterior {
    /// Shifted so that the leader's entry is 0.
    log_weights: Vec<f64>,
    leader: usize,
    /// The weight of all the others. Summing it directly keeps it exact far below 1e-16.
    rest: f64,
    /// The wealth of a gambler who starts with 1 and keeps betting that the next reading comes from
    /// the background rather than from the model. If the model is right, the game is fair.
    suspicion: f64,
    trails: Trails,
    joint: Option<Box<Joint>>,
}

impl Posterior {
    pub fn prior(model: &Model) -> Self {
        let log_weights = model.hypotheses.iter().map(|h| h.log_prior).collect();
        let joint = Joint::new(model, 0..model.hypotheses.len());
        let mut prior = Self { log_weights, leader: 0, rest: 0.0, suspicion: 1.0, trails: Trails::default(), joint };
        prior.normalise();
        prior
    }

    pub fn update(&mut self, model: &Model, probe: usize, reading: Reading) {
        let likelihoods = &model.probes[probe].likelihoods;
        let background = match &mut self.joint {
            Some(joint) => joint.weigh(model, probe, reading, &mut self.trails, &mut self.log_weights),
            None if likelihoods.is_correlated() => {
                likelihoods.weigh_next(reading, self.trails.of(probe), &mut self.log_weights)
            }
            None => likelihoods.weigh(reading, None, &mut self.log_weights),
        };
        let total_before = 1.0 + self.rest;
        let shift = self.normalise();
        let surprise = (background - shift).exp() * total_before / (1.0 + self.rest);
        self.suspicion = (self.suspicion * (1.0 - STAKE + STAKE * surprise)).max(LEAST_WEALTH);
        if reading == Reading::Foreign || self.surprises_all(model) {
            self.suspicion = f64::INFINITY;
        }
    }

    /// What each hypothesis expects next, in a model with related probes.
    pub fn joint(&self) -> Option<&Joint> {
        self.joint.as_deref()
    }

    /// Whether `probe` tells `rival` from the leader, or is a reference for a reading of this moment that does.
    pub fn separates(&self, model: &Model, probe: usize, rival: usize) -> bool {
        let alone = |probe: usize| model.probes[probe].likelihoods.separates(self.leader, rival);
        let refers = |joint: &Joint| {
            let is_read = |probe: usize| model.is_related(probe) && joint.moments().has_read(probe);
            model.is_related(probe)
                && !is_read(probe)
                && (0..model.probes.len()).any(|other| is_read(other) && alone(other))
        };
        alone(probe) || self.joint().is_some_and(refers)
    }

    fn surprises_all(&self, model: &Model) -> bool {
        let mut likely = (0..self.log_weights.len()).filter(|&cause| self.log_weights[cause] > -UNLIKELY);
        self.joint().is_some_and(|joint| likely.all(|cause| joint.is_surprised(model, cause)))
    }

    /// The likeliest hypothesis; among equals, the one listed first.
    pub fn leader(&self) -> usize {
        self.leader
    }

    pub(super) fn claim(&self) -> &[usize] {
        std::slice::from_ref(&self.leader)
    }

    /// The probability that the leader is wrong.
    pub fn doubt(&self) -> f64 {
        self.rest / (1.0 + self.rest)
    }

    pub fn log_weights(&self) -> &[f64] {
        &self.log_weights
    }

    pub fn probability(&self, hypothesis: usize) -> f64 {
        self.log_weights[hypothesis].exp() / (1.0 + self.rest)
    }

    /// ln(p / (1 − p)), which stays exact where the probability itself would round to 0 or 1.
    pub fn log_odds(&self, hypothesis: usize) -> f64 {
        let weight = self.log_weights[hypothesis];
        let others = if hypothesis == self.leader { self.rest } else { 1.0 + (self.rest - weight.exp()).max(0.0) };
        weight - others.max(f64::MIN_POSITIVE).ln()
    }

    /// Whether the readings are too unlikely under every hypothesis for the model to be believed.
    pub fn fits_nothing(&self) -> bool {
        self.suspicion >= 1.0 / FALSE_ALARMS
    }

    /// Finds the leader and returns the log weight that it had.
    fn normalise(&mut self) -> f64 {
        let (mut first, mut second) = (f64::NEG_INFINITY, f64::NEG_INFINITY);
        for (index, &weight) in self.log_weights.iter().enumerate() {
            if weight > first {
                (self.leader, second, first) = (index, first, weight);
            } else if weight > second {
                second = weight;
            }
        }
        let visible = second - first - INVISIBLE;
        self.rest = 0.0;
        for (index, weight) in self.log_weights.iter_mut().enumerate() {
            *weight -= first;
            if *weight > visible && index != self.leader {
                self.rest += weight.exp();
            }
        }
        first
    }
}
