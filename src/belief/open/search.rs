//! Finds the sets of causes that could explain the readings.
//!
//! There are too many sets to list, so they are grown one cause at a time. Every single cause is
//! weighed. At each size, the few best sets are then extended by every other cause. A set is among
//! those if it has some weight already, or if its latest cause explains something.

use crate::belief::bayes::evidence::Evidence;
use crate::model::{Causes, Model, OpenWorld, Reading, Weights};

/// The sets of each size that are extended. Work grows with this, and what is missed is measured in
/// `docs/method.md`.
const WIDTH: usize = 8;
/// A set with less than this share of δ is not extended for its weight alone.
const LEAST_SHARE_TO_EXTEND: f64 = 0.02;
/// The sets that are dropped from one extension have less than this share of δ together.
const MOST_SHARE_DROPPED: f64 = 1e-3;
/// The readings call for a cause if they are this many nats likelier with it.
const LEAST_GAIN_NATS: f64 = 1.0;

/// All readings so far, with the sums that every search starts from.
#[derive(Debug, Clone)]
pub struct Ledger {
    probes: Vec<Evidence>,
    /// The log-likelihood with no listed cause.
    without_causes: Weights,
    /// What each hypothesis adds to that, on its own.
    gains: Vec<Weights>,
}

/// A set of causes, with its log prior plus its log-likelihood.
#[derive(Debug, Clone)]
pub struct Explanation {
    pub causes: Causes,
    pub weights: Weights,
}

pub struct SearchResult {
    /// All that matter, each once. The leader is among them.
    pub explanations: Vec<Explanation>,
    /// The best explanation without an unlisted fault. It has no cause that the readings do not call for.
    pub leader: Causes,
    /// The causes of the best explanation of any kind.
    pub nearest: Causes,
    /// That one's log weight.
    pub best_weight: f64,
}

/// A set that may be extended.
struct Base {
    causes: Causes,
    fit: Weights,
    weight: f64,
    is_called_for: bool,
}

impl Ledger {
    pub fn new(model: &Model) -> Self {
        Self {
            probes: vec![Evidence::default(); model.probes.len()],
            without_causes: Weights::default(),
            gains: vec![Weights::default(); model.hypotheses.len()],
        }
    }

    pub fn evidence(&self, probe: usize) -> &Evidence {
        &self.probes[probe]
    }

    pub fn add(&mut self, model: &Model, world: &OpenWorld, probe: usize, reading: Reading) {
        let states = model.states(probe);
        let before = self.probes[probe].clone();
        self.probes[probe].add(states, reading);
        let change = |state: usize| {
            let term = |evidence: &Evidence| evidence.term(evidence.likelihood(state), world.touch());
            term(&self.probes[probe]) - term(&before)
        };
        let usual = change(states.usual());
        self.without_causes = self.without_causes + usual;
        for (state, causes) in world.departing(probe) {
            add_to_each(&mut self.gains, causes, change(state) - usual);
        }
    }

    /// Explanations that weigh far less than `delta` of the best are left out.
    pub fn search(&self, model: &Model, world: &OpenWorld, delta: f64) -> SearchResult {
        let ln_least_to_extend = (LEAST_SHARE_TO_EXTEND * delta).ln();
        let ln_most_dropped = (MOST_SHARE_DROPPED * delta / self.gains.len() as f64).ln();
        let none = Explanation { causes: Causes::new(), weights: self.without_causes + world.prior([]) };
        let mut best_weight = none.weights.larger();
        let mut nearest = Causes::new();
        let mut best_alone = f64::NEG_INFINITY;
        let mut leader = Causes::new();
        let mut explanations = vec![none];
        let mut bases =
            vec![Base { causes: Causes::new(), fit: self.without_causes, weight: best_weight, is_called_for: true }];
        for _ in 0..world.most_causes() {
            let mut grown = Vec::new();
            for (place, base) in bases.iter().enumerate() {
                let seen = seen_before(&base.causes, &bases[..place]);
                let is_new =
                    |cause: &usize| (base.causes.is_empty() || world.combines(*cause)) && !seen.contains(cause);
                let gains = self.gains_beside(model, world, &base.causes);
                for cause in (0..gains.len()).filter(is_new) {
                    let fit = base.fit + gains[cause];
                    let weights = fit + world.prior(base.causes.iter().copied().chain([cause]));
                    let weight = weights.larger();
                    let causes = || with(&base.causes, cause);
                    if weights.alone > best_alone {
                        best_alone = weights.alone;
                        leader = causes();
                    }
                    if weight > best_weight {
                        best_weight = weight;
                        nearest = causes();
                    }
                    if weight > best_weight + ln_most_dropped {
                        explanations.push(Explanation { causes: causes(), weights });
                    }
                    let is_called_for = gains[cause].alone > LEAST_GAIN_NATS;
                    if world.combines(cause) && (is_called_for || weight > best_weight + ln_least_to_extend) {
                        grown.push(Base { causes: causes(), fit, weight, is_called_for });
                    }
                }
            }
            grown.retain(|base| base.is_called_for || base.weight > best_weight + ln_least_to_extend);
            grown.sort_by(|a, b| b.weight.total_cmp(&a.weight));
            grown.truncate(WIDTH);
            bases = grown;
        }
        let leader = self.pruned(model, world, leader);
        let nearest = self.pruned(model, world, nearest);
        explanations.retain(|explanation| {
            explanation.weights.larger() > best_weight + ln_most_dropped && explanation.causes != leader
        });
        let weights = self.fit(model, world, &leader) + world.prior(leader.iter().copied());
        explanations.push(Explanation { causes: leader.clone(), weights });
        SearchResult { explanations, leader, nearest, best_weight }
    }

