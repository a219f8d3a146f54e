//! What an incident believes after its readings, and what it expects of the next. Pure.
//!
//! A belief has a leading *claim*: that some causes are present and explain every reading. The
//! stopping rule asks how much doubt that has, and the policy what a probe would do to the doubt.
//! `docs/method.md` has the derivation.

mod claim;
mod evidence;
mod findings;
mod map;
mod open;
mod posterior;
mod prospect;
mod related;
mod search;
mod sets;
#[cfg(test)]
mod tests;

pub use findings::{Finding, Status, findings};
pub use open::OpenBelief;
pub use posterior::Posterior;

use crate::model::map::Fault;
use crate::model::{Model, ProbeSet, Reading, Turn, plain_threshold};

/// What an incident knows before any reading, apart from its model.
#[derive(Debug, Clone, Copy)]
pub struct Frame {
    /// A belief is exact to well within this.
    pub delta: f64,
    /// In a map: the component that alerted.
    pub symptom: Option<usize>,
}

impl Frame {
    pub fn of(model: &Model) -> Self {
        Self { delta: model.delta, symptom: None }
    }
}

#[derive(Debug, Clone)]
pub enum Belief {
    /// The paper's world: exactly one listed cause.
    Closed(Posterior),
    /// Any number of listed causes, and perhaps a fault that the model lacks.
    Open(Box<OpenBelief>),
}

impl Belief {
    pub fn after(model: &Model, frame: Frame, readings: impl IntoIterator<Item = (usize, Reading)>) -> Self {
        if model.is_open() {
            return Self::Open(Box::new(OpenBelief::after(model, frame, readings)));
        }
        let mut belief = Self::Closed(Posterior::prior(model));
        belief.update_all(model, readings);
        belief
    }

    pub fn prior(model: &Model, frame: Frame) -> Self {
        Self::after(model, frame, [])
    }

    #[inline]
    pub fn update(&mut self, model: &Model, probe: usize, reading: Reading) {
        match self {
            Self::Closed(posterior) => posterior.update(model, probe, reading),
            Self::Open(open) => open.update(model, [(probe, reading)]),
        }
    }

    /// Like [`update`](Self::update) for each of `readings`, but an open belief is settled only once.
    pub fn update_all(&mut self, model: &Model, readings: impl IntoIterator<Item = (usize, Reading)>) {
        match self {
            Self::Closed(posterior) => {
                readings.into_iter().for_each(|(probe, reading)| posterior.update(model, probe, reading))
            }
            Self::Open(open) => open.update(model, readings),
        }
    }

    /// The causes of the leading claim, the one that explains most first. There is at least one.
    #[inline]
    pub fn claim(&self) -> &[usize] {
        match self {
            Self::Closed(posterior) => posterior.claim(),
            Self::Open(open) => open.leader(),
        }
    }

    /// In a map: the faults of the leading claim, in the same order. An all-clear has none.
    pub fn faults(&self) -> &[Fault] {
        match self {
            Self::Closed(_) => &[],
            Self::Open(open) => open.faults(),
        }
    }

    #[inline]
    pub fn leader(&self) -> usize {
        self.claim()[0]
    }

    /// The listed causes that best account for the readings, even if they leave some unexplained.
    pub fn nearest(&self) -> &[usize] {
        match self {
            Self::Closed(posterior) => posterior.claim(),
            Self::Open(open) => open.nearest(),
        }
    }

    /// The probability that the leading claim is false.
    #[inline]
    pub fn doubt(&self) -> f64 {
        match self {
            Self::Closed(posterior) => posterior.doubt(),
            Self::Open(open) => open.doubt(),
        }
    }

    /// The part of the doubt that lies with faults that the model lacks.
    pub fn unlisted(&self) -> f64 {
        match self {
            Self::Closed(_) => 0.0,
            Self::Open(open) => open.unlisted(),
        }
    }

    /// The probes whose readings an open claim does not explain. With many probes or a large δ, the
    /// doubt can be small in spite of one.
    pub fn unexplained(&self) -> &[usize] {
        match self {
            Self::Closed(_) => &[],
            Self::Open(open) => open.unexplained(),
        }
    }

    /// The probes that the claim leaves out.
    pub fn unreadable(&self) -> impl Iterator<Item = usize> {
        let open = if let Self::Open(open) = self { Some(open) } else { None };
        open.into_iter().flat_map(|open| open.unreadable().iter())
    }

    /// Whether the readings are too unlikely under the listed causes for any verdict to be believed.
    #[inline]
    pub fn fits_nothing(&self) -> bool {
        match self {
            Self::Closed(posterior) => posterior.fits_nothing(),
            Self::Open(open) => open.fits_nothing(),
        }
    }

