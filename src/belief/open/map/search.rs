//! Finds the scenarios that could explain a map's readings.
//!
//! A few *bases* are each extended by every other fault. They are the empty scenario, the heaviest ones
//! found so far, and the one that a person would guess. The best and the guess are also extended with
//! each of their faults left out, which weighs every other candidate for its place.

use super::sight::{Gains, Sight};
use crate::belief::open::sets::only_extra;
use crate::model::Reading;
use crate::model::map::{Component, Fault, How, MAX_FAULTS, Map, Outcome, Prior, Role, Scenario, Tie, VARIANTS};

/// The heaviest scenarios that are extended in one round, and the most rounds.
const WIDTH: usize = 3;
const ROUNDS: usize = 4;
/// A scenario with less than this share of the best one's weight is not extended for its weight alone.
const SLIGHT: f64 = 0.05;
/// The scenarios that are dropped from one extension have less than this share of δ together.
const DUST: f64 = 1e-3;
/// The readings call for a fault if they are this many nats likelier with it.
const CALLED_FOR: f64 = 1.0;

type ByVariant = [f64; VARIANTS];

/// All readings so far, with the sums that every search starts from.
#[derive(Debug, Clone)]
pub struct Ledger {
    prior: Prior,
    sights: Vec<Sight>,
    /// By component: what a fault of it adds to the log-likelihood on its own, leaving its witness aside.
    gains: Vec<ByVariant>,
}

/// A scenario that was found: one of the bases, and one more fault.
#[derive(Debug, Clone, Copy)]
pub struct Candidate {
    base: u16,
    /// `None` for the scenario with no fault at all.
    pub fault: Option<Fault>,
    /// Whether that fault explains something.
    pub is_called_for: bool,
    /// Its posterior probability, and during the search the logarithm of its weight.
    pub weight: f64,
}

pub struct Found {
    bases: Vec<Vec<Fault>>,
    /// The first has no fault.
    pub candidates: Vec<Candidate>,
}

impl Found {
    pub fn faults(&self, candidate: &Candidate) -> impl Iterator<Item = Fault> + Clone {
        self.bases[usize::from(candidate.base)].iter().copied().chain(candidate.fault)
    }

    /// The likeliest candidate whose faults are all `wanted`.
    pub fn likeliest(&self, wanted: impl Fn(Fault) -> bool) -> &Candidate {
        let is_better =
            |best: &Candidate, other: &Candidate| other.weight > best.weight && self.faults(other).all(&wanted);
        self.candidates
            .iter()
            .fold(&self.candidates[0], |best, other| if is_better(best, other) { other } else { best })
    }
}

impl Ledger {
    pub fn new(map: &Map, symptom: Option<usize>) -> Self {
        Self {
            prior: Prior::new(map, symptom),
            sights: map.checks.iter().map(|check| Sight::new(check.is_sampled)).collect(),
            gains: vec![[0.0; VARIANTS]; map.components.len()],
        }
    }

    pub(super) fn sight(&self, check: usize) -> &Sight {
        &self.sights[check]
    }

    pub fn add(&mut self, map: &Map, check: usize, reading: Reading) {
        let before = self.sights[check].gains().copied();
        self.sights[check].add(Outcome::of(reading));
        if let Some(after) = self.sights[check].gains() {
            replace(&mut self.gains, map, check, before.as_ref(), after);
        }
    }

