//! What the three kinds of model with probabilities share: when to stop, and which probes they may use.
//!
//! Their readings are counted in an order that is fixed when the probes are asked, not in the order in
//! which they arrive. A probe's speed often depends on what it finds, so counting the fastest first
//! would favour the causes that answer quickly and break the error promise.

mod conclusion;
pub mod evidence;
mod failing;
mod next_probe;
mod posterior;
mod single;
pub mod survey;
mod unreadable;

use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

pub use posterior::{Posterior, likeliest};
pub use single::SingleCause;

use super::interface::{Belief, Finding, Named, Next, Odds, Statement};
use crate::model::{Model, ProbeSet};
use crate::probing::{Ending, Offer, Probing, Reason, Seconds, Step, Terms};

#[derive(Debug, Clone)]
pub struct Bayes<P> {
    posterior: P,
    rng: Xoshiro256PlusPlus,
    /// A probe that was picked and must first sit out its `min_interval`.
    cooling: Option<usize>,
}

impl<P: Posterior> Bayes<P> {
    pub fn new(posterior: P, terms: &Terms) -> Self {
        Self { posterior, rng: Xoshiro256PlusPlus::seed_from_u64(terms.seed), cooling: None }
    }
}

impl<P: Posterior> Belief for Bayes<P> {
    fn count(&mut self, model: &Model, steps: &[Step]) {
        self.posterior.update(model, steps);
        self.cooling = None;
    }

    fn next(&mut self, probing: &mut Probing, now: Seconds, offer: &Offer) -> Next {
        self.note_unreadable(probing, now, offer);
        let has_room = probing.pending.len() < probing.terms.max_parallel;
        let Some(ending) = self.conclusion(probing) else {
            return if has_room { self.next_probe(probing, now, offer) } else { Next::Hold };
        };
        if !self.posterior.may_hide_a_fault(probing.model()) || now >= probing.terms.deadline {
            return Next::End(ending);
        }
        let next = if has_room { self.further_look(probing, ending, now, offer) } else { Next::Hold };
        if matches!(next, Next::Hold) && probing.pending.is_empty() { Next::End(ending) } else { next }
    }

    fn give_up(&mut self, probing: &Probing, reason: Reason) -> Ending {
        Ending::Inconclusive(self.truest_reason(probing, reason))
    }

    fn leave_out(&mut self, model: &Model, unreadable: ProbeSet) {
        self.posterior.leave_out(model, unreadable);
    }

    fn unreadable(&self) -> Vec<usize> {
        self.posterior.left_out().into_iter().flat_map(ProbeSet::iter).collect()
    }

    fn claim(&self) -> &[usize] {
        self.posterior.claim()
    }

    fn doubt(&self) -> f64 {
        self.posterior.doubt()
    }

    fn ranking(&self, model: &Model, count: usize) -> Vec<(usize, f64)> {
        let likeliest = self.posterior.likeliest(model, count).into_iter();
        likeliest.map(|hypothesis| (hypothesis, self.posterior.probability(hypothesis))).collect()
    }

    fn statement(&self, _: &Model, ending: Ending, _has_alert: bool) -> Statement {
        let causes = if ending == Ending::Decided { self.claim() } else { &[] };
        let causes = causes.iter().map(|&cause| Named { cause, ..Named::default() });
        Statement { causes: causes.collect(), ..Statement::default() }
    }

    fn findings(&self, model: &Model, steps: &[Step], _named: &[usize], fits_nothing: bool) -> Vec<Finding> {
        self.posterior.findings(model, steps, fits_nothing)
    }

    fn odds(&self) -> Option<&dyn Odds> {
        Some(&self.posterior)
    }

    fn boxed_clone(&self) -> Box<dyn Belief> {
        Box::new(self.clone())
    }
}
