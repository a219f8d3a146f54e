//! `probewise try`: every check of a map, once.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use futures_util::{StreamExt, stream};
use serde::Serialize;
use serde_json::json;

use super::output::{self, Format};
use super::remote::SubjectArgs;
use crate::agent::{self, AgentFile};
use crate::common::subject::Subject;
use crate::common::systemd::Signals;
use crate::model::map::{FAILED, PASSED, is_map};
use crate::model::source;
use crate::model::{Model, Probe, Qualifier, Value};

/// Checks that run together. More would slow one another, and fewer would wait long on those that hang.
const TOGETHER: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// The map
    map: PathBuf,
    #[command(flatten)]
    subject: SubjectArgs,
    /// Run the checks whose `agent` is this [default: the host's name]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Tried<'a> {
    check: &'a str,
    /// `passed`, `slow`, `failed`, `timed_out`, `error`, or `skipped` for another agent's.
    result: &'static str,
    seconds: Option<f64>,
    note: String,
}

pub async fn run(args: Args) -> Result<()> {
    let mut signals = Signals::catch()?;
    agent::adopt_orphans();
    let text = source::read(&args.map)?;
    ensure!(is_map(&text), "{} is not a map; `probewise agent --try` runs an agent's probes", args.map.display());
    let agent = AgentFile::parse(&args.map, &text, args.name.as_deref())?;
    let (model, _) = Model::parse(&args.map.display().to_string(), &text)?;
    let subject = args.subject.subject();
    agent.admit(&subject.target).map_err(|why| anyhow!("{why}; see --target"))?;
    let runs = stream::iter(&model.probes).map(|probe| run_once(&agent, probe, &subject));
    let all = tokio::select! {
        all = runs.buffer_unordered(TOGETHER).collect::<Vec<_>>() => Ok(all),
        _ = signals.next() => Err(anyhow!("interrupted")),
    };
    agent::end_orphans().await;
    let mut all = all?;
    all.sort_by_cached_key(|tried| model.probe(tried.check));
    print(&all, args.format)?;
    let unwell = all.iter().filter(|tried| !matches!(tried.result, "passed" | "skipped")).count();
    ensure!(unwell == 0, "{unwell} of {} checks did not pass; `probewise diagnose` finds the cause", all.len());
    Ok(())
}

async fn run_once<'a>(agent: &AgentFile, probe: &'a Probe, subject: &Subject) -> Tried<'a> {
    let check = &*probe.name;
    if !agent.probes.contains_key(check) {
        return Tried { check, result: "skipped", seconds: None, note: "another agent runs it".to_owned() };
    }
    let started = Instant::now();
    let (result, note) = match agent.run(check, "", subject, probe.timeout).await {
        Err(error) => ("error", error),
        Ok((Value::Category(name), remarks)) if &*name == PASSED && remarks.qualifier == Some(Qualifier::Cached) => {
            ("passed", "a cache answered".to_owned())
        }
        Ok((Value::Category(name), remarks)) if &*name == PASSED => ("passed", remarks.note),
        Ok((Value::Category(name), remarks)) if &*name == FAILED => ("failed", remarks.note),
        Ok((Value::Category(_), remarks)) => ("slow", remarks.note),
        Ok((_, remarks)) => ("timed_out", remarks.note),
    };
    Tried { check, result, seconds: Some(started.elapsed().as_secs_f64()), note }
}

fn print(all: &[Tried], format: Format) -> std::io::Result<()> {
    if format.json {
        return output::json(&json!({ "checks": all }));
    }
    let row = |Tried { check, result, seconds, note }: &Tried| {
        let seconds = seconds.map(|seconds| format!("{seconds:.3}")).unwrap_or_default();
        [check.to_string(), result.replace('_', " "), seconds, crate::common::text::note(note)]
    };
    output::table(["CHECK", "RESULT", ">SECONDS", "NOTE"], all.iter().map(row))
}
