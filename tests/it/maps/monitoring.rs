//! Rounds and recoveries, from end to end. `src/simulation/outages.rs` has the cases that take hours.

use super::*;
use crate::dashboard::prometheus;
use crate::pages::Browser;
use crate::support::postgres::Postgres;

const AT_ONCE: &str = "notify_after = '0s'\nrecover_after = '0s'\nflap_window = '0s'\n";

/// A busy machine must not make a check slow.
async fn patient_blog(keys: &str) -> (Part, String) {
    let (database, map) = blog().await;
    (database, format!("{keys}{}", map.replace("kind = 'http'", "kind = 'http', slow = '20s'")))
}

fn hook(receiver: &Receiver) -> String {
    format!(
        "notify = [{{ kind = 'webhook', url = '{}', states = ['decided', 'inconclusive', 'recovered'] }}]\n",
        receiver.url
    )
}

fn agent_for(daemons: &[&Daemon]) -> Process {
    let mut command = Command::new(BINARY);
    command.args(["agent", "--config", "model.toml"]).current_dir(&daemons[0].directory);
    daemons.iter().for_each(|daemon| _ = command.args(["--server", &daemon.grpc]));
    Process::start(&mut command, daemons[0].directory.path().join("agent.log"))
}

#[tokio::test]
async fn monitor_needs_only_a_map_and_sees_a_recovery_after_its_restart() {
    let directory = tempfile::tempdir().unwrap();
    let (database, map) = patient_blog(AT_ONCE).await;
    write(&directory, "m.toml", map);
    let log = directory.path().join("log");
    let mut command = Command::new(BINARY);
    command.args([
        "monitor",
        "m.toml",
        "--interval",
        "300ms",
        "--listen",
        "127.0.0.1:0",
        "--http-listen",
        "127.0.0.1:0",
    ]);
    let mut monitor = Process::start(command.current_dir(&directory), &log);
    database.set(DOWN);
    until("the verdict", async || read(&log).contains("✕ Cause found: db is down (m)")).await;
    assert_eq!(monitor.stop(Signal::TERM).await, Some(0));
    let _monitor = Process::start(&mut command, &log);
    database.set(0);
    until("the recovery", async || read(&log).contains("✓ Recovered: db works again, after ")).await;
    assert!(!read(&log).contains("Cause found"), "{}", read(&log));

    let templated = "name = 'm'\ntargets = ['*']\ncomponents = [{ name = 'a', checks = [{ kind = 'tcp', address = '{{target}}' }] }]";
    probewise(&["monitor", &write(&directory, "t.toml", templated)]).await.fails_with("a round has no target");
    let with_interval = write(&directory, "t.toml", format!("interval = '1s'\n{templated}"));
    probewise(&["diagnose", &with_interval]).await.fails_with("has a placeholder");
}

#[tokio::test]
async fn only_a_sink_that_asks_for_recoveries_or_is_for_people_gets_them() {
    let (database, map) = patient_blog(AT_ONCE).await;
    let mut plain = Receiver::start().await;
    let mut asking = Receiver::start().await;
    let mut chat = Receiver::start().await;
    let others = format!(
        "[{{ name = 'plain', kind = 'webhook', url = '{}' }}, {{ kind = 'slack', url = '{}' }}, ",
        plain.url, chat.url
    );
    let daemon = Daemon::start(&map, &hook(&asking).replacen('[', &others, 1)).await;
    let _agent = agent_for(&[&daemon]);
    for _ in 0..2 {
        database.set(DOWN);
        let id = daemon.open(daemon::request("")).await;
        let ending = asking.next().await;
        assert_eq!(
            (&ending["id"], &ending["event"], &plain.next().await["id"]),
            (&json!(id), &json!("ended"), &json!(id))
        );
        assert!(chat.next().await["text"].as_str().unwrap().contains("db is down"));
        database.set(0);
        let recovery = asking.next().await;
        assert_eq!((&recovery["event"], &recovery["ended_at"]), (&json!("recovered"), &ending["ended_at"]));
        assert_eq!(
            daemon.cli(&["show", &id, "--json"]).await.json()["recovered_at"].as_str(),
            recovery["recovered_at"].as_str()
        );
        assert!(chat.next().await["text"].as_str().unwrap().contains("Recovered: db works again, after"));
    }
}

