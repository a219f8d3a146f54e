//! The rule for an open belief: buy the probe with the most information for its cost.
//!
//! Lemma 1 does not apply here. A rival such as "this cause and something unlisted" is not one
//! distribution, and evidence against it from one probe does not add up without end.

use super::Open;
use crate::model::Policy;
use crate::policy::{Planner, Situation};

/// No more is asked once the probes in flight should leave this share of the doubt that is allowed.
const AMPLE: f64 = 0.3;

/// The best probe, or `None` if the probes in flight should suffice.
pub fn choose(planner: &Planner, policy: Policy, belief: &Open, situation: &Situation) -> Option<usize> {
    // The share of a probe's worth that its readings in flight should leave.
    let left = |probe: usize| {
        let prospect = belief.prospect(probe);
        let out = situation.pending.iter().filter(|&&p| p == probe).count();
        if out == 0 || prospect.removable_doubt == 0.0 {
            1.0
        } else {
            (1.0 - prospect.doubt_removed / prospect.removable_doubt).powi(out as i32)
        }
    };
    let allowed = (-(situation.threshold)(belief.leader[0])).exp();
    let unsettled =
        || situation.usable.iter().map(|probe| belief.prospect(probe).removable_doubt * left(probe)).sum::<f64>();
    if !situation.pending.is_empty() && unsettled() < AMPLE * allowed {
        return None;
    }
    let score = |probe: usize| {
        let wait = if planner.model().costs_are_seconds() { (situation.wait)(probe) } else { 0.0 };
        let price = if policy == Policy::Classic { 1.0 } else { planner.costs()[probe] + wait };
        (probe, belief.prospect(probe).information * left(probe) / price)
    };
    situation.usable.iter().map(score).min_by(|a, b| b.1.total_cmp(&a.1)).map(|(probe, _)| probe)
}
