//! Alerts in, verdicts out.

use std::process::Command;

use crate::support::daemon::{alert, request};
use crate::support::receiver::Receiver;
use crate::support::*;

const ROUTE: &str = "[[routes]]\nmatch = { Team = 'web*' }\nmodel = 'm'\n";

#[tokio::test]
async fn each_alert_of_a_group_meets_its_own_fate() {
    let daemon =
        Daemon::start(MODEL, &format!("limits.max_open_incidents = 2\ndispatch.agent_wait = '1h'\n{ROUTE}")).await;
    let firing = |name: &str| alert("firing", name, json!({ "Team": "web", "instance": name }));
    let strays = [alert("firing", "x", json!({ "team": "web" })), alert("firing", "y", json!({ "Team": "web" }))];
    let (status, tally) = daemon.post_alerts(json!([firing("a"), firing("b"), strays[0], strays[1]])).await;
    assert_eq!(
        (status, &tally["opened"], &tally["unrouted"], &tally["invalid"]),
        (200, &json!(2), &json!(1), &json!(1))
    );

    let (status, tally) = daemon.post_alerts(json!([firing("a"), firing("c")])).await;
    assert_eq!((status, &tally["repeated"], &tally["refused"]), (503, &json!(1), &json!(1)));
    assert_eq!(daemon.post_alerts(json!([firing("a"), alert("resolved", "b", json!({}))])).await.0, 200);
    let cancelled = daemon.list(IncidentState::Cancelled).await;
    assert_eq!((cancelled.len(), &*cancelled[0].target), (1, "b"));
    assert_eq!(daemon.metric("alerts_total{outcome=\"unrouted\"}").await, 1.0);
}

#[tokio::test]
async fn verdicts_are_retried_until_they_arrive_even_across_a_crash() {
    let mut webhook = Receiver::start().await;
    let mut slack = Receiver::start().await;
    webhook.fail(true);
    let directory = tempfile::tempdir().unwrap();
    write(&directory, "slack-url", format!("{}/hush-hush\n", slack.url));
    let config = format!(
        "public_url = 'https://pw.example.org/x/'\nnotify = [{{ kind = 'webhook', url = '{}/hush-hush' }}, {{ kind = 'slack', url_file = 'slack-url' }}]",
        webhook.url
    );
    let mut daemon = Daemon::start_in(directory, MODEL, &config, &[]).await;
    let id = daemon.open(request("<!channel>")).await;
    let _agent = Agent::answering(&daemon, 9.0).await;
    let link = format!("https://pw.example.org/x/incidents/{id}");

    let text = slack.next().await["text"].as_str().unwrap().to_owned();
    for part in [
        "&lt;!channel&gt;",
        "down (99.9% or more)".replace('>', "&gt;").as_str(),
        "ping: `9`",
        "wiki.example.org/down",
        &link,
    ] {
        assert!(text.contains(part), "{part} in {text}");
    }
    until("two failures", async || daemon.log().matches("a notification failed").count() >= 2).await;
    assert!(!daemon.log().contains("hush-hush"));
    daemon.process.stop(Signal::KILL).await;
    webhook.fail(false);
    daemon.restart().await;
    let body = webhook.next().await;
    assert_eq!(
        (&body["cause"], &body["link"], &body["evidence"][0]["number"]),
        (&json!("down"), &json!(link), &json!(9.0))
    );
}

#[tokio::test]
async fn a_verdict_posted_to_alertmanager_does_not_loop() {
    let url = format!("http://127.0.0.1:{}", free_port());
    let daemon = Daemon::start(
        MODEL,
        &format!("routes = [{{ model = 'm', target = 'a' }}]\nnotify = [{{ kind = 'alertmanager', url = '{url}' }}]"),
    )
    .await;
    let config = read(repository("config/prometheus/alertmanager.yml")).replace("127.0.0.1:7452", &daemon.http);
    let mut command = Command::new("prometheus-alertmanager");
    command
        .arg(format!("--config.file={}", write(&daemon.directory, "alertmanager.yml", config)))
        .current_dir(&daemon.directory);
    command.args(["--storage.path=.", "--cluster.listen-address=", &format!("--web.listen-address={}", &url[7..])]);
    let _alertmanager = Process::start(&mut command, daemon.directory.path().join("alertmanager.log"));

    let alerts = format!("{url}/api/v2/alerts");
    let firing = json!([{ "labels": { "alertname": "Down" } }]);
    until("Alertmanager", async || {
        http().post(&alerts).json(&firing).send().await.is_ok_and(|reply| reply.status().is_success())
    })
    .await;
    let _agent = Agent::answering(&daemon, 9.0).await;
    until("the verdict to come back", async || daemon.metric("alerts_total{outcome=\"own\"}").await >= 1.0).await;
    assert_eq!(daemon.list(IncidentState::Unspecified).await.len(), 1);
    let posted: Json = http().get(format!("{alerts}?filter=cause=down")).send().await.unwrap().json().await.unwrap();
    assert_eq!(posted[0]["annotations"]["runbook_url"], "https://wiki.example.org/down");
}

