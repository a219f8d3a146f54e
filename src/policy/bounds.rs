//! The paper's bounds on the mean paid cost. Both hold as δ goes to 0, not at any given δ.

use super::Planner;
use crate::model::Policy;

/// Costs per nat, averaged over the prior.
#[derive(Debug, Clone, Copy)]
pub struct Bounds {
    lower: f64,
    upper: f64,
}

impl Bounds {
    /// Blocks until every cost-aware guide is solved.
    pub fn of(planner: &Planner) -> Self {
        let mut lower = 0.0;
        let mut step_cost = 0.0;
        let mut steps = 0.0;
        for (index, hypothesis) in planner.model().hypotheses.iter().enumerate() {
            let guide = planner.guide(Policy::CostAware, index);
            lower += hypothesis.prior / guide.rate;
            step_cost += hypothesis.prior * guide.step_cost;
            steps += hypothesis.prior / (guide.rate * guide.step_cost);
        }
        Self { lower, upper: step_cost * steps }
    }

    /// The dominating term of the lower bound for any policy.
    pub fn lower(self, delta: f64) -> f64 {
        -delta.ln() * self.lower
    }

    /// The upper bound for `cost-aware`: for each `epsilon` > 0 it holds below some δ.
    pub fn upper(self, delta: f64, epsilon: f64) -> f64 {
        -delta.ln() * self.upper * (1.0 + epsilon)
    }
}
