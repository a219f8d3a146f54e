//! Maps from end to end, on real servers.

mod authoring;
mod monitoring;
mod suspects;

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use axum::http::StatusCode;
use futures_util::FutureExt;

use crate::support::daemon::alert;
use crate::support::receiver::{Receiver, serve};
use crate::support::*;

const DOWN: u64 = u64::MAX;

/// A server that answers after so many milliseconds, or fails. It passes on the state of what it `needs`.
#[derive(Clone)]
struct Part {
    url: String,
    state: Arc<AtomicU64>,
}

impl Part {
    async fn start(needs: Option<&Self>) -> Self {
        let state = Arc::<AtomicU64>::default();
        let states = [Some(state.clone()), needs.map(|part| part.state.clone())];
        let answer = async move || match states.iter().flatten().map(|state| state.load(SeqCst)).max().unwrap() {
            DOWN => StatusCode::SERVICE_UNAVAILABLE,
            delay => tokio::time::sleep(Duration::from_millis(delay)).map(|()| StatusCode::OK).await,
        };
        Self { url: serve(axum::Router::new().fallback(answer)).await, state }
    }

    fn set(&self, state: u64) {
        self.state.store(state, SeqCst);
    }
}

/// The database, and a map of ten lines.
async fn blog() -> (Part, String) {
    let database = Part::start(None).await;
    let web = Part::start(Some(&database)).await;
    let map = format!(
        "name = 'm'\n\n[[components]]\nname = 'web'\nneeds = ['db']\nchecks = [{{ kind = 'http', url = '{}', deep = true }}]\n\n\
         [[components]]\nname = 'db'\nchecks = [{{ kind = 'http', url = '{}' }}]",
        web.url, database.url
    );
    assert_eq!(map.lines().count(), 10);
    (database, map)
}

async fn diagnose(file: &str, more: &[&str]) -> Json {
    let ran = probewise(&[&["diagnose", file, "--json"], more].concat()).await;
    let ended: Json = serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{ran:?}"));
    assert_eq!(ran.code, Some(if ended["state"] == "decided" { 0 } else { 3 }));
    ended
}

#[tokio::test]
async fn ten_lines_and_one_command_give_a_verdict() {
    let directory = tempfile::tempdir().unwrap();
    let (database, map) = blog().await;
    let file = write(&directory, "m.toml", &map);
    assert_eq!(diagnose(&file, &[]).await["all_clear"], true);
    database.set(DOWN);
    let ended = diagnose(&file, &["--component", "web"]).await;
    assert_eq!((&ended["causes"], &ended["advice"][0]["how"]), (&json!(["db"]), &json!("down")));
    // Readings are listed as they arrive, so the order of asking shows only when checks run one by one.
    let one_by_one = write(&directory, "one-by-one.toml", format!("max_parallel = 1\n{map}"));
    assert_eq!(diagnose(&one_by_one, &["--component", "web"]).await["readings"][0]["probe"], "m/web");
    let said = probewise(&["diagnose", &file, "--component", "web"]).await.ok();
    assert!(
        said.contains("503 Service Unavailable") && said.contains("! web  failing (alerted)\n┕━ ✕ db  cause: down"),
        "{said}"
    );
    probewise(&["diagnose", &file, "--component", "wbe"]).await.fails_with("has no component `wbe`");

    assert!(
        said.starts_with(
            "✕ Cause found: db is down\n  db: failed (503 Service Unavailable) ×3\n  Its check failed 3 times of 3."
        ) && !said.contains('%'),
        "{said}"
    );

    // The database's check now looks at another server, and the verdict allows for that.
    let blind = write(&directory, "blind.toml", map.replace(&database.url, &Part::start(None).await.url));
    let ended = diagnose(&blind, &[]).await;
    assert_eq!(ended["causes"], json!(["web"]));
    let said = probewise(&["diagnose", &blind]).await.ok();
    assert!(
        said.contains("web is down, or its way to db is broken") && said.contains("no deep check looks at db"),
        "{said}"
    );

    assert_eq!(probewise(&["plan", &file, "--json"]).await.json()["checks"][0]["clears"], json!(["db"]));
    assert_eq!(probewise(&["simulate", &file, "--json", "--trials", "20"]).await.json()["results"][0]["decided"], 20);
}

