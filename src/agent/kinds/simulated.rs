//! `simulated`: readings drawn from a model under a chosen cause, for demos and drills.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use async_trait::async_trait;
use indexmap::IndexMap;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::Deserialize;

use super::{Job, Kind, Outcome, Yield};
use crate::model::{MAX_FILE_BYTES, Model, Reading, Trails};
use crate::template::Template;
use crate::text;

/// Incidents whose last readings are kept, for probes with a `correlation`.
const REMEMBERED: usize = 16_384;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    model: PathBuf,
    cause: Template,
    /// Seconds of delay per unit of cost.
    time_scale: Option<f64>,
    seed: Option<u64>,
}

pub struct Simulated {
    model: Model,
    cause: Template,
    time_scale: f64,
    state: Mutex<(Xoshiro256PlusPlus, IndexMap<String, Trails>)>,
}

impl Simulated {
    pub fn new(keys: Keys) -> Result<Self> {
        let (model, _) = Model::parse(&keys.model.display().to_string(), &text::read(&keys.model, MAX_FILE_BYTES)?)?;
        let time_scale = keys.time_scale.unwrap_or(1.0);
        ensure!((0.0..=1e9).contains(&time_scale), "`time_scale` must be a number of at least 0");
        let rng = Xoshiro256PlusPlus::seed_from_u64(keys.seed.unwrap_or_else(rand::random));
        let simulated = Self { model, cause: keys.cause, time_scale, state: Mutex::new((rng, IndexMap::new())) };
        simulated.cause.literal().map(|cause| simulated.truth(cause)).transpose().map_err(|why| anyhow!(why))?;
        Ok(simulated)
    }

    fn draw(&self, incident: &str, probe: usize, truth: usize) -> Reading {
        let (rng, incidents) = &mut *self.state.lock();
        if incidents.len() >= REMEMBERED {
            incidents.drain(..REMEMBERED / 2);
        }
        let trail = incidents.entry(incident.to_owned()).or_default().of(probe);
        self.model.probes[probe].likelihoods.sample_next(truth, trail, rng)
    }

    fn truth(&self, cause: &str) -> Result<usize, String> {
        let unknown = || {
            format!(
                "unknown cause `{}`; {}",
                text::clip(cause, 200),
                text::suggest(cause, self.model.hypothesis_names())
            )
        };
        self.model.hypothesis(cause).ok_or_else(unknown)
    }
}

#[async_trait]
impl Kind for Simulated {
    async fn run(&self, job: &Job<'_>) -> Outcome {
        let truth = self.truth(&self.cause.render(job.values, |_, value| Ok(value.to_owned()))?)?;
        let index = self.model.probe(job.probe).ok_or("the simulated model has no such probe")?;
        let (probe, reading) = (&self.model.probes[index], self.draw(job.incident, index, truth));
        let seconds = match probe.timeout {
            Some(timeout) if reading == Reading::TimedOut && self.model.costs_are_seconds() => timeout.as_secs_f64(),
            _ => probe.cost,
        };
        // Only the draw decides whether this times out, so the delay stays within the timeout.
        let delay = (seconds * self.time_scale).min(0.9 * job.timeout.as_secs_f64());
        if delay > 0.0 {
            tokio::time::sleep(Duration::from_secs_f64(delay)).await;
        }
        Ok(probe.likelihoods.value(reading))
    }

    fn yields(&self, probe: &str) -> Yield {
        self.model
            .probe(probe)
            .map_or(Yield::Number, |index| Yield::Family(self.model.probes[index].likelihoods.family().clone()))
    }

    fn follows_input(&self) -> bool {
        false
    }

    fn names(&self) -> Vec<String> {
        self.model.probes.iter().map(|probe| probe.name.to_string()).collect()
    }
}
