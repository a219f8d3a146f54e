//! What every kind of probe can do, and what it gives.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::job::Job;
use crate::common::value::Value;

#[async_trait]
pub trait Kind: Send + Sync {
    /// Takes one reading. The caller enforces the timeout by dropping the future.
    async fn run(&self, job: &Job<'_>) -> RunResult;

    /// Does what `run` does before it contacts anything.
    fn rehearse(&self, _job: &Job) -> Result<(), String> {
        Ok(())
    }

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

/// A value says something about the target, even a refusal or a timeout. An error says only that
/// this agent could not find out, and is never evidence.
pub type RunResult = Result<Value, String>;

/// The values that a probe can give, apart from a timeout.
#[derive(Debug, PartialEq)]
pub enum Yield {
    Flag,
    Seconds,
    Number,
    Categories(Vec<&'static str>),
    AnyCategory,
    /// What a model's probe of this family and these categories reads.
    Family(&'static str, Vec<Arc<str>>),
}
