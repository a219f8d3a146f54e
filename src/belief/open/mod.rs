//! The belief of an incident whose model has `unlisted`.

mod choose;
mod claim;
mod prospect;
mod search;

use rand_xoshiro::Xoshiro256PlusPlus;

use super::bayes::{Posterior, likeliest, survey};
use super::interface::{Finding, Odds};
use crate::model::{Causes, Model, OpenWorld, Policy, ProbeSet};
use crate::policy::{Choice, Planner, Situation};
use crate::probing::{Step, Terms};
use claim::PosteriorSplit;
use prospect::Prospect;
use search::Ledger;

/// The chance of something unlisted at which an incident ends as `no_fit`. Under the model's prior, at
/// most one in a hundred of those endings is then needless.
const NO_FIT: f64 = 0.99;

#[derive(Debug, Clone)]
pub struct Open {
    ledger: Ledger,
    delta: f64,
    unreadable: ProbeSet,
    /// The leading claim's causes, the one that explains most first.
    leader: Causes,
    nearest: Causes,
    shares: PosteriorSplit,
}

impl Open {
    pub fn after(model: &Model, terms: &Terms, steps: &[Step]) -> Self {
        let mut belief = Self {
            ledger: Ledger::new(model),
            delta: terms.delta,
            unreadable: ProbeSet::none(model.probes.len()),
            leader: Causes::new(),
            nearest: Causes::new(),
            shares: PosteriorSplit::default(),
        };
        belief.update(model, steps);
        belief
    }

    fn prospect(&self, probe: usize) -> Prospect {
        self.shares.prospects[probe]
    }

    /// The paper's policies know only of single causes, so they choose while those hold most of the doubt.
    fn has_guide(&self, model: &Model, usable: &ProbeSet) -> bool {
        let leader = self.leader[0];
        let is_between_single_causes = self.leader.len() == 1 && 2.0 * self.shares.single_rivals > self.doubt();
        let rival = self.likeliest(model, 2).into_iter().find(|&rival| rival != leader);
        let separates =
            |rival: usize| usable.iter().any(|probe| model.probes[probe].likelihoods.separates(leader, rival));
        is_between_single_causes && rival.is_some_and(separates)
    }

    /// The chances that `hypothesis` is present and that it is not, each summed on its own.
    fn presence(&self, hypothesis: usize) -> (f64, f64) {
        let claimed = self.leader.contains(&hypothesis);
        let elsewhere = self.shares.against_by_cause[hypothesis];
        let support = self.shares.support;
        let neither = (self.doubt() - elsewhere).max(0.0);
        if claimed { ((support + elsewhere).min(1.0), neither) } else { (elsewhere, support + neither) }
    }

    fn settle(&mut self, model: &Model) {
        let ledger = &self.ledger;
        let found = ledger.search(model, world(model), self.delta);
        let none = ProbeSet::none(model.probes.len());
        let weigh = |leader: &Causes| {
            let waived = if model.is_all_clear(leader) { &none } else { &self.unreadable };
            claim::weigh(model, world(model), ledger, &found, leader, waived)
        };
        self.shares = weigh(&found.leader);
        self.leader = found.leader.clone();
        // A cause whose entries are a little off fits badly on its own, and yet its claim may hold.
        if self.shares.unlisted > 0.5 && !found.nearest.is_empty() && found.nearest != found.leader {
            let of_nearest = weigh(&found.nearest);
            if of_nearest.support > self.shares.support {
                self.shares = of_nearest;
                self.leader = found.nearest.clone();
            }
        }
        self.nearest = found.nearest;
        if self.leader.len() > 1 {
            self.leader.sort_by_cached_key(|&cause| std::cmp::Reverse(explained(model, ledger, cause)));
        }
    }
}

impl Posterior for Open {
    /// Settling is dear, so it is done once for all of `steps`.
    fn update(&mut self, model: &Model, steps: &[Step]) {
        for step in steps {
            self.ledger.add(model, world(model), step.probe, step.reading);
            self.unreadable.remove(step.probe);
        }
        self.settle(model);
    }

