//! Incidents whose causes and readings are drawn from the model itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use super::drive::drive;
use super::stats::Mean;
use crate::incident::{Ending, Incident, Reason, Seconds, Terms};
use crate::model::{Model, Reading, Trails};
use crate::policy::Planner;

/// Trials are split into at most this many parts, whatever the number of threads, so that sums are
/// taken in the same order on every machine.
const PARTS: u64 = 256;

#[derive(Debug, Clone, Default)]
pub struct Tally {
    pub decided: u64,
    pub wrong: u64,
    pub inconclusive: BTreeMap<Reason, u64>,
    pub cost: Mean,
    pub probes: Mean,
    pub latency: Mean,
}

impl Tally {
    /// Adds an incident that has ended. `truth` is `None` for a cause that the model lacks.
    pub fn add(&mut self, incident: &Incident, (ending, took): (Ending, Seconds), truth: Option<usize>) {
        if let Ending::Inconclusive(reason) = ending {
            *self.inconclusive.entry(reason).or_default() += 1;
        } else {
            self.decided += 1;
            self.wrong += u64::from(Some(incident.posterior().leader()) != truth);
        }
        self.cost.add(incident.paid());
        self.probes.add(incident.sent().into());
        self.latency.add(took);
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
        for (reason, count) in other.inconclusive {
            *self.inconclusive.entry(reason).or_default() += count;
        }
        self.cost.merge(other.cost);
        self.probes.merge(other.probes);
        self.latency.merge(other.latency);
        self
    }
}

/// Runs `trials` incidents on all cores, each probe taking as long as it costs. The result depends
/// on `terms.seed` alone. `progress` is told of each batch of finished trials.
pub fn simulate(planner: &Arc<Planner>, terms: Terms, trials: u64, progress: impl Fn(u64) + Sync) -> Tally {
    let probes = &planner.model().probes;
    simulate_timed(planner, terms, trials, |probe, _, _| probes[probe].cost, progress)
}

/// Like [`simulate`], with the time that a probe takes given by its index, reading and true cause.
pub fn simulate_timed(
    planner: &Arc<Planner>,
    terms: Terms,
    trials: u64,
    takes: impl Fn(usize, Reading, usize) -> Seconds + Sync,
    progress: impl Fn(u64) + Sync,
) -> Tally {
    let model = planner.model();
    let mut seeds = Xoshiro256PlusPlus::seed_from_u64(terms.seed);
    let (offset, base): (f64, u64) = (seeds.random(), seeds.random());
    let size = trials.div_ceil(PARTS);
    let run_part = |part: u64| {
        let mut tally = Tally::default();
        let range = (part * size).min(trials)..((part + 1) * size).min(trials);
        for trial in range.clone() {
            let mut world = Xoshiro256PlusPlus::seed_from_u64(base.wrapping_add(trial));
            // Evenly spaced draws give each cause its share of the trials, which lowers the noise.
            let truth = cause_at(model, (trial as f64 + offset) / trials as f64);
            let mut incident = Incident::new(planner.clone(), Terms { seed: world.random(), ..terms });
            let mut trails = Trails::default();
            let end = drive(&mut incident, |probe| {
                let reading = model.probes[probe].likelihoods.sample_next(truth, trails.of(probe), &mut world);
                Some((reading, takes(probe, reading, truth)))
            });
            tally.add(&incident, end, Some(truth));
        }
        progress(range.end - range.start);
        tally
    };
    let parts: Vec<Tally> = (0..PARTS).into_par_iter().map(run_part).collect();
    parts.into_iter().fold(Tally::default(), Tally::merge)
}

/// The hypothesis at `quantile` of the prior.
fn cause_at(model: &Model, mut quantile: f64) -> usize {
    let hit = model.hypotheses.iter().position(|hypothesis| {
        quantile -= hypothesis.prior;
        quantile < 0.0
    });
    hit.unwrap_or(model.hypotheses.len() - 1)
}
