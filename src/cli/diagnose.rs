//! `probewise diagnose`: one incident, with the engine and an agent in this process and no socket between.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use tokio::task::JoinSet;

use super::output::{self, Format};
use super::remote::SubjectArgs;
use super::{NoVerdict, files, local_agent, show};
use crate::agent::{self, AgentFile};
use crate::common::systemd::Signals;
use crate::common::text;
use crate::engine::settings::Settings;
use crate::engine::{Engine, Loaded, Machine, OpenRequest, Parts};
use crate::model::source;
use crate::report::{self, view};
use crate::store::{Memory, State};

/// No other agent will come, so only a probe's own second attempt is waited for.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// A map, or a model
    file: PathBuf,
    /// The agent file that has a model's probes
    #[arg(long, value_name = "FILE")]
    agent: Option<PathBuf>,
    #[command(flatten)]
    subject: SubjectArgs,
    /// In a map: the component that shows the symptom, where the search starts
    #[arg(long, value_name = "NAME")]
    component: Option<String>,
    /// In a map: run the checks whose `agent` is this [default: the host's name]
    #[arg(long)]
    name: Option<String>,
    /// The largest share of wrong verdicts [default: the file's]
    #[arg(long, value_parser = files::delta)]
    delta: Option<f64>,
    /// The time after which it ends anyway, like 90s [default: 5m]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: Args) -> Result<()> {
    let mut signals = Signals::catch()?;
    agent::adopt_orphans();
    let result = tokio::select! {
        result = diagnose(args) => result,
        _ = signals.next() => Err(anyhow!("interrupted")),
    };
    agent::probes_stopped().await;
    agent::end_orphans().await;
    result
}

async fn diagnose(args: Args) -> Result<()> {
    let (loaded, agent) = load(&args)?;
    let subject = args.subject.subject();
    agent.admit(&subject.target).map_err(|why| anyhow!("{why}; see --target"))?;
    let mut settings = Settings::default();
    settings.dispatch.agent_wait = PATIENCE;
    let name = loaded.model().name.clone();
    let mut tasks = JoinSet::new();
    let models = [(name.clone(), loaded)].into();
    let host = Arc::new(Machine);
    let store = Arc::new(Memory::default());
    let parts = Parts { settings, host, store, models, subscriptions: Vec::new(), lease: PATIENCE };
    let engine = Engine::start_up(parts, &mut tasks).await?;
    tasks.spawn(local_agent::connect(&engine, agent).await?);

    let Args { component, delta, timeout, .. } = args;
    let request = OpenRequest { model: name.to_string(), subject, component, delta, timeout, ..OpenRequest::default() };
    let id = engine.open(request).await?.0.id;
    let mut watch = engine.watch_incident(id).await?;
    let spinner = output::spinner();
    while let Some(update) = watch.next().await {
        spinner.set_message(view::progress(&report::incident(&update)));
    }
    drop(spinner);
    let record = engine.stored(id).await?;
    let state = record.state;
    show::print_report(report::in_full(&engine.explain(record).await?), args.format, show::Extent::Passing)?;
    if state == State::Decided { Ok(()) } else { Err(NoVerdict.into()) }
}

fn load(args: &Args) -> Result<(Arc<Loaded>, AgentFile)> {
    let file = args.file.display().to_string();
    let source = source::read(&args.file)?;
    // For a map, the agent's errors include the model's.
    let agent = match &args.agent {
        Some(path) => AgentFile::load(path, args.name.as_deref())?,
        None if crate::model::map::is_map(&source) => AgentFile::parse(&args.file, &source, args.name.as_deref())?,
        None => {
            Loaded::parse(&file, &source).with_context(|| format!("{file} is neither a map nor a valid model"))?;
            return Err(anyhow!("{file} is a model, so --agent must name the file that has its probes"));
        }
    };
    let (loaded, warnings) = Loaded::parse(&file, &source)?;
    warnings.iter().for_each(|warning| output::note(&warning.to_string()));
    let unserved: Vec<&str> = loaded
        .model()
        .probes
        .iter()
        .map(|probe| &*probe.name)
        .filter(|name| !agent.probes.contains_key(*name))
        .collect();
    ensure!(unserved.len() < loaded.model().probes.len(), "agent `{}` has none of the probes of {file}", agent.name);
    if !unserved.is_empty() {
        output::note(&format!("warning: agent `{}` does not run {}", agent.name, text::some_of(&unserved, 8)));
    }
    Ok((loaded, agent))
}