    /// The probability that `hypothesis` is present. In an open belief these need not sum to 1.
    pub fn probability(&self, hypothesis: usize) -> f64 {
        match self {
            Self::Closed(posterior) => posterior.probability(hypothesis),
            Self::Open(open) => open.presence(hypothesis).0,
        }
    }

    /// ln(p / (1 − p)), which stays exact where the probability itself would round to 0 or 1.
    pub fn log_odds(&self, hypothesis: usize) -> f64 {
        match self {
            Self::Closed(posterior) => posterior.log_odds(hypothesis),
            Self::Open(open) => {
                let (present, absent) = open.presence(hypothesis);
                present.max(f64::MIN_POSITIVE).ln() - absent.max(f64::MIN_POSITIVE).ln()
            }
        }
    }

    /// The `count` likeliest hypotheses with their probabilities, likeliest first. Once the claim is
    /// likelier than not, its causes lead in their own order.
    pub fn ranking(&self, model: &Model, count: usize) -> Vec<(usize, f64)> {
        let order = match self {
            Self::Closed(posterior) => likeliest(posterior.log_weights(), count),
            Self::Open(open) => {
                let mut scores: Vec<f64> = (0..model.hypotheses.len()).map(|h| open.presence(h).0).collect();
                let claimed = open.leader().iter().rev().filter(|_| open.doubt() < 0.5);
                claimed.zip(2..).for_each(|(&cause, score)| scores[cause] = score.into());
                likeliest(&scores, count)
            }
        };
        order.into_iter().map(|hypothesis| (hypothesis, self.probability(hypothesis))).collect()
    }

    /// How much one reading of `probe` should tell, on a scale that serves only to compare probes.
    pub fn information(&self, model: &Model, probe: usize) -> f64 {
        match self {
            Self::Closed(posterior) => {
                let (likelihoods, leader) = (&model.probes[probe].likelihoods, posterior.leader());
                let outlook = |cause: usize| posterior.joint()?.outlook(model, cause, probe);
                let contrast = |rival: usize| match outlook(leader).zip(outlook(rival)) {
                    Some((own, other)) => own.contrast(&other),
                    None => likelihoods.contrast(leader, rival, Turn::First),
                };
                let against = |(rival, weight): (usize, &f64)| (weight / 2.0).exp() * contrast(rival);
                posterior.log_weights().iter().enumerate().map(against).sum()
            }
            Self::Open(open) => open.prospect(probe).information,
        }
    }

    /// Roughly how many readings of `probe` alone would take the doubt down to `allowed`.
    pub fn readings_needed(&self, model: &Model, probe: usize, allowed: f64) -> f64 {
        let nats_a_reading = match self {
            Self::Closed(posterior) => {
                let rival = likeliest(posterior.log_weights(), 2)[1];
                model.probes[probe].likelihoods.divergence(posterior.leader(), rival, Turn::First)
            }
            Self::Open(open) => -(-open.prospect(probe).relief / open.doubt()).ln_1p(),
        };
        (plain_threshold(allowed) - plain_threshold(self.doubt())) / nats_a_reading
    }

    /// The doubt that readings of `probes` could remove, and the doubt that they could not.
    pub fn reach(&self, model: &Model, probes: &ProbeSet) -> (f64, f64) {
        match self {
            Self::Closed(posterior) => {
                let (leader, mut within, mut beyond) = (posterior.leader(), 0.0, 0.0);
                for rival in (0..model.hypotheses.len()).filter(|&rival| rival != leader) {
                    let separable = probes.iter().any(|probe| posterior.separates(model, probe, rival));
                    *if separable { &mut within } else { &mut beyond } += posterior.probability(rival);
                }
                (within, beyond)
            }
            // A rival that several probes reach is counted for each, so this errs towards going on.
            Self::Open(open) => {
                let within = probes.iter().map(|probe| open.prospect(probe).reach).sum::<f64>().min(open.doubt());
                (within, open.doubt() - within)
            }
        }
    }
}

/// The indices of the `count` highest scores, highest first. Among equals, the first listed wins.
fn likeliest(scores: &[f64], count: usize) -> Vec<usize> {
    let by_rank = |a: &usize, b: &usize| scores[*b].total_cmp(&scores[*a]).then(a.cmp(b));
    let mut order: Vec<usize> = (0..scores.len()).collect();
    if count < order.len() {
        order.select_nth_unstable_by(count, by_rank);
        order.truncate(count);
    }
    order.sort_unstable_by(by_rank);
    order
}
