//! An incident as JSON and in words, for the command line, the pages and notifications alike.

use indexmap::IndexSet;
use serde_json::{Value as Json, json};

use super::verdict;
use crate::common::text;
use crate::model::map::is_slow_category;
use crate::model::{AND, Value};
use crate::protocol::{self, Calibration, FindingStatus, IncidentState, InconclusiveReason, Origin, reading};
use crate::store::Timestamp;

/// Marks the alerts that we post, so that they never open an incident.
pub const OWN_ALERT_LABEL: &str = "probewise_incident";

/// For a spinner.
pub fn progress(incident: &protocol::Incident) -> String {
    text::printable(&format!("{} probes, {}", incident.probes_sent, headline(incident))).into_owned()
}

/// `INCIDENT_STATE_RUNNING` as `running`.
fn word(name: &str, prefix: &str) -> String {
    name.trim_start_matches(prefix).to_lowercase()
}

pub fn state(incident: &protocol::Incident) -> String {
    word(incident.state().as_str_name(), "INCIDENT_STATE_")
}

pub fn reason(incident: &protocol::Incident) -> Option<String> {
    let reason = Some(incident.reason()).filter(|&reason| reason != InconclusiveReason::Unspecified)?;
    Some(word(reason.as_str_name(), "INCONCLUSIVE_REASON_"))
}

pub fn value(reading: &protocol::Reading) -> Value {
    match &reading.value {
        Some(reading::Value::Number(x)) => Value::Number(*x),
        Some(reading::Value::Category(name)) => Value::Category(name.as_str().into()),
        _ => Value::TimedOut,
    }
}

/// A reading's value with its note.
pub fn shown(reading: &protocol::Reading) -> String {
    match value(reading) {
        // The note has its time.
        Value::Category(name) if is_slow_category(&name) && !reading.note.is_empty() => {
            format!("slow ({})", reading.note)
        }
        value => value.with_note(&reading.note),
    }
}

/// Seconds from the opening of an incident to `time`.
pub fn age_at(incident: &protocol::Incident, time: Option<prost_types::Timestamp>) -> Option<f64> {
    Some(Timestamp::from(time?).since(incident.opened_at?.into()))
}

/// When a reading came, in seconds from the opening.
pub fn seconds_in(incident: &protocol::Incident, reading: &protocol::Reading) -> String {
    format!("{:.2}", age_at(incident, reading.counted_at).unwrap_or(0.0))
}

/// One line on where an incident stands. Only a verdict is worded as one.
pub fn headline(incident: &protocol::Incident) -> String {
    let leader = incident.ranking.first().cloned().unwrap_or_default();
    let named = verdict::named(incident);
    match (incident.state(), incident.calibration()) {
        _ if is_refuted(incident) => format!("{named}, wrongly: it was confirmed as {}", confirmed(incident)),
        (IncidentState::Decided, _) if incident.is_map => verdict_of_map(incident, named),
        (IncidentState::Decided, _) if !incident.drift.is_empty() => {
            format!("{named} (the model has drifted: {})", incident.drift)
        }
        (IncidentState::Decided, Calibration::Uncalibrated) => format!("{named} (not calibrated for this incident)"),
        // A fitted model's posterior is far surer than its record warrants, so the promise is shown.
        (IncidentState::Decided, Calibration::Calibrated) => {
            format!("{named} (calibrated: at most {}% of verdicts are wrong)", text::number(100.0 * incident.delta))
        }
        (IncidentState::Decided, _) => format!("{named} ({})", text::chance(incident.confidence, incident.delta)),
        (IncidentState::Running, _) if incident.readings_counted == 0 => "no reading yet".to_owned(),
        (IncidentState::Running, _) if incident.is_map => "no verdict yet".to_owned(),
        (IncidentState::Running, _) => {
            format!(
                "no verdict yet; {} leads at {}",
                leader.hypothesis,
                text::chance(leader.probability, incident.delta)
            )
        }
        _ => format!("no verdict: {}", incident.detail),
    }
}

/// A map has no probability to show.
fn verdict_of_map(incident: &protocol::Incident, named: String) -> String {
    if is_alert_unexplained(incident) {
        "the checks do not show what the alert reports".to_owned()
    } else if incident.all_clear {
        let readings = text::count(incident.readings_counted as usize, "reading");
        format!("{named}, in {readings} over {:.1} s", age_at(incident, incident.ended_at).unwrap_or(0.0))
    } else if incident.suspects.is_empty() {
        named
    } else {
        format!("{named}; also suspect: {}", suspects(incident))
    }
}

