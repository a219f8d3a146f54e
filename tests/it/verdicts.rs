//! Open models from end to end: several causes, readings that nothing explains, and how they are told.

use std::process::Command;

use crate::support::daemon::alert;
use crate::support::postgres::Postgres;
use crate::support::receiver::Receiver;
use crate::support::*;

const OPEN: &str = "
name = 'm'
delta = 0.001
unlisted = 0.1
hypotheses = [
  { name = 'fine', all_clear = true },
  { name = 'cache_down', description = 'The cache is gone.' },
  { name = 'app_down', runbook = 'https://wiki.example.org/app' },
  { name = 'disk_full' },
]
[[probes]]
name = 'site'
cost = 0.05
family = 'categorical'
categories = ['2xx', '4xx', '5xx']
default = { weights = [1, 0, 0] }
when.app_down = { weights = [0, 0, 1] }
[[probes]]
name = 'app'
cost = 0.01
family = 'bernoulli'
default = { p = 1 }
when.app_down = { p = 0 }
[[probes]]
name = 'cache'
cost = 0.01
family = 'bernoulli'
default = { p = 1 }
when.cache_down = { p = 0 }
[[probes]]
name = 'disk'
cost = 0.01
family = 'bernoulli'
default = { p = 1 }
when.disk_full = { p = 0 }
";

async fn diagnose(daemon: &Daemon, truth: &str) -> Json {
    let ran = daemon.cli(&["open", "m", "web", "--label", &format!("cause={truth}"), "--wait", "--json"]).await;
    serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{ran:?}"))
}

/// Whether `parts` are all in `text`, in this order.
#[track_caller]
fn assert_in_order(text: &str, parts: &[&str]) {
    parts
        .iter()
        .fold(text, |rest, part| rest.split_once(part).unwrap_or_else(|| panic!("{part:?} in order in {text}")).1);
}

async fn connected(daemon: &Daemon) -> Process {
    let agent = Daemon::simulate(&[daemon], 0.0);
    until("the agent", async || daemon.metric("agents").await == 1.0).await;
    agent
}

#[tokio::test]
async fn several_causes_are_named_found_counted_confirmed_exported_and_replayed() {
    let database = Postgres::start();
    for store in ["memory".to_owned(), "incidents.db".to_owned(), database.url()] {
        let daemon = Daemon::start(OPEN, &format!("store = '{store}'")).await;
        let _agent = connected(&daemon).await;
        let three = diagnose(&daemon, "cache_down + app_down + disk_full").await;
        assert_eq!((&three["cause"], three["causes"].as_array().unwrap().len()), (&json!("app_down"), 3), "{three}");
        let clear = diagnose(&daemon, "fine").await;
        assert_eq!(
            (&three["all_clear"], &clear["all_clear"], &clear["not_read"]),
            (&json!(false), &json!(true), &json!([]))
        );

        for (cause, matches) in
            [("app_down", 1), ("cache_down", 1), ("disk_full", 1), ("down", 0), ("%", 0), ("Disk_full", 0)]
        {
            let listed = daemon.cli(&["list", "--cause", cause, "--json"]).await.json();
            assert_eq!(listed["incidents"].as_array().unwrap().len(), matches, "{cause} in {store}");
        }
        assert_eq!(daemon.metric("verdicts_total").await, 4.0);

        let three = three["id"].as_str().unwrap();
        let one = diagnose(&daemon, "cache_down").await;
        daemon.cli(&["confirm", three, "fine", "app_down"]).await.fails_with("cannot be one of several");
        daemon.cli(&["confirm", three, "disk_full", "cache_down", "app_down"]).await.ok();
        // It missed a cause that a probe would have shown.
        daemon.cli(&["confirm", one["id"].as_str().unwrap(), "cache_down + disk_full"]).await.ok();
        for verdict in ["right", "wrong"] {
            assert_eq!(daemon.metric(&format!("confirmed_total{{model=\"m\",verdict=\"{verdict}\"}}")).await, 1.0);
        }

        let history = daemon.cli(&["export"]).await.ok();
        assert!(history.contains(",app_down + cache_down + disk_full,"), "{history}");
        let [history, model] =
            [("h.csv", &*history), ("m.toml", OPEN)].map(|(name, text)| write(&daemon.directory, name, text));
        let replayed = probewise(&["backtest", &model, &history, "--json"]).await.json();
        assert_eq!((&replayed["decided"], &replayed["wrong"]), (&json!(2), &json!(1)));
        assert_eq!(replayed["confusion"][0]["verdicts"], json!({ "cache_down + app_down + disk_full": 1 }));
    }
}

