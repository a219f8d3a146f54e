//! Crashes, restarts, a full disk, and what systemd is told.

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rustix::process::{Resource, Rlimit, prlimit};

use crate::support::daemon::{reference_model, request};
use crate::support::load::Load;
use crate::support::*;

#[tokio::test]
async fn killed_at_random_moments_it_loses_and_changes_nothing() {
    let kills: u32 = std::env::var("KILLS").map_or(10, |kills| kills.parse().unwrap());
    let mut daemon = Daemon::start(&reference_model("noisy"), "").await;
    let _agent = Daemon::simulate(&[&daemon], 0.005);
    let load = Load::start(&[&daemon]);
    let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    let mut resumed = 0.0;
    for _ in 0..kills {
        load.progress(5).await;
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..200))).await;
        daemon.process.stop(Signal::KILL).await;
        daemon.restart().await;
        resumed += daemon.metric("incidents_resumed_total").await;
    }
    println!("{kills} kills, {} incidents, {resumed} resumptions", load.check(&daemon).await);
    assert!(resumed >= f64::from(kills), "too little was going on");
}

#[tokio::test]
async fn an_incident_resumes_from_its_readings_under_the_model_it_began_with() {
    let mut daemon = Daemon::start(&MODEL.replace("sd = 1", "sd = 3"), "drain = '0s'").await;
    let keyed = OpenIncidentRequest { key: "k".into(), ..request("a") };
    let id = daemon.open(keyed.clone()).await;
    let mut agent = Agent::connect(&daemon).await;
    agent.read(9.0).await;
    agent.probe().await;
    assert_eq!(daemon.process.stop(Signal::TERM).await, Some(0));
    assert_eq!(agent.next().await.err().or(agent.next().await.err()).unwrap().code(), Code::Unavailable);

    write(&daemon.directory, "model.toml", MODEL.replace("down", "renamed"));
    daemon.restart().await;
    assert_eq!(daemon.open(keyed).await, id);
    let _agent = Agent::answering(&daemon, 9.0).await;
    let incident = daemon.ending(&id).await;
    assert_eq!((&*incident.cause, incident.probes_sent, daemon.get(&id).await.readings.len()), ("down", 3, 2));
}

#[tokio::test]
async fn the_backup_in_the_manual_finishes_under_load_and_opens() {
    let daemon = Daemon::start(&reference_model("noisy"), "").await;
    let _agent = Daemon::simulate(&[&daemon], 0.005);
    let load = Load::start(&[&daemon]);
    load.progress(50).await;
    let manual = read(repository("docs/deployment.md"));
    let place = daemon.directory.path().to_str().unwrap();
    let command = manual.lines().find(|line| line.starts_with("sqlite3 ")).unwrap();
    let command =
        command.replace("/var/lib/probewise", place).replace("/backups", place).replace("$(date +%F)", "copy");
    soon(run(std::process::Command::new("sh").args(["-c", &command]))).await.ok();
    let restored = Daemon::start(MODEL, &format!("store = '{place}/probewise-copy.db'")).await;
    assert!(restored.list(IncidentState::Decided).await.len() >= 45);
}

#[tokio::test]
async fn a_store_that_cannot_grow_refuses_announces_nothing_and_recovers() {
    let daemon = Daemon::start(MODEL, "").await;
    let id = daemon.open(request("a")).await;
    let mut agent = Agent::connect(&daemon).await;
    let limit_files =
        |bytes| prlimit(Some(daemon.process.pid()), Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap();
    limit_files(Some(20_000));
    agent.read(9.0).await;

    until("/readyz to fail", async || daemon.fetch("/readyz").await.0 == 503).await;
    let status = daemon.client().open_incident(request("b")).await.unwrap_err();
    assert!(status.code() == Code::Unavailable && status.message().contains("store"), "{status}");
    assert_eq!(
        (daemon.get(&id).await.incident.unwrap().state(), daemon.fetch("/healthz").await.0),
        (IncidentState::Running, 200)
    );

    limit_files(None);
    assert_eq!(daemon.ending(&id).await.cause, "down");
    until("/readyz to pass", async || daemon.fetch("/readyz").await.0 == 200).await;
}

#[tokio::test]
async fn systemd_hears_of_readiness_reloads_the_watchdog_and_stopping() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("notify");
    let socket = tokio::net::UnixDatagram::bind(&path).unwrap();
    let hears = async |wanted: &str| loop {
        let mut message = Vec::with_capacity(4_096);
        soon(socket.recv_buf(&mut message)).await.unwrap();
        let message = String::from_utf8(message).unwrap();
        if message.contains(wanted) {
            return message;
        }
    };
    let env = [("NOTIFY_SOCKET", path.to_str().unwrap()), ("WATCHDOG_USEC", "900000")];
    let mut daemon = Daemon::start_in(directory, MODEL, "store = 'memory'\ndrain = '100ms'", &env).await;
    for message in ["READY=1", "WATCHDOG=1", "WATCHDOG=1"] {
        hears(message).await;
    }
    for (model, accepted) in [("name = 'broken".to_owned(), false), (MODEL.replace("'m'", "'n'"), true)] {
        daemon.open(request("the earlier model is still in use")).await;
        write(&daemon.directory, "model.toml", model);
        daemon.process.signal(Signal::HUP);
        assert!(hears("RELOADING=1").await.contains("MONOTONIC_USEC="));
        assert_eq!(!hears("READY=1").await.contains("rejected"), accepted);
    }

    // Neither an agent that never answers nor a peer that never speaks holds up the exit.
    let _agent = Agent::connect(&daemon).await;
    let _peer = std::net::TcpStream::connect(&daemon.grpc).unwrap();
    let id = daemon.open(OpenIncidentRequest { model: "n".into(), ..request("a") }).await;
    let mut updates = daemon.watch(watch_incidents_request::Selector::Id(id)).await;
    assert_eq!(tokio::join!(daemon.process.stop(Signal::TERM), hears("STOPPING=1")).0, Some(0));
    while updates.message().await.unwrap().unwrap().incident.unwrap().state() != IncidentState::Cancelled {}
}
