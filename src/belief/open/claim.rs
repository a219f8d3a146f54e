//! Weighs the leader's claim against all other explanations.
//!
//! The claim is that every readable probe is in a state that the leader's causes give it. A larger
//! set of causes, or an unlisted fault, bears the claim out as far as its states are the same. A set
//! that is no larger is a rival whatever its states, as in a closed model.

use smallvec::{SmallVec, smallvec};

use super::prospect::{Disagreement, Prospect};
use super::search::{Explanation, Ledger, SearchResult};
use crate::belief::bayes::evidence::{Evidence, UNEXPLAINED};
use crate::model::{Model, OpenWorld, ProbeSet, States};

/// How the posterior divides. All are probabilities.
#[derive(Debug, Clone, Default)]
pub struct PosteriorSplit {
    /// That the claim is true.
    pub support: f64,
    /// That it is false, and only listed causes are present.
    pub rivals: f64,
    /// The part of `rivals` that is a single cause.
    pub single_rivals: f64,
    /// That it is false, and something unlisted is present.
    pub unlisted: f64,
    /// By hypothesis: that the claim is false and this cause present.
    pub against_by_cause: Vec<f64>,
    /// The probes whose readings the claim does not explain.
    pub unexplained: Vec<usize>,
    /// By probe.
    pub prospects: Vec<Prospect>,
}

/// One probe as the claim sees it.
struct ProbeUnderClaim<'a> {
    states: &'a States,
    evidence: &'a Evidence,
    /// The states that the leader's causes give it.
    expected: SmallVec<[usize; 2]>,
    /// Those, and any other that the claim allows.
    claimed: SmallVec<[usize; 2]>,
    /// The claim says nothing of a probe that cannot be read.
    is_waived: bool,
    /// The part of [`Evidence::if_touched`] that comes from states against the claim.
    touched_against: f64,
    /// Where its states begin in [`Accumulator::disagreement`].
    offset: usize,
    /// The weight of the explanations with an unlisted fault that were looked at for this probe, and
    /// the sum of each one's weight over its likelihood here.
    visited: f64,
    per_likelihood: f64,
}

/// One number for an explanation by itself, and one for it beside an unlisted fault.
#[derive(Clone, Copy)]
struct Pair {
    alone: f64,
    with_unlisted: f64,
}

struct Accumulator<'a> {
    model: &'a Model,
    world: &'a OpenWorld,
    views: Vec<ProbeUnderClaim<'a>>,
    leader: &'a [usize],
    /// For each state of each probe: the weight that has it there, against the claim.
    disagreement: Vec<Disagreement>,
    /// The chance that an unlisted fault breaks the claim on a probe that the leader leaves alone.
    broken_elsewhere: f64,
    /// The whole weight of the explanations with an unlisted fault.
    with_unlisted: f64,
    shares: PosteriorSplit,
}

pub fn weigh(
    model: &Model,
    world: &OpenWorld,
    ledger: &Ledger,
    found: &SearchResult,
    leader: &[usize],
    waived: &ProbeSet,
) -> PosteriorSplit {
    let mut accumulator = Accumulator::new(model, world, ledger, leader, waived);
    let leader_probes: Vec<usize> = world.disturbed(model, leader).map(|(probe, _)| probe).collect();
    found.explanations.iter().for_each(|explanation| accumulator.add(explanation, found.best_weight, &leader_probes));
    accumulator.finish()
}

impl<'a> Accumulator<'a> {
    fn new(model: &'a Model, world: &'a OpenWorld, ledger: &'a Ledger, leader: &'a [usize], waived: &ProbeSet) -> Self {
        let mut views = Vec::with_capacity(model.probes.len());
        let mut offset = 0;
        let mut broken_elsewhere = 0.0;
        for probe in 0..model.probes.len() {
            let states = model.states(probe);
            let evidence = ledger.evidence(probe);
            let mut view = ProbeUnderClaim {
                states,
                evidence,
                expected: model.expected_states(leader, probe),
                claimed: model.claimed_states(leader, probe),
                is_waived: waived.contains(probe),
                touched_against: 0.0,
                offset,
                visited: 0.0,
                per_likelihood: 0.0,
            };
            view.touched_against = view.states_against().map(|(_, weight)| weight).sum();
            if view.is_left_alone() {
                let likelihood = evidence.with_unlisted(evidence.likelihood(states.usual()), world.touch());
                broken_elsewhere = either(broken_elsewhere, world.touch() * view.touched_against / likelihood);
            }
            offset += states.len();
            views.push(view);
        }
        let shares =
            PosteriorSplit { against_by_cause: vec![0.0; model.hypotheses.len()], ..PosteriorSplit::default() };
        let disagreement = vec![Disagreement::default(); offset];
        Self { model, world, views, leader, disagreement, broken_elsewhere, with_unlisted: 0.0, shares }
    }

