//! The commands, as a person would type them.

use std::process::Command;

use crate::support::*;

fn shipped(path: &str) -> String {
    repository(path).display().to_string()
}

#[tokio::test]
async fn every_shipped_file_is_valid_and_its_agent_agrees() {
    let report = probewise(&[
        "check",
        "--json",
        &shipped("config/models"),
        &shipped("config/agents"),
        &shipped("config/probewise.toml"),
    ])
    .await
    .json();
    assert_eq!((report["valid"].as_array().unwrap().len(), &report["warnings"]), (7, &json!([])));
}

#[tokio::test]
async fn check_tells_where_a_model_and_an_agent_disagree() {
    let directory = tempfile::tempdir().unwrap();
    let utf16: Vec<u8> =
        format!("\u{feff}{}", MODEL.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let model = write(&directory, "model.toml", utf16);
    for (probe, expected) in [
        ("name = 'pong', kind = 'tcp', address = 'a:1'", "no agent serves the probe `ping`"),
        ("name = 'ping', kind = 'tcp', address = 'a:1'", "the agent reads a category, but the family is normal"),
        ("name = 'ping', kind = 'promql', url = 'http://a', query = 'up'", "set `min_interval = \"15s\"`"),
    ] {
        probewise(&["check", &model, &write(&directory, "agent.toml", format!("probes = [{{ {probe} }}]"))])
            .await
            .fails_with(expected);
    }
    probewise(&["check", &write(&directory, "daemon.toml", "models = 'model.toml'\n[limits]\nmax_agent = 1")])
        .await
        .fails_with("max_agent");
    probewise(&["check", &write(&directory, "bad.toml", MODEL.replace("0.25", "0"))])
        .await
        .fails_with("bad.toml:7: error: `cost`");
}

#[tokio::test]
async fn flags_override_variables_which_override_the_file() {
    let env = [
        ("PROBEWISE_LIMITS__MAX_WATCHERS", "7"),
        ("PROBEWISE_MODELS", "/nowhere"),
        ("PROBEWISE_STORE", "memory"),
        ("PROBEWISE_SERVER", "x"),
        // What Kubernetes sets for Services of these names.
        ("PROBEWISE_SERVICE_HOST", "127.0.0.1"),
        ("PROBEWISE_HTTP_SERVICE_PORT_WEB", "7452"),
        ("PROBEWISE_PORT", "tcp://127.0.0.1:7451"),
        ("PROBEWISE_PORT_7451_TCP_PROTO", "tcp"),
    ];
    let daemon =
        Daemon::start_in(tempfile::tempdir().unwrap(), MODEL, "store = '/nowhere/x.db'\nlimits.max_agents = 1", &env)
            .await;
    assert!(daemon.log().contains("\"store\":\"memory\""));
    run(Command::new(BINARY).arg("serve").env("PROBEWISE_LISEN", "x")).await.fails_with("lisen");
    run(Command::new(BINARY).arg("serve").env("PROBEWISE_PORT", "80")).await.fails_with("port");
}

#[tokio::test]
async fn plan_and_simulate_give_the_documented_json_and_a_figure() {
    let directory = tempfile::tempdir().unwrap();
    let model = shipped("tests/data/models/trap-c.toml");
    let guide = &probewise(&["plan", &model, "--json", "--policy", "cost-aware"]).await.json()["guides"][0];
    assert_eq!(
        (&guide["hypothesis"], &guide["mix"], &guide["hardest_rival"]),
        (&json!("h0"), &json!({ "p1": 1.0 }), &json!("h2"))
    );

    let plot = directory.path().join("cost.svg");
    let results = &probewise(&["simulate", &model, "--json", "--trials", "50", "--plot", plot.to_str().unwrap()])
        .await
        .json()["results"];
    for key in [
        "delta",
        "trials",
        "decided",
        "wrong",
        "mean_cost",
        "mean_probes",
        "mean_latency",
        "lower_bound",
        "upper_bound",
    ] {
        assert!(results[23][key].is_number(), "{key}");
    }
    assert!(["adaptive", "bit-per-buck", "lower bound", "1e-10"].iter().all(|label| read(&plot).contains(label)));
    probewise(&["simulate", &model, "--delta", "1"]).await.fails_with("below 1");
}

#[tokio::test]
async fn an_operator_opens_reads_and_confirms() {
    let daemon = Daemon::start(MODEL, "").await;
    let _agent = Daemon::simulate(&[&daemon], 0.0);
    let opened = daemon
        .cli(&["open", "m", "web-1", "--label", "cause=down", "--label", "x=\x1b[2J", "--wait", "--json"])
        .await
        .json();
    let id = opened["id"].as_str().unwrap();
    assert_eq!((&opened["state"], &opened["readings"][0]["ruled_out"]), (&json!("decided"), &json!(["up"])));

    let shown = daemon.cli(&["show", id]).await.ok();
    assert!(
        shown.contains("wiki.example.org/down") && shown.contains("RULED OUT") && !shown.contains('\x1b'),
        "{shown}"
    );
    assert!(daemon.cli(&["list", "--cause", "down"]).await.ok().contains(id));
    assert!(daemon.cli(&["watch", id]).await.ok().contains("decided"));
    assert_eq!(daemon.cli(&["agents", "--json"]).await.json()["agents"][0]["probes"], json!(["ping"]));
    daemon.cli(&["confirm", id, "dwn"]).await.fails_with("did you mean `down`?");
    daemon.cli(&["confirm", id, "up"]).await.ok();
    assert_eq!(daemon.metric("confirmed_total{model=\"m\",verdict=\"wrong\"}").await, 1.0);
    assert_eq!(daemon.cli(&["open", "m", "--budget", "0.1", "--wait"]).await.code, Some(3));
}
