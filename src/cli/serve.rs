//! `probewise serve`

use std::path::PathBuf;

use anyhow::Result;

use crate::daemon::{Daemon, Sources, logging};
use crate::systemd::{self, Signals, Wish};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file. Flags override PROBEWISE_* variables, which override the file
    #[arg(long, env = "PROBEWISE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// A model, a map, or a directory of them
    #[arg(long, value_name = "DIR")]
    models: Option<String>,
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
    log: Option<String>,
    /// How to write logs [default: text]
    #[arg(long, value_name = "FORMAT", value_parser = ["text", "json"])]
    log_format: Option<String>,
}

pub async fn run(args: Args) -> Result<()> {
    let flags = [
        ("models", args.models),
        ("listen", args.listen),
        ("http_listen", args.http_listen),
        ("store", args.store),
        ("log", args.log),
        ("log_format", args.log_format),
    ];
    let sources = Sources {
        file: args.config,
        flags: flags.into_iter().filter_map(|(key, value)| Some((key, value?))).collect(),
    };
    let settings = sources.read()?;
    logging::start(&settings.log, settings.log_format)?;
    let mut signals = Signals::catch()?;
    let mut daemon = Daemon::start(settings).await?;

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
        systemd::reloaded(daemon.reload(&sources).await);
    }
    tracing::info!("stopping");
    systemd::stopping();
    daemon.stop().await;
    Ok(())
}
