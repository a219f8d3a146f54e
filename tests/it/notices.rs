//! Sinks that are busy, renamed, removed or several.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use parking_lot::Mutex;

use crate::support::daemon::request;
use crate::support::receiver::{Receiver, serve};
use crate::support::*;

async fn cancelled(daemon: &Daemon, target: &str) -> String {
    let id = daemon.open(request(target)).await;
    daemon.client().cancel_incident(CancelIncidentRequest { id: id.clone() }).await.unwrap();
    id
}

fn sink(keys: &str) -> String {
    format!("[[notify]]\nstates = ['cancelled']\n{keys}")
}

#[tokio::test]
async fn slack_gets_one_message_a_second_and_the_silence_that_it_asks_for() {
    let posts = Arc::<Mutex<Vec<Instant>>>::default();
    let seen = posts.clone();
    let receive = async move || {
        let mut seen = seen.lock();
        seen.push(Instant::now());
        (if seen.len() == 1 { StatusCode::TOO_MANY_REQUESTS } else { StatusCode::OK }, [("Retry-After", "3")])
    };
    let url = serve(axum::Router::new().fallback(receive)).await;
    let daemon = Daemon::start(MODEL, &sink(&format!("kind = 'slack'\nurl = '{url}'"))).await;
    for target in ["a", "b", "c"] {
        cancelled(&daemon, target).await;
    }
    until("all three", async || posts.lock().len() == 4).await;
    let gaps: Vec<Duration> = posts.lock().windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert!(gaps.iter().zip([3, 1, 1]).all(|(gap, least)| gap.as_secs() >= least), "{gaps:?}");
}

#[tokio::test]
async fn a_daemon_that_stops_sends_what_it_would_forget_without_pause() {
    let mut slack = Receiver::start().await;
    let config = format!("store = 'memory'\ndrain = '0s'\n{}", sink(&format!("kind = 'slack'\nurl = '{}'", slack.url)));
    let mut daemon = Daemon::start(MODEL, &config).await;
    for number in 0..12 {
        daemon.open(request(&number.to_string())).await;
    }
    daemon.process.stop(Signal::TERM).await;
    for _ in 0..12 {
        slack.next().await;
    }
}

#[tokio::test]
async fn notices_follow_a_sink_that_keeps_its_name_or_its_url() {
    let (mut first, mut second) = (Receiver::start().await, Receiver::start().await);
    let config = |name: &str, url: &str| sink(&format!("kind = 'webhook'\nname = '{name}'\nurl = '{url}'"));
    let mut daemon = Daemon::start(MODEL, &config("old", &first.url)).await;
    for (name, is_moved) in [("new", false), ("new", true)] {
        first.fail(true);
        let (failed, id) = (daemon.metric("notifications_total").await, cancelled(&daemon, "a").await);
        until("a failure", async || daemon.metric("notifications_total").await > failed).await;
        daemon.process.stop(Signal::TERM).await;
        first.fail(is_moved);
        let receiver = if is_moved { &mut second } else { &mut first };
        write(&daemon.directory, "config.toml", config(name, &receiver.url));
        daemon.restart().await;
        assert_eq!(receiver.next().await["id"], id);
    }
}

#[tokio::test]
async fn the_notices_of_a_sink_that_is_gone_are_reported_and_keep_nothing() {
    let receiver = Receiver::start().await;
    receiver.fail(true);
    let retention = "retention.max_age = '1ms'\n";
    let daemon =
        Daemon::start(MODEL, &format!("{retention}{}", sink(&format!("kind = 'webhook'\nurl = '{}'", receiver.url))))
            .await;
    cancelled(&daemon, "a").await;
    write(&daemon.directory, "config.toml", retention);
    assert!(daemon.reload().await);
    until("pruning", async || daemon.list(IncidentState::Unspecified).await.is_empty()).await;
    assert!(daemon.log().contains("a sink that is gone"));
}

#[tokio::test]
async fn every_member_of_an_alertmanager_cluster_is_told() {
    let (mut a, mut b) = (Receiver::start().await, Receiver::start().await);
    a.fail(true);
    let daemon = Daemon::start(MODEL, &sink(&format!("kind = 'alertmanager'\nurl = ['{}', '{}']", a.url, b.url))).await;
    let id = cancelled(&daemon, "a").await;
    assert_eq!(b.next().await[0]["labels"]["probewise_incident"], id);
    a.fail(false);
    assert_eq!(a.next().await[0]["labels"]["probewise_incident"], id);
}
