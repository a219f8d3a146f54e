//! Three daemons on one PostgreSQL.

use std::time::Instant;

use crate::support::certificates::Authority;
use crate::support::daemon::{alert, reference_model, request};
use crate::support::load::Load;
use crate::support::postgres::Postgres;
use crate::support::*;

async fn three(database: &Postgres, model: &str, config: &str) -> [Daemon; 3] {
    let config = format!("store = '{}'\n{config}", database.url());
    tokio::join!(Daemon::start(model, &config), Daemon::start(model, &config), Daemon::start(model, &config)).into()
}

async fn resumed(daemons: [&Daemon; 2]) -> f64 {
    daemons[0].metric("incidents_resumed_total").await + daemons[1].metric("incidents_resumed_total").await
}

#[tokio::test]
async fn a_killed_replicas_incidents_resume_elsewhere() {
    let database = Postgres::start();
    let [mut a, b, c] = three(&database, &reference_model("noisy"), "").await;
    let _agent = Daemon::simulate(&[&b, &c, &a], 0.005);
    let load = Load::start(&[&a, &b, &c]);
    load.progress(60).await;
    a.process.stop(Signal::KILL).await;
    let killed_at = Instant::now();
    until("an adoption", async || resumed([&b, &c]).await > 0.0).await;
    println!("resumed after {:?}", killed_at.elapsed());
    load.check(&b).await;
}

#[tokio::test]
async fn a_replica_frozen_past_its_lease_says_nothing_stale() {
    let database = Postgres::start();
    let [a, b, c] = three(&database, &reference_model("noisy"), "postgres.lease = '2s'").await;
    let _agent = Daemon::simulate(&[&b, &c, &a], 0.005);
    let load = Load::start(&[&a, &b, &c]);
    load.progress(60).await;
    a.process.signal(Signal::STOP);
    until("an adoption", async || resumed([&b, &c]).await > 0.0).await;
    load.progress(30).await;
    a.process.signal(Signal::CONT);
    load.progress(100).await;
    load.check(&a).await;

    // Each replica counts an ending only if the store took it from that replica.
    until("each incident to have been ended by exactly one replica", async || {
        let ended =
            a.metric("incidents_total").await + b.metric("incidents_total").await + c.metric("incidents_total").await;
        ended == a.list(IncidentState::Unspecified).await.len() as f64
    })
    .await;
}

#[tokio::test]
async fn the_replicas_ride_out_a_restart_of_the_database() {
    let database = Postgres::start();
    let [a, b, c] = three(&database, &reference_model("noisy"), "postgres.lease = '2s'").await;
    let _agent = Daemon::simulate(&[&a, &b, &c], 0.005);
    let load = Load::start(&[&a, &b, &c]);
    load.progress(60).await;
    database.control("stop");
    for replica in [&a, &b, &c] {
        assert_eq!(replica.client().open_incident(request("x")).await.unwrap_err().code(), Code::Unavailable);
        assert_eq!(replica.fetch("/readyz").await.0, 503);
    }
    database.control("start");
    for replica in [&a, &b, &c] {
        until("recovery", async || replica.fetch("/readyz").await.0 == 200).await;
    }
    load.progress(100).await;
    load.check(&c).await;
}

#[tokio::test]
async fn any_replica_answers_for_any_incident_and_a_stopping_one_hands_over() {
    let database = Postgres::start();
    let config = "postgres.lease = '1h'\ndispatch.agent_wait = '1h'\nroutes = [{ model = 'm', target = 'alerted' }]";
    let [mut a, b, c] = three(&database, MODEL, config).await;
    // As from three Prometheus servers, each of which saw it start at another moment.
    let post = async |replica: &Daemon, second: u8| {
        let mut firing = alert("firing", "f", json!({}));
        firing["startsAt"] = format!("2026-01-01T00:00:{second}Z").into();
        replica.post_alerts(json!([firing])).await.1["opened"].as_u64().unwrap()
    };
    assert_eq!(<[u64; 3]>::from(tokio::join!(post(&a, 10), post(&b, 20), post(&c, 30))).iter().sum::<u64>(), 1);
    b.post_alerts(json!([alert("resolved", "f", json!({}))])).await;
    assert_eq!(c.list(IncidentState::Cancelled).await.len(), 1);

    let mut agent = Agent::connect(&a).await;
    let id = a.open(request("x")).await;
    while agent
        .next()
        .await
        .is_ok_and(|order| !matches!(order, work_response::Message::Probe(probe) if probe.target == "x"))
    {}
    b.client().cancel_incident(CancelIncidentRequest { id: id.clone() }).await.unwrap();
    assert_eq!(a.get(&id).await.incident.unwrap().state(), IncidentState::Cancelled);
    assert!(matches!(agent.next().await, Ok(work_response::Message::Cancel(_))), "the owner lets go");
    c.cli(&["confirm", &id, "up"]).await.ok();
    assert_eq!(a.get(&id).await.incident.unwrap().confirmed_cause, "up");

    let id = a.open(request("y")).await;
    assert_eq!(a.process.stop(Signal::TERM).await, Some(0));
    let _agents = [&b, &c].map(|replica| {
        let channel = replica.channel();
        tokio::spawn(async move {
            let mut agent = Agent::greet(channel, agent::hello(&["ping"], &[]), None).await.unwrap();
            agent.read(9.0).await;
            std::future::pending::<()>().await;
        })
    });
    let endings = tokio::join!(b.ending(&id), c.ending(&id));
    assert!(endings.0.cause == "down" && endings.0 == endings.1);
}

#[tokio::test]
async fn a_sqlite_store_is_copied_whole_over_tls() {
    let mut old = Daemon::start(MODEL, "drain = '0s'").await;
    let decided = old.open(request("a")).await;
    let agent = Agent::answering(&old, 0.0).await;
    assert_eq!(old.ending(&decided).await.cause, "up");
    drop(agent);
    let before = old.get(&decided).await;
    let running = old.open(request("b")).await;

    let database = Postgres::start();
    let data = database.directory.path().join("data");
    Authority::new(old.directory.path(), "ca").issue(&data, "server", "127.0.0.1");
    Authority::new(old.directory.path(), "other");
    std::fs::set_permissions(data.join("server.key"), std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
    database.hand_over(&data.join("server.key"));
    write(&data, "postgresql.auto.conf", "ssl = on\nssl_cert_file = 'server.pem'");
    write(&data, "pg_hba.conf", "hostssl all all 127.0.0.0/8 trust");
    database.control("restart");

    let [source, ca, other] =
        ["probewise.db", "ca.pem", "other.pem"].map(|name| old.directory.path().join(name).display().to_string());
    let copy = async |ca: &str| probewise(&["copy-store", &source, &database.url(), "--json", "--ca-file", ca]).await;
    copy(&ca).await.fails_with("in use");
    old.process.stop(Signal::TERM).await;
    copy(&other).await.fails_with("certificate");
    assert_eq!(
        [copy(&ca).await.json(), copy(&ca).await.json()],
        [json!({ "copied": 2, "skipped": 0 }), json!({ "copied": 0, "skipped": 2 })]
    );

    let new =
        Daemon::start(&MODEL.replace("0.25", "9"), &format!("store = '{}'\npostgres.ca_file = '{ca}'", database.url()))
            .await;
    let _agent = Agent::answering(&new, 9.0).await;
    assert_eq!((new.get(&decided).await, new.ending(&running).await.cause), (before, "down".to_owned()));
}
