//! Faults taken together: how likely they are, what they do to the checks, and which claims they bear out.

use rand::{Rng, RngExt};
use smallvec::SmallVec;

use super::faults::{Fault, How, Mode, Role, Spread, VARIANTS};
use super::{Map, Tie};
use crate::model::shape::pick;

/// The most components in one verdict. An incident with more ends as one that fits nothing.
pub const MAX_FAULTS: usize = 12;
/// The share of incidents with no fault.
const NOTHING: f64 = 0.3;
/// How much rarer a second fault makes an incident, and each one after that. The first sets how much of
/// a large map is searched once a cause has been found.
const SECOND: f64 = 0.03;
const FURTHER: f64 = 0.25;
/// How much likelier a component is to be at fault if the one that alerted depends on it.
const BENEATH_SYMPTOM: f64 = 10.0;

type Faults = SmallVec<[Fault; 4]>;

/// Faults of different components.
#[derive(Debug, Clone)]
pub struct Scenario<'a> {
    map: &'a Map,
    faults: Faults,
    /// The ties to all that is down, if that may be enough to take a set of replicas down.
    joint: Option<Vec<Tie>>,
}

/// The chances of faults before any reading.
#[derive(Debug, Clone)]
pub struct Prior {
    /// By component, the log share of faults that each of its witnesses has.
    witnesses: Vec<f64>,
    /// For a component with one check, and for one with several.
    variants: [[f64; VARIANTS]; 2],
}

impl<'a> Scenario<'a> {
    pub fn new(map: &'a Map, faults: impl IntoIterator<Item = Fault>) -> Self {
        let faults: Faults = faults.into_iter().collect();
        let down = faults.iter().filter(|fault| fault.mode().how() == How::Down).map(|fault| fault.component());
        let may_join = down.clone().filter(|&cause| map.splits_replicas[cause]).count() > 1;
        Self { map, joint: may_join.then(|| map.ties_to(&down.collect::<Vec<_>>())), faults }
    }

    pub fn faults(&self) -> &[Fault] {
        &self.faults
    }

    /// How `fault`, which is one of these, bears on `component`.
    #[inline]
    pub fn tie(&self, fault: Fault, component: usize) -> Tie {
        match (self.map.tie(fault.component(), component), &self.joint) {
            (Tie::Partial, Some(joint)) if fault.mode().how() == How::Down => joint[component],
            (tie, _) => tie,
        }
    }

    /// The states that a check may be in, or `None` if no fault bears on it.
    #[inline]
    pub fn spread(&self, index: usize) -> Option<Spread> {
        let check = &self.map.checks[index];
        let effect = |&fault: &Fault| {
            Role::of(index, check, fault, self.tie(fault, check.component))
                .map(|role| *role.effect(fault.variant.into()))
        };
        self.faults
            .iter()
            .filter(|fault| !self.map.shields(check, fault.component()))
            .filter_map(effect)
            .reduce(|a, b| a.worse(&b))
    }

    /// Whether one of these faults can make another component look just as `other` would.
    pub fn hides(&self, other: Fault) -> bool {
        let mut hiding = self.faults.iter().filter(|fault| fault.component != other.component);
        let witness = other.witness.map(|check| &self.map.checks[usize::from(check)]);
        // A stored sample is within its bounds or not, and any fault beneath may have moved it.
        let is_sampled = witness.is_some_and(|check| check.is_sampled);
        hiding.any(|&fault| match self.tie(fault, other.component()) {
            Tie::None => false,
            _ if witness.is_some_and(|check| self.map.shields(check, fault.component())) => false,
            tie => is_sampled || fault.can_mimic(tie, other.mode()),
        })
    }

