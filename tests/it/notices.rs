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
    let mut first = Receiver::start().await;
    let mut second = Receiver::start().await;
    let config = |name: &str, url: &str| sink(&format!("kind = 'webhook'\nname = '{name}'\nurl = '{url}'"));
    let mut daemon = Daemon::start(MODEL, &config("old", &first.url)).await;
    for (name, is_moved) in [("new", false), ("new", true)] {
        first.fail(true);
        let failed = daemon.metric("notifications_total").await;
        let id = cancelled(&daemon, "a").await;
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
    let mut a = Receiver::start().await;
    let mut b = Receiver::start().await;
    a.fail(true);
    let daemon = Daemon::start(MODEL, &sink(&format!("kind = 'alertmanager'\nurl = ['{}', '{}']", a.url, b.url))).await;
    let id = cancelled(&daemon, "a").await;
    assert_eq!(b.next().await[0]["labels"]["probewise_incident"], id);
    a.fail(false);
    assert_eq!(a.next().await[0]["labels"]["probewise_incident"], id);
}

#[tokio::test]
async fn a_notice_is_delivered_only_if_it_was_and_a_refusal_gives_its_reason() {
    use axum::response::Redirect;
    use axum::routing::post;
    let takes_only_text = async |axum::Json(body): axum::Json<Json>| {
        if body.as_object().unwrap().keys().eq(["text"]) { StatusCode::OK } else { StatusCode::BAD_REQUEST }
    };
    let router = axum::Router::new()
        .route("/good", post(takes_only_text))
        .route("/moved", post(async || Redirect::permanent("/good")))
        .route("/login", post(async || Redirect::to("/good")))
        .route("/archived", post(async || (StatusCode::GONE, "channel_is_archived")))
        .route("/polite", post(async || r#"{"ok": false, "error": "channel_not_found"}"#));
    let url = serve(router).await;
    let directory = tempfile::tempdir().unwrap();
    let expected = [
        ("good", "delivered"),
        ("moved", "delivered"),
        ("login", "the receiver answered 303 See Other, leading to http://127.0.0.1"),
        ("archived", "the receiver answered 410 Gone: channel_is_archived"),
        ("polite", r#"the receiver answered 200 OK: {"ok": false, "error": "channel_not_found"}"#),
    ];
    let sinks =
        expected.map(|(name, _)| format!("[[notify]]\nname = '{name}'\nkind = 'slack'\nurl = '{url}/{name}'\n"));
    let ran = probewise(&["test-notice", "--config", &write(&directory, "config.toml", sinks.concat())]).await;
    assert!(expected.iter().all(|(name, words)| ran.out.contains(&format!("{name}: {words}"))), "{ran:?}");
    ran.fails_with("3 sinks did not take the notice");
}

#[tokio::test]
async fn each_recipe_sends_an_outage_and_its_end() {
    let directory = tempfile::tempdir().unwrap();
    let mut receiver = Receiver::start().await;
    write(&directory, "pagerduty-key", "the-key");
    for name in ["teams-url", "telegram-url"] {
        write(&directory, name, &receiver.url);
    }
    let own_url = regex::Regex::new(r#"(?m)^url = ".*""#).unwrap();
    for (recipe, text) in [
        ("teams", "/attachments/0/content/body/0/inlines/0/text"),
        ("telegram", "/text"),
        ("ntfy", "/message"),
        ("pagerduty", "/payload/summary"),
    ] {
        let shipped = read(repository(&format!("config/notify/{recipe}.toml")));
        let config = own_url.replace(&shipped, format!("url = '{}'", receiver.url));
        probewise(&["test-notice", "--config", &write(&directory, "config.toml", &*config)]).await.ok();
        let start = receiver.next().await;
        let end = receiver.next().await;
        assert!(start.pointer(text).unwrap().as_str().unwrap().contains("only a test"), "{start}");
        assert!(end.pointer(text).unwrap().as_str().unwrap().starts_with("Recovered"), "{end}");
        if recipe == "pagerduty" {
            let gist = |event: &Json| json!([event["routing_key"], event["event_action"], event["dedup_key"]]);
            assert_eq!(gist(&start)[1], "trigger");
            assert_eq!(gist(&end), json!(["the-key", "resolve", start["dedup_key"]]));
        }
    }
}

#[tokio::test]
async fn a_webhook_sends_its_headers_and_a_body_of_plain_text() {
    let (sender, mut posts) = tokio::sync::mpsc::unbounded_channel();
    let receive = async move |headers: axum::http::HeaderMap, body: String| sender.send((headers, body)).unwrap();
    let url = serve(axum::Router::new().fallback(receive)).await;
    let directory = tempfile::tempdir().unwrap();
    write(&directory, "key", "s3cret");
    let keys = "headers = { X-Team = 'web' }\nheader_files = { X-Key = 'key' }\nbody = '{{state}} on {{target}}'";
    let daemon =
        Daemon::start_in(directory, MODEL, &sink(&format!("kind = 'webhook'\nurl = '{url}'\n{keys}")), &[]).await;
    cancelled(&daemon, "{{token}}").await;
    let (headers, body) = soon(posts.recv()).await.unwrap();
    assert_eq!(body, "cancelled on {{token}}");
    assert!(headers["x-team"] == "web" && headers["x-key"] == "s3cret");
}
