//! `probewise serve`

use std::path::PathBuf;

use anyhow::Result;

use crate::common::systemd::{self, Signals, Wish};
use crate::daemon::{Daemon, Sources, logging};

#[derive(clap::Args)]
pub struct Args {
    /// A model, a map, or a directory of them
    #[arg(long, value_name = "DIR")]
    models: Option<String>,
    #[command(flatten)]
    daemon: DaemonArgs,
}

#[derive(clap::Args)]
pub struct DaemonArgs {
    /// The configuration file. Flags override PROBEWISE_* variables, which override the file
    #[arg(long, env = "PROBEWISE_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The gRPC address [default: 127.0.0.1:7451]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    /// The address for pages, metrics and alerts [default: 127.0.0.1:7452]
    #[arg(long, value_name = "ADDRESS")]
    http_listen: Option<String>,
    /// `memory`, a SQLite file, or a postgres:// URL [default: probewise.db]
    #[arg(long)]
    store: Option<String>,
    /// The least level to log [default: info]
    #[arg(long, value_name = "LEVEL")]
    pub log: Option<String>,
    /// How to write logs [default: text]
    #[arg(long, value_name = "FORMAT", value_parser = ["text", "json"])]
    log_format: Option<String>,
}

impl DaemonArgs {
    pub fn sources(self, models: Option<String>) -> Sources {
        let flags = [
            ("models", models),
            ("listen", self.listen),
            ("http_listen", self.http_listen),
            ("store", self.store),
            ("log", self.log),
            ("log_format", self.log_format),
        ];
        let flags = flags.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
        Sources { file: self.config, flags, monitoring: None }
    }
}

pub async fn run(args: Args) -> Result<()> {
    let sources = args.daemon.sources(args.models);
    let settings = sources.read()?;
    logging::start(&settings.log, settings.log_format)?;
    let signals = Signals::catch()?;
    let daemon = Daemon::start(settings).await?;
    serve(daemon, signals, async |daemon| daemon.reload(&sources).await).await
}

/// Runs until a signal says to stop.
pub async fn serve(
    mut daemon: Daemon,
    mut signals: Signals,
    mut reload: impl AsyncFnMut(&mut Daemon) -> Result<()>,
) -> Result<()> {
    let engine = daemon.engine().clone();
    tokio::spawn(systemd::feed_watchdog(move || {
        let engine = engine.clone();
        async move { engine.heartbeat().await.is_ok() }
    }));
    systemd::ready("serving");
    loop {
        let wish = tokio::select! {
            wish = signals.next() => wish,
            error = daemon.crashed() => return Err(error),
        };
        if wish == Wish::Stop {
            break;
        }
        systemd::reloading();
        systemd::reloaded(reload(&mut daemon).await);
    }
    tracing::info!("stopping");
    systemd::stopping();
    daemon.stop().await;
    Ok(())
}