    /// Whether these faults bear out a verdict that names `named`: the fault is in each of those, or behind
    /// it where no check looks, and all else is hidden by them or unseen. No check that can be
    /// read is sure to show a fault that `is_blind`.
    pub fn bears_out(&self, named: &[usize], is_blind: impl Fn(Fault) -> bool) -> bool {
        let stands_for = |fault: &Fault, cause: usize| {
            fault.component() == cause || is_blind(*fault) && self.map.tie(fault.component(), cause) != Tie::None
        };
        if !named.iter().all(|&cause| self.faults.iter().any(|fault| stands_for(fault, cause))) {
            return false;
        }
        let is_named = |fault: &Fault| named.iter().any(|&cause| stands_for(fault, cause));
        let (mut claimed, mut others): (Faults, Faults) = self.faults.iter().copied().partition(is_named);
        others.retain(|fault| !is_blind(*fault));
        // What a hidden fault hides is hidden too.
        while !others.is_empty() {
            let scenario = Scenario::new(self.map, claimed.iter().copied());
            let Some(hidden) = others.iter().position(|&fault| scenario.hides(fault)) else { return false };
            claimed.push(others.remove(hidden));
        }
        true
    }
}

impl Prior {
    /// `symptom` is the component that alerted.
    pub fn new(map: &Map, symptom: Option<usize>) -> Self {
        let weight = |cause: usize| match symptom {
            _ if map.is_group(cause) => 0.0,
            Some(symptom) if map.tie(cause, symptom) != Tie::None => BENEATH_SYMPTOM,
            _ => 1.0,
        };
        let total: f64 = (0..map.components.len()).map(weight).sum();
        let share = |cause: usize| weight(cause) / total / map.components[cause].checks.len().max(1) as f64;
        Self {
            witnesses: (0..map.components.len()).map(|cause| share(cause).ln()).collect(),
            variants: [false, true].map(|several| std::array::from_fn(|variant| Fault::share(variant, several).ln())),
        }
    }

    /// The share of incidents that have `count` faults.
    pub fn of_count(count: usize) -> f64 {
        let one = (1.0 - NOTHING) / (1.0 + SECOND / (1.0 - FURTHER));
        match count {
            0 => NOTHING,
            1 => one,
            _ => one * SECOND * FURTHER.powi(count as i32 - 2),
        }
    }

    /// The log prior of `count` faults, apart from which faults they are. They may come in any order.
    pub fn of_order(count: usize) -> f64 {
        (Self::of_count(count) * (1..=count).product::<usize>() as f64).ln()
    }

    /// The log share of faults that are this one.
    pub fn of(&self, map: &Map, fault: Fault) -> f64 {
        self.of_each(map, fault.component(), fault.witness.map(usize::from))[usize::from(fault.variant)]
    }

    /// The same for each variant. Where nothing measures speed or repeats, only a component that is down
    /// can be seen, so other faults are not counted.
    #[inline]
    pub fn of_each(&self, map: &Map, component: usize, witness: Option<usize>) -> [f64; VARIANTS] {
        let has_several = usize::from(map.components[component].checks.len() > 1);
        let mut shares = self.variants[has_several].map(|share| self.witnesses[component] + share);
        if witness.is_some_and(|check| map.checks[check].is_sampled) {
            let unseen = (0..VARIANTS).filter(|&variant| Mode::of(variant) != Mode::Failing);
            unseen.for_each(|variant| shares[variant] = f64::NEG_INFINITY);
        }
        shares
    }

    /// The faults of the incident at `quantile`. Draws that do not count are passed over.
    pub fn draw(&self, map: &Map, quantile: f64, rng: &mut impl Rng) -> Vec<Fault> {
        let mut faults: Vec<Fault> = Vec::new();
        for _ in 0..pick((0..MAX_FAULTS + 1).map(Self::of_count), quantile) {
            let weights = self.witnesses.iter().zip(&map.components);
            let component = pick(weights.map(|(ln, own)| ln.exp() * own.checks.len().max(1) as f64), rng.random());
            let checks = map.components[component].checks.clone();
            let witness = (!checks.is_empty()).then(|| rng.random_range(checks.clone()) as u16);
            let variant =
                pick((0..VARIANTS).map(|variant| Fault::share(variant, checks.len() > 1)), rng.random()) as u8;
            let fault = Fault { component: component as u16, witness, variant };
            if self.of(map, fault).is_finite() && faults.iter().all(|other| other.component != fault.component) {
                faults.push(fault);
            }
        }
        faults
    }
}
