//! The prior of a model with `unlisted`: how causes combine, and how likely each explanation is.
//!
//! An incident has a set of listed causes, which may be empty, and perhaps an unlisted fault as well.
//! A probe takes the state of whichever cause departs from the usual one, or either if several do.
//! An unlisted fault then overrides each probe with the chance [`OpenWorld::touch`].

use std::ops::{Add, Sub};

use rand::{Rng, RngExt};
use smallvec::SmallVec;

use super::likelihood::shape::ln_sum;
use super::{Causes, Model};

/// The most causes in one verdict. An incident with more ends as one that fits nothing.
const MAX_CAUSES: usize = 6;

/// How `unlisted` is shared out where causes combine: several listed causes, or one with an unlisted
/// fault beside it. The rest is an unlisted fault alone.
const SEVERAL: f64 = 0.4;
const BESIDE: f64 = 0.25;
/// Each further cause makes an incident this much rarer. So does an unlisted fault beside several.
const FURTHER: f64 = 0.1;
/// The probes that an unlisted fault touches on average, and the largest share of them.
const TOUCHED: f64 = 2.0;
const MOST_TOUCHED: f64 = 0.4;

/// A logarithm for a set of causes on its own, and one for the same set beside an unlisted fault.
#[derive(Debug, Clone, Copy, Default)]
pub struct Weights {
    pub alone: f64,
    pub with_unlisted: f64,
}

/// A state other than the usual one, that a cause puts a probe in.
#[derive(Debug, Clone, Copy)]
pub struct Departure {
    pub probe: u16,
    pub state: u16,
}

#[derive(Debug, Clone)]
pub struct OpenWorld {
    /// The model's `unlisted`.
    share: f64,
    touch: f64,
    /// By hypothesis, in the order of the probes.
    departures: Vec<Vec<Departure>>,
    /// By probe and listed state: the hypotheses that depart to it.
    departing: Vec<Vec<Vec<u16>>>,
    /// By hypothesis: its log prior, and the same among those that combine, or −∞ if it does not.
    priors: Vec<Weights>,
    /// By the number of causes: its share of all incidents.
    sizes: Vec<Weights>,
    /// `products[h][k]` is the log of the sum, over sets of k hypotheses from h on, of their priors' product.
    products: Vec<[f64; MAX_CAUSES + 1]>,
}

impl OpenWorld {
    pub(super) fn new(model: &Model, share: f64) -> Self {
        let mut departures = vec![Vec::new(); model.hypotheses.len()];
        let mut departing = Vec::new();
        for (index, probe) in model.probes.iter().enumerate() {
            let states = model.states(index);
            let mut by_state = vec![Vec::new(); states.listed()];
            for (hypothesis, own) in departures.iter_mut().enumerate() {
                let state = probe.likelihoods.class(hypothesis);
                if usize::from(state) != states.usual() {
                    own.push(Departure { probe: index as u16, state });
                    by_state[usize::from(state)].push(hypothesis as u16);
                }
            }
            departing.push(by_state);
        }

        let is_sparse = model.has_usual_states;
        let combines = |h: usize| is_sparse && !model.hypotheses[h].all_clear && !departures[h].is_empty();
        let all = 0..model.hypotheses.len();
        let total: f64 = all.clone().filter(|&h| combines(h)).map(|h| model.hypotheses[h].prior).sum();
        let prior = |h: usize| {
            let alone = model.hypotheses[h].log_prior;
            Weights { alone, with_unlisted: if combines(h) { alone - total.ln() } else { f64::NEG_INFINITY } }
        };
        let priors: Vec<Weights> = all.clone().map(prior).collect();
        Self {
            share,
            touch: if is_sparse { (TOUCHED / model.probes.len() as f64).min(MOST_TOUCHED) } else { 1.0 },
            sizes: sizes(share, all.filter(|&h| combines(h)).count()),
            products: products(&priors),
            departures,
            departing,
            priors,
        }
    }

    /// The share of incidents that are not exactly one listed cause.
    pub fn share(&self) -> f64 {
        self.share
    }

    /// The chance that an unlisted fault decides a given probe's state.
    pub fn touch(&self) -> f64 {
        self.touch
    }

    /// Whether most faults leave most probes alone, so that a second fault can hide on any of them.
    pub fn is_sparse(&self) -> bool {
        self.touch < 1.0
    }

    pub fn most_causes(&self) -> usize {
        self.sizes.len() - 1
    }

    /// Whether `hypothesis` can be one of several causes.
    pub fn combines(&self, hypothesis: usize) -> bool {
        self.priors[hypothesis].with_unlisted.is_finite()
    }

    pub fn departures(&self, hypothesis: usize) -> &[Departure] {
        &self.departures[hypothesis]
    }

