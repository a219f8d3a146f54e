//! Each limit has a refusal of its own.

use crate::support::agent::hello;
use crate::support::agent_service_client::AgentServiceClient;
use crate::support::daemon::request;
use crate::support::watch_incidents_request::Selector;
use crate::support::*;

#[track_caller]
fn is_refused<T>(result: Result<T, tonic::Status>, code: Code, words: &str) {
    let status = result.err().expect(words);
    assert!(status.code() == code && status.message().contains(words), "{status}");
}

#[tokio::test]
async fn results_that_arrive_with_a_second_hello_count_up_to_it() {
    let daemon = Daemon::start(MODEL, "").await;
    let greeting = || std::iter::once(work_request::Message::Hello(hello(&["ping"], &[])));
    let unasked = |count| std::iter::repeat_n(work_request::Message::Result(ProbeResult::default()), count);
    let messages = greeting().chain(unasked(45)).chain(greeting()).chain(unasked(5));
    let messages = tokio_stream::iter(Vec::from_iter(messages.map(|message| WorkRequest { message: Some(message) })));
    let mut replies = soon(AgentServiceClient::new(daemon.channel()).work(messages)).await.unwrap().into_inner();

    assert!(soon(replies.message()).await.unwrap().is_some(), "it is welcomed");
    is_refused(soon(replies.message()).await, Code::InvalidArgument, "one hello");
    until("the results to be counted", async || daemon.metric("results_discarded_total").await >= 45.0).await;
    assert_eq!(daemon.metric("results_discarded_total").await, 45.0);
}

#[tokio::test]
async fn counts_and_sizes() {
    let limits = "[limits]\nmax_open_incidents = 1\nmax_agents = 1\nmax_watchers = 1\nmax_message_bytes = 20000\nmax_probes_per_incident = 2";
    let daemon = Daemon::start(&MODEL.replace("sd = 1", "sd = 9"), limits).await;
    let mut client = daemon.client();
    let keyed = OpenIncidentRequest { key: "k".into(), ..request("a") };
    let id = daemon.open(keyed.clone()).await;
    let mut agent = Agent::connect(&daemon).await;
    let mut watcher = daemon.watch(Selector::Id(id.clone())).await;

    is_refused(client.open_incident(request("b")).await, Code::ResourceExhausted, "max_open_incidents");
    assert_eq!(daemon.open(keyed).await, id, "a repeated key needs no room");
    is_refused(
        Agent::greet(daemon.channel(), hello(&["ping"], &[]), None).await,
        Code::ResourceExhausted,
        "max_agents",
    );
    is_refused(client.watch_incidents(WatchIncidentsRequest::default()).await, Code::ResourceExhausted, "max_watchers");
    is_refused(client.open_incident(request(&"x".repeat(30_000))).await, Code::OutOfRange, "20000");
    let labels = (0..65).map(|number| (number.to_string(), String::new())).collect();
    is_refused(
        client.open_incident(OpenIncidentRequest { labels, ..request("c") }).await,
        Code::InvalidArgument,
        "64 labels",
    );
    assert_eq!(daemon.metric("refusals_total").await, 3.0);

    // Readings midway between the hypotheses decide nothing.
    agent.read(4.4).await;
    agent.read(4.6).await;
    while soon(watcher.message()).await.unwrap().is_some() {}
    assert!(matches!(daemon.get(&id).await.incident.unwrap().reason(), InconclusiveReason::ProbeLimit));
    daemon.open(request("there is room again")).await;
}

#[tokio::test]
async fn the_rate_of_opens() {
    let daemon = Daemon::start(MODEL, "limits.max_opens_per_second = 1").await;
    let mut client = daemon.client();
    let refusal = found("a refusal", async || client.open_incident(request("a")).await.err()).await;
    is_refused(Err::<(), _>(refusal), Code::ResourceExhausted, "max_opens_per_second");
}

#[tokio::test]
async fn retention_removes_the_oldest_ended_incidents() {
    let daemon = Daemon::start(MODEL, "retention.max_incidents = 2\ndispatch.agent_wait = '1ms'").await;
    let mut ids = Vec::new();
    for _ in 0..5 {
        ids.insert(0, daemon.open(request("a")).await);
    }
    until("pruning", async || {
        daemon.list(IncidentState::Unspecified).await.iter().map(|incident| &incident.id).eq(&ids[..2])
    })
    .await;
}

#[tokio::test]
async fn the_longest_incident_fits_a_default_client_and_can_be_had_whole() {
    let names: Vec<String> = (0..5).map(|number| format!("cause_{number}_{}", "x".repeat(100))).collect();
    let hypotheses: String = names.iter().map(|name| format!("[[hypotheses]]\nname = '{name}'\n")).collect();
    let entries: String =
        names.iter().zip(0..).map(|(name, n)| format!("when.{name} = {{ mean = {n}e-4, sd = 1 }}\n")).collect();
    let probe = "[[probes]]\nname = 'weak'\ncost = 0.01\nfamily = 'normal'";
    let daemon =
        Daemon::start(&format!("name = 'm'\ndelta = 0.001\nmax_parallel = 32\n{hypotheses}{probe}\n{entries}"), "")
            .await;
    let _agent = Daemon::simulate(&[&daemon], 0.0);
    let id =
        daemon.open(OpenIncidentRequest { labels: [("cause".into(), names[0].clone())].into(), ..request("a") }).await;
    assert_eq!(daemon.ending(&id).await.readings_counted, 10_000);
    assert_eq!(daemon.list(IncidentState::Inconclusive).await[0].readings_counted, 10_000);

    let report = daemon.get(&id).await;
    assert!(report.readings.len() == 10_000 && !report.more_readings && report.readings[9_999].ranking.len() == 5);
    let shown = daemon.cli(&["show", &id, "--json"]).await.json();
    let readings = shown["readings"].as_array().unwrap();
    assert!(readings.len() == 10_000 && readings.iter().all(|reading| reading["ranking"][4].is_object()));
}