#[tokio::test]
async fn a_baseline_says_what_is_slow_and_is_only_made_when_all_is_well() {
    let directory = tempfile::tempdir().unwrap();
    let (database, map) = blog().await;
    let file = write(&directory, "m.toml", &map);
    let beside = directory.path().join("m.baseline");
    let baseline = async || probewise(&["baseline", &file, "--rounds", "5", "--interval", "1ms", "--json"]).await;
    database.set(DOWN);
    baseline().await.fails_with("m/db: failed (503");
    assert!(!beside.exists());

    // One made under load does not upset a quiet system.
    database.set(150);
    assert!(baseline().await.json()["checks"][1]["slow"].as_f64() > Some(0.45));
    database.set(0);
    assert_eq!(diagnose(&file, &[]).await["all_clear"], true);

    baseline().await.ok();
    database.set(700);
    let ended = diagnose(&file, &[]).await;
    assert_eq!((&ended["causes"], &ended["advice"][0]["how"]), (&json!(["db"]), &json!("slow")));

    // It holds only where it was taken.
    let sites = format!("targets = ['*']\n{}", map.replace(&database.url, &format!("{}/{{{{target}}}}", database.url)));
    let sites = write(&directory, "sites.toml", sites);
    database.set(0);
    probewise(&["baseline", &sites, "--target", "near", "--rounds", "5", "--interval", "1ms"]).await.ok();
    database.set(600);
    for (target, expected) in [("near", "m/db: slow_"), ("far", "m/db: passed")] {
        assert!(
            probewise(&["agent", "--config", &sites, "--try", "m/db", "--target", target])
                .await
                .ok()
                .starts_with(expected)
        );
    }
    write(&directory, "m.baseline", "[baseline");
    probewise(&["check", &file]).await.fails_with("m.baseline:1");
}

#[tokio::test]
async fn each_kind_of_reading_passes_or_fails() {
    let directory = tempfile::tempdir().unwrap();
    let site = serve(axum::Router::new().fallback(async || axum::response::Redirect::to("/"))).await;
    let plugin = |code: u8| format!("kind = 'plugin', command = ['sh', '-c', 'echo said; exit {code}']");
    let echo = |word: &str, keys: &str| format!("kind = 'exec', command = ['echo', '{word}'], {keys}");
    for (keys, expected) in [
        (format!("kind = 'http', url = '{site}'"), "passed"),
        (format!("kind = 'http', url = '{site}', follow_redirects = true"), "failed: still redirected"),
        (
            format!("kind = 'tcp', address = '127.0.0.1:{}', read = 'seconds'", free_port()),
            "failed: connection refused",
        ),
        (plugin(1), "passed: said"),
        (plugin(2), "failed: said"),
        (echo("7", "read = 'number', above = 0, below = 8"), "passed"),
        (echo("8", "read = 'number', below = 8"), "failed: 8 is not below 8"),
        (echo("red", "read = 'category', equals = 'green'"), "failed: red"),
        ("kind = 'exec', command = ['sleep', '0.4'], slow = '10ms'".to_owned(), "slow_"),
    ] {
        let file = write(
            &directory,
            "m.toml",
            format!("name = 'm'\ncomponents = [{{ name = 'c', checks = [{{ {keys} }}] }}]"),
        );
        let said = probewise(&["agent", "--config", &file, "--try", "m/c"]).await.ok();
        assert!(without_time(&said).starts_with(&format!("m/c: {expected}")), "{keys}: {said}");
    }
}

#[tokio::test]
async fn check_names_the_mistakes_of_the_map_and_of_its_checks_together() {
    let directory = tempfile::tempdir().unwrap();
    let lines = [
        "name = 'm'\n[[components]]\nname = 'a'\nneeds = ['b']\nchecks = [",
        "{ kind = 'htp' },",
        "{ kind = 'exec', command = ['true'], read = 'number' },",
        "{ kind = 'http', url = 'http://{{target}}/' },",
        "{ kind = 'tcp', address = 'a:1', below = 3 }]",
    ];
    let said = probewise(&["check", &write(&directory, "m.toml", lines.join("\n"))]).await.err;
    for (line, words) in
        [(4, "unknown component"), (6, "`http`?"), (7, "which numbers"), (8, "`targets`"), (9, "need a number")]
    {
        assert!(
            said.lines().any(|it| it.contains(&format!("m.toml:{line}: error")) && it.contains(words)),
            "{words} in {said}"
        );
    }
    let shipped = probewise(&["check", "--json", repository("config/maps").to_str().unwrap()]).await.json();
    assert_eq!(shipped["warnings"], json!([]));
}

#[tokio::test]
async fn diagnose_takes_a_model_with_its_agent_file() {
    let directory = tempfile::tempdir().unwrap();
    let model = write(&directory, "m.toml", MODEL);
    let probe = "targets = ['9']\nprobes = [{ name = 'ping', kind = 'exec', read = 'number', command = ['echo', '{{target}}'] }]";
    let agent = write(&directory, "agent.toml", probe);
    assert_eq!(diagnose(&model, &["--agent", &agent, "--target", "9"]).await["cause"], "down");
    probewise(&["diagnose", &model, "--agent", &agent]).await.fails_with("a target is needed");
    probewise(&["diagnose", &model]).await.fails_with("--agent must name");
}

