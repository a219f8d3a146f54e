//! What one probe's readings say about the state that it is in.

use crate::model::{Reading, States, Trail, Weights};

/// No state is taken as less likely than this, so that products stay finite. It is far below any δ.
const LEAST: f64 = 1e-200;

/// Readings are unexplained if an unlisted fault makes them this much likelier than the causes do.
/// About one probe in this many has such a fault, so that is where it becomes the better bet.
pub const UNEXPLAINED: f64 = 100.0;

/// The default is a probe that has not been read.
#[derive(Debug, Clone, Default)]
pub struct Evidence {
    /// By state, relative to the likeliest. Empty until the first reading.
    logs: Vec<f64>,
    likelihoods: Vec<f64>,
    trail: Trail,
    /// The likelihood if an unlisted fault has chosen the state.
    if_touched: f64,
}

impl Evidence {
    pub fn add(&mut self, states: &States, reading: Reading) {
        let mut logs = states.weigh(reading, &mut self.trail);
        logs.iter_mut().zip(&self.logs).for_each(|(new, old)| *new += old);
        let top = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        logs.iter_mut().for_each(|log| *log -= top);
        self.likelihoods.clear();
        self.likelihoods.extend(logs.iter().map(|log| log.exp().max(LEAST)));
        self.if_touched = self.likelihoods.iter().zip(states.chances()).map(|(l, chance)| l * chance).sum();
        self.logs = logs;
    }

    pub fn is_read(&self) -> bool {
        !self.logs.is_empty()
    }

    #[inline]
    pub fn likelihood(&self, state: usize) -> f64 {
        self.likelihoods.get(state).copied().unwrap_or(1.0)
    }

    /// The likelihood if the probe is in any one of `states`, each as likely as the next.
    pub fn likelihood_of_any(&self, states: &[usize]) -> f64 {
        states.iter().map(|&state| self.likelihood(state)).sum::<f64>() / states.len() as f64
    }

    pub fn if_touched(&self) -> f64 {
        if self.is_read() { self.if_touched } else { 1.0 }
    }

    /// How much likelier the readings are if an unlisted fault has broken a claim of the `claimed`
    /// states, than in the best state that the claim allows.
    pub fn lack_of_fit(&self, states: &States, claimed: &[usize]) -> f64 {
        let mut against = 0.0;
        let mut best = LEAST;
        for (state, chance) in states.chances().iter().enumerate() {
            match claimed.iter().any(|&claimed| states.is_like(claimed, state)) {
                true => best = best.max(self.likelihood(state)),
                false => against += chance * self.likelihood(state),
            }
        }
        against / best
    }

    /// The likelihood beside an unlisted fault, given that without one.
    #[inline]
    pub fn with_unlisted(&self, alone: f64, touch: f64) -> f64 {
        (1.0 - touch) * alone + touch * self.if_touched()
    }

    /// This probe's term in the log-likelihood of causes under which its readings have `likelihood`.
    pub fn term(&self, likelihood: f64, touch: f64) -> Weights {
        Weights { alone: likelihood.ln(), with_unlisted: self.with_unlisted(likelihood, touch).ln() }
    }
}