    fn claim(&self) -> &[usize] {
        &self.leader
    }

    fn doubt(&self) -> f64 {
        (self.shares.rivals + self.shares.unlisted).min(1.0)
    }

    /// Once the claim is likelier than not, its causes lead in their own order.
    fn likeliest(&self, model: &Model, count: usize) -> Vec<usize> {
        let mut scores: Vec<f64> = (0..model.hypotheses.len()).map(|cause| self.presence(cause).0).collect();
        if self.doubt() < 0.5 {
            // Scores from 2 up are above any probability.
            for (&cause, score) in self.leader.iter().rev().zip(2..) {
                scores[cause] = score.into();
            }
        }
        likeliest(&scores, count)
    }

    fn choose(&self, planner: &Planner, policy: Policy, situation: &Situation, rng: &mut Xoshiro256PlusPlus) -> Choice {
        if policy != Policy::Adaptive && self.has_guide(planner.model(), situation.usable) {
            planner.draw(policy, self.leader[0], situation.usable, rng)
        } else {
            choose::choose(planner, policy, self, situation).into()
        }
    }

    fn information(&self, _: &Model, probe: usize) -> f64 {
        self.prospect(probe).information
    }

    fn nats_per_reading(&self, _: &Model, probe: usize) -> f64 {
        -(-self.prospect(probe).doubt_removed / self.doubt()).ln_1p()
    }

    /// A rival that several probes reach is counted for each, so this errs towards going on.
    fn reach(&self, _: &Model, probes: &ProbeSet) -> (f64, f64) {
        let within = probes.iter().map(|probe| self.prospect(probe).removable_doubt).sum::<f64>().min(self.doubt());
        (within, self.doubt() - within)
    }

    fn findings(&self, model: &Model, steps: &[Step], fits_nothing: bool) -> Vec<Finding> {
        survey::findings(model, self, steps, survey::Bearings::new(), fits_nothing)
    }

    fn nearest(&self) -> &[usize] {
        if self.unlisted() > 0.5 { &self.nearest } else { &self.leader }
    }

    fn unexplained(&self) -> &[usize] {
        &self.shares.unexplained
    }

    fn left_out(&self) -> Option<&ProbeSet> {
        Some(&self.unreadable)
    }

    fn leave_out(&mut self, model: &Model, probes: ProbeSet) {
        if probes != self.unreadable {
            self.unreadable = probes;
            self.settle(model);
        }
    }

    fn may_hide_a_fault(&self, model: &Model) -> bool {
        world(model).is_sparse()
    }

    fn relief(&self, probe: usize) -> f64 {
        self.prospect(probe).doubt_removed
    }
}

impl Odds for Open {
    fn probability(&self, hypothesis: usize) -> f64 {
        self.presence(hypothesis).0
    }

    fn log_odds(&self, hypothesis: usize) -> f64 {
        let (present, absent) = self.presence(hypothesis);
        present.max(f64::MIN_POSITIVE).ln() - absent.max(f64::MIN_POSITIVE).ln()
    }

    fn unlisted(&self) -> f64 {
        self.shares.unlisted
    }

    fn fits_nothing(&self) -> bool {
        self.unlisted() > NO_FIT
    }
}

fn world(model: &Model) -> &OpenWorld {
    model.open_world().expect("an open belief is only made for an open model")
}

/// How many probes read more like `cause` than usual, and by how many nats in all.
fn explained(model: &Model, ledger: &Ledger, cause: usize) -> (usize, u64) {
    let nats = world(model).departures(cause).iter().map(|departure| {
        let evidence = ledger.evidence(departure.probe.into());
        let states = model.states(departure.probe.into());
        (evidence.likelihood(departure.state.into()) / evidence.likelihood(states.usual())).ln()
    });
    nats.filter(|&nats| nats > 1.0).fold((0, 0), |(probes, sum), nats| (probes + 1, sum + nats as u64))
}