#[tokio::test]
async fn one_replica_watches_a_map_and_another_takes_over() {
    let store = Postgres::start();
    let mut receiver = Receiver::start().await;
    let (database, map) = patient_blog(&format!("interval = '300ms'\n{AT_ONCE}")).await;
    let config = format!("store = '{}'\npostgres.lease = '3s'\n{}", store.url(), hook(&receiver));
    let mut first = Daemon::start(&map, &config).await;
    until("a round", async || first.metric("rounds_total").await > 0.0).await;
    let second = Daemon::start(&map, &config).await;
    let _agent = agent_for(&[&first, &second]);
    database.set(DOWN);
    let ending = receiver.next().await;
    assert_eq!((&ending["causes"], &ending["origin"]), (&json!(["db"]), &json!("round")));
    until("the other's page", async || second.fetch("/maps/m").await.1.contains("Cause: db")).await;
    assert_eq!(second.metric("rounds_total").await, 0.0);
    until("the notice to be settled", async || store.sql("SELECT count(*) FROM probewise.notices") == "0").await;

    first.process.stop(Signal::KILL).await;
    database.set(0);
    let recovery = receiver.next().await;
    assert_eq!((&recovery["id"], &recovery["event"]), (&ending["id"], &json!("recovered")));
    until("its metrics", async || second.metric("component_up").await == 2.0).await;
}