/// Whether all checks passed, although something alerted. To people, that is no all-clear.
pub fn is_alert_unexplained(incident: &protocol::Incident) -> bool {
    incident.all_clear && !incident.suspects.is_empty()
}

/// The names of the likeliest suspects.
pub fn suspects(incident: &protocol::Incident) -> String {
    text::some_of(&Vec::from_iter(incident.suspects.iter().map(|suspect| &*suspect.component)), 4)
}

/// What a person found, and how that stands to the suspects.
pub fn confirmed(incident: &protocol::Incident) -> String {
    let causes = incident.confirmed_causes.join(AND);
    let unnamed = Vec::from_iter(incident.confirmed_causes.iter().filter(|cause| !incident.causes.contains(cause)));
    let is_suspect = |cause: &&String| incident.suspects.iter().any(|suspect| suspect.component == **cause);
    match unnamed.iter().all(is_suspect) {
        _ if unnamed.is_empty() || incident.suspects.is_empty() => causes,
        true => format!("{causes} (among the suspects)"),
        false => format!("{causes} (not among the suspects)"),
    }
}

/// Whether a person found that a named cause was not there.
pub fn is_refuted(incident: &protocol::Incident) -> bool {
    !incident.confirmed_causes.is_empty()
        && !is_alert_unexplained(incident)
        && incident.causes.iter().any(|cause| !incident.confirmed_causes.contains(cause))
}

/// The likeliest causes of an incident that has readings and no verdict.
pub fn shortlist(incident: &protocol::Incident) -> Option<String> {
    // Where nothing fits, the ranking says only which cause is least absurd.
    let misleads = incident.reason() == InconclusiveReason::NoFit;
    let is_wanted = incident.cause.is_empty() && incident.readings_counted > 0 && !misleads && !incident.is_map;
    is_wanted.then(|| leaders(&incident.ranking, 5, incident.delta)).filter(|list| !list.is_empty())
}

/// The first of a ranking, as long as they are worth naming.
pub fn leaders(ranking: &[protocol::Rank], most: usize, delta: f64) -> String {
    let listed = ranking.iter().take(most).take_while(|rank| rank.probability >= 1e-3);
    listed
        .map(|rank| format!("{} {}", rank.hypothesis, text::chance(rank.probability, delta)))
        .collect::<Vec<_>>()
        .join(", ")
}

/// A few readings that tell the story: the oddest of each abnormal probe, unexplained ones first, and
/// then those that ruled out most, in the order in which they came.
pub fn key_evidence(report: &protocol::GetIncidentResponse) -> Vec<&protocol::Reading> {
    /// The abnormal readings that a notice carries, so that a wide outage gives a message of bounded size.
    const ABNORMAL: usize = 20;
    /// The readings with the most evidence that it carries too: as many as a person will read.
    const TELLING: usize = 5;
    let is_abnormal =
        |f: &&protocol::Finding| matches!(f.status(), FindingStatus::Unexplained | FindingStatus::Explained);
    let abnormal = report.findings.iter().filter(is_abnormal).map(|finding| finding.reading() as usize).take(ABNORMAL);
    let ruled_out = |place: &usize| report.readings[*place].ruled_out.len();
    let mut telling: Vec<usize> = (0..report.readings.len()).filter(|place| ruled_out(place) > 0).collect();
    telling.sort_by_key(|place| std::cmp::Reverse(ruled_out(place)));
    telling.truncate(TELLING);
    telling.sort_unstable();
    let places: IndexSet<usize> = abnormal.chain(telling).collect();
    places.into_iter().filter_map(|place| report.readings.get(place)).collect()
}

pub fn time_json(time: Option<prost_types::Timestamp>) -> Json {
    json!(time.map(|time| Timestamp::from(time).to_string()))
}

