//! `probewise show`

use anyhow::Result;
use serde_json::Value;

use super::output::{self, Format, line};
use super::remote::{Incidents, Remote, reply};
use crate::api::view;
use crate::protocol::{Calibration, GetIncidentRequest, Incident, Reading};
use crate::store::Timestamp;
use crate::text::{number, percent, some_of};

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
    print(&mut args.remote.incidents().await?, &args.id, args.format).await
}

pub async fn print(client: &mut Incidents, id: &str, format: Format) -> Result<()> {
    let report = reply(client.get_incident(GetIncidentRequest { id: id.to_owned() })).await?;
    let incident = report.incident.unwrap_or_default();
    if format.json {
        let mut json = view::incident_json(&incident);
        json["prior"] = view::ranking_json(&report.prior);
        json["readings"] = report.readings.iter().map(view::reading_json).collect::<Value>();
        return Ok(output::json(&json)?);
    }
    for (name, value) in facts(&incident).into_iter().filter(|(_, value)| !value.is_empty()) {
        line(&format!("{name:<13}{value}"))?;
    }
    if !report.readings.is_empty() {
        line("")?;
        output::table(
            [">#", "PROBE", "READING", ">PAID SO FAR", "LEADER AFTER IT", "RULED OUT"],
            report.readings.iter().zip(1..).map(row),
        )?;
    }
    if !incident.failures.is_empty() {
        line("")?;
        let rows = incident.failures.iter().map(|f| [f.probe.clone(), f.count.to_string(), f.last_error.clone()]);
        output::table(["NO READING FROM", ">TIMES", "LAST ERROR"], rows)?;
    }
    Ok(())
}

fn facts(incident: &Incident) -> [(&'static str, String); 13] {
    let labels: Vec<String> = incident.labels.iter().map(|(name, value)| format!("{name}={value}")).collect();
    let calibration = match incident.calibration() {
        Calibration::Calibrated => ", calibrated",
        Calibration::Uncalibrated => ", not calibrated",
        _ => "",
    };
    [
        ("incident", incident.id.clone()),
        ("model", format!("{} (δ = {}, {}{calibration})", incident.model, number(incident.delta), incident.policy)),
        ("target", incident.target.clone()),
        ("labels", labels.join(" ")),
        ("opened", Timestamp::from(incident.opened_at.unwrap_or_default()).to_string()),
        (
            "deadline",
            incident
                .deadline
                .filter(|_| incident.ended_at.is_none())
                .map_or(String::new(), |at| Timestamp::from(at).to_string()),
        ),
        ("state", view::state(incident)),
        ("cause", view::headline(incident)),
        ("", incident.description.clone()),
        ("runbook", incident.runbook.clone()),
        ("likeliest", view::shortlist(incident).unwrap_or_default()),
        ("confirmed", view::confirmed(incident)),
        ("paid", view::effort(incident)),
    ]
}

fn row((reading, place): (&Reading, usize)) -> [String; 6] {
    let leader = reading.ranking.first().map(|rank| format!("{} {}", rank.hypothesis, percent(rank.probability)));
    [
        place.to_string(),
        reading.probe.clone(),
        view::shown(reading),
        number(reading.paid_cost),
        leader.unwrap_or_default(),
        some_of(&reading.ruled_out, 6),
    ]
}
