//! `probewise baseline`

mod caches;
mod measure;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use serde_json::json;
use toml::Table;

use super::files;
use super::output::{self, Format};
use super::remote::SubjectArgs;
use crate::agent::{self, AgentFile};
use crate::common::subject::Subject;
use crate::common::systemd::Signals;
use crate::common::text::{self, number};
use crate::model::map::is_map;
use crate::model::source;
use crate::model::{MAX_FILE_BYTES, Model};
use measure::Runs;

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
    /// How often each check is run. One that only connects is run three times
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u16).range(5..))]
    rounds: u16,
    /// The pause between two runs of a check, if its `min_interval` is shorter. A longer one rides out a longer burst of load
    #[arg(long, value_name = "DURATION", default_value = "150ms", value_parser = humantime::parse_duration)]
    interval: Duration,
    #[command(flatten)]
    format: Format,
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
        runs = measure::all(&args, &model, &agent, &subject) => runs,
        _ = signals.next() => Err(anyhow!("interrupted")),
    };
    agent::end_orphans().await;
    keep(&args, &model, &measured?)
}

fn keep(args: &Args, model: &Model, all: &[Runs]) -> Result<()> {
    let path = source::baseline_path(&args.map);
    let mut table = Table::new();
    let mut learned = Vec::new();
    let Subject { target, labels } = args.subject.subject();
    let old = text::read(&path, MAX_FILE_BYTES).ok().and_then(|text| text.parse::<Table>().ok()).unwrap_or_default();
    for ((probe, check), runs) in
        model.probes.iter().zip(model.as_map().into_iter().flat_map(|map| &map.checks)).zip(all)
    {
        let entry = match runs.timing() {
            None => old.get("baseline").and_then(|old| old.get(&*probe.name)).cloned(),
            Some(timing) => {
                learned.push((&*probe.name, timing));
                let usual = timing.usual;
                let slow = timing.slow;
                let check = check.digest.as_str();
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

    let warnings = warnings(model, all);
    warnings.iter().for_each(|warning| output::note(&format!("warning: {warning}")));
    if args.format.json {
        let checks =
            learned.iter().map(|(name, timing)| json!({ "check": name, "usual": timing.usual, "slow": timing.slow }));
        return Ok(output::json(&json!({ "file": path, "checks": checks.collect::<Vec<_>>(), "warnings": warnings }))?);
    }
    let rows = learned.iter().map(|(name, timing)| [(*name).to_owned(), number(timing.usual), number(timing.slow)]);
    output::table(["CHECK", ">USUAL SECONDS", ">SLOW ABOVE"], rows)?;
    Ok(output::line(&format!("Wrote {}.", path.display()))?)
}

fn warnings(model: &Model, all: &[Runs]) -> Vec<String> {
    let names_where = |is_it: fn(&Runs) -> bool| {
        let checks = model.probes.iter().zip(all).filter(|(_, runs)| is_it(runs));
        let names = Vec::from_iter(checks.map(|(probe, _)| &*probe.name));
        (!names.is_empty()).then(|| text::some_of(&names, 8))
    };
    let uneven = names_where(|runs| runs.timing().is_some_and(|timing| timing.is_uneven)).map(|names| {
        format!("times varied much for {names}, so only greater slowness will be seen; was the host busy?")
    });
    let limited = names_where(|runs| runs.was_limited)
        .map(|names| format!("the server of {names} asked for fewer requests; raise `min_interval` there"));
    uneven.into_iter().chain(limited).chain(caches::warnings(model, all)).collect()
}
