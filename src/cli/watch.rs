//! `probewise watch`

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tonic::Code;

use super::output::{self, Format};
use super::remote::{Incidents, Remote, Selection, refusal, reply};
use crate::protocol::watch_incidents_request::Selector;
use crate::protocol::{Incident, IncidentState, WatchIncidentsRequest};
use crate::report::{outage, view};
use crate::store::Timestamp;

/// How long a watch that was cut off keeps trying. A daemon restarts well within this.
const PATIENCE: Duration = Duration::from_secs(30);
/// The wait between those tries: too short for a person to mind.
const RETRY: Duration = Duration::from_millis(500);
/// An ending is stamped before it is sent, and by the daemon's clock. A new watch goes back this many seconds.
const SLACK: f64 = 60.0;
/// The latest updates that are remembered, so that a new watch does not repeat them.
const REMEMBERED: usize = 10_000;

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

/// A proxy may end a stream that is idle, and a daemon may restart. Then it watches again from where it was.
async fn stream(
    client: &mut Incidents,
    mut selector: Selector,
    mut seen: impl AsyncFnMut(&mut Incidents, Incident) -> Result<()>,
) -> Result<()> {
    let request = |selector: &Selector| WatchIncidentsRequest { selector: Some(selector.clone()) };
    let mut updates = reply(client.watch_incidents(request(&selector))).await?;
    let mut told = VecDeque::new();
    let mut is_catching_up = false;
    loop {
        while let Ok(Some(update)) = updates.message().await {
            let incident = update.incident.unwrap_or_default();
            let is_last = matches!(selector, Selector::Id(_)) && incident.state() != IncidentState::Running;
            let version =
                (incident.id.clone(), incident.state, incident.readings_counted, incident.confirmed_causes.clone());
            if !(is_catching_up && told.contains(&version)) {
                told.push_front(version);
                told.truncate(REMEMBERED);
                seen(client, incident).await?;
            }
            if is_last {
                return Ok(());
            }
        }
        if let Selector::Filter(filter) = &mut selector {
            let since = filter.active_since.map(Timestamp::from).max(Some(Timestamp::now().plus(-SLACK)));
            filter.active_since = since.map(Into::into);
        }
        is_catching_up = true;
        let lost_at = Instant::now();
        updates = loop {
            tokio::time::sleep(RETRY).await;
            match client.watch_incidents(request(&selector)).await {
                Ok(updates) => break updates.into_inner(),
                Err(status) if is_final(status.code()) || lost_at.elapsed() > PATIENCE => return Err(refusal(status)),
                Err(_) => {}
            }
        };
    }
}

/// Whether asking again would only get the same refusal.
fn is_final(code: Code) -> bool {
    matches!(code, Code::Unauthenticated | Code::PermissionDenied | Code::NotFound | Code::InvalidArgument)
}

/// Prints an incident on one line, as text or as JSON.
pub fn print(incident: &Incident, format: Format) -> io::Result<()> {
    if format.json {
        return output::json_on_one_line(&view::incident_json(incident));
    }
    let Incident { id, model, target, probes_sent, confirmed_cause, .. } = incident;
    let confirmed = if confirmed_cause.is_empty() || view::is_refuted(incident) {
        String::new()
    } else {
        format!("; confirmed as {}", view::confirmed(incident))
    };
    let recovered = outage::length(incident).map(|length| format!("; recovered after {length}")).unwrap_or_default();
    output::line(&format!(
        "{id}  {model} {target}  {:<12} {probes_sent:>3} probes  {}{confirmed}{recovered}",
        view::state(incident),
        view::headline(incident)
    ))
}
