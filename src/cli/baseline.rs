//! `probewise baseline`

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use serde_json::json;
use toml::Table;

use super::files;
use super::output::{self, Format};
use super::remote::SubjectArgs;
use crate::agent::{self, AgentFile};
use crate::model::map::{FAILED, Timing, is_map};
use crate::model::{MAX_FILE_BYTES, Model, Value};
use crate::source;
use crate::subject::Subject;
use crate::systemd::Signals;
use crate::text::{self, number};

/// A check may fail this share of its runs, and no more, in a system that is well.
const FLUKES: f64 = 0.1;
const HEADING: &str = "# Written by `probewise baseline`, in seconds. A `slow` in the map overrides this.\n\n";

#[derive(clap::Args)]
pub struct Args {
    /// The map. Its baseline is kept beside it, ending in .baseline
    map: PathBuf,
    #[command(flatten)]
    subject: SubjectArgs,
    /// Run the checks whose `agent` is this. Others keep the baseline that they have [default: the host's name]
    #[arg(long)]
    name: Option<String>,
    /// How often each check is run
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u16).range(5..))]
    rounds: u16,
    /// The pause after each round. A longer one rides out a longer burst of load
    #[arg(long, value_name = "DURATION", default_value = "150ms", value_parser = humantime::parse_duration)]
    interval: Duration,
    #[command(flatten)]
    format: Format,
}

/// One check's runs.
#[derive(Clone, Default)]
struct Runs {
    /// Of those that passed.
    seconds: Vec<f64>,
    complaints: Vec<String>,
}

pub async fn run(args: Args) -> Result<()> {
    let mut signals = Signals::catch()?;
    agent::adopt_orphans();
    // Read without the baseline that is there, which may be why this is being run.
    let text = text::read(&args.map, MAX_FILE_BYTES)?;
    ensure!(is_map(&text), "{} is not a map: it has no [[components]]", args.map.display());
    let agent = AgentFile::parse(&args.map, &text, args.name.as_deref())?;
    let (model, _) = Model::parse(&args.map.display().to_string(), &text)?;
    let subject = args.subject.subject();
    agent.admit(&subject.target).map_err(|why| anyhow!("{why}; see --target"))?;
    let measured = tokio::select! {
        runs = measure(&args, &model, &agent, &subject) => runs,
        _ = signals.next() => Err(anyhow!("interrupted")),
    };
    agent::sweep_until_clear().await;
    keep(&args, &model, measured?)
}

/// Checks run one at a time, so that they do not slow each other. Gives up as soon as one is unwell.
async fn measure(args: &Args, model: &Model, agent: &AgentFile, subject: &Subject) -> Result<Vec<Runs>> {
    let mut all = vec![Runs::default(); model.probes.len()];
    let bar = output::progress("measuring", args.rounds.into());
    for _ in 0..args.rounds {
        for (probe, runs) in
            model.probes.iter().zip(&mut all).filter(|(probe, _)| agent.probes.contains_key(&*probe.name))
        {
            let started = Instant::now();
            match agent.run(&probe.name, "", subject, probe.timeout).await {
                Ok((Value::Category(name), _)) if &*name != FAILED => {
                    runs.seconds.push(started.elapsed().as_secs_f64())
                }
                Ok((value, remarks)) => runs.complaints.push(value.with_note(&remarks.note)),
                Err(error) => runs.complaints.push(error),
            }
        }
        let unwell = model
            .probes
            .iter()
            .zip(&all)
            .filter(|(_, runs)| runs.complaints.len() as f64 > FLUKES * f64::from(args.rounds));
        let unwell: Vec<String> =
            unwell.map(|(probe, runs)| format!("\n  {}: {}", probe.name, runs.complaints[0])).collect();
        if !unwell.is_empty() {
            bail!("a baseline needs all to be well, so none was written{}", unwell.concat());
        }
        bar.inc(1);
        tokio::time::sleep(args.interval).await;
    }
    Ok(all)
}

fn keep(args: &Args, model: &Model, all: Vec<Runs>) -> Result<()> {
    let (path, mut table, mut learned) = (source::baseline_path(&args.map), Table::new(), Vec::new());
    let Subject { target, labels } = args.subject.subject();
    let old = text::read(&path, MAX_FILE_BYTES).ok().and_then(|text| text.parse::<Table>().ok()).unwrap_or_default();
    for ((probe, check), runs) in
        model.probes.iter().zip(model.as_map().into_iter().flat_map(|map| &map.checks)).zip(all)
    {
        let entry = match Timing::of(runs.seconds) {
            None => old.get("baseline").and_then(|old| old.get(&*probe.name)).cloned(),
            Some(timing) => {
                learned.push((&*probe.name, timing));
                let (usual, slow, check) = (timing.usual, timing.slow, check.digest.as_str());
                let mut entry = toml::toml! { usual = usual slow = slow check = check };
                entry.extend((!target.is_empty()).then(|| ("target".to_owned(), target.as_str().into())));
                entry.extend((!labels.is_empty()).then(|| ("labels".to_owned(), labels.clone().into())));
                Some(entry.into())
            }
        };
        table.extend(entry.map(|entry| (probe.name.to_string(), entry)));
    }
    files::write(
        &path,
        HEADING.to_owned() + &toml::to_string(&Table::from_iter([("baseline".to_owned(), table.into())]))?,
    )?;

    let uneven: Vec<&str> = learned.iter().filter(|(_, timing)| timing.is_uneven).map(|(name, _)| *name).collect();
    if !uneven.is_empty() {
        let names = text::some_of(&uneven, 8);
        output::note(&format!(
            "warning: times varied much for {names}, so only greater slowness will be seen; was the host busy?"
        ));
    }
    if args.format.json {
        let checks =
            learned.iter().map(|(name, timing)| json!({ "check": name, "usual": timing.usual, "slow": timing.slow }));
        return Ok(output::json(&json!({ "file": path, "checks": checks.collect::<Vec<_>>() }))?);
    }
    let rows = learned.iter().map(|(name, timing)| [(*name).to_owned(), number(timing.usual), number(timing.slow)]);
    output::table(["CHECK", ">USUAL SECONDS", ">SLOW ABOVE"], rows)?;
    Ok(output::line(&format!("Wrote {}.", path.display()))?)
}
