//! `probewise monitor`: a daemon and an agent in one process, with rounds for one map.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::serve::{self, DaemonArgs};
use super::{local_agent, output};
use crate::agent::{self, AgentFile};
use crate::common::systemd::Signals;
use crate::daemon::{Daemon, Sources, logging};
use crate::model::Model;
use crate::model::map::is_map;
use crate::model::source;
use crate::monitor::Intervals;

/// As often as most monitoring systems check.
const DEFAULT_INTERVAL: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Args {
    /// The map
    map: PathBuf,
    /// The time between two rounds of checks [default: the map's `interval`, or 30s]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    interval: Option<Duration>,
    /// Run the checks whose `agent` is this. Other agents may connect for the rest [default: the host's name]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    daemon: DaemonArgs,
}

pub async fn run(Args { map, interval, name, daemon: mut flags }: Args) -> Result<()> {
    ensure!(interval != Some(Duration::ZERO), "--interval cannot be zero");
    let load = || load(&map, name.as_deref());
    let (model, first_agent) = load()?;
    // The messages are what someone at a terminal has come for. A configuration has its own level.
    if flags.config.is_none() && std::env::var_os("PROBEWISE_LOG").is_none() {
        flags.log.get_or_insert("warn".to_owned());
    }
    let intervals = Intervals { forced: interval, default: Some(DEFAULT_INTERVAL) };
    let path = map.to_str().context("the map's path is not valid UTF-8")?.to_owned();
    let sources = Sources { monitoring: Some(intervals), ..flags.sources(Some(path)) };
    let settings = sources.read()?;
    logging::start(&settings.log, settings.log_format)?;
    let signals = Signals::catch()?;
    agent::adopt_orphans();
    let daemon = Daemon::start(settings).await?;
    let mut running_agent = start_agent(&daemon, first_agent).await?;

    let interval = interval.or(model.as_map().and_then(|map| map.monitoring.interval)).unwrap_or(DEFAULT_INTERVAL);
    let interval = humantime::format_duration(interval);
    output::note(&format!("Checking {} every {interval}. Its page is at {}", model.name, daemon.public_url()?));
    let reload = async |daemon: &mut Daemon| {
        let (_, next_agent) = load()?;
        daemon.reload(&sources).await?;
        drop(std::mem::replace(&mut running_agent, start_agent(daemon, next_agent).await?));
        Ok(())
    };
    let result = serve::serve(daemon, signals, reload).await;
    drop(running_agent);
    agent::probes_stopped().await;
    agent::end_orphans().await;
    result
}

fn load(path: &std::path::Path, name: Option<&str>) -> Result<(Model, AgentFile)> {
    let source = source::read(path)?;
    ensure!(is_map(&source), "{} is not a map: it has no [[components]]", path.display());
    let agent = AgentFile::parse(path, &source, name)?;
    let (model, _) = Model::parse(&path.display().to_string(), &source)?;
    if let Some(check) = model.as_map().and_then(|map| map.checks.iter().find(|check| check.has_placeholder())) {
        bail!("{}:{}: a round has no target or labels for this check's placeholder", path.display(), check.line);
    }
    agent.admit("").map_err(|_| anyhow!("{}: a round has no target, so remove `targets`", path.display()))?;
    Ok((model, agent))
}

/// The agent leaves when the result is dropped.
async fn start_agent(daemon: &Daemon, agent: AgentFile) -> Result<DropGuard> {
    let leaving = CancellationToken::new();
    tokio::spawn(local_agent::connect_until(daemon.engine(), agent, leaving.clone().cancelled_owned()).await?);
    Ok(leaving.drop_guard())
}
