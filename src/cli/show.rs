//! `probewise show`

use std::io;

use anyhow::Result;
use serde_json::Value;
use unicode_width::UnicodeWidthStr;

use super::output::{self, Format, line};
use super::remote::{Incidents, Remote};
use crate::common::text::{number, some_of};
use crate::protocol::{Calibration, Component, Finding, GetIncidentResponse, Incident, Reading};
use crate::report::brief::{self, Section, Tone};
use crate::report::outline::Outline;
use crate::report::{outage, verdict, view};
use crate::store::Timestamp;

#[derive(clap::Args)]
pub struct Args {
    /// The incident's id
    id: String,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    remote: Remote,
}

/// How much of an incident is printed as text.
#[derive(Clone, Copy, PartialEq)]
pub enum Extent {
    Whole,
    /// Only the first readings, since more would scroll the verdict off the screen.
    Short,
    /// It is kept nowhere, so its id and the commands that take it are of no use.
    Passing,
}

pub async fn run(args: Args) -> Result<()> {
    print(&mut args.remote.incidents().await?, &args.id, args.format, Extent::Whole).await
}

pub async fn print(client: &mut Incidents, id: &str, format: Format, extent: Extent) -> Result<()> {
    let report = super::remote::get(client, id).await?;
    Ok(print_report(report, format, extent)?)
}

pub fn print_report(report: GetIncidentResponse, format: Format, extent: Extent) -> io::Result<()> {
    let incident = report.incident.unwrap_or_default();
    if format.json {
        let mut json = view::incident_json(&incident);
        json["findings"] = view::findings_json(&report.findings);
        json["prior"] = view::ranking_json(&report.prior);
        json["readings"] = report.readings.iter().map(view::reading_json).collect::<Value>();
        json["components"] = view::components_json(&report.components);
        return output::json(&json);
    }
    print_brief(&incident, &report.findings, &report.components)?;
    line("")?;
    let facts = facts(&incident).into_iter().take_while(|(name, _)| extent != Extent::Passing || *name != "confirmed");
    for (name, value) in facts.filter(|(_, value)| !value.is_empty()) {
        line(&format!("{name:<13}{value}"))?;
    }
    let most = match extent {
        Extent::Whole => usize::MAX,
        Extent::Short => 8,
        Extent::Passing => return Ok(()),
    };
    if !report.readings.is_empty() {
        line("")?;
        print_readings(&incident, &report.readings[..most.min(report.readings.len())])?;
        if report.readings.len() > most {
            line(&format!("… and {} more, which `probewise show` lists", report.readings.len() - most))?;
        }
    }
    if !incident.failures.is_empty() {
        line("")?;
        let rows = incident.failures.iter().map(|f| [f.probe.clone(), f.count.to_string(), f.last_error.clone()]);
        output::table(["NO READING FROM", ">TIMES", "LAST ERROR"], rows)?;
    }
    Ok(())
}

/// The outcome, a map's tree, and what each probe showed.
pub fn print_brief(incident: &Incident, findings: &[Finding], components: &[Component]) -> io::Result<()> {
    let tone = Tone::of(incident);
    line(&format!("{} {}: {}", tone.sign(), tone.word(), brief::outcome(incident)))?;
    brief::telling_reading(incident, findings).iter().try_for_each(|reading| line(&format!("  {reading}")))?;
    brief::caution(incident, findings).iter().try_for_each(|caution| line(&format!("  {caution}")))?;
    for advice in verdict::paragraphs(incident).iter().filter(|_| tone != Tone::Refuted) {
        let label = if advice.label.is_empty() { String::new() } else { format!("{}: ", advice.label) };
        let runbook = (!advice.runbook.is_empty()).then(|| format!("runbook {}", advice.runbook));
        let mut texts = advice.description.lines().chain(advice.remarks.lines()).map(str::to_owned).chain(runbook);
        texts.try_for_each(|text| line(&format!("  {label}{text}")))?;
    }
    if !components.is_empty() {
        line("")?;
        Outline::new(components).tree().iter().try_for_each(|branch| line(branch))?;
        line("")?;
    }
    if !incident.map_mistakes.is_empty() {
        line("Mistakes in the map")?;
        incident.map_mistakes.iter().try_for_each(|mistake| line(&format!("  {mistake}")))?;
    }
    let mut lists = vec![("Suspects, likeliest first", brief::suspects(incident))];
    lists.extend(brief::sections(incident, findings).into_iter().map(|Section { title, lines, .. }| (title, lines)));
    let width = lists.iter().flat_map(|(_, lines)| lines).map(|(name, _)| name.width()).max().unwrap_or(0);
    for (title, lines) in lists.into_iter().filter(|(_, lines)| !lines.is_empty()) {
        line(title)?;
        for (name, words) in lines {
            line(&format!("  {name}{}  {words}", " ".repeat(width - name.width())))?;
        }
    }
    Ok(())
}

fn facts(incident: &Incident) -> Vec<(&'static str, String)> {
    let alert = incident.alert.clone().unwrap_or_default();
    let labels: Vec<String> = incident.labels.iter().map(|(name, value)| format!("{name}={value}")).collect();
    let calibration = match incident.calibration() {
        Calibration::Calibrated => ", calibrated",
        Calibration::Uncalibrated => ", not calibrated",
        _ => "",
    };
    vec![
        ("alert", alert.name),
        ("", alert.summary.split_whitespace().collect::<Vec<_>>().join(" ")),
        ("", alert.link),
        ("likeliest", view::shortlist(incident).unwrap_or_default()),
        ("assumes", brief::assumption(incident).unwrap_or_default().to_owned()),
        ("took", brief::took(incident).unwrap_or_default()),
        ("paid", brief::paid(incident)),
        ("confirmed", view::confirmed(incident)),
        ("outage", outage::standing(incident).unwrap_or_default()),
        ("goes on as", incident.outage.as_ref().map(|outage| outage.next_id.clone()).unwrap_or_default()),
        ("follows", incident.previous_id.clone()),
        ("to confirm", brief::confirm_command(incident).unwrap_or_default()),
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
    ]
}

fn print_readings(incident: &Incident, readings: &[Reading]) -> io::Result<()> {
    let numbered = readings.iter().zip(1_usize..);
    if incident.is_map {
        let row = |(reading, place): (&Reading, usize)| {
            [place.to_string(), view::seconds_in(incident, reading), reading.probe.clone(), view::shown(reading)]
        };
        return output::table([">#", ">SECONDS IN", "CHECK", "READING"], numbered.map(row));
    }
    let row = |(reading, place): (&Reading, usize)| {
        [
            place.to_string(),
            reading.probe.clone(),
            view::shown(reading),
            number(reading.paid_cost),
            view::leaders(&reading.ranking, 1, incident.delta),
            some_of(&reading.ruled_out, 6),
        ]
    };
    output::table([">#", "PROBE", "READING", ">PAID SO FAR", "LEADER AFTER IT", "RULED OUT"], numbered.map(row))
}
