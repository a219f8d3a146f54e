//! `probewise cancel`

use anyhow::Result;

use super::output::Format;
use super::remote::{Remote, reply};
use super::watch;
use crate::proto::CancelIncidentRequest;

#[derive(clap::Args)]
pub struct Args {
    /// The incident's id
    id: String,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(args: Args) -> Result<()> {
    let cancelled =
        reply(args.remote.incidents().await?.cancel_incident(CancelIncidentRequest { id: args.id })).await?;
    Ok(watch::print(&cancelled.incident.unwrap_or_default(), args.format)?)
}
