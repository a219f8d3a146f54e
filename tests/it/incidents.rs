//! The life of incidents, over gRPC.

use futures_util::{StreamExt, stream};

use crate::support::daemon::{reference_model, request};
use crate::support::watch_incidents_request::Selector;
use crate::support::*;

#[tokio::test]
async fn the_daemon_pays_what_the_simulator_does_and_exports_the_sum() {
    const TRIALS: usize = 1_600;
    for policy in ["cost-aware", "adaptive"] {
        let daemon = Daemon::start(&reference_model("paper"), "store = 'memory'").await;
        let _agent = Daemon::simulate(&[&daemon], 0.0);
        let client = daemon.client();
        let open = async |number: usize| {
            let labels = [("cause".to_owned(), format!("h{}", number % 32))].into();
            let request = OpenIncidentRequest {
                labels,
                policy: policy.into(),
                seed: Some(number as u64),
                ..request(&number.to_string())
            };
            client.clone().open_incident(request).await.unwrap();
        };
        stream::iter(0..TRIALS).for_each_concurrent(64, open).await;
        until("all to end", async || daemon.metric("incidents_total").await == TRIALS as f64).await;

        let incidents = daemon.list(IncidentState::Unspecified).await;
        let paid: f64 = incidents.iter().map(|incident| incident.paid_cost).sum();
        assert_eq!([daemon.metric("paid_cost_total").await, daemon.metric("incident_paid_cost_sum").await], [paid; 2]);
        assert!(incidents.iter().filter(|incident| incident.cause != incident.labels["cause"]).count() <= 8);

        let model = daemon.directory.path().join("model.toml");
        let simulated = probewise(&["simulate", model.to_str().unwrap(), "--json", "--policy", policy]).await.json();
        let mean = paid / TRIALS as f64;
        let error =
            incidents.iter().map(|incident| (incident.paid_cost - mean).powi(2)).sum::<f64>().sqrt() / TRIALS as f64;
        assert!(
            (mean - simulated["results"][0]["mean_cost"].as_f64().unwrap()).abs() < 4.5 * error,
            "{mean} and {simulated}"
        );
    }
}

#[tokio::test]
async fn an_agent_that_is_killed_mid_probe_loses_no_incident() {
    let daemon = Daemon::start(MODEL, "").await;
    let mut doomed = Daemon::simulate(&[&daemon], 1_000.0);
    let id = daemon.open(OpenIncidentRequest { labels: [("cause".into(), "up".into())].into(), ..request("a") }).await;
    until("the probe to be sent", async || daemon.metric("probes_in_flight").await == 1.0).await;
    doomed.stop(Signal::KILL).await;
    let _agent = Agent::answering(&daemon, 9.0).await;

    let incident = daemon.ending(&id).await;
    assert_eq!((&*incident.cause, incident.probes_sent, incident.paid_cost), ("down", 2, 0.5));
    assert_eq!(
        (&*incident.runbook, &daemon.get(&id).await.readings[0].ruled_out),
        ("https://wiki.example.org/down", &vec!["up".to_owned()])
    );
}

#[tokio::test]
async fn without_an_agent_it_says_which_probes_nobody_serves() {
    let daemon = Daemon::start(MODEL, "dispatch.agent_wait = '100ms'").await;
    let incident = daemon.ending(&daemon.open(request("a")).await).await;
    assert_eq!(
        (incident.state(), incident.reason(), &*incident.cause),
        (IncidentState::Inconclusive, InconclusiveReason::NoAgent, "")
    );
    assert!(incident.detail.contains("no agent serves ping"), "{}", incident.detail);
}

#[tokio::test]
async fn cancelling_reaches_the_agent_and_a_late_answer_changes_nothing() {
    let daemon = Daemon::start(MODEL, "").await;
    let mut agent = Agent::connect(&daemon).await;
    let id = daemon.open(request("a")).await;
    let asked = agent.probe().await;
    let cancelled =
        daemon.client().cancel_incident(CancelIncidentRequest { id: id.clone() }).await.unwrap().into_inner().incident;
    assert_eq!(agent.next().await.unwrap(), work_response::Message::Cancel(Cancel { request_id: asked.request_id }));
    agent.answer(&asked, 9.0).await;
    until("the result to be discarded", async || daemon.metric("results_discarded_total").await == 1.0).await;
    assert_eq!(cancelled.as_ref().unwrap().state(), IncidentState::Cancelled);
    assert_eq!(daemon.get(&id).await.incident, cancelled);
}

