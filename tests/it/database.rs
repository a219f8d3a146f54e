//! A PostgreSQL that refuses records, restarts and switches over.

use std::os::unix::fs::PermissionsExt;

use crate::support::certificates::Authority;
use crate::support::daemon::{alert, request};
use crate::support::postgres::Postgres;
use crate::support::*;

async fn daemon_on(url: &str) -> Daemon {
    Daemon::start(MODEL, &format!("store = '{url}'\npostgres.lease = '2s'\nroutes = [{{ model = 'm' }}]")).await
}

/// Opens an incident and answers it, with `note`.
async fn answered(daemon: &Daemon, agent: &mut Agent, target: &str, note: &str) -> String {
    let id = daemon.open(request(target)).await;
    let probe = agent.probe().await;
    agent.answer_with_note(&probe, 9.0, note).await;
    id
}

#[tokio::test]
async fn a_record_that_is_refused_costs_no_other() {
    let database = Postgres::with_encoding("LATIN1");
    let daemon = daemon_on(&database.url()).await;
    let mut agent = Agent::connect(&daemon).await;
    let note = async |id: String| {
        assert_eq!(daemon.ending(&id).await.cause, "down");
        daemon.get(&id).await.readings.remove(0).note
    };
    assert_eq!(note(answered(&daemon, &mut agent, "a", "‘é’ 🔥").await).await, "‘é’ 🔥");

    database.sql("ALTER TABLE probewise.incidents ADD CONSTRAINT picky CHECK (body NOT LIKE '%rude%' AND (target <> 'stuck' OR state = 'running'))");
    let stuck = answered(&daemon, &mut agent, "stuck", "").await;
    assert_eq!(note(answered(&daemon, &mut agent, "b", "rude").await).await, "");
    until("the refusal", async || daemon.log().contains("cannot be stored")).await;
    assert_eq!(daemon.client().open_incident(request("rude")).await.unwrap_err().code(), Code::InvalidArgument);
    let firing = |fingerprint: &str, instance: &str| alert("firing", fingerprint, json!({ "instance": instance }));
    let (status, tally) = daemon.post_alerts(json!([firing("1", "c"), firing("2", "🔥"), firing("🔥", "d")])).await;
    assert_eq!((status, &tally["opened"], &tally["invalid"]), (200, &json!(1), &json!(2)));
    assert_eq!(daemon.fetch("/readyz").await.0, 200);

    database.sql("ALTER TABLE probewise.incidents DROP CONSTRAINT picky");
    assert_eq!(daemon.ending(&stuck).await.cause, "down");
}

#[tokio::test]
async fn a_restart_of_the_database_repeats_no_probe() {
    let database = Postgres::start();
    let daemon = daemon_on(&database.url()).await;
    let other = daemon_on(&database.url()).await;
    let id = daemon.open(request("a")).await;
    let mut agent = Agent::connect(&daemon).await;
    let probe = agent.probe().await;
    database.control("stop");
    until("the outage to show", async || daemon.fetch("/readyz").await.0 == 503).await;
    database.control("start");
    let is_past_the_leases = || database.sql("SELECT now() - pg_postmaster_start_time() > '5s'") == "t";
    until("leases that were not renewed to have ended", async || is_past_the_leases()).await;
    agent.answer(&probe, 9.0).await;
    let incident = other.ending(&id).await;
    assert_eq!(
        (&*incident.cause, incident.probes_sent, daemon.metric("incidents_resumed_total").await),
        ("down", 1, 0.0)
    );
}

#[tokio::test]
async fn the_daemon_follows_a_switchover() {
    let old = Postgres::start();
    let new = old.standby();
    // The standby comes first, and is passed over.
    let daemon =
        daemon_on(&format!("postgres://postgres@127.0.0.1:{},127.0.0.1:{}/postgres", new.port, old.port)).await;
    let id = daemon.open(request("a")).await;
    let mut agent = Agent::connect(&daemon).await;
    let probe = agent.probe().await;

    // The old primary goes on answering, with what it had.
    old.sql("ALTER SYSTEM SET default_transaction_read_only = on");
    old.sql("SELECT pg_reload_conf()");
    until("the old primary to refuse", async || daemon.fetch("/readyz").await.0 == 503).await;
    let written = old.sql("SELECT pg_current_wal_flush_lsn()");
    until("the standby", async || new.sql(&format!("SELECT pg_last_wal_replay_lsn() >= '{written}'")) == "t").await;
    new.control("promote");
    agent.answer(&probe, 9.0).await;
    until("the ending", async || new.sql("SELECT state FROM probewise.incidents") == "decided").await;
    assert_eq!(daemon.get(&id).await.incident.unwrap().cause, "down");
}

#[tokio::test]
async fn a_url_may_name_the_authority_and_leave_the_name_unchecked() {
    let database = Postgres::start();
    let directory = tempfile::tempdir().unwrap();
    let data = database.directory.path().join("data");
    Authority::new(directory.path(), "ca").issue(&data, "server", "another.name");
    Authority::new(directory.path(), "other");
    std::fs::set_permissions(data.join("server.key"), PermissionsExt::from_mode(0o600)).unwrap();
    database.hand_over(&data.join("server.key"));
    write(&data, "postgresql.auto.conf", "ssl = on\nssl_cert_file = 'server.pem'");
    database.control("restart");

    let place = directory.path().display();
    let copy = async |mode: &str, ca: &str| {
        let url =
            format!("{}?sslmode={mode}&sslrootcert={place}/{ca}.pem&target_session_attrs=primary", database.url());
        probewise(&["copy-store", &url, &format!("{place}/store.db")]).await
    };
    copy("verify-ca", "ca").await.ok();
    copy("verify-ca", "other").await.fails_with("sslrootcert");
    copy("verify-full", "ca").await.fails_with("sslmode=verify-ca");
}

#[tokio::test]
async fn a_frozen_host_does_not_keep_the_daemon_from_the_next() {
    let database = Postgres::start();
    let frozen = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let daemon = daemon_on(&database.url().replace('@', &format!("@{},", frozen.local_addr().unwrap()))).await;
    let id = daemon.open(request("a")).await;
    let _agent = Agent::answering(&daemon, 9.0).await;
    assert_eq!(daemon.ending(&id).await.cause, "down");
}
