//! `exec`: any program's exit code, run time or output.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use serde::Deserialize;

use super::{Contact, Definition, Job, Kind, Pattern, Proof, RunResult, Yield, category, number};
use crate::common::template::Template;
use crate::common::value::Value;
use crate::probes::process::Program;

pub(super) const DEFINITION: Definition = Definition {
    name: "exec",
    build: |keys| Ok(Arc::new(Exec::new(keys.try_into()?)?)),
    proof: |_| Proof::of_program(Contact::Request),
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    command: Vec<Template>,
    #[serde(default)]
    env: BTreeMap<String, Template>,
    #[serde(default)]
    read: Read,
    pattern: Option<Pattern>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Read {
    #[default]
    Success,
    ExitCode,
    Seconds,
    Number,
    Category,
}

pub struct Exec {
    program: Program,
    read: Read,
    pattern: Option<Pattern>,
}

impl Exec {
    pub fn new(Keys { command, env, read, pattern }: Keys) -> Result<Self> {
        ensure!(
            pattern.is_none() || matches!(read, Read::Number | Read::Category),
            "`pattern` needs `read` to be number or category"
        );
        Ok(Self { program: Program::new(command, env)?, read, pattern })
    }

    /// The pattern's first group, or its whole match, or without a pattern the first line.
    fn extract<'a>(&self, output: &'a str) -> Result<&'a str, String> {
        let Some(Pattern(pattern)) = &self.pattern else { return Ok(output.trim().lines().next().unwrap_or("")) };
        let groups = pattern.captures(output).ok_or("the output does not match `pattern`")?;
        let found = groups.get(1).unwrap_or(groups.get_match());
        match output.as_bytes()[found.end()..] {
            [b',', b'0'..=b'9', ..] if self.read == Read::Number && !pattern.as_str().contains(',') => Err(format!(
                "`{}` is followed by a comma and more digits, so it may be part of a number",
                found.as_str()
            )),
            _ => Ok(found.as_str()),
        }
    }
}

#[async_trait]
impl Kind for Exec {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let finished = self.program.run(job).await?;
        if finished.code != 0 {
            job.note(&finished.complaint());
        }
        match (self.read, finished.code) {
            // Shells and wrappers use these for "cannot run" and "not found".
            (_, 126 | 127) => Err(finished.complaint()),
            (Read::Success, code) => Ok(Value::Number(f64::from(code == 0))),
            (Read::ExitCode, code) => Ok(Value::Number(code.into())),
            (Read::Seconds, 0) => Ok(Value::Number(finished.seconds)),
            (Read::Number, 0) => number(self.extract(&finished.stdout)?),
            (Read::Category, 0) => category(self.extract(&finished.stdout)?),
            _ => Err(finished.complaint()),
        }
    }

    fn yields(&self, _: &str) -> Yield {
        match self.read {
            Read::Success => Yield::Flag,
            Read::Seconds => Yield::Seconds,
            Read::ExitCode | Read::Number => Yield::Number,
            Read::Category => Yield::AnyCategory,
        }
    }

    fn follows_input(&self) -> bool {
        self.program.follows_input()
    }
}
