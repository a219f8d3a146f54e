//! `probewise confirm`

use anyhow::Result;

use super::output::Format;
use super::remote::{Remote, reply};
use super::watch;
use crate::model::AND;
use crate::protocol::ConfirmIncidentRequest;

#[derive(clap::Args)]
pub struct Args {
    /// The incident's id
    id: String,
    /// The cause that was found, or several
    #[arg(required = true, value_name = "CAUSE")]
    causes: Vec<String>,
    /// Accept a cause that the model does not list
    #[arg(long)]
    new_cause: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(Args { id, mut causes, new_cause, format, remote }: Args) -> Result<()> {
    causes.retain(|cause| cause != AND.trim());
    let cause = causes.drain(..causes.len().min(1)).collect();
    let request = ConfirmIncidentRequest { id, cause, causes, new_cause };
    let confirmed = reply(remote.incidents().await?.confirm_incident(request)).await?;
    Ok(watch::print(&confirmed.incident.unwrap_or_default(), format)?)
}
