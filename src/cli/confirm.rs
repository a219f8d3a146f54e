//! `probewise confirm`

use anyhow::Result;

use super::output::Format;
use super::remote::{Remote, reply};
use super::watch;
use crate::protocol::ConfirmIncidentRequest;

#[derive(clap::Args)]
pub struct Args {
    /// The incident's id
    id: String,
    /// The cause that was found
    cause: String,
    /// Accept a cause that the model does not list
    #[arg(long)]
    new_cause: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(Args { id, cause, new_cause, format, remote }: Args) -> Result<()> {
    let confirmed =
        reply(remote.incidents().await?.confirm_incident(ConfirmIncidentRequest { id, cause, new_cause })).await?;
    Ok(watch::print(&confirmed.incident.unwrap_or_default(), format)?)
}