    /// Each unusual state of `probe`, with the hypotheses that put it there.
    pub fn departing(&self, probe: usize) -> impl Iterator<Item = (usize, &[u16])> {
        self.departing[probe].iter().map(Vec::as_slice).enumerate().filter(|(_, causes)| !causes.is_empty())
    }

    /// Each probe on which any of `causes` departs, in order, with the states that it may then be in.
    pub fn disturbed<'a>(
        &'a self,
        model: &'a Model,
        causes: &'a [usize],
    ) -> impl Iterator<Item = (usize, SmallVec<[usize; 2]>)> + 'a {
        let mut left: SmallVec<[&[Departure]; 4]> = causes.iter().map(|&cause| self.departures(cause)).collect();
        std::iter::from_fn(move || {
            let probe = left.iter().filter_map(|departures| departures.first()).map(|next| next.probe).min()?;
            let mut states = SmallVec::new();
            for departures in left.iter_mut().filter(|left| left.first().is_some_and(|next| next.probe == probe)) {
                let state = departures[0].state.into();
                *departures = &departures[1..];
                if !states.contains(&state) {
                    states.push(state);
                }
            }
            if states.len() > 1 {
                model.states(probe.into()).drop_faint(&mut states);
            }
            Some((probe.into(), states))
        })
    }

    /// The log prior of exactly these causes.
    pub fn prior(&self, causes: impl IntoIterator<Item = usize>) -> Weights {
        let mut size = 0;
        let mut product = 0.0;
        let mut single = 0.0;
        for cause in causes {
            size += 1;
            single = self.priors[cause].alone;
            product += self.priors[cause].with_unlisted;
        }
        let among_sets = if product.is_finite() { product - self.products[0][size] } else { product };
        self.sizes[size] + Weights { alone: if size == 1 { single } else { among_sets }, with_unlisted: among_sets }
    }

    /// The causes of an incident that is not exactly one listed cause, and whether it has an unlisted
    /// fault. `quantile` picks the kind of incident.
    pub(super) fn draw(&self, quantile: f64, rng: &mut impl Rng) -> (Causes, bool) {
        let kinds = self.sizes.iter().enumerate();
        let kinds = kinds.flat_map(|(size, ln)| [(size, true, ln.with_unlisted), (size, false, ln.alone)]);
        let mut left = quantile * self.share;
        let hit = kinds.filter(|&(size, unlisted, _)| unlisted || size != 1).find(|(.., ln_share)| {
            left -= ln_share.exp();
            left < 0.0
        });
        let (size, has_unlisted, _) = hit.unwrap_or((0, true, 0.0));
        let mut causes = Causes::new();
        for (hypothesis, prior) in self.priors.iter().enumerate() {
            let Some(others) = (size - causes.len()).checked_sub(1) else { break };
            let with_it = prior.with_unlisted + self.products[hypothesis + 1][others];
            if rng.random::<f64>() < (with_it - self.products[hypothesis][others + 1]).exp() {
                causes.push(hypothesis);
            }
        }
        (causes, has_unlisted)
    }
}

/// The log share of incidents with each number of causes, where `combining` causes can occur together.
fn sizes(share: f64, combining: usize) -> Vec<Weights> {
    let ln = |alone: f64, with_unlisted: f64| Weights { alone: alone.ln(), with_unlisted: with_unlisted.ln() };
    let beside = BESIDE * f64::from(combining >= 1);
    let several = SEVERAL * f64::from(combining >= 2);
    let rarities = (2..=combining.min(MAX_CAUSES)).map(|size| FURTHER.powi(size as i32));
    let total: f64 = rarities.clone().sum();
    let sets =
        rarities.map(|rarity| share * several * rarity / total).map(|all| ln(all * (1.0 - FURTHER), all * FURTHER));
    [ln(0.0, share * (1.0 - beside - several)), ln(1.0 - share, share * beside)].into_iter().chain(sets).collect()
}

fn products(priors: &[Weights]) -> Vec<[f64; MAX_CAUSES + 1]> {
    let only_empty = std::array::from_fn(|size| if size == 0 { 0.0 } else { f64::NEG_INFINITY });
    let mut products = vec![only_empty; priors.len() + 1];
    for (hypothesis, prior) in priors.iter().enumerate().rev() {
        let later = products[hypothesis + 1];
        for size in 1..=MAX_CAUSES {
            products[hypothesis][size] = ln_sum(later[size], prior.with_unlisted + later[size - 1]);
        }
    }
    products
}

impl Weights {
    pub fn larger(self) -> f64 {
        self.alone.max(self.with_unlisted)
    }
}

impl Add for Weights {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { alone: self.alone + other.alone, with_unlisted: self.with_unlisted + other.with_unlisted }
    }
}

impl Sub for Weights {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { alone: self.alone - other.alone, with_unlisted: self.with_unlisted - other.with_unlisted }
    }
}