    /// Scenarios that weigh far less than `delta` of the best are left out.
    pub(super) fn search(&self, map: &Map, delta: f64) -> Found {
        let dust = (DUST * delta / (VARIANTS * (map.checks.len() + map.components.len())) as f64).ln();
        let nothing = Candidate { base: 0, fault: None, is_called_for: false, weight: Prior::of_count(0).ln() };
        let (mut found, mut top) = (Found { bases: Vec::new(), candidates: vec![nothing] }, nothing.weight);
        let mut wanted: Vec<Vec<Fault>> = [Vec::new()].into_iter().chain(with_each_left_out(self.guess(map))).collect();
        for _ in 0..ROUNDS {
            for mut faults in wanted {
                faults.sort_unstable_by_key(|fault| fault.component);
                if faults.len() >= MAX_FAULTS || found.bases.contains(&faults) {
                    continue;
                }
                let (seen, base) = (seen_before(&faults, &found.bases), found.bases.len() as u16);
                self.extend(map, &faults, |fault, weight, gain| {
                    if weight > top + dust && !seen.contains(&fault) {
                        top = top.max(weight);
                        found.candidates.push(Candidate {
                            base,
                            fault: Some(fault),
                            is_called_for: gain > CALLED_FOR,
                            weight,
                        });
                    }
                });
                found.bases.push(faults);
            }
            let mut best = Vec::new();
            found.candidates.iter().filter(|it| it.weight > top + SLIGHT.ln()).for_each(|it| keep_best(&mut best, *it));
            let mut best = best.iter().map(|candidate| found.faults(candidate).collect());
            wanted = best.next().into_iter().flat_map(with_each_left_out).chain(best).collect();
        }
        found.candidates.retain(|candidate| candidate.weight > top + dust || candidate.fault.is_none());
        found.candidates.iter_mut().for_each(|candidate| candidate.weight = (candidate.weight - top).exp());
        let total: f64 = found.candidates.iter().map(|candidate| candidate.weight).sum();
        found.candidates.iter_mut().for_each(|candidate| candidate.weight /= total);
        found
    }

    /// The best fault of each component that has an abnormal check, less those that others can mimic.
    fn guess(&self, map: &Map) -> Vec<Fault> {
        let best = |(component, own): (usize, &Component)| {
            let read = own.checks.clone().filter_map(|check| Some((check, self.sights[check].suspicious()?)));
            let weights = read.flat_map(|(check, gains)| {
                let fault = move |variant: usize| Fault {
                    component: component as u16,
                    witness: Some(check as u16),
                    variant: variant as u8,
                };
                let (gains, priors) = (&gains[Role::Witness as usize], self.prior.of_each(map, component, Some(check)));
                (0..VARIANTS).map(move |variant| (fault(variant), gains[variant] + priors[variant]))
            });
            weights.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(fault, _)| fault)
        };
        let mut guess = without_hidden(map, map.components.iter().enumerate().filter_map(best).collect());
        guess.truncate(MAX_FAULTS);
        guess
    }

    /// Passes each fault of another component to `visit`, with the log weight of it and `faults` together,
    /// and what it adds to their log-likelihood.
    fn extend(&self, map: &Map, faults: &[Fault], mut visit: impl FnMut(Fault, f64, f64)) {
        let base = Scenario::new(map, faults.iter().copied());
        let (mut gains, mut changed) = (self.gains.clone(), rustc_hash::FxHashMap::default());
        for check in self.read_under(map, &base) {
            if let Some(spread) = base.spread(check) {
                let beside = changed.entry(check).or_insert_with(|| self.sights[check].gains_beside(&spread));
                replace(&mut gains, map, check, self.sights[check].gains(), beside);
            }
        }
        let (weakened, fit) = (weakened_replicas(map, &base), self.fit(map, &base));
        let weight =
            fit + Prior::of_order(faults.len() + 1) + faults.iter().map(|&f| self.prior.of(map, f)).sum::<f64>();
        for (component, gains) in gains.iter().enumerate() {
            if map.is_group(component) || faults.iter().any(|fault| fault.component() == component) {
                continue;
            }
            let checks = map.components[component].checks.clone();
            let may_finish_group = weakened.iter().any(|&replica| map.tie(component, replica) == Tie::Vital);
            for witness in checks.clone().map(Some).chain(checks.is_empty().then_some(None)) {
                let own = witness.and_then(|check| changed.get(&check).or(self.sights[check].gains()));
                let priors = self.prior.of_each(map, component, witness);
                for (variant, gain) in gains.iter().enumerate().filter(|(variant, _)| priors[*variant].is_finite()) {
                    let fault = Fault {
                        component: component as u16,
                        witness: witness.map(|check| check as u16),
                        variant: variant as u8,
                    };
                    let gain = match may_finish_group && fault.mode().how() == How::Down {
                        true => self.fit(map, &Scenario::new(map, faults.iter().copied().chain([fault]))) - fit,
                        false => {
                            gain + own.map_or(0.0, |own| {
                                own[Role::Witness as usize][variant] - own[Role::Beside as usize][variant]
                            })
                        }
                    };
                    visit(fault, weight + priors[variant] + gain, gain);
                }
            }
        }
    }

    /// How many nats likelier the readings are under `scenario` than with no fault.
    fn fit(&self, map: &Map, scenario: &Scenario) -> f64 {
        self.read_under(map, scenario)
            .into_iter()
            .filter_map(|check| Some(self.sights[check].gain(&scenario.spread(check)?)))
            .sum()
    }

    /// The checks that have been read, and that `scenario` bears on.
    fn read_under(&self, map: &Map, scenario: &Scenario) -> Vec<usize> {
        let components = scenario.faults().iter().flat_map(|fault| map.reached_by(fault.component()));
        let checks = components.flat_map(|component| map.components[component].checks.clone());
        let mut read: Vec<usize> = checks.filter(|&check| self.sights[check].is_read()).collect();
        read.sort_unstable();
        read.dedup();
        read
    }
}