#[tokio::test]
async fn a_muted_outage_shows_on_the_page_and_is_told_when_the_mute_ends() {
    const NAME: &str = "<img src=x id=injected>\"/db";
    let mut receiver = Receiver::start().await;
    let (database, map) = patient_blog(&format!("interval = '300ms'\n{AT_ONCE}")).await;
    let daemon = Daemon::start(&map.replace("'db'", &format!("'{NAME}'")), &hook(&receiver)).await;
    let _agent = agent_for(&[&daemon]);
    let browser = Browser::start(daemon.directory.path()).await;
    browser.call("/url", json!({ "url": format!("http://{}/", daemon.http) })).await;
    browser.shows("All passing: 2 components").await;
    browser.run("document.querySelector('#maps a').click()").await;
    browser.shows("Recent outages").await;

    daemon.cli(&["mute", "m", "wbe"]).await.fails_with("has no component `wbe`");
    assert!(daemon.cli(&["mute", "m", NAME, "--for", "2h"]).await.ok().contains(NAME));
    database.set(DOWN);
    for words in [&format!("Cause: {NAME}"), "muted for", "503 Service Unavailable", "goes on"] {
        browser.shows(words).await;
    }
    assert_eq!(browser.run("return document.querySelector('#injected')").await, Json::Null);
    assert_eq!(daemon.metric("notifications_total").await, 0.0);
    let file = write(&daemon.directory, "metrics.txt", daemon.fetch("/metrics").await.1);
    assert!(read(&file).contains(r#"component="<img src=x id=injected>\"/db",state="cause"} 1"#));
    run(Command::new("sh").args(["-c", "promtool check metrics < \"$0\"", &file])).await.ok();

    daemon.cli(&["mute", "m", NAME, "--for", "0s"]).await.ok();
    assert_eq!(receiver.next().await["causes"], json!([NAME]));
    browser.call("/window/rect", json!({ "width": 360, "height": 740 })).await;
    assert_eq!(browser.run("return document.documentElement.scrollWidth <= innerWidth").await, true);
    browser.run("document.querySelector('.outcome a').click()").await;
    browser.shows("It has not recovered yet").await;
    database.set(0);
    browser.shows("works again, after").await;
    assert_eq!(daemon.fetch("/maps/other").await.0, 404);
}

#[tokio::test]
async fn a_dead_database_reaches_people_as_one_alert_which_its_recovery_resolves() {
    let mut people = Receiver::start().await;
    let (database, map) = patient_blog(AT_ONCE).await;
    let address = format!("127.0.0.1:{}", free_port());
    let config = format!(
        "routes = [{{ model = 'm', component = '{{{{labels.component}}}}' }}]\n\
         notify = [{{ kind = 'alertmanager', url = 'http://{address}', inhibit = true }}]"
    );
    let daemon = Daemon::start(&map, &config).await;
    let _agent = agent_for(&[&daemon]);
    let at = daemon.directory.path();
    let shipped = read(repository("config/prometheus/alertmanager.yml"));
    let settings = shipped
        .replace("127.0.0.1:7452", &daemon.http)
        .replace("group_wait: 30s", "group_wait: 15s\n      group_interval: 1s")
        .replace("- name: people", &format!("- name: people\n    webhook_configs: [{{ url: '{}' }}]", people.url));
    let mut command = Command::new("prometheus-alertmanager");
    command.arg(format!("--config.file={}", write(at, "alertmanager.yml", settings))).current_dir(at);
    command.args(["--storage.path=.", "--cluster.listen-address=", &format!("--web.listen-address={address}")]);
    let _alertmanager = Process::start(&mut command, at.join("alertmanager.log"));
    until("Alertmanager", async || std::net::TcpStream::connect(&address).is_ok()).await;

    // Each component's page serves as its metrics, so `up` is 0 while it fails.
    let places = regex::Regex::new(r"http://([\d.:]+)").unwrap();
    let target =
        |(found, name): (regex::Captures, &str)| json!({ "targets": [&found[1]], "labels": { "component": name } });
    let targets = Vec::from_iter(places.captures_iter(&map).zip(["web", "db"]).map(target));
    let rules = json!({ "groups": [{ "name": "all", "rules": [{ "alert": "Down", "expr": "up == 0" }] }] });
    let settings = json!({
        "global": { "scrape_interval": "1s", "evaluation_interval": "1s" },
        "scrape_configs": [{ "job_name": "site", "static_configs": targets }],
        "rule_files": [write(at, "rules.yml", rules.to_string())],
        "alerting": { "alertmanagers": [{ "static_configs": [{ "targets": [address] }] }] },
    });
    database.set(DOWN);
    let _prometheus = prometheus(at, &settings.to_string()).await;
    for status in ["firing", "resolved"] {
        let message = people.next().await;
        let [alert] = &message["alerts"].as_array().unwrap()[..] else { panic!("{message}") };
        assert_eq!((&alert["status"], &alert["labels"]["cause"]), (&json!(status), &json!("db")), "{message}");
        database.set(0);
    }
}

#[tokio::test]
async fn a_sink_that_fails_holds_up_no_other_at_the_same_url() {
    let (sender, mut posts) = tokio::sync::mpsc::unbounded_channel();
    let receive = async move |body: String| {
        if body.starts_with("good") && sender.send(body).is_ok() { StatusCode::OK } else { StatusCode::FORBIDDEN }
    };
    let url = serve(axum::Router::new().fallback(receive)).await;
    let sink = |name: &str| {
        format!(
            "[[notify]]\nname = '{name}'\nkind = 'webhook'\nurl = '{url}'\nstates = ['decided', 'recovered']\nbody = '{name} {{{{action}}}}'\n"
        )
    };
    let (database, map) = patient_blog(&format!("interval = '300ms'\n{AT_ONCE}")).await;
    let daemon = Daemon::start(&map, &(sink("bad") + &sink("good"))).await;
    let _agent = agent_for(&[&daemon]);
    for (state, expected) in [(DOWN, "good trigger"), (0, "good resolve")] {
        database.set(state);
        assert_eq!(soon(posts.recv()).await.unwrap(), expected);
    }
    daemon.open(daemon::request("")).await;
    assert_eq!(soon(posts.recv()).await.unwrap(), "good resolve", "an all-clear pages nobody");
}
