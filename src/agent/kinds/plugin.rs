//! `plugin`: a Monitoring Plugins (Nagios) check's status, or one of its performance values.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use serde::Deserialize;

use super::{Job, Kind, Outcome, Yield};
use crate::agent::perfdata;
use crate::agent::process::Program;
use crate::model::Value;
use crate::template::Template;

/// By exit code. Any other code means that the plugin could not tell.
const STATUSES: &[&str] = &["ok", "warning", "critical"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    command: Vec<Template>,
    #[serde(default)]
    env: BTreeMap<String, Template>,
    read: Option<Read>,
    label: Option<String>,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Read {
    Status,
    Value,
}

pub struct Plugin {
    program: Program,
    /// Without it, the status is read.
    label: Option<String>,
}

impl Plugin {
    pub fn new(Keys { command, env, read, label }: Keys) -> Result<Self> {
        ensure!(
            read.is_none_or(|read| (read == Read::Value) == label.is_some()),
            "`read = \"value\"` needs `label`, and a status has none"
        );
        Ok(Self { program: Program::new(command, env)?, label })
    }
}

#[async_trait]
impl Kind for Plugin {
    async fn run(&self, job: &Job<'_>) -> Outcome {
        let finished = self.program.run(job).await?;
        // A plugin always says something. An interpreter that fails with code 1 or 2 does not.
        let status =
            STATUSES.get(finished.code as usize).filter(|_| finished.code == 0 || !finished.stdout.trim().is_empty());
        let status = status.ok_or_else(|| finished.complaint())?;
        if finished.code != 0 {
            job.note(finished.stdout.split('|').next().unwrap_or(""));
        }
        match &self.label {
            Some(label) => perfdata::value(&finished.stdout, label).map(Value::Number),
            None => Ok(Value::Category((*status).into())),
        }
    }

    fn yields(&self, _: &str) -> Yield {
        if self.label.is_some() { Yield::Number } else { Yield::Categories(STATUSES) }
    }

    fn follows_input(&self) -> bool {
        self.program.follows_input()
    }
}
