//! What users stored with a released version must open, whole, in every later one. The samples under
//! `tests/data/released` are never rewritten: a new format adds new ones.

use std::process::Command;

use crate::support::postgres::Postgres;
use crate::support::*;

const FORMATS: [u32; 3] = [1, 2, 3];

/// Every field that `expected` has must be in `actual`, which may have gained others.
fn is_within(expected: &Json, actual: &Json) -> bool {
    match (expected, actual) {
        (Json::Object(fields), _) => fields.iter().all(|(key, value)| is_within(value, &actual[key])),
        (Json::Array(a), Json::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| is_within(a, b)),
        (Json::Number(a), Json::Number(b)) => {
            a.as_f64().zip(b.as_f64()).is_some_and(|(a, b)| (a - b).abs() <= 1e-9 * a.abs())
        }
        _ => expected == actual,
    }
}

/// These were never stored. They were worked out from a prior each time that they were shown, and a map has none.
fn drop_replayed_probabilities(incident: &mut Json) {
    incident["prior"] = json!([]);
    for reading in incident["readings"].as_array_mut().unwrap() {
        reading["ranking"] = json!([]);
        reading["ruled_out"] = json!([]);
    }
}

async fn holds_the_sample_incidents(store: &str, format: u32) {
    let daemon = Daemon::start(MODEL, &format!("store = '{store}'\nretention.max_age = '1000years'")).await;
    let expected = read(repository(&format!("tests/data/released/incidents-{format}.json")));
    let expected: Vec<Json> = serde_json::from_str(&expected).unwrap();
    assert_eq!(daemon.list(IncidentState::Unspecified).await.len(), expected.len());
    for mut incident in expected {
        let id = &incident["id"].as_str().unwrap().to_owned();
        if incident["state"] == "running" {
            assert_eq!(
                daemon.ending(id).await.state(),
                IncidentState::Inconclusive,
                "it resumes, long past its deadline"
            );
            continue;
        }
        if incident["components"].as_array().is_some_and(|components| !components.is_empty()) {
            drop_replayed_probabilities(&mut incident);
        }
        assert_eq!(daemon.fetch(&format!("/incidents/{id}")).await.0, 200);
        let shown = daemon.cli(&["show", id, "--json"]).await.json();
        assert!(is_within(&incident, &shown), "{incident}\n{shown}");
    }
}

#[tokio::test]
async fn every_sqlite_format() {
    for format in FORMATS {
        let directory = tempfile::tempdir().unwrap();
        let sample = std::fs::read(repository(&format!("tests/data/released/sqlite-{format}.db"))).unwrap();
        holds_the_sample_incidents(&write(&directory, "store.db", sample), format).await;
    }
}

#[tokio::test]
async fn every_postgres_format() {
    for format in FORMATS {
        let database = Postgres::start();
        let sample = repository(&format!("tests/data/released/postgres-{format}.sql"));
        run(Command::new("psql").args([&database.url(), "--set=ON_ERROR_STOP=1", "--file"]).arg(sample)).await.ok();
        holds_the_sample_incidents(&database.url(), format).await;
    }
}

#[tokio::test]
async fn maps_and_open_and_related_models_load_without_a_warning() {
    let report =
        probewise(&["check", "--json", repository("tests/data/released/models-2").to_str().unwrap()]).await.json();
    assert_eq!((report["valid"].as_array().unwrap().len(), &report["warnings"]), (3, &json!([])), "{report}");
}

#[tokio::test]
async fn a_discovered_map_and_one_with_every_kind_of_check_load() {
    let report =
        probewise(&["check", "--json", repository("tests/data/released/models-3").to_str().unwrap()]).await.json();
    assert_eq!((report["valid"].as_array().unwrap().len(), &report["errors"]), (2, &json!([])), "{report}");
}

#[tokio::test]
async fn models_load_and_stay_calibrated() {
    let report =
        probewise(&["check", "--json", repository("tests/data/released/models").to_str().unwrap()]).await.json();
    let warnings = report["warnings"].as_array().unwrap();
    assert_eq!((report["valid"].as_array().unwrap().len(), warnings.len()), (2, 2));
    assert!(warnings.iter().all(|warning| warning.as_str().unwrap().contains("has no `unlisted`")), "{report}");
}

/// Every field is named, so this stops compiling if a public type gains one.
#[tokio::test]
async fn a_rust_client_of_the_first_release_compiles_and_works() {
    use probewise::proto::{ConfirmIncidentRequest, ProbeResult, incident_service_client::IncidentServiceClient};
    let ProbeResult { request_id: _, outcome: _ } = ProbeResult::default();
    let daemon = Daemon::start(MODEL, "").await;
    let id = daemon.open(daemon::request("a")).await;
    let _agent = Agent::answering(&daemon, 9.0).await;
    daemon.ending(&id).await;
    let request = ConfirmIncidentRequest { id, cause: "up".into(), new_cause: false };
    let reply = IncidentServiceClient::new(daemon.channel()).confirm_incident(request).await.unwrap();
    let incident = reply.into_inner().incident.unwrap();
    assert_eq!((&*incident.cause, &*incident.confirmed_cause), ("down", "up"));
}
