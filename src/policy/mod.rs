//! The paper's mixes of probes, and the adaptive rule that is built on them. Pure. `docs/method.md` derives them.

mod adaptive;
mod bounds;
mod cover;
mod guide;
mod lemma;
mod pairs;
#[cfg(test)]
mod tests;

use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, RwLock};
use rand::Rng;
use rustc_hash::FxHashMap;

pub use bounds::Bounds;
pub use guide::{Guide, GuideKey};

use crate::model::{Calibration, Model, ModelKind, Policy, Probe, ProbeSet};
use pairs::Pairs;

/// Guides kept for subsets of the probes. Each is a few hundred bytes and can be solved again.
const MAX_PARTIAL_GUIDES: usize = 16_384;
const MAX_OPENINGS: usize = 16;
/// The most pairs of hypotheses × probes in a quick model. Its first choice, which fills the tables of
/// pairs, then takes about a millisecond. An open model or a map has no such tables, and goes by its [`work`].
const QUICK: usize = 50_000;

/// Picks probes for one model at one set of costs. Shared by all of that model's incidents.
#[derive(Debug)]
pub struct Planner {
    model: Arc<Model>,
    costs: Vec<f64>,
    informative: ProbeSet,
    has_intervals: bool,
    is_quick: bool,
    work: usize,
    pairs: Arc<Pairs>,
    /// Guides over all informative probes, by policy and then by leader.
    whole: [Vec<OnceLock<Guide>>; Policy::ALL.len()],
    partial: Mutex<FxHashMap<GuideKey, Guide>>,
    /// The adaptive policy's first probe at each δ. It is the dearest choice, and always the same.
    openings: RwLock<Vec<(f64, Option<usize>)>>,
}

/// What an incident knows when it wants a probe.
pub struct Situation<'a> {
    /// Determines the thresholds.
    pub delta: f64,
    /// The log odds that a hypothesis must reach to be the verdict.
    pub threshold: &'a dyn Fn(usize) -> f64,
    /// The probes to choose from. At least one separates the leader from a rival.
    pub usable: &'a ProbeSet,
    /// Probes that have been read before.
    pub taken: &'a ProbeSet,
    pub uses_left: &'a dyn Fn(usize) -> f64,
    /// Seconds until a probe may be asked again.
    pub wait: &'a dyn Fn(usize) -> f64,
    /// Probes whose readings are still to come.
    pub pending: &'a [usize],
}

#[derive(Debug, PartialEq)]
pub enum Choice {
    Probe(usize),
    /// What is in flight should suffice.
    Hold,
    /// [`Planner::solve`] this first.
    Unsolved(GuideKey),
}

impl From<Option<usize>> for Choice {
    fn from(probe: Option<usize>) -> Self {
        probe.map_or(Self::Hold, Self::Probe)
    }
}

impl Planner {
    /// A planner at the model's declared costs. Nothing is solved until it is needed.
    pub fn new(model: Arc<Model>) -> Self {
        let costs = model.probes.iter().map(|probe| probe.cost).collect();
        Self::build(Arc::new(Pairs::new(model.clone())), model, costs)
    }

    /// A planner for the same model at other costs, which must be positive.
    pub fn with_costs(&self, costs: Vec<f64>) -> Self {
        Self { is_quick: self.is_quick, ..Self::build(self.pairs.clone(), self.model.clone(), costs) }
    }

    /// A planner for the same model under another calibration.
    pub fn with_calibration(&self, calibration: Calibration) -> Self {
        let model = Model { calibration: Some(calibration), ..Model::clone(&self.model) };
        Self::build(self.pairs.clone(), Arc::new(model), self.costs.clone())
    }

    #[cfg(test)]
    pub fn slowed(self) -> Self {
        Self { is_quick: false, ..self }
    }

    fn build(pairs: Arc<Pairs>, model: Arc<Model>, costs: Vec<f64>) -> Self {
        let informs = |probe: usize| {
            model.unlisted() > 0.0 || model.is_related(probe) || model.probes[probe].likelihoods.separates_any()
        };
        let informative = ProbeSet::matching(model.probes.len(), informs);
        let whole = Policy::ALL.map(|_| model.hypotheses.iter().map(|_| OnceLock::new()).collect());
        let has_intervals = model.probes.iter().any(|probe| !probe.min_interval.is_zero());
        Self {
            is_quick: effort(&model) <= QUICK,
            work: work(&model),
            model,
            costs,
            informative,
            has_intervals,
            pairs,
            whole,
            partial: Mutex::default(),
            openings: RwLock::default(),
        }
    }

