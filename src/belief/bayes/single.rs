//! The weights of hypotheses of which exactly one is true, and what the readings say of the model itself.

use super::posterior::likeliest;
use crate::model::{Model, Reading, Turn};

/// The most that a correct model ends an incident as `no_fit`. Ville's inequality makes it a bound.
const FALSE_ALARMS: f64 = 2e-4;
/// The share of its wealth that the test of fit stakes on each reading.
const STAKE: f64 = 0.1;
/// The gambler's wealth is topped up to this, or ordinary readings would drain it until no reading
/// could raise the alarm. Each top-up is at most a thousandth, so every thousand readings add
/// [`FALSE_ALARMS`] to the bound.
const LEAST_WEALTH: f64 = 0.01;
/// Weights this many nats below the runner-up's do not change a sum of doubles.
const INVISIBLE: f64 = 40.0;

#[derive(Debug, Clone)]
pub struct SingleCause {
    /// Shifted so that the leader's entry is 0.
    log_weights: Vec<f64>,
    leader: usize,
    /// The weight of all the others. Summing it directly keeps it exact far below 1e-16.
    rest: f64,
    /// The wealth of a gambler who starts with 1 and keeps betting that the next reading comes from
    /// the background rather than from the model. If the model is right, the game is fair.
    suspicion: f64,
}

impl SingleCause {
    pub fn prior(model: &Model) -> Self {
        let log_weights = model.hypotheses.iter().map(|h| h.log_prior).collect();
        let mut prior = Self { log_weights, leader: 0, rest: 0.0, suspicion: 1.0 };
        prior.normalise();
        prior
    }

    /// Counts `reading`. `weigh` adds its log-likelihood to each weight, and returns that of the background.
    #[inline]
    pub fn update(&mut self, reading: Reading, weigh: impl FnOnce(&mut [f64]) -> f64) {
        let background = weigh(&mut self.log_weights);
        let total_before = 1.0 + self.rest;
        let shift = self.normalise();
        let surprise = (background - shift).exp() * total_before / (1.0 + self.rest);
        self.suspicion = (self.suspicion * (1.0 - STAKE + STAKE * surprise)).max(LEAST_WEALTH);
        if reading == Reading::Foreign {
            self.refute();
        }
    }

    /// Says that no hypothesis can be true.
    pub fn refute(&mut self) {
        self.suspicion = f64::INFINITY;
    }

    /// What a probe should tell, if `contrast` is how well it tells a rival from the leader.
    pub fn information(&self, contrast: impl Fn(usize) -> f64) -> f64 {
        let against = |(rival, weight): (usize, &f64)| (weight / 2.0).exp() * contrast(rival);
        self.log_weights.iter().enumerate().map(against).sum()
    }

    /// The nats that a reading of `probe` should give against the runner-up.
    pub fn nats_per_reading(&self, model: &Model, probe: usize) -> f64 {
        let rival = likeliest(&self.log_weights, 2)[1];
        model.probes[probe].likelihoods.divergence(self.leader, rival, Turn::First)
    }

    /// The doubt that lies with the rivals for which `is_separable` holds, and that which lies with the others.
    pub fn reach(&self, is_separable: impl Fn(usize) -> bool) -> (f64, f64) {
        let mut within = 0.0;
        let mut beyond = 0.0;
        for rival in (0..self.log_weights.len()).filter(|&rival| rival != self.leader) {
            if is_separable(rival) {
                within += self.probability(rival);
            } else {
                beyond += self.probability(rival);
            }
        }
        (within, beyond)
    }

    /// The likeliest hypothesis; among equals, the one listed first.
    pub fn leader(&self) -> usize {
        self.leader
    }

    pub fn claim(&self) -> &[usize] {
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
        let mut first = f64::NEG_INFINITY;
        let mut second = f64::NEG_INFINITY;
        for (index, &weight) in self.log_weights.iter().enumerate() {
            if weight > first {
                self.leader = index;
                second = first;
                first = weight;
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