#[tokio::test]
async fn an_alert_that_fires_again_is_diagnosed_again_even_after_a_restart() {
    let mut daemon = Daemon::start(MODEL, "drain = '0s'\nroutes = [{ model = 'm', target = '{{host}}' }]").await;
    let delivery = |status| json!([alert(status, "f", json!({ "instance": "web-1:9100" }))]);
    for status in ["firing", "resolved"] {
        daemon.post_alerts(delivery(status)).await;
    }
    daemon.process.stop(Signal::TERM).await;
    daemon.restart().await;
    assert_eq!(daemon.post_alerts(delivery("firing")).await.1["opened"], 1);
    assert_eq!(daemon.post_alerts(delivery("firing")).await.1["repeated"], 1);
    assert_eq!(daemon.list(IncidentState::Running).await[0].target, "web-1");
}

#[tokio::test]
async fn a_group_that_is_lost_leaves_a_trace() {
    let daemon = Daemon::start(MODEL, "limits.max_message_bytes = 1000").await;
    for (alerts, status, reason) in [(json!(["x".repeat(9_000)]), 413, "too_large"), (json!(7), 400, "unreadable")] {
        let post = http().post(format!("http://{}/v1/alertmanager", daemon.http)).json(&json!({ "alerts": alerts }));
        assert_eq!(post.send().await.unwrap().status(), status);
        assert_eq!(daemon.metric(&format!("alert_groups_lost_total{{reason=\"{reason}\"}}")).await, 1.0);
    }
    assert!(daemon.log().contains("the group is too large"));
}

#[tokio::test]
async fn an_alerter_may_post_alerts_and_nothing_else() {
    let directory = tempfile::tempdir().unwrap();
    let token = "a-token-for-alerts";
    let file = write(&directory, "token", token);
    let config =
        "routes = [{ model = 'm', target = 'a' }]\naccess = [{ name = 'am', role = 'alerter', token_file = 'token' }]";
    let daemon = Daemon::start_in(directory, MODEL, config, &[]).await;
    let post = http().post(format!("http://{}/v1/alertmanager", daemon.http)).bearer_auth(token);
    let tally: Json =
        post.json(&json!({ "alerts": [alert("firing", "f", json!({}))] })).send().await.unwrap().json().await.unwrap();
    assert_eq!(tally["opened"], 1);
    for path in ["/", "/metrics"] {
        assert_eq!(
            http().get(format!("http://{}{path}", daemon.http)).bearer_auth(token).send().await.unwrap().status(),
            403
        );
    }
    for command in [&["list"][..], &["open", "m"], &["agents"]] {
        daemon.cli(&[command, &["--token-file", &file]].concat()).await.fails_with("does not allow");
    }
}

#[tokio::test]
async fn a_verdicts_alert_ends_when_its_source_does() {
    let mut receiver = Receiver::start().await;
    let config = format!(
        "routes = [{{ model = 'm', target = 'a' }}]\nnotify = [{{ kind = 'alertmanager', url = '{}' }}]",
        receiver.url
    );
    let daemon = Daemon::start(MODEL, &config).await;
    daemon.post_alerts(json!([alert("firing", "f", json!({}))])).await;
    let _agent = Agent::answering(&daemon, 9.0).await;
    let mut labels = Vec::new();
    for (status, goes_on) in [("firing", true), ("resolved", false)] {
        daemon.post_alerts(json!([alert(status, "f", json!({}))])).await;
        let posted = receiver.next().await[0].take();
        let end = humantime::parse_rfc3339(posted["endsAt"].as_str().unwrap()).unwrap();
        assert_eq!(end > std::time::SystemTime::now(), goes_on);
        labels.push(posted["labels"].clone());
    }
    assert_eq!(labels[0], labels[1]);
}