#[tokio::test]
async fn every_way_of_telling_leads_with_what_is_unexplained() {
    let mut webhook = Receiver::start().await;
    let mut slack = Receiver::start().await;
    let sinks = format!("{{ kind = 'webhook', url = '{}' }}, {{ kind = 'slack', url = '{}' }}", webhook.url, slack.url);
    let mut daemon = Daemon::start(OPEN, &format!("routes = [{{ model = 'm' }}]\nnotify = [{sinks}]")).await;
    let probes = [
        "name = 'site', kind = 'exec', read = 'category', command = ['echo', 'teapot']",
        "name = 'app', kind = 'exec', command = ['true']",
        "name = 'cache', kind = 'exec', command = ['sh', '-c', 'echo \"<b>gone\"; exit 1']",
        "name = 'disk', kind = 'exec', command = ['sh', '-c', 'echo no such tool; exit 127']",
    ];
    let file = write(&daemon.directory, "agent.toml", format!("probes = [{{ {} }}]", probes.join(" }, { ")));
    let mut agent = Command::new(BINARY);
    let _agent =
        Process::start(agent.args(["agent", "--config", &file, "--server", &daemon.grpc]), format!("{file}.log"));
    let mut firing = alert("firing", "f", json!({ "alertname": "SiteDown", "instance": "web" }));
    firing["annotations"] = json!({ "summary": "Nobody can\nlog in" });
    firing["generatorURL"] = json!("https://prometheus.example.org/graph?a=1&b=2");
    daemon.post_alerts(json!([firing])).await;

    let body = webhook.next().await;
    let id = body["id"].as_str().unwrap();
    assert_eq!(
        (&body["reason"], &body["causes"], &body["alert"]["name"]),
        (&json!("no_fit"), &json!([]), &json!("SiteDown"))
    );
    assert_eq!((&body["unexplained"], &body["not_read"]), (&json!(["site"]), &json!(["disk"])));
    assert_eq!(
        (&body["evidence"][0]["category"], &body["evidence"][1]["note"]),
        (&json!("teapot"), &json!("exit code 1: <b>gone"))
    );
    let statuses: Vec<_> = body["findings"].as_array().unwrap().iter().map(|finding| &finding["status"]).collect();
    assert_eq!(statuses, ["unexplained", "explained", "unreadable", "usual"]);

    let confirm = format!("probewise confirm {id}");
    let story = [
        "Unexplained",
        "the rest looks like cache_down",
        "teapot",
        "usually 2xx",
        "exit code 1",
        "Not read",
        "no such tool",
        "As usual",
    ];
    let told = slack.next().await["text"].as_str().unwrap().to_owned();
    assert_in_order(
        &told,
        &["SiteDown", "`Nobody can`\n`log in`", "<https://prometheus.example.org/graph?a=1&amp;b=2|"],
    );
    assert_in_order(&told, &[&story[..], &["Took", "Paid", &confirm]].concat());

    // What is stored tells the same story.
    daemon.process.stop(Signal::TERM).await;
    daemon.restart().await;
    assert_in_order(
        &daemon.cli(&["show", id]).await.ok(),
        &[&story[..], &["SiteDown", "took", "paid", &confirm]].concat(),
    );
    let page = daemon.fetch(&format!("/incidents/{id}")).await.1;
    assert_in_order(&page, &[&["SiteDown", "prometheus.example.org"], &story[..], &[&confirm, "<polyline"]].concat());
    assert!(!page.contains("<b>") && !told.contains("<b>"));
    let listed = &daemon.list(IncidentState::Inconclusive).await[0];
    assert_eq!((listed.unexplained.join(","), listed.not_read.join(",")), ("site".into(), "disk".into()));
}

#[tokio::test]
async fn only_an_all_clear_is_green_and_each_verdict_states_its_assumption() {
    let daemon = Daemon::start(OPEN, "").await;
    let _agent = connected(&daemon).await;
    for (truth, class, words) in
        [("fine", "allclear", "✓ All clear"), ("app_down + cache_down", "fault", "✕ Cause found")]
    {
        let id = diagnose(&daemon, truth).await["id"].as_str().unwrap().to_owned();
        let page = daemon.fetch(&format!("/incidents/{id}")).await.1;
        assert_in_order(&page, &[&format!("outcome {class}"), words, "assumes that any other fault would read"]);
        assert!(class == "allclear" || page.contains("wiki.example.org/app") && page.contains("The cache is gone."));
    }
}