#[tokio::test]
async fn one_file_serves_the_daemon_and_two_hosts_and_one_outage_is_one_message() {
    let mut webhook = Receiver::start().await;
    let mut slack = Receiver::start().await;
    let (database, map) = blog().await;
    let map = map
        .replace("name = 'web'", "name = 'web'\nagent = 'front'")
        .replace("name = 'db'", "name = 'db'\nagent = 'db-*'");
    let sinks = format!("{{ kind = 'webhook', url = '{}' }}, {{ kind = 'slack', url = '{}' }}", webhook.url, slack.url);
    let config = format!("routes = [{{ model = 'm', component = '{{{{labels.service}}}}' }}]\nnotify = [{sinks}]");
    let daemon = Daemon::start(&map, &config).await;
    let file = daemon.directory.path().join("model.toml");
    let agents = ["front", "db-1"].map(|name| {
        let mut command = Command::new(BINARY);
        command.args(["agent", "--name", name, "--server", &daemon.grpc, "--config"]).arg(&file);
        Process::start(&mut command, daemon.directory.path().join(name))
    });
    let served = async |probes: Json| {
        until("the agents' checks", async || {
            let listed = daemon.cli(&["agents", "--json"]).await.json();
            let mut lists: Vec<_> =
                listed["agents"].as_array().unwrap().iter().map(|agent| agent["probes"].clone()).collect();
            lists.sort_by_key(Json::to_string);
            json!(lists) == probes
        })
        .await;
    };
    served(json!([["m/db"], ["m/web"]])).await;

    database.set(DOWN);
    let firing = |number: usize| {
        let service = if number == 0 { "not in the map" } else { "web" };
        alert("firing", &number.to_string(), json!({ "alertname": format!("Alert{}", number % 2), "service": service }))
    };
    assert_eq!(daemon.post_alerts((0..12).map(firing).collect()).await.1["opened"], 12);
    let mut ids = std::collections::BTreeSet::new();
    while ids.len() < 12 {
        ids.insert(webhook.next().await["id"].as_str().unwrap().to_owned());
    }
    let told = slack.next().await["text"].as_str().unwrap().to_owned();
    assert!(["db is down", "*12 alerts*", "`Alert0`", "`Alert1`"].iter().all(|words| told.contains(words)), "{told}");
    let page = daemon.fetch(&format!("/incidents/{}", ids.last().unwrap())).await.1;
    assert!(["class=\"blamed\"", "class=\"failing\"", " path\""].iter().all(|part| page.contains(part)), "{page}");

    write(&daemon.directory, "model.toml", map.replace("'db'", "'store'"));
    assert!(daemon.reload().await);
    agents.iter().for_each(|agent| agent.signal(Signal::HUP));
    served(json!([["m/store"], ["m/web"]])).await;
    assert_eq!(daemon.cli(&["open", "m", "--wait", "--json"]).await.json()["cause"], "store");
    assert!(slack.next().await["text"].as_str().unwrap().contains("store is down"), "no other message came between");
    assert!(daemon.cli(&["show", ids.last().unwrap()]).await.ok().contains("✕ db"), "an incident keeps its own map");
}

#[tokio::test]
async fn what_is_only_used_is_not_said_to_explain_a_failure() {
    let component = |name: &str, keys: &str| {
        format!(
            "[[components]]\nname = '{name}'\n{keys}\nchecks = [{{ kind = 'exec', command = ['false'], deep = true }}]\n"
        )
    };
    let components =
        [component("web", "needs = ['db']\nuses = ['cache']"), component("db", ""), component("cache", "")];
    let directory = tempfile::tempdir().unwrap();
    let map = write(&directory, "m.toml", format!("name = 'm'\n{}", components.concat()));
    let ended = diagnose(&map, &["--component", "web"]).await;
    let find =
        |list: &str, key: &str, name: &str| ended[list].as_array().unwrap().iter().find(|it| it[key] == name).unwrap();
    assert_eq!(
        (&ended["causes"], &find("findings", "probe", "m/web")["causes"]),
        (&json!(["db", "cache"]), &json!(["db"]))
    );
    assert_eq!(find("components", "name", "db")["on_path"], true);
}

#[tokio::test]
async fn an_empty_file_is_called_empty() {
    let directory = tempfile::tempdir().unwrap();
    let file = write(&directory, "map.toml", "\n");
    for command in ["check", "try", "diagnose", "monitor"] {
        probewise(&[command, &file]).await.fails_with("map.toml is empty");
    }
}
