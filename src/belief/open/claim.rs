//! Weighs the leader's claim against all other explanations.
//!
//! The claim is that every readable probe is in a state that the leader's causes give it. A larger
//! set of causes, or an unlisted fault, bears the claim out as far as its states are the same. A set
//! that is no larger is a rival whatever its states, as in a closed model.

use smallvec::{SmallVec, smallvec};

use super::prospect::{Disagreement, Prospect};
use super::search::{Explanation, Found, Ledger};
use crate::belief::bayes::evidence::{Evidence, UNEXPLAINED};
use crate::model::{Model, OpenWorld, ProbeSet, States};

/// How the posterior divides. All are probabilities.
#[derive(Debug, Clone, Default)]
pub struct Shares {
    /// That the claim is true.
    pub support: f64,
    /// That it is false, and only listed causes are present.
    pub rivals: f64,
    /// The part of `rivals` that is a single cause.
    pub single_rivals: f64,
    /// That it is false, and something unlisted is present.
    pub unlisted: f64,
    /// By hypothesis: that the claim is false and this cause present.
    pub elsewhere: Vec<f64>,
    /// The probes whose readings the claim does not explain.
    pub unexplained: Vec<usize>,
    /// By probe.
    pub prospects: Vec<Prospect>,
}

/// One probe as the claim sees it.
struct View<'a> {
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

struct Accumulator<'a> {
    model: &'a Model,
    world: &'a OpenWorld,
    views: Vec<View<'a>>,
    leader: &'a [usize],
    /// For each state of each probe: the weight that has it there, against the claim.
    disagreement: Vec<Disagreement>,
    /// The chance that an unlisted fault breaks the claim on a probe that the leader leaves alone.
    broken_elsewhere: f64,
    /// The whole weight of the explanations with an unlisted fault.
    with_unlisted: f64,
    shares: Shares,
}

pub fn weigh(
    model: &Model,
    world: &OpenWorld,
    ledger: &Ledger,
    found: &Found,
    leader: &[usize],
    waived: &ProbeSet,
) -> Shares {
    let mut accumulator = Accumulator::new(model, world, ledger, leader, waived);
    let leaders: Vec<usize> = world.disturbed(model, leader).map(|(probe, _)| probe).collect();
    found.explanations.iter().for_each(|explanation| accumulator.add(explanation, found.top, &leaders));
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
            let mut view = View {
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
        let shares = Shares { elsewhere: vec![0.0; model.hypotheses.len()], ..Shares::default() };
        let disagreement = vec![Disagreement::default(); offset];
        Self { model, world, views, leader, disagreement, broken_elsewhere, with_unlisted: 0.0, shares }
    }

    /// Adds one explanation to the sums. It is looked at on the probes where it departs, and on
    /// `leaders`, where the leader does. On all others, both have the usual state.
    fn add(&mut self, explanation: &Explanation, top: f64, leaders: &[usize]) {
        let Explanation { causes, weights } = explanation;
        let alone = (weights.alone - top).exp();
        let with_unlisted = (weights.with_unlisted - top).exp();
        let is_rival = causes.len() <= self.leader.len() && **causes != *self.leader;
        // An unlisted fault's chance to break the claim is counted twice on a probe where only this
        // explanation departs. That can only raise the doubt, and by very little.
        let mut broken = (f64::from(is_rival), self.broken_elsewhere);
        let model = self.model;
        let mut disturbed = self.world.disturbed(self.model, causes).peekable();
        let mut leaders = leaders.iter().copied().peekable();
        while let Some(probe) = disturbed.peek().map(|next| next.0).into_iter().chain(leaders.peek().copied()).min() {
            leaders.next_if_eq(&probe);
            let own = disturbed.next_if(|next| next.0 == probe).map(|(_, states)| states);
            let states = own.unwrap_or_else(|| smallvec![model.states(probe).usual()]);
            let here = self.visit(probe, &states, (alone, with_unlisted), is_rival);
            broken = (either(broken.0, here.0), either(broken.1, here.1));
        }

        let shares = &mut self.shares;
        let against = (alone * broken.0, with_unlisted * broken.1);
        shares.support += (alone - against.0) + (with_unlisted - against.1);
        shares.rivals += against.0;
        shares.single_rivals += if causes.len() == 1 { against.0 } else { 0.0 };
        shares.unlisted += against.1;
        causes.iter().for_each(|&cause| shares.elsewhere[cause] += against.0 + against.1);
        self.with_unlisted += with_unlisted;
    }

    /// Records an explanation's disagreement on one probe, where it has any one of `states`. Returns the
    /// chances that the claim breaks there, without and with an unlisted fault.
    fn visit(&mut self, probe: usize, states: &[usize], weights: (f64, f64), is_rival: bool) -> (f64, f64) {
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
                disagreement.listed += weights.0 * (likelihood / alone);
            }
            if !admits {
                disagreement.unlisted += weights.1 * ((1.0 - touch) * likelihood / with_unlisted);
                against += likelihood;
            }
        }
        view.visited += weights.1;
        view.per_likelihood += weights.1 / with_unlisted;
        (against / alone, ((1.0 - touch) * against + touch * view.touched_against) / with_unlisted)
    }

    fn finish(mut self) -> Shares {
        let mut shares = self.shares;
        let touch = self.world.touch();
        let total = shares.support + shares.rivals + shares.unlisted;
        let Shares { support, rivals, single_rivals, unlisted, elsewhere, .. } = &mut shares;
        [support, rivals, single_rivals, unlisted].into_iter().chain(elsewhere).for_each(|weight| *weight /= total);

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

impl View<'_> {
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