    pub fn model(&self) -> &Arc<Model> {
        &self.model
    }

    pub fn costs(&self) -> &[f64] {
        &self.costs
    }

    /// The probes that separate at least one pair of hypotheses. In an open model, that is all of them.
    pub fn informative(&self) -> &ProbeSet {
        &self.informative
    }

    /// Whether any probe has a `min_interval`.
    pub fn has_intervals(&self) -> bool {
        self.has_intervals
    }

    /// See [`work`].
    pub fn work(&self) -> usize {
        self.work
    }

    /// Whether counting a reading and choosing a probe are too short to be worth another thread.
    pub fn is_quick(&self) -> bool {
        self.is_quick
    }

    /// Draws one of `usable` from the mix that `policy` has for `leader`. Never calls the LP solver.
    pub fn draw(&self, policy: Policy, leader: usize, usable: &ProbeSet, rng: &mut impl Rng) -> Choice {
        let key = || GuideKey { policy, leader, probes: usable.clone() };
        let drawn = if *usable == self.informative {
            self.whole[policy as usize][leader].get().map(|guide| guide.draw(rng))
        } else {
            self.partial.lock().get(&key()).map(|guide| guide.draw(rng))
        };
        drawn.map_or_else(|| Choice::Unsolved(key()), Choice::Probe)
    }

    /// The adaptive rule's probe, or `None` if those in flight should suffice. The leader's log weight is 0.
    pub fn choose_adaptively(&self, log_weights: &[f64], leader: usize, situation: &Situation) -> Option<usize> {
        if !situation.taken.is_empty() || !situation.pending.is_empty() || *situation.usable != self.informative {
            return adaptive::choose(self, log_weights, leader, situation);
        }
        let known = self.openings.read().iter().find(|(delta, _)| *delta == situation.delta).copied();
        known.map(|(_, probe)| probe).unwrap_or_else(|| {
            let probe = adaptive::choose(self, log_weights, leader, situation);
            let mut openings = self.openings.write();
            openings.truncate(MAX_OPENINGS - 1);
            openings.insert(0, (situation.delta, probe));
            probe
        })
    }

    /// Solves and caches one guide. Blocks for as long as the LP takes.
    pub fn solve(&self, key: &GuideKey) {
        if key.probes == self.informative {
            self.guide(key.policy, key.leader);
            return;
        }
        if self.partial.lock().contains_key(key) {
            return;
        }
        let guide = Guide::solve(&self.model, &self.costs, key);
        let mut partial = self.partial.lock();
        if partial.len() >= MAX_PARTIAL_GUIDES {
            partial.clear();
        }
        partial.insert(key.clone(), guide);
    }

    /// The guide for `leader` over all probes. Blocks if it must be solved. `adaptive` has the
    /// guides of `cost-aware`, which it follows in the long run.
    pub fn guide(&self, policy: Policy, leader: usize) -> &Guide {
        let policy = if policy == Policy::Adaptive { Policy::CostAware } else { policy };
        self.whole[policy as usize][leader].get_or_init(|| {
            Guide::solve(&self.model, &self.costs, &GuideKey { policy, leader, probes: self.informative.clone() })
        })
    }
}

/// What one choice can take at worst, in comparisons of two plain likelihoods.
fn effort(model: &Model) -> usize {
    const INTEGRAL: usize = 200;
    let causes = model.hypotheses.len();
    let per_pair = |probe: &Probe| if probe.likelihoods.outlier_rate() > 0.0 { INTEGRAL } else { 1 };
    let pairs = causes * causes * model.probes.iter().map(per_pair).sum::<usize>();
    match model.kind {
        ModelKind::Closed => pairs,
        ModelKind::Related(_) => pairs * model.probes.len(),
        ModelKind::Open(_) | ModelKind::Map(_) => work(model),
    }
}

/// About what a usual decision takes, in likelihoods weighed.
fn work(model: &Model) -> usize {
    let causes = model.hypotheses.len();
    let probes = model.probes.len();
    match model.kind {
        ModelKind::Closed => causes * probes,
        ModelKind::Related(_) => 20 * causes * probes,
        ModelKind::Open(_) => {
            // It compares each probe's states, and where causes combine, extends a few sets by every one.
            let states: usize = model.probes.iter().map(|probe| 150 + probe.likelihoods.classes().pow(2) / 8).sum();
            states + causes * if model.has_usual_states { 400 } else { 10 }
        }
        // It walks over the components and the checks a few times.
        ModelKind::Map(_) => 100 * (causes + probes),
    }
}
