//! `simulated`: readings drawn from a model under chosen causes, for demos and drills.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use async_trait::async_trait;
use indexmap::IndexMap;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::Deserialize;

use crate::common::template::Template;
use crate::common::text;
use crate::model::source;
use crate::model::{Causes, Model, Truth, Value};
use crate::probes::job::Job;
use crate::probes::kinds::{Kind, category, number};
use crate::probes::outcome::{RunResult, Yield};

/// Incidents whose truth is kept, so that each one's readings agree with each other.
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

/// What a `cause` like `cache_down + health_page=refused` asks for.
#[derive(Default)]
struct Scene {
    causes: Causes,
    /// Probes that always give one value, as a fault that the model lacks might make them.
    stuck: Vec<(usize, Value)>,
}

pub struct Simulated {
    model: Model,
    cause: Template,
    time_scale: f64,
    state: Mutex<(Xoshiro256PlusPlus, Truths)>,
}

/// By incident and causes.
type Truths = IndexMap<(String, Causes), Truth>;

impl Simulated {
    pub fn new(keys: Keys) -> Result<Self> {
        let (model, _) = Model::parse(&keys.model.display().to_string(), &source::read(&keys.model)?)?;
        let time_scale = keys.time_scale.unwrap_or(1.0);
        ensure!((0.0..=1e9).contains(&time_scale), "`time_scale` must be a number of at least 0");
        let rng = Xoshiro256PlusPlus::seed_from_u64(keys.seed.unwrap_or_else(rand::random));
        let simulated = Self { model, cause: keys.cause, time_scale, state: Mutex::new((rng, IndexMap::new())) };
        simulated.cause.literal().map(|cause| simulated.scene(cause)).transpose().map_err(|why| anyhow!(why))?;
        Ok(simulated)
    }

    fn draw(&self, job: &Job, probe: usize, scene: Scene) -> Value {
        if let Some((_, value)) = scene.stuck.into_iter().find(|(stuck, _)| *stuck == probe) {
            return value;
        }
        let (rng, incidents) = &mut *self.state.lock();
        if incidents.len() >= REMEMBERED {
            incidents.drain(..REMEMBERED / 2);
        }
        let truth = incidents.entry((job.incident.to_owned(), scene.causes));
        let truth = truth.or_insert_with_key(|(_, causes)| Truth::several(&self.model, causes, rng));
        let (value, qualifier) = self.model.to_value(probe, truth.read(&self.model, probe, rng));
        qualifier.into_iter().for_each(|qualifier| job.qualify(qualifier));
        value
    }

    fn scene(&self, text: &str) -> Result<Scene, String> {
        if let Some(causes) = self.model.causes(text) {
            return Ok(Scene { causes, ..Scene::default() });
        }
        let mut scene = Scene::default();
        for part in text.split('+').map(str::trim) {
            let stuck = part.split_once('=').and_then(|(probe, value)| Some((self.model.probe(probe)?, value)));
            match (self.model.hypothesis(part), stuck) {
                (Some(cause), _) => scene.causes.push(cause),
                (None, Some((probe, "timed_out"))) => scene.stuck.push((probe, Value::TimedOut)),
                (None, Some((probe, value))) => {
                    let is_number = self.model.probes[probe].likelihoods.family().categories().is_empty();
                    scene.stuck.push((probe, if is_number { number(value) } else { category(value) }?));
                }
                (None, None) => {
                    let hint = text::suggest(part, self.model.hypothesis_names());
                    return Err(format!("unknown cause `{}`; {hint}", text::clip(part, 200)));
                }
            }
        }
        Ok(scene)
    }
}

#[async_trait]
impl Kind for Simulated {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let scene = self.scene(&self.cause.render(job.values, |_, value| Ok(value.to_owned()))?)?;
        let index = self.model.probe(job.probe).ok_or("the simulated model has no such probe")?;
        let probe = &self.model.probes[index];
        let value = self.draw(job, index, scene);
        let seconds = match probe.timeout {
            Some(timeout) if value == Value::TimedOut && self.model.costs_are_seconds() => timeout.as_secs_f64(),
            _ => probe.cost,
        };
        // Only the draw decides whether this times out, so the delay stays within the timeout.
        let delay = (seconds * self.time_scale).min(0.9 * job.timeout.as_secs_f64());
        if delay > 0.0 {
            tokio::time::sleep(Duration::from_secs_f64(delay)).await;
        }
        Ok(value)
    }

    fn yields(&self, probe: &str) -> Yield {
        let family = self.model.probe(probe).map(|index| self.model.probes[index].likelihoods.family());
        family.map_or(Yield::Number, |family| Yield::Family(family.name(), family.categories().to_vec()))
    }

    fn follows_input(&self) -> bool {
        false
    }

    fn names(&self) -> Vec<String> {
        self.model.probes.iter().map(|probe| probe.name.to_string()).collect()
    }
}
