//! What people are told where a map cannot name a cause.

use super::*;

/// `web` needs `db`, whose check only connects.
async fn weak_blog() -> (Part, String) {
    let (database, map) = blog().await;
    let request = format!("kind = 'http', url = '{}'", database.url);
    let connection =
        format!("kind = 'tcp', address = '{}'", database.url.trim_start_matches("http://").trim_end_matches('/'));
    (database, map.replace(&request, &connection))
}

fn agent(daemon: &Daemon) -> Process {
    let mut command = Command::new(BINARY);
    command.args(["agent", "--server", &daemon.grpc, "--config"]).arg(daemon.directory.path().join("model.toml"));
    Process::start(&mut command, daemon.directory.path().join("agent.log"))
}

#[tokio::test]
async fn suspects_reach_the_page_the_commands_every_sink_and_the_metrics() {
    let (database, map) = weak_blog().await;
    let mut webhook = Receiver::start().await;
    let mut slack = Receiver::start().await;
    let mut alerts = Receiver::start().await;
    let sinks = [("webhook", &webhook), ("slack", &slack), ("alertmanager", &alerts)];
    let sinks = sinks.map(|(kind, receiver)| format!("{{ kind = '{kind}', url = '{}' }}", receiver.url));
    let daemon = Daemon::start(&map, &format!("notify = [{}]", sinks.join(", "))).await;
    let _agent = agent(&daemon);
    database.set(DOWN);
    let id = daemon.open(daemon::request("")).await;

    let posted = webhook.next().await;
    assert_eq!((&posted["reason"], &posted["causes"]), (&json!("ambiguous"), &json!([])));
    assert_eq!(posted["suspects"][1], json!({ "component": "db", "reason": "its check only connects" }));
    let page = daemon.fetch(&format!("/incidents/{id}")).await.1;
    let shown = daemon.cli(&["show", &id]).await.ok();
    for told in [&page, &shown, &slack.next().await.to_string(), &alerts.next().await.to_string()] {
        assert!(told.contains("web fails. The fault is in it, or in db"), "{told}");
        assert!(told.contains("its check only connects") && !told.contains('%'), "{told}");
    }
    assert!(shown.contains("? web  suspect, failing\n┕━ ? db  suspect, passing"), "{shown}");
    assert_eq!(page.split("<h2>").nth(1).map(|rest| &rest[..3]), Some("Map"), "the map follows the verdict");
    assert!(daemon.cli(&["list"]).await.ok().contains("suspects: web, db"));

    assert!(daemon.cli(&["confirm", &id, "db"]).await.ok().contains("confirmed as db (among the suspects)"));
    for series in
        ["suspects_total{model=\"m\",component=\"db\"}", "confirmed_suspects_total{model=\"m\",truth=\"held\"}"]
    {
        assert_eq!(daemon.metric(series).await, 1.0, "{series}");
    }
}

#[tokio::test]
async fn an_alert_that_no_check_bears_out_is_not_green() {
    let mut slack = Receiver::start().await;
    let (_database, map) = weak_blog().await;
    let config = format!("routes = [{{ model = 'm' }}]\nnotify = [{{ kind = 'slack', url = '{}' }}]", slack.url);
    let daemon = Daemon::start(&map, &config).await;
    let _agent = agent(&daemon);
    daemon.post_alerts(json!([alert("firing", "1", json!({ "alertname": "Errors" }))])).await;
    let told = slack.next().await.to_string();
    assert!(told.contains("the checks do not show what the alert reports") && !told.contains("check_mark"), "{told}");

    let ended = daemon.list(IncidentState::Decided).await.remove(0);
    assert!(ended.all_clear && ended.suspects[0].component == "web");
    assert!(!daemon.fetch(&format!("/incidents/{}", ended.id)).await.1.contains("allclear"));
    assert!(!daemon.cli(&["confirm", &ended.id, "web"]).await.ok().contains("wrongly"));
}

#[tokio::test]
async fn a_group_that_fails_alike_is_one_line() {
    let names = Vec::from_iter((0..20).map(|number| format!("r{number}")));
    let replica =
        |name: &String| format!("{{ name = '{name}', checks = [{{ kind = 'exec', command = ['false'] }}] }},");
    let replicas: String = names.iter().map(replica).collect();
    let directory = tempfile::tempdir().unwrap();
    let map = format!("name = 'm'\ncomponents = [{{ name = 'pool', replicas = {names:?} }}, {replicas}]");
    let said = probewise(&["diagnose", &write(&directory, "m.toml", map)]).await.ok();
    assert!(said.starts_with("✕ Cause found: all 20 replicas of pool are down\n"), "{said}");
    assert!(said.contains("✕ 20 replicas  cause: down") && said.lines().count() < 16, "{said}");
}
