//! What is really going on in an incident that is made up, and whether a verdict on it is right.

use rand::{Rng, RngExt};

use super::likelihood::shape::pick;
use super::map::{Drill, Map};
use super::{Causes, Joint, Model, OpenWorld, Reading, Trails};

/// The causes of one simulated incident, and the readings that follow from them.
#[derive(Debug, Clone)]
pub struct Truth {
    causes: Causes,
    has_unlisted: bool,
    /// Each probe's state. Empty for exactly one listed cause, whose entries say it all.
    states: Vec<usize>,
    trails: Trails,
    /// Made at the first reading, in a model with related probes.
    joint: Option<Box<Joint>>,
    /// In a map, this takes the place of all but the causes.
    drill: Option<Drill>,
}

/// The three kinds of incident.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum TruthKind {
    /// Exactly one listed cause.
    Listed,
    /// Several listed causes, and nothing else.
    Several,
    /// A fault that the model lacks, with or without listed ones.
    Unlisted,
}

/// How a verdict stands to the truth.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Score {
    /// It names all that is there.
    Right,
    /// Every probe is as it says, but more is there, or something else that no probe tells from it.
    Alike,
    Wrong,
}

impl Truth {
    pub fn listed(cause: usize) -> Self {
        Self {
            causes: [cause].into_iter().collect(),
            has_unlisted: false,
            states: Vec::new(),
            drill: None,
            joint: None,
            trails: Trails::default(),
        }
    }

    /// These causes together, whether or not the model expects such a thing.
    pub fn several(model: &Model, causes: &[usize], rng: &mut impl Rng) -> Self {
        if let Some(map) = model.as_map() {
            return Self::of_drill(map, Drill::killing(map, causes));
        }
        if let [cause] = *causes {
            return Self::listed(cause);
        }
        Self::build(model, causes.into(), 0.0, rng)
    }

    /// The incident at `quantile` of the model's prior. `rng` settles what that leaves open.
    pub fn draw(model: &Model, quantile: f64, rng: &mut impl Rng) -> Self {
        if let Some(map) = model.as_map() {
            return Self::of_drill(map, Drill::draw(map, quantile, rng));
        }
        let listed = 1.0 - model.open_world().map_or(0.0, OpenWorld::share);
        let Some(world) = model.open_world().filter(|_| quantile >= listed) else {
            return Self::listed(pick(model.hypotheses.iter().map(|hypothesis| hypothesis.prior), quantile / listed));
        };
        let (causes, has_unlisted) = world.draw((quantile - listed) / world.share(), rng);
        Self::build(model, causes, if has_unlisted { world.touch() } else { 0.0 }, rng)
    }

    fn of_drill(map: &Map, drill: Drill) -> Self {
        let all_clear = drill.faults.is_empty().then_some(map.components.len());
        let causes = drill.faults.iter().map(|&(component, _)| component).chain(all_clear).collect();
        Self { causes, drill: Some(drill), ..Self::listed(0) }
    }

    fn build(model: &Model, causes: Causes, touch: f64, rng: &mut impl Rng) -> Self {
        let state = |probe: usize| {
            if rng.random_bool(touch) {
                return pick(model.states(probe).chances().iter().copied(), rng.random());
            }
            let expected = model.expected_states(&causes, probe);
            expected[rng.random_range(0..expected.len())]
        };
        let states = (0..model.probes.len()).map(state).collect();
        Self { causes, has_unlisted: touch > 0.0, states, drill: None, joint: None, trails: Trails::default() }
    }

    pub fn causes(&self) -> &[usize] {
        &self.causes
    }

    pub fn kind(&self) -> TruthKind {
        match self.causes.len() {
            _ if self.has_unlisted => TruthKind::Unlisted,
            1 => TruthKind::Listed,
            _ => TruthKind::Several,
        }
    }

    /// Draws the incident's next reading of `probe`.
    pub fn read(&mut self, model: &Model, probe: usize, rng: &mut impl Rng) -> Reading {
        if let Some((map, drill)) = model.as_map().zip(self.drill.as_ref()) {
            return drill.read(map, probe, rng).reading();
        }
        if self.joint.is_none() && self.states.is_empty() {
            self.joint = Joint::new(model, self.causes.iter().copied());
        }
        if let Some(joint) = &mut self.joint {
            return joint.draw(model, probe, &mut self.trails, rng);
        }
        let likelihoods = &model.probes[probe].likelihoods;
        match self.states.get(probe) {
            Some(&state) => model.states(probe).sample(state, self.trails.of(probe), rng),
            None if likelihoods.is_correlated() => likelihoods.sample_next(self.causes[0], self.trails.of(probe), rng),
            None => likelihoods.sample(self.causes[0], rng),
        }
    }

    /// Scores a verdict that names `named`, with every probe taken as readable.
    pub fn score(&self, model: &Model, named: &[usize]) -> Score {
        if !self.has_unlisted && self.causes.len() == named.len() && named.iter().all(|c| self.causes.contains(c)) {
            return Score::Right;
        }
        if let Some((map, drill)) = model.as_map().zip(self.drill.as_ref()) {
            let are_faulty = named.iter().all(|cause| self.causes.contains(cause));
            let holds = if model.is_all_clear(named) { !drill.is_visible(map) } else { are_faulty };
            return if holds { Score::Alike } else { Score::Wrong };
        }
        if !self.has_unlisted && self.causes.len() <= named.len() {
            return Score::Wrong;
        }
        let is_as_claimed = |(probe, &state): (usize, &usize)| {
            model.claimed_states(named, probe).iter().any(|&claimed| model.states(probe).is_like(claimed, state))
        };
        if self.states.iter().enumerate().all(is_as_claimed) { Score::Alike } else { Score::Wrong }
    }
}

impl TruthKind {
    pub const ALL: [Self; 3] = [Self::Listed, Self::Several, Self::Unlisted];

    pub fn name(self) -> &'static str {
        match self {
            Self::Listed => "listed",
            Self::Several => "several",
            Self::Unlisted => "unlisted",
        }
    }
}