    /// What each hypothesis adds to the log-likelihood of `base`. That differs from what it adds on
    /// its own only where both depart on a probe that has been read.
    fn gains_beside(&self, model: &Model, world: &OpenWorld, base: &[usize]) -> Vec<Weights> {
        let mut gains = self.gains.clone();
        for (probe, taken) in world.disturbed(model, base).filter(|(probe, _)| self.probes[*probe].is_read()) {
            let evidence = &self.probes[probe];
            let term = |likelihood: f64| evidence.term(likelihood, world.touch());
            let before = term(evidence.likelihood_of_any(&taken));
            let usual = term(evidence.likelihood(model.states(probe).usual()));
            for (state, causes) in world.departing(probe) {
                let mut together = taken.iter().copied().filter(|&other| other != state).chain([state]).collect();
                model.states(probe).drop_faint(&mut together);
                let beside = term(evidence.likelihood_of_any(&together));
                add_to_each(&mut gains, causes, (beside - before) - (term(evidence.likelihood(state)) - usual));
            }
        }
        gains
    }

    /// The log-likelihood of any set.
    fn fit(&self, model: &Model, world: &OpenWorld, causes: &[usize]) -> Weights {
        if let [cause] = *causes {
            return self.without_causes + self.gains[cause];
        }
        world.disturbed(model, causes).fold(self.without_causes, |fit, (probe, states)| {
            let evidence = &self.probes[probe];
            let usual = evidence.likelihood(model.states(probe).usual());
            fit + evidence.term(evidence.likelihood_of_any(&states), world.touch())
                - evidence.term(usual, world.touch())
        })
    }

    /// Drops the causes that the readings do not call for. Under some priors a pair is likelier than
    /// either of its causes, and one that no probe shows could be neither proved nor disproved.
    fn pruned(&self, model: &Model, world: &OpenWorld, mut causes: Causes) -> Causes {
        while causes.len() > 1 {
            let without = |cause: &usize| causes.iter().copied().filter(|other| other != cause).collect::<Causes>();
            let fits = causes.iter().map(without).map(|fewer| (self.fit(model, world, &fewer).alone, fewer));
            match fits.max_by(|a, b| a.0.total_cmp(&b.0)) {
                Some((fit, fewer)) if self.fit(model, world, &causes).alone - fit < LEAST_GAIN_NATS => causes = fewer,
                _ => break,
            }
        }
        causes
    }
}

fn add_to_each(gains: &mut [Weights], causes: &[u16], gain: Weights) {
    causes.iter().map(|&cause| usize::from(cause)).for_each(|cause| gains[cause] = gains[cause] + gain);
}

fn with(causes: &Causes, cause: usize) -> Causes {
    let mut more = causes.clone();
    more.insert(causes.partition_point(|&other| other < cause), cause);
    more
}

/// The causes that would not make `causes` a new set: its own, and those that give an extension of an `earlier` base.
fn seen_before(causes: &Causes, earlier: &[Base]) -> Vec<usize> {
    earlier.iter().filter_map(|base| only_extra(&base.causes, causes)).chain(causes.iter().copied()).collect()
}

/// The member of `set` that `other` lacks, if there is exactly one.
fn only_extra(set: &[usize], other: &[usize]) -> Option<usize> {
    let mut extras = set.iter().copied().filter(|member| !other.contains(member));
    extras.next().filter(|_| extras.next().is_none())
}
