//! `probewise watch`

use std::io::{self, Write};

use anyhow::{Context, Result};

use super::output::{self, Format};
use super::remote::{Incidents, Remote, Selection, refusal, reply};
use crate::protocol::watch_incidents_request::Selector;
use crate::protocol::{Incident, WatchIncidentsRequest};
use crate::report::view;
use crate::store::Timestamp;

#[derive(clap::Args)]
pub struct Args {
    /// One incident, until it ends. Without it: those that are running now, and all later ones
    #[arg(conflicts_with_all = ["model", "target", "state", "cause", "since"])]
    id: Option<String>,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(args: Args) -> Result<()> {
    let mut filter = args.selection.filter();
    filter.active_since.get_or_insert(Timestamp::now().into());
    let selector = args.id.map_or(Selector::Filter(filter), Selector::Id);
    stream(&mut args.remote.incidents().await?, selector, async |_, incident| Ok(print(&incident, args.format)?)).await
}

/// Passes each version of an incident to `seen`, and returns once it has ended.
pub async fn follow(
    client: &mut Incidents,
    id: &str,
    seen: impl AsyncFnMut(&mut Incidents, Incident) -> Result<()>,
) -> Result<()> {
    stream(client, Selector::Id(id.to_owned()), seen)
        .await
        .with_context(|| format!("lost sight of the incident; it goes on, and `probewise watch {id}` follows it again"))
}

async fn stream(
    client: &mut Incidents,
    selector: Selector,
    mut seen: impl AsyncFnMut(&mut Incidents, Incident) -> Result<()>,
) -> Result<()> {
    let mut updates = reply(client.watch_incidents(WatchIncidentsRequest { selector: Some(selector) })).await?;
    while let Some(update) = updates.message().await.map_err(refusal)? {
        seen(client, update.incident.unwrap_or_default()).await?;
    }
    Ok(())
}

/// Prints an incident on one line, as text or as JSON.
pub fn print(incident: &Incident, format: Format) -> io::Result<()> {
    if format.json {
        return writeln!(io::stdout(), "{}", view::incident_json(incident));
    }
    let Incident { id, model, target, probes_sent, confirmed_cause, .. } = incident;
    let confirmed = if confirmed_cause.is_empty() || view::is_refuted(incident) {
        String::new()
    } else {
        format!("; confirmed as {}", view::confirmed(incident))
    };
    output::line(&format!(
        "{id}  {model} {target}  {:<12} {probes_sent:>3} probes  {}{confirmed}",
        view::state(incident),
        view::headline(incident)
    ))
}
