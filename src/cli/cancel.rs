//! `probewise cancel`

use anyhow::Result;

use super::output::{self, Format};
use super::remote::{Remote, reply};
use super::watch;
use crate::protocol::{CancelIncidentRequest, IncidentState};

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
    let incident = cancelled.incident.unwrap_or_default();
    if incident.state() != IncidentState::Cancelled {
        output::note("The incident had ended already, and stays as it is.");
    }
    Ok(watch::print(&incident, args.format)?)
}
