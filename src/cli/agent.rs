//! `probewise agent`

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use serde_json::json;

use super::output::{self, Format};
use super::remote::SubjectArgs;
use crate::agent::{self, AgentFile};
use crate::common::systemd::{self, Signals, Wish};
use crate::common::text::number;
use crate::daemon::logging::{self, LogFormat};
use crate::model::Remarks;
use crate::report::view;

#[derive(clap::Args)]
pub struct Args {
    /// The agent's file, or a map
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The agent's name, which also picks a map's checks [default: the file's, or the host's]
    #[arg(long)]
    name: Option<String>,
    /// A daemon's address, instead of the file's; repeat it for replicas
    #[arg(long, env = "PROBEWISE_SERVER", value_name = "URL", value_delimiter = ',')]
    server: Vec<String>,
    /// The least level to log
    #[arg(long, env = "PROBEWISE_LOG", value_name = "LEVEL", default_value = "info")]
    log: String,
    /// How to write logs
    #[arg(long, env = "PROBEWISE_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,

    /// Run this probe once, print its reading and exit
    #[arg(long = "try", value_name = "PROBE", help_heading = "Trying one probe")]
    probe: Option<String>,
    /// How long to wait for the target [default: 10s]
    #[arg(long, requires = "probe", value_name = "DURATION", value_parser = humantime::parse_duration, help_heading = "Trying one probe")]
    timeout: Option<Duration>,
    #[command(flatten, next_help_heading = "Trying one probe")]
    subject: SubjectArgs,
    #[command(flatten)]
    format: Format,
}

/// A probe mostly waits. With a second worker, each of its steps would wake that one in vain, which costs more than the
/// step. tokio's own variable gives more workers.
pub fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        builder.worker_threads(1);
    }
    builder.enable_all().build()
}

pub async fn run(args: Args) -> Result<()> {
    logging::start(&args.log, args.log_format)?;
    let mut signals = Signals::catch()?;
    agent::adopt_orphans();
    let result = match &args.probe {
        Some(probe) => tokio::select! {
            result = try_probe(&args, probe) => result,
            _ = signals.next() => Err(anyhow!("interrupted")),
        },
        None => serve(&args, signals).await,
    };
    agent::end_orphans().await;
    result
}

async fn serve(args: &Args, mut signals: Signals) -> Result<()> {
    let mut serving = tokio::spawn(agent::serve(load(args)?));
    tokio::spawn(systemd::feed_watchdog(async || true));
    systemd::ready("serving");
    while signals.next().await == Wish::Reload {
        systemd::reloading();
        crate::tls::forget_system_authorities();
        systemd::reloaded(
            load(args).map(|file| std::mem::replace(&mut serving, tokio::spawn(agent::serve(file))).abort()),
        );
    }
    systemd::stopping();
    // The daemon sees the stream end and gives the work to another agent.
    serving.abort();
    agent::probes_stopped().await;
    Ok(())
}

fn load(args: &Args) -> Result<Arc<AgentFile>> {
    let mut file = AgentFile::load(&args.config, args.name.as_deref())?;
    if !args.server.is_empty() {
        file.servers.clone_from(&args.server);
    }
    file.servers.iter().try_for_each(|server| file.credentials.prepare(server).map(drop))?;
    Ok(Arc::new(file))
}

async fn try_probe(args: &Args, probe: &str) -> Result<()> {
    let file = AgentFile::load(&args.config, args.name.as_deref())?;
    let started = Instant::now();
    let (value, Remarks { note, .. }) =
        file.run(probe, "", &args.subject.subject(), args.timeout).await.map_err(|why| anyhow!("no reading: {why}"))?;
    let seconds = started.elapsed().as_secs_f64();
    if args.format.json {
        let (key, value) = view::value_json(&value);
        return Ok(output::json(
            &json!({ "probe": probe, key: value, "note": (!note.is_empty()).then_some(&note), "seconds": seconds }),
        )?);
    }
    let note = if note.is_empty() { note } else { format!(": {note}") };
    Ok(output::line(&format!("{probe}: {value} (took {} s){note}", number(seconds)))?)
}
