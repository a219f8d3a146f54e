//! `plugin`: a Monitoring Plugins (Nagios) check's status, or one of its performance values.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use serde::Deserialize;

use super::{Contact, Definition, Job, Kind, Proof, RunResult, Yield};
use crate::common::template::Template;
use crate::common::text;
use crate::common::value::Value;
use crate::probes::perfdata;
use crate::probes::process::Program;

pub(super) const DEFINITION: Definition = Definition {
    name: "plugin",
    build: |keys| Ok(Arc::new(Plugin::new(keys.try_into()?)?)),
    proof: |_| Proof::of_program(Contact::Request),
};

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

/// Some plugins are critical when they cannot even look. These are the usual words for that.
fn is_about_us(said: &str) -> bool {
    let signs = ["resolv", "name or service", "invalid hostname", "network is unreachable", "permission", "usage"];
    signs.iter().any(|sign| said.to_lowercase().contains(sign))
}

#[async_trait]
impl Kind for Plugin {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let finished = self.program.run(job).await?;
        // A plugin always says something. An interpreter that fails with code 1 or 2 does not.
        let status =
            STATUSES.get(finished.code as usize).filter(|_| finished.code == 0 || !finished.stdout.trim().is_empty());
        let said = text::note(finished.stdout.split('|').next().unwrap_or(""));
        let status = *status.ok_or_else(|| match &*said {
            "" => finished.complaint(),
            said if finished.complaint().ends_with(said) => finished.complaint(),
            said => format!("{} (it also said: {said})", finished.complaint()),
        })?;
        if finished.code != 0 {
            job.note(&said);
        }
        let Some(label) = &self.label else { return Ok(Value::Category(status.into())) };
        match perfdata::value(&finished.stdout, label) {
            Ok(number) => Ok(Value::Number(number)),
            // A plugin that finds its target dead has nothing to measure.
            Err(_) if status == "critical" && !is_about_us(&said) && perfdata::is_blank(&finished.stdout, label) => {
                Ok(Value::TimedOut)
            }
            Err(why) => Err(format!("{why} (it said: {said})")),
        }
    }

    fn yields(&self, _: &str) -> Yield {
        if self.label.is_some() { Yield::Number } else { Yield::Categories(STATUSES.to_vec()) }
    }

    fn follows_input(&self) -> bool {
        self.program.follows_input()
    }
}
