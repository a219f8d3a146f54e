//! The rule for a model with related probes: buy the probe that adds most to what has been read, for its cost.
//!
//! Lemma 1 does not apply here, since what a probe tells depends on which others have been read.

use smallvec::SmallVec;

use super::Related;
use crate::belief::bayes::Posterior;
use crate::model::{Joint, Outlook, Policy, Turn};
use crate::policy::{Planner, Situation};

/// Hypotheses weighed in one choice. Work grows with the square of this.
const CONTENDERS: usize = 24;
/// Pairs of rivals that weigh less than this share of the top pair are left out.
const SLIGHT: f64 = 0.02;
/// Two probes are weighed together for this many pairs of rivals.
const PAIRS_AHEAD: usize = 3;
/// A repeat ends the moment, and with it what the other readings say of those to come. So it counts for less.
const REPEAT: f64 = 0.5;

/// Two contenders, by their places, and the root of the product of their weights.
type Rivalry = ([usize; 2], f64);

/// The best probe, or `None` if all that would do are in flight.
pub fn choose(planner: &Planner, policy: Policy, posterior: &Related, situation: &Situation) -> Option<usize> {
    let model = &**planner.model();
    let joint = &*posterior.joint;
    let (contenders, rivalries) = rivalries(planner, posterior, situation);
    let price = |probe: usize| match policy {
        Policy::Classic => 1.0,
        _ => planner.costs()[probe] + if model.costs_are_seconds() { (situation.wait)(probe) } else { 0.0 },
    };
    let is_free = |probe: &usize| situation.usable.contains(*probe) && !situation.pending.contains(probe);
    let mut information = vec![0.0; model.probes.len()];
    for probe in situation.usable.iter().filter(is_free) {
        information[probe] = inform(planner, joint, &contenders, &rivalries, probe, situation);
    }
    let alone = situation.usable.iter().filter(is_free).map(|probe| {
        let share = if joint.moments().has_read(probe) { REPEAT } else { 1.0 };
        (probe, share * information[probe] / price(probe))
    });

    // A probe and its reference may each tell nothing alone.
    let is_fresh = |probe: &usize| is_free(probe) && !joint.moments().has_read(*probe);
    let together = model.relations()?.pairs().filter(|probes| probes.iter().all(is_fresh)).filter_map(|[a, b]| {
        let one = |&(places, weight): &Rivalry| {
            Some(weight * joint.contrast_of_pair(model, places.map(|place| contenders[place]), [a, b])?)
        };
        let both: f64 = rivalries.iter().take(PAIRS_AHEAD).map(one).sum::<Option<f64>>()?;
        Some((if information[a] >= information[b] { a } else { b }, both / (price(a) + price(b))))
    });
    alone.chain(together).min_by(|a, b| b.1.total_cmp(&a.1)).map(|(probe, _)| probe)
}

/// The likeliest hypotheses that the usable probes tell from the leader, and their pairs, heaviest first.
fn rivalries(planner: &Planner, posterior: &Related, situation: &Situation) -> (Vec<usize>, Vec<Rivalry>) {
    let model = &**planner.model();
    let leader = posterior.weights.leader();
    let ranked = posterior.likeliest(model, CONTENDERS).into_iter();
    let is_rival = |&cause: &usize| {
        cause != leader && situation.usable.iter().any(|probe| posterior.separates(model, probe, cause))
    };
    let contenders: Vec<usize> = [leader].into_iter().chain(ranked.filter(is_rival)).collect();
    let log_weight = |place: usize| posterior.weights.log_weights()[contenders[place]];
    let pairs = (0..contenders.len()).flat_map(|a| (a + 1..contenders.len()).map(move |b| [a, b]));
    let weighed = pairs.map(|[a, b]| ([a, b], (0.5 * (log_weight(a) + log_weight(b) - log_weight(1))).exp()));
    let mut rivalries: Vec<Rivalry> = weighed.filter(|&(_, weight)| weight > SLIGHT).collect();
    rivalries.sort_by(|a, b| b.1.total_cmp(&a.1));
    let last = rivalries.iter().map(|([_, b], _)| *b).max().unwrap_or(0);
    (contenders[..=last].to_vec(), rivalries)
}

/// How far one reading of `probe` should lower the bound on the error that `adaptive` goes by.
fn inform(
    planner: &Planner,
    joint: &Joint,
    contenders: &[usize],
    rivalries: &[Rivalry],
    probe: usize,
    situation: &Situation,
) -> f64 {
    let model = &**planner.model();
    let own = &planner.model().probes[probe].likelihoods;
    let outlooks: Option<SmallVec<[Outlook; 8]>> =
        contenders.iter().map(|&cause| joint.outlook(model, cause, probe)).collect();
    let turn = if situation.taken.contains(probe) { Turn::Repeat } else { Turn::First };
    let contrast = |[a, b]: [usize; 2]| match &outlooks {
        Some(outlooks) => own.contrast_given(contenders[a], contenders[b], outlooks[a].contrast(&outlooks[b])),
        None => own.contrast(contenders[a], contenders[b], turn),
    };
    rivalries.iter().map(|&(places, weight)| weight * contrast(places)).sum()
}