pub fn incident_json(incident: &protocol::Incident) -> Json {
    let filled = |text: &String| json!((!text.is_empty()).then_some(text));
    let failures =
        incident.failures.iter().map(|f| json!({ "probe": f.probe, "count": f.count, "last_error": f.last_error }));
    let suspects = incident.suspects.iter().map(|s| json!({ "component": s.component, "reason": s.reason }));
    let advice = |a: &protocol::Advice| {
        json!({
            "cause": a.cause,
            "how": filled(&a.how),
            "description": filled(&a.description),
            "runbook": filled(&a.runbook),
            "remarks": filled(&a.remarks),
            "group": filled(&a.group),
            "way_to": a.way_to,
        })
    };
    let mut json = json!({
        "id": incident.id,
        "model": incident.model,
        "target": incident.target,
        "labels": incident.labels,
        "key": filled(&incident.key),
        "state": state(incident),
        "cause": filled(&incident.cause),
        "causes": incident.causes,
        "all_clear": incident.all_clear,
        "is_map": incident.is_map,
        "suspects": suspects.collect::<Json>(),
        "map_mistakes": incident.map_mistakes,
        "unexplained": incident.unexplained,
        "not_read": incident.not_read,
        "alert": incident.alert.as_ref().map(|a| json!({ "name": a.name, "summary": filled(&a.summary), "link": filled(&a.link) })),
        "description": filled(&incident.description),
        "runbook": filled(&incident.runbook),
        "advice": incident.advice.iter().map(advice).collect::<Json>(),
        "reason": reason(incident),
        "detail": filled(&incident.detail),
        "confidence": incident.confidence,
        "doubt": incident.doubt,
        "ranking": ranking_json(&incident.ranking),
        "calibration": word(incident.calibration().as_str_name(), "CALIBRATION_"),
        "drift": filled(&incident.drift),
        "confirmed_cause": filled(&incident.confirmed_cause),
        "confirmed_causes": incident.confirmed_causes,
        "paid_cost": incident.paid_cost,
        "cost_unit": incident.cost_unit,
        "probes_sent": incident.probes_sent,
        "readings_counted": incident.readings_counted,
        "failures": failures.collect::<Json>(),
        "opened_at": time_json(incident.opened_at),
        "ended_at": time_json(incident.ended_at),
        "deadline": time_json(incident.deadline),
        "latency_seconds": age_at(incident, incident.ended_at),
        "delta": incident.delta,
        "unlisted": incident.unlisted,
        "budget": incident.budget,
        "policy": incident.policy,
        "seed": incident.seed,
    });
    json["recovered_at"] = time_json(incident.recovered_at);
    json["outage"] = incident.outage.as_ref().map(outage_json).into();
    json["previous_id"] = filled(&incident.previous_id);
    json["origin"] =
        (incident.origin() != Origin::Unspecified).then(|| word(incident.origin().as_str_name(), "ORIGIN_")).into();
    json
}

fn outage_json(outage: &protocol::Outage) -> Json {
    json!({
        "id": outage.id,
        "started_at": time_json(outage.started_at),
        "state": word(outage.state().as_str_name(), "OUTAGE_STATE_"),
        "next_id": (!outage.next_id.is_empty()).then_some(&outage.next_id),
        "is_flapping": outage.is_flapping,
        "is_announced": outage.is_announced,
        "mended": outage.mended,
    })
}

/// A value under the name that the protocol gives its kind.
pub fn value_json(value: &Value) -> (&'static str, Json) {
    match value {
        Value::Number(x) => ("number", json!(x)),
        Value::Category(name) => ("category", json!(name)),
        Value::TimedOut => ("timed_out", json!(true)),
    }
}

pub fn reading_json(reading: &protocol::Reading) -> Json {
    let (key, value) = value_json(&value(reading));
    json!({
        "probe": reading.probe,
        key: value,
        "note": (!reading.note.is_empty()).then_some(&reading.note),
        "counted_at": time_json(reading.counted_at),
        "paid_cost": reading.paid_cost,
        "ranking": ranking_json(&reading.ranking),
        "ruled_out": reading.ruled_out,
    })
}

pub fn findings_json(findings: &[protocol::Finding]) -> Json {
    let one = |finding: &protocol::Finding| {
        let usually = (!finding.usually.is_empty()).then_some(&finding.usually);
        let status = word(finding.status().as_str_name(), "FINDING_STATUS_");
        json!({ "probe": finding.probe, "status": status, "causes": finding.causes, "summary": finding.summary, "usually": usually })
    };
    findings.iter().map(one).collect()
}

pub fn components_json(components: &[protocol::Component]) -> Json {
    let one = |component: &protocol::Component| {
        let status = word(component.status().as_str_name(), "COMPONENT_STATUS_");
        json!({ "name": component.name, "status": status, "detail": component.detail, "on_path": component.on_path, "is_suspect": component.is_suspect })
    };
    components.iter().map(one).collect()
}

pub fn ranking_json(ranking: &[protocol::Rank]) -> Json {
    ranking.iter().map(|rank| json!({ "hypothesis": rank.hypothesis, "probability": rank.probability })).collect()
}
