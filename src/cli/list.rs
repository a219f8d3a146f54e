//! `probewise list`

use anyhow::Result;
use serde_json::{Value, json};

use super::output::{self, Format};
use super::remote::{Incidents, Remote, Selection, reply};
use crate::common::text::{number, some_of};
use crate::model::AND;
use crate::protocol::{Incident, IncidentFilter, ListIncidentsRequest};
use crate::report::view;
use crate::store::Timestamp;

/// The causes that a row names.
const CAUSES: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// The most incidents to list
    #[arg(long, default_value_t = 50)]
    limit: usize,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(args: Args) -> Result<()> {
    let mut incidents =
        fetch(&mut args.remote.incidents().await?, args.selection.filter(), args.limit.saturating_add(1)).await?;
    let has_more = incidents.len() > args.limit;
    incidents.truncate(args.limit);
    if args.format.json {
        output::json(
            &json!({ "incidents": incidents.iter().map(view::incident_json).collect::<Value>(), "more": has_more }),
        )?;
    } else if incidents.is_empty() && !has_more {
        output::line("No incident matches.")?;
    } else {
        output::table(
            ["ID", "OPENED", "MODEL", "TARGET", "STATE", "CAUSE", ">PROBES", ">PAID"],
            incidents.iter().map(row),
        )?;
        if has_more {
            output::note("There are more; raise --limit to see them.");
        }
    }
    Ok(())
}

/// Up to `limit` incidents, over as many pages as that takes.
pub async fn fetch(client: &mut Incidents, filter: IncidentFilter, limit: usize) -> Result<Vec<Incident>> {
    let mut incidents = Vec::new();
    let mut page_token = String::new();
    loop {
        let page_size = (limit - incidents.len()).min(1_000) as u32;
        let page =
            reply(client.list_incidents(ListIncidentsRequest { filter: Some(filter.clone()), page_size, page_token }))
                .await?;
        incidents.extend(page.incidents);
        page_token = page.next_page_token;
        if page_token.is_empty() || incidents.len() >= limit {
            return Ok(incidents);
        }
    }
}

fn row(incident: &Incident) -> [String; 8] {
    [
        incident.id.clone(),
        format!("{:#}", Timestamp::from(incident.opened_at.unwrap_or_default())),
        incident.model.clone(),
        incident.target.clone(),
        view::state(incident),
        outcome(incident),
        incident.probes_sent.to_string(),
        number(incident.paid_cost),
    ]
}

fn outcome(incident: &Incident) -> String {
    let causes = match view::reason(incident) {
        Some(reason) => format!("({reason})"),
        None if view::is_alert_unexplained(incident) => "(not seen)".to_owned(),
        None if incident.causes.len() > CAUSES => some_of(&incident.causes, CAUSES),
        None => incident.causes.join(AND),
    };
    if incident.suspects.is_empty() { causes } else { format!("{causes}; suspects: {}", view::suspects(incident)) }
}
