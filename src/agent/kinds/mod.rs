//! The kinds of probe, one to a file, behind one trait.

mod check;
mod dns;
mod exec;
mod grpc;
mod http;
mod plugin;
mod promql;
mod simulated;
mod tcp;

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use async_trait::async_trait;
use parking_lot::Mutex;
use regex::Regex;
use serde::Deserialize;

pub use check::Check;

use super::allow::Allowed;
use crate::model::{Family, Value};
use crate::store::Subject;
use crate::template::Values;
use crate::text;

/// A value says something about the target, even a refusal or a timeout. An error says only that
/// this agent could not find out, and is never evidence.
pub type Outcome = Result<Value, String>;

#[async_trait]
pub trait Kind: Send + Sync {
    /// Takes one reading. The caller enforces the timeout by dropping the future.
    async fn run(&self, job: &Job<'_>) -> Outcome;

    fn yields(&self, probe: &str) -> Yield;

    /// Whether the target or labels change what is run or contacted.
    fn follows_input(&self) -> bool;

    /// How long the source of the readings takes to have a new one.
    fn fresh_after(&self) -> Option<Duration> {
        None
    }

    /// The probes that an entry without a `name` serves.
    fn names(&self) -> Vec<String> {
        Vec::new()
    }
}

/// The values that a probe can give, apart from a timeout.
#[derive(Debug, PartialEq)]
pub enum Yield {
    Flag,
    Seconds,
    Number,
    Categories(&'static [&'static str]),
    AnyCategory,
    Family(Family),
}

pub struct Job<'a> {
    pub probe: &'a str,
    /// Empty when the probe is run by hand.
    pub incident: &'a str,
    pub values: Values<'a>,
    pub timeout: Duration,
    pub allowed: &'a Allowed,
    reached_at: OnceLock<Instant>,
    note: Mutex<String>,
}

impl<'a> Job<'a> {
    pub fn new(
        probe: &'a str,
        incident: &'a str,
        subject: &'a Subject,
        timeout: Duration,
        allowed: &'a Allowed,
    ) -> Self {
        let values = Values { target: &subject.target, labels: &subject.labels };
        Self { probe, incident, values, timeout, allowed, reached_at: OnceLock::new(), note: Mutex::default() }
    }

    /// Says that from now on it is the target that is being waited for. Until a kind says so, a
    /// timeout is an error and not a reading.
    pub fn reach_target(&self) {
        self.reached_at.get_or_init(Instant::now);
    }

    pub fn has_reached_target(&self) -> bool {
        self.reached_at.get().is_some()
    }

    pub fn time_at_target(&self) -> Duration {
        self.reached_at.get().map(Instant::elapsed).unwrap_or_default()
    }

    /// Says in a few words what the target did, where the value alone would not.
    pub fn note(&self, words: &str) {
        *self.note.lock() = text::note(words);
    }

    pub fn has_note(&self) -> bool {
        !self.note.lock().is_empty()
    }

    pub fn take_note(&self) -> String {
        std::mem::take(&mut self.note.lock())
    }
}

/// Builds a probe from the keys of its entry, other than `name` and `kind`.
pub fn build(kind: &str, keys: toml::Table) -> Result<Arc<dyn Kind>> {
    Ok(match kind {
        "dns" => Arc::new(dns::Dns::new(keys.try_into()?)?),
        "exec" => Arc::new(exec::Exec::new(keys.try_into()?)?),
        "grpc" => Arc::new(grpc::Grpc::new(keys.try_into()?)?),
        "http" => Arc::new(http::Http::new(keys.try_into()?)?),
        "plugin" => Arc::new(plugin::Plugin::new(keys.try_into()?)?),
        "promql" => Arc::new(promql::Promql::new(keys.try_into()?)?),
        "simulated" => Arc::new(simulated::Simulated::new(keys.try_into()?)?),
        "tcp" => Arc::new(keys.try_into::<tcp::Tcp>()?),
        _ => {
            let known = ["dns", "exec", "grpc", "http", "plugin", "promql", "simulated", "tcp"];
            bail!("unknown kind `{kind}`; {}", text::suggest(kind, known))
        }
    })
}

/// A regular expression in an agent's file.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Pattern(Regex);

impl TryFrom<String> for Pattern {
    type Error = regex::Error;

    fn try_from(text: String) -> Result<Self, regex::Error> {
        Regex::new(&text).map(Self)
    }
}

/// Parses a reading strictly: `0,012` is an error, and never 0.
fn number(text: &str) -> Outcome {
    let number = text.trim().parse::<f64>().ok().filter(|number| number.is_finite());
    number
        .map(Value::Number)
        .ok_or_else(|| format!("`{}` is not a finite number", text::clip(text.trim(), 64).escape_debug()))
}

fn category(text: &str) -> Outcome {
    crate::model::check_name(text.trim())
        .map(|()| Value::Category(text.trim().into()))
        .map_err(|why| format!("the category {why}"))
}