#[tokio::test]
async fn a_closed_verdict_over_odd_readings_comes_with_a_warning() {
    let closed = OPEN.replace("unlisted = 0.1", "cross_checks = 4").replace("[1, 0, 0]", "[1, 0.001, 0]");
    let daemon = Daemon::start(&closed, "").await;
    let _agent = connected(&daemon).await;
    let ended = diagnose(&daemon, "cache_down + site=4xx").await;
    assert_eq!((&ended["causes"], &ended["unexplained"]), (&json!(["cache_down"]), &json!([])));
    let shown = daemon.cli(&["show", ended["id"].as_str().unwrap()]).await.ok();
    assert_in_order(&shown, &["Doubt this verdict", "Not explained", "4xx", "Explained", "exactly one of the model's"]);
}

#[tokio::test]
async fn check_advises_and_simulate_reports_each_kind_apart() {
    let directory = tempfile::tempdir().unwrap();
    let warnings = async |text: &str| {
        probewise(&["check", "--json", &write(&directory, "m.toml", text)]).await.json()["warnings"].to_string()
    };
    assert!(warnings(MODEL).await.contains("has no `unlisted`"));
    assert_eq!(warnings(&format!("unlisted = 0{MODEL}")).await, "[]");
    let host_down = OPEN
        .replace("{ name = 'disk_full' },", "{ name = 'disk_full' }, { name = 'host_down' },")
        .replace("when.cache_down", "when.host_down = { p = 0 }\nwhen.cache_down");
    let said = warnings(&(host_down + "when.host_down = { p = 0 }")).await;
    assert!(said.contains("`cache_down + disk_full` reads just like `host_down`"), "{said}");
    probewise(&["check", &write(&directory, "m.toml", OPEN.replace("= 0.1", "= 1"))]).await.fails_with("from 0 to 0.9");

    assert!(
        warnings(&OPEN.replace("'disk_full' }", "'disk_full', all_clear = true }")).await.contains("only the first")
    );

    let model = write(&directory, "m.toml", OPEN);
    let kinds = &probewise(&["simulate", &model, "--json", "--trials", "1000"]).await.json()["results"][0]["by_kind"];
    assert_eq!(["listed", "several", "unlisted"].map(|kind| kinds[kind]["trials"].as_u64().unwrap()), [900, 36, 64]);
}

#[tokio::test]
async fn keys_that_change_no_verdict_keep_a_calibration() {
    let directory = tempfile::tempdir().unwrap();
    let text = read(repository("tests/data/released/models/calibrated.toml"));
    let labelled = text.replacen("[[hypotheses]]\n", "[[hypotheses]]\nall_clear = true\n", 1);
    for (unlisted, is_kept) in [("0", true), ("0.1", false)] {
        let file = write(&directory, "m.toml", format!("unlisted = {unlisted}\n{labelled}"));
        let warnings = probewise(&["check", "--json", &file]).await.json()["warnings"].to_string();
        assert_eq!(!warnings.contains("edited since it was calibrated"), is_kept, "{warnings}");
    }
}

#[tokio::test]
async fn a_restart_does_not_make_probes_unreadable() {
    let mut daemon = Daemon::start(OPEN, "").await;
    let greeting = |probes| agent::hello(probes, &[]);
    let mut agent = Agent::greet(daemon.channel(), greeting(&["app", "cache", "disk"]), None).await.unwrap();
    let _silent = Agent::greet(daemon.channel(), greeting(&["site"]), None).await.unwrap();
    let id = daemon.open(daemon::request("web")).await;
    for _ in 0..3 {
        let request = agent.probe().await;
        agent.answer(&request, f64::from(request.probe != "cache")).await;
    }
    until("the readings", async || daemon.list(IncidentState::Running).await[0].readings_counted == 3).await;
    daemon.process.stop(Signal::KILL).await;
    daemon.restart().await;

    // With no agent yet, leaving `site` out would make `cache_down` the verdict.
    let mut agent = Agent::greet(daemon.channel(), greeting(&["site"]), None).await.unwrap();
    assert_eq!(agent.probe().await.incident_id, id);
}
