//! Incidents whose causes and readings are drawn from the model itself, unlisted ones included.

use std::collections::BTreeMap;
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use super::drive::drive;
use super::stats::Mean;
use crate::incident::{Ending, Incident, Reason, Seconds, Terms};
use crate::model::{Reading, Score, Truth, TruthKind};
use crate::policy::Planner;

/// Trials are split into at most this many parts, whatever the number of threads, so that sums are
/// taken in the same order on every machine.
const PARTS: u64 = 256;

#[derive(Debug, Clone, Default)]
pub struct Tally {
    pub decided: u64,
    pub wrong: u64,
    /// Verdicts that held on every probe, while more was there or something else that reads the same.
    pub alike: u64,
    pub inconclusive: BTreeMap<Reason, u64>,
    pub cost: Mean,
    pub probes: Mean,
    pub latency: Mean,
}

impl Tally {
    /// Adds an incident that has ended. `score` is that of its leading claim.
    pub fn add(&mut self, incident: &Incident, (ending, took): (Ending, Seconds), score: Score) {
        if let Ending::Inconclusive(reason) = ending {
            *self.inconclusive.entry(reason).or_default() += 1;
        } else {
            self.decided += 1;
            self.wrong += u64::from(score == Score::Wrong);
            self.alike += u64::from(score == Score::Alike);
        }
        self.cost.add(incident.paid());
        self.probes.add(incident.sent().into());
        self.latency.add(took);
    }

    pub fn incidents(&self) -> u64 {
        self.decided + self.inconclusive.values().sum::<u64>()
    }

    /// Like `3 budget, 1 no_fit`.
    pub fn reasons(&self) -> String {
        self.inconclusive
            .iter()
            .map(|(reason, count)| format!("{count} {}", reason.name()))
            .collect::<Vec<_>>()
            .join(", ")
    }

    fn merge(mut self, other: Self) -> Self {
        self.decided += other.decided;
        self.wrong += other.wrong;
        self.alike += other.alike;
        for (reason, count) in other.inconclusive {
            *self.inconclusive.entry(reason).or_default() += count;
        }
        self.cost.merge(other.cost);
        self.probes.merge(other.probes);
        self.latency.merge(other.latency);
        self
    }
}

/// A tally of all incidents, and one for each [`TruthKind`].
#[derive(Debug, Clone, Default)]
pub struct Simulation {
    pub all: Tally,
    by_kind: [Tally; TruthKind::ALL.len()],
}

impl Simulation {
    pub fn of(&self, kind: TruthKind) -> &Tally {
        &self.by_kind[kind as usize]
    }

    fn merge(self, mut other: Self) -> Self {
        let by_kind =
            TruthKind::ALL.map(|kind| self.of(kind).clone().merge(std::mem::take(&mut other.by_kind[kind as usize])));
        Self { all: self.all.merge(other.all), by_kind }
    }
}

/// Runs `trials` incidents on all cores, on virtual time. The result depends
/// on `terms.seed` alone. `progress` is told of each batch of finished trials.
pub fn simulate(planner: &Arc<Planner>, terms: Terms, trials: u64, progress: impl Fn(u64) + Sync) -> Simulation {
    let model = planner.model();
    simulate_timed(planner, terms, trials, |probe, reading, _| model.time_to_read(probe, reading), progress)
}

/// Like [`simulate`], with the time that a probe takes given by its index, its reading and the true causes.
pub fn simulate_timed(
    planner: &Arc<Planner>,
    terms: Terms,
    trials: u64,
    takes: impl Fn(usize, Reading, &[usize]) -> Seconds + Sync,
    progress: impl Fn(u64) + Sync,
) -> Simulation {
    let model = planner.model();
    let mut seeds = Xoshiro256PlusPlus::seed_from_u64(terms.seed);
    let offset: f64 = seeds.random();
    let base: u64 = seeds.random();
    let size = trials.div_ceil(PARTS);
    let run_part = |part: u64| {
        let mut simulation = Simulation::default();
        let range = (part * size).min(trials)..((part + 1) * size).min(trials);
        for trial in range.clone() {
            let mut world = Xoshiro256PlusPlus::seed_from_u64(base.wrapping_add(trial));
            // Evenly spaced draws give each cause its share of the trials, which lowers the noise.
            let mut truth = Truth::draw(model, (trial as f64 + offset) / trials as f64, &mut world);
            let mut incident = Incident::new(planner.clone(), Terms { seed: world.random(), ..terms });
            let end = drive(&mut incident, |probe| {
                let reading = truth.read(model, probe, &mut world);
                Some((reading, takes(probe, reading, truth.causes())))
            });
            let score = truth.score(model, incident.belief().claim());
            simulation.all.add(&incident, end, score);
            simulation.by_kind[truth.kind() as usize].add(&incident, end, score);
        }
        progress(range.end - range.start);
        simulation
    };
    let parts: Vec<Simulation> = (0..PARTS).into_par_iter().map(run_part).collect();
    parts.into_iter().fold(Simulation::default(), Simulation::merge)
}