/// Replaces one check's part in the `sums` of the components that it can show a fault of.
fn replace(sums: &mut [ByVariant], map: &Map, index: usize, before: Option<&Gains>, after: &Gains) {
    let check = &map.checks[index];
    let change: Gains = std::array::from_fn(|role| {
        std::array::from_fn(|v| after[role][v] - before.map_or(0.0, |before| before[role][v]))
    });
    for (cause, sums) in sums.iter_mut().enumerate() {
        let above =
            || Role::above(map.tie(cause, check.component), check.is_deep).filter(|_| !map.shields(check, cause));
        if let Some(role) = (cause == check.component).then_some(Role::Beside).or_else(above) {
            sums.iter_mut().zip(&change[role as usize]).for_each(|(sum, change)| *sum += change);
        }
    }
}

/// The replicas that still work beside one that `base` has taken down. A fault of one of these does
/// more with `base` than the two do apart.
fn weakened_replicas(map: &Map, base: &Scenario) -> Vec<usize> {
    let down = || base.faults().iter().copied().filter(|fault| fault.mode().how() == How::Down);
    let is_down = |component: usize| down().any(|fault| base.tie(fault, component) == Tie::Vital);
    let groups =
        down().flat_map(|fault| map.reached_by(fault.component())).filter(|&group| map.replicas(group).any(is_down));
    groups.flat_map(|group| map.replicas(group)).filter(|&replica| !is_down(replica)).collect()
}

/// `faults`, and the same without each one.
fn with_each_left_out(faults: Vec<Fault>) -> impl Iterator<Item = Vec<Fault>> {
    let without = |place: usize| {
        faults.iter().enumerate().filter(|(other, _)| *other != place).map(|(_, &fault)| fault).collect()
    };
    (0..=faults.len()).map(without).collect::<Vec<_>>().into_iter()
}

/// Drops each fault that another can mimic. It may be there, and no check could show that it is.
pub(super) fn without_hidden(map: &Map, mut faults: Vec<Fault>) -> Vec<Fault> {
    // The first pass is cheap, and leaves few for the second, which knows what faults do together.
    for place in (0..faults.len()).rev() {
        if faults.iter().any(|&other| Scenario::new(map, [other]).hides(faults[place])) {
            faults.remove(place);
        }
    }
    loop {
        let scenario = Scenario::new(map, faults.iter().copied());
        let Some(hidden) = faults.iter().rposition(|&fault| scenario.hides(fault)) else { return faults };
        faults.remove(hidden);
    }
}

/// Keeps `best` to the heaviest [`WIDTH`], heaviest first.
fn keep_best(best: &mut Vec<Candidate>, candidate: Candidate) {
    let place = best.partition_point(|other| other.weight >= candidate.weight);
    if place < WIDTH {
        best.truncate(WIDTH - 1);
        best.insert(place, candidate);
    }
}

/// The faults that would make `faults` an extension of an `earlier` base of the same size.
fn seen_before(faults: &[Fault], earlier: &[Vec<Fault>]) -> Vec<Fault> {
    earlier.iter().filter(|base| base.len() == faults.len()).filter_map(|base| only_extra(base, faults)).collect()
}
