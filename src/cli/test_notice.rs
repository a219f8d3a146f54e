//! `probewise test-notice`

use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::output;
use crate::common::text;
use crate::daemon::Sources;
use crate::notify::Sink;

#[derive(clap::Args)]
pub struct Args {
    /// The daemon's configuration file. No daemon needs to be running
    #[arg(long, env = "PROBEWISE_CONFIG", value_name = "FILE")]
    config: PathBuf,
    /// Only the sink with this name [default: all]
    #[arg(long, value_name = "NAME")]
    sink: Option<String>,
}

pub async fn run(args: Args) -> Result<()> {
    let settings = Sources { file: Some(args.config.clone()), ..Sources::default() }.read()?;
    let public_url = settings.url_of_pages(settings.addresses()?[1])?;
    let mut sinks = settings.notify.iter().map(Sink::new).collect::<Result<Vec<_>, _>>()?;
    ensure!(!sinks.is_empty(), "{} has no [[notify]] entry", args.config.display());
    if let Some(name) = &args.sink {
        let hint = text::suggest(name, sinks.iter().map(|sink| &*sink.name));
        sinks.retain(|sink| *sink.name == **name);
        ensure!(!sinks.is_empty(), "there is no sink `{name}`; {hint}");
    }
    let mut failures = 0;
    for sink in &sinks {
        let result = sink.test(&public_url).await;
        failures += usize::from(result.is_err());
        output::line(&format!(
            "{}: {}",
            sink.name,
            result.map_or_else(|error| error.to_string(), |()| "delivered".to_owned())
        ))?;
    }
    ensure!(failures == 0, "{} did not take the notice", text::count(failures, "sink"));
    Ok(())
}
