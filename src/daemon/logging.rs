//! Structured logs on standard error.

use std::io::IsTerminal;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// A level applies to our own logs. Libraries stay at `warn` unless they are named, because their
/// traces hold headers, and with those, tokens.
pub fn filter(directives: &str) -> Result<EnvFilter> {
    let problem = || {
        format!(
            "`log` must be error, warn, info, debug or trace, or a list like `probewise=debug,h2=info`, not `{directives}`"
        )
    };
    match directives.parse::<LevelFilter>() {
        Ok(level) => Ok(EnvFilter::new(format!("{},probewise={level}", level.min(LevelFilter::WARN)))),
        Err(_) => {
            ensure!(directives.contains('='), problem());
            EnvFilter::try_new(directives).with_context(problem)
        }
    }
}

pub fn start(directives: &str, format: LogFormat) -> Result<()> {
    let builder = tracing_subscriber::fmt()
        .with_env_filter(filter(directives)?)
        .with_writer(std::io::stderr)
        .log_internal_errors(false)
        .with_target(false);
    match format {
        LogFormat::Text => builder.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => builder.json().flatten_event(true).init(),
    }
    Ok(())
}