#[tokio::test]
async fn a_key_opens_one_incident_and_bad_requests_name_their_fault() {
    let daemon = Daemon::start(MODEL, "").await;
    let keyed = OpenIncidentRequest { key: "k".into(), ..request("a") };
    let (first, second) = tokio::join!(daemon.open(keyed.clone()), daemon.open(keyed));
    assert_eq!(first, second);

    let negative = Some(prost_types::Duration { seconds: -1, nanos: 0 });
    for (request, code, words) in [
        (OpenIncidentRequest { key: "k".into(), ..request("b") }, Code::AlreadyExists, "another model or target"),
        (OpenIncidentRequest { model: "nope".into(), ..request("a") }, Code::NotFound, "unknown model `nope`"),
        (OpenIncidentRequest { delta: Some(f64::NAN), ..request("a") }, Code::InvalidArgument, "delta"),
        (OpenIncidentRequest { budget: Some(0.0), ..request("a") }, Code::InvalidArgument, "budget"),
        (OpenIncidentRequest { timeout: negative, ..request("a") }, Code::InvalidArgument, "timeout"),
        (OpenIncidentRequest { policy: "best".into(), ..request("a") }, Code::InvalidArgument, "policy"),
        (request("a\nb"), Code::InvalidArgument, "target"),
    ] {
        let status = daemon.client().open_incident(request).await.unwrap_err();
        assert!(status.code() == code && status.message().contains(words), "{status}");
    }
    assert_eq!(daemon.list(IncidentState::Unspecified).await.len(), 1);
}

#[tokio::test]
async fn a_watcher_that_stops_reading_delays_nobody_and_misses_no_verdict() {
    const COUNT: usize = 9_000;
    let daemon = Daemon::start(MODEL, "store = 'memory'\nlog = 'warn,probewise::daemon=info'").await;
    let _agent = Daemon::simulate(&[&daemon], 0.0);
    let client = daemon.client();
    let mut stalled = daemon.watch(Selector::Filter(IncidentFilter::default())).await;
    let labels = [("cause".to_owned(), "up".to_owned()), ("padding".to_owned(), "x".repeat(2_000))];
    let open = async |number: usize| {
        client
            .clone()
            .open_incident(OpenIncidentRequest { labels: labels.clone().into(), ..request(&number.to_string()) })
            .await
            .unwrap();
    };
    stream::iter(0..COUNT).for_each_concurrent(64, open).await;
    until("all to end", async || daemon.metric("incidents_total").await == COUNT as f64).await;

    let mut ended = std::collections::HashSet::new();
    while ended.len() < COUNT {
        let incident = soon(stalled.message()).await.unwrap().unwrap().incident.unwrap();
        ended.extend(incident.ended_at.map(|_| incident.id));
    }
}

#[tokio::test]
async fn health_and_reflection_answer() {
    use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
    use tonic_reflection::pb::v1::{ServerReflectionRequest, server_reflection_request::MessageRequest};

    let daemon = Daemon::start(MODEL, "").await;
    let mut health = tonic_health::pb::health_client::HealthClient::new(daemon.channel());
    assert_eq!(health.check(tonic_health::pb::HealthCheckRequest::default()).await.unwrap().into_inner().status, 1);
    let question = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let mut answers =
        ServerReflectionClient::new(daemon.channel()).server_reflection_info(stream::iter([question])).await.unwrap();
    assert_eq!(format!("{:?}", answers.get_mut().message().await).matches("probewise.v1.").count(), 3);
}

#[tokio::test]
async fn a_client_may_compress_and_may_watch_the_health_of_an_unknown_service() {
    use tonic_health::pb::health_check_response::ServingStatus;
    let daemon = Daemon::start(MODEL, "").await;
    let mut client = daemon.client().send_compressed(tonic::codec::CompressionEncoding::Gzip);
    assert!(client.open_incident(request("a")).await.unwrap().into_inner().created);

    let mut health = tonic_health::pb::health_client::HealthClient::new(daemon.channel());
    let other = tonic_health::pb::HealthCheckRequest { service: "other".into() };
    assert_eq!(health.check(other.clone()).await.unwrap_err().code(), Code::NotFound);
    let first = health.watch(other).await.unwrap().into_inner().message().await.unwrap().unwrap();
    assert_eq!(first.status(), ServingStatus::ServiceUnknown);
}

#[tokio::test]
async fn watch_carries_on_after_its_stream_ends_and_json_has_no_control_characters() {
    let mut daemon = Daemon::start(MODEL, "drain = '0s'\ndispatch.agent_wait = '1h'").await;
    let log = daemon.directory.path().join("watch.log");
    let _watch =
        Process::start(std::process::Command::new(BINARY).args(["watch", "--json", "--server", &daemon.grpc]), &log);
    daemon.open(OpenIncidentRequest { labels: [("x".into(), "\u{9b}2J".into())].into(), ..request("before") }).await;
    until("the first", async || read(&log).contains(r"\u009b2J")).await;
    assert!(daemon.cli(&["list", "--json"]).await.ok().contains(r"\u009b2J"));
    daemon.process.stop(Signal::TERM).await;
    daemon.restart().await;
    daemon.open(request("afterwards")).await;
    until("the second", async || read(&log).contains("afterwards")).await;
    assert_eq!(read(&log).matches("before").count(), 1);
}
