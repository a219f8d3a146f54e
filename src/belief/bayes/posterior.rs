//! What the shared rules need to know of a closed, a related or an open model's posterior.

use std::fmt::Debug;

use rand_xoshiro::Xoshiro256PlusPlus;

use crate::belief::interface::{Finding, Odds};
use crate::model::{Model, Policy, ProbeSet};
use crate::policy::{Choice, Planner, Situation};
use crate::probing::Step;

/// A posterior has a leading *claim*: that some causes are present and explain every reading. The defaults
/// are those of a model that names one cause at a time.
pub trait Posterior: Odds + Clone + Debug + Send + Sync + 'static {
    fn update(&mut self, model: &Model, steps: &[Step]);

    /// The causes of the leading claim, the one that explains most first. There is at least one.
    fn claim(&self) -> &[usize];

    /// The probability that the leading claim is false.
    fn doubt(&self) -> f64;

    /// The `count` likeliest hypotheses, likeliest first.
    fn likeliest(&self, model: &Model, count: usize) -> Vec<usize>;

    /// Picks the next probe. Never calls the LP solver.
    fn choose(&self, planner: &Planner, policy: Policy, situation: &Situation, rng: &mut Xoshiro256PlusPlus) -> Choice;

    /// How much one reading of `probe` should tell, on a scale that serves only to compare probes.
    fn information(&self, model: &Model, probe: usize) -> f64;

    /// Roughly the nats by which one reading of `probe` should lower the doubt.
    fn nats_per_reading(&self, model: &Model, probe: usize) -> f64;

    /// The doubt that readings of `probes` could remove, and the doubt that they could not.
    fn reach(&self, model: &Model, probes: &ProbeSet) -> (f64, f64);

    fn findings(&self, model: &Model, steps: &[Step], fits_nothing: bool) -> Vec<Finding>;

    /// How many different probes must have answered before a verdict, out of `informative`.
    fn cross_checks(&self, model: &Model, _informative: usize, _delta: f64) -> usize {
        model.cross_checks
    }

    /// The listed causes that best account for the readings, even if they leave some unexplained.
    fn nearest(&self) -> &[usize] {
        self.claim()
    }

    /// The probes whose readings the claim does not explain. With many probes or a large δ, the doubt can
    /// be small in spite of one.
    fn unexplained(&self) -> &[usize] {
        &[]
    }

    /// The probes that the claim leaves out. `None` if this kind of claim can leave out none.
    fn left_out(&self) -> Option<&ProbeSet> {
        None
    }

    /// Leaves `probes`, none of which has been read, out of any claim but an all-clear.
    fn leave_out(&mut self, _: &Model, _probes: ProbeSet) {}

    /// Whether a second fault could hide on a probe that the claim did not need.
    fn may_hide_a_fault(&self, _: &Model) -> bool {
        false
    }

    /// The doubt that one reading of `probe` should remove, if a second fault could hide there.
    fn relief(&self, _probe: usize) -> f64 {
        0.0
    }
}

/// The indices of the `count` highest scores, highest first. Among equals, the first listed wins.
pub fn likeliest(scores: &[f64], count: usize) -> Vec<usize> {
    let by_rank = |a: &usize, b: &usize| scores[*b].total_cmp(&scores[*a]).then(a.cmp(b));
    let mut order: Vec<usize> = (0..scores.len()).collect();
    if count < order.len() {
        order.select_nth_unstable_by(count, by_rank);
        order.truncate(count);
    }
    order.sort_unstable_by(by_rank);
    order
}