    /// Adds one explanation to the sums. It is looked at on the probes where it departs, and on
    /// `leader_probes`, where the leader does. On all others, both have the usual state.
    fn add(&mut self, explanation: &Explanation, best_weight: f64, leader_probes: &[usize]) {
        let causes = &explanation.causes;
        let weights = Pair {
            alone: (explanation.weights.alone - best_weight).exp(),
            with_unlisted: (explanation.weights.with_unlisted - best_weight).exp(),
        };
        let is_rival = causes.len() <= self.leader.len() && **causes != *self.leader;
        // An unlisted fault's chance to break the claim is counted twice on a probe where only this
        // explanation departs. That can only raise the doubt, and by very little.
        let mut chance_false = Pair { alone: f64::from(is_rival), with_unlisted: self.broken_elsewhere };
        let model = self.model;
        let mut disturbed = self.world.disturbed(self.model, causes).peekable();
        let mut leader_probes = leader_probes.iter().copied().peekable();
        // Both lists are in the order of the probes, and are walked together.
        loop {
            let next_own = disturbed.peek().map(|(probe, _)| *probe);
            let next_of_leader = leader_probes.peek().copied();
            let Some(probe) = next_own.into_iter().chain(next_of_leader).min() else { break };
            leader_probes.next_if_eq(&probe);
            let own = disturbed.next_if(|(next, _)| *next == probe).map(|(_, states)| states);
            let states = own.unwrap_or_else(|| smallvec![model.states(probe).usual()]);
            let chance_here = self.visit(probe, &states, weights, is_rival);
            chance_false.alone = either(chance_false.alone, chance_here.alone);
            chance_false.with_unlisted = either(chance_false.with_unlisted, chance_here.with_unlisted);
        }

        let shares = &mut self.shares;
        let against = Pair {
            alone: weights.alone * chance_false.alone,
            with_unlisted: weights.with_unlisted * chance_false.with_unlisted,
        };
        shares.support += (weights.alone - against.alone) + (weights.with_unlisted - against.with_unlisted);
        shares.rivals += against.alone;
        shares.single_rivals += if causes.len() == 1 { against.alone } else { 0.0 };
        shares.unlisted += against.with_unlisted;
        causes.iter().for_each(|&cause| shares.against_by_cause[cause] += against.alone + against.with_unlisted);
        self.with_unlisted += weights.with_unlisted;
    }

    /// Records an explanation's disagreement on one probe, where it has any one of `states`. Returns the
    /// chances that the claim breaks there, without and with an unlisted fault.
    fn visit(&mut self, probe: usize, states: &[usize], weights: Pair, is_rival: bool) -> Pair {
        let view = &mut self.views[probe];
        let touch = self.world.touch();
        let count = states.len() as f64;
        let alone = view.evidence.likelihood_of_any(states);
        let with_unlisted = view.evidence.with_unlisted(alone, touch);
        let mut against = 0.0;
        for &state in states {
            let likelihood = view.evidence.likelihood(state) / count;
            let disagreement = &mut self.disagreement[view.offset + state];
            // Finding out which of several states it is settles nothing if both sides allow it.
            let is_shared = view.expected.contains(&state) && (view.expected.len() == 1 || states.len() > 1);
            let admits = view.admits(state);
            if !admits || is_rival && !is_shared {
                disagreement.listed += weights.alone * (likelihood / alone);
            }
            if !admits {
                disagreement.unlisted += weights.with_unlisted * ((1.0 - touch) * likelihood / with_unlisted);
                against += likelihood;
            }
        }
        view.visited += weights.with_unlisted;
        view.per_likelihood += weights.with_unlisted / with_unlisted;
        Pair {
            alone: against / alone,
            with_unlisted: ((1.0 - touch) * against + touch * view.touched_against) / with_unlisted,
        }
    }

    fn finish(mut self) -> PosteriorSplit {
        let mut shares = self.shares;
        let touch = self.world.touch();
        let total = shares.support + shares.rivals + shares.unlisted;
        let PosteriorSplit { support, rivals, single_rivals, unlisted, against_by_cause, .. } = &mut shares;
        [support, rivals, single_rivals, unlisted]
            .into_iter()
            .chain(against_by_cause)
            .for_each(|weight| *weight /= total);

        shares.prospects.reserve(self.views.len());
        for (probe, view) in self.views.iter().enumerate() {
            // The first test spares most probes the second.
            let is_odd = view.touched_against > UNEXPLAINED * view.evidence.likelihood(view.expected[0]);
            if is_odd && view.evidence.lack_of_fit(view.states, &view.claimed) > UNEXPLAINED {
                shares.unexplained.push(probe);
            }
            let mut per_likelihood = view.per_likelihood;
            if view.is_left_alone() {
                let likelihood = view.evidence.with_unlisted(view.evidence.likelihood(view.states.usual()), touch);
                per_likelihood += (self.with_unlisted - view.visited).max(0.0) / likelihood;
            }
            let disagreement = &mut self.disagreement[view.offset..][..view.states.len()];
            view.states_against()
                .for_each(|(state, weight)| disagreement[state].unlisted += per_likelihood * touch * weight);
            disagreement
                .iter_mut()
                .for_each(|d| *d = Disagreement { listed: d.listed / total, unlisted: d.unlisted / total });
            let whole = Disagreement { listed: shares.support + shares.rivals, unlisted: shares.unlisted };
            shares.prospects.push(Prospect::new(view.states, view.evidence, &view.expected, disagreement, whole));
        }
        shares
    }
}

impl ProbeUnderClaim<'_> {
    fn is_left_alone(&self) -> bool {
        self.expected[0] == self.states.usual()
    }

    #[inline]
    fn admits(&self, state: usize) -> bool {
        self.is_waived || self.claimed.iter().any(|&claimed| self.states.is_like(claimed, state))
    }

    /// The states that break the claim, each with its part of [`Evidence::if_touched`].
    fn states_against(&self) -> impl Iterator<Item = (usize, f64)> {
        let states = self.states.chances().iter().enumerate().filter(|(state, _)| !self.admits(*state));
        states.map(|(state, chance)| (state, chance * self.evidence.likelihood(state)))
    }
}

/// The chance of at least one of two independent events. It stays exact for tiny chances.
fn either(a: f64, b: f64) -> f64 {
    (a + (1.0 - a) * b).min(1.0)
}
