//! The metrics, the alert rules and the dashboard, against a real Prometheus.

use std::path::Path;
use std::process::Command;

use crate::support::daemon::{reference_model, request};
use crate::support::load::Load;
use crate::support::receiver::Receiver;
use crate::support::*;

/// Starts Prometheus and returns its URL.
pub async fn prometheus(directory: &Path, config: &str) -> (Process, String) {
    let address = format!("127.0.0.1:{}", free_port());
    let mut command = Command::new("prometheus");
    command.arg(format!("--config.file={}", write(directory, "prometheus.yml", config))).current_dir(directory);
    command.args(["--storage.tsdb.path=samples", &format!("--web.listen-address={address}")]);
    let process = Process::start(&mut command, directory.join("prometheus.log"));
    let url = format!("http://{address}");
    until("Prometheus", async || {
        http().get(format!("{url}/-/ready")).send().await.is_ok_and(|reply| reply.status() == 200)
    })
    .await;
    (process, url)
}

#[tokio::test]
async fn every_query_of_the_dashboard_has_data_under_load() {
    let sink = Receiver::start().await;
    let model = format!("learn_costs = true\n{}", reference_model("noisy").replace("cost_unit = \"units\"", ""));
    let daemon = Daemon::start(&model, &format!("notify = [{{ kind = 'webhook', url = '{}' }}]", sink.url)).await;
    let _agent = Daemon::simulate(&[&daemon], 0.001);
    let load = Load::start(&[&daemon]);
    let check = format!("{{ kind = 'http', url = 'http://{}/healthz' }}", daemon.http);
    let map = write(
        &daemon.directory,
        "map.toml",
        format!("name = 'm'\ncomponents = [{{ name = 'c', checks = [{check}] }}]"),
    );
    let monitor_address = format!("127.0.0.1:{}", free_port());
    let mut command = Command::new(BINARY);
    command.args(["monitor", &map, "--store", "memory", "--listen", "127.0.0.1:0", "--http-listen", &monitor_address]);
    let _monitor = Process::start(&mut command, daemon.directory.path().join("monitor.log"));
    let targets = [&daemon.http, &monitor_address];
    let job =
        json!({ "job_name": "probewise", "scrape_interval": "250ms", "static_configs": [{ "targets": targets }] });
    let (_prometheus, url) = prometheus(daemon.directory.path(), &json!({ "scrape_configs": [job] }).to_string()).await;

    let dashboard: Json = serde_json::from_str(&read(repository("config/grafana/probewise.json"))).unwrap();
    let targets =
        dashboard["panels"].as_array().unwrap().iter().filter_map(|panel| panel["targets"].as_array()).flatten();
    let mut queries: Vec<&str> = targets.map(|target| target["expr"].as_str().unwrap()).collect();
    assert!(queries.len() > 20);
    let variables = dashboard["templating"]["list"].as_array().unwrap().iter();
    assert!(variables.clone().all(|variable| variable["id"].is_null()), "Grafana 10 keeps one variable for each id");
    queries.extend(
        variables.filter_map(|variable| {
            Some(variable["query"].as_str()?.strip_prefix("label_values(")?.rsplit_once(',')?.0)
        }),
    );

    for query in queries {
        let fill = [("$instance", ".+"), ("$model", "m"), ("$__rate_interval", "1m"), ("$__range", "5m")];
        let query = fill.iter().fold(query.to_owned(), |query, (name, value)| query.replace(name, value));
        until(&query, async || {
            // Some panels need an inconclusive incident, or a confirmed one, since the first scrape.
            daemon.open(OpenIncidentRequest { budget: Some(1e-9), ..request("x") }).await;
            let decided = load.said.lock().ended.iter().rfind(|incident| !incident.cause.is_empty()).cloned();
            if let Some(Incident { id, cause, .. }) = decided {
                daemon
                    .client()
                    .confirm_incident(ConfirmIncidentRequest { id, cause, ..Default::default() })
                    .await
                    .unwrap();
            }
            let reply: Json = http()
                .get(format!("{url}/api/v1/query"))
                .query(&[("query", &query)])
                .send()
                .await
                .unwrap()
                .json()
                .await
                .unwrap();
            reply["data"]["result"]
                .as_array()
                .unwrap_or_else(|| panic!("{reply}"))
                .iter()
                .any(|series| series["value"][1] != "NaN")
        })
        .await;
    }

    let (_, metrics) = daemon.fetch("/metrics").await;
    assert!(metrics.contains("# TYPE probewise_paid_cost_total counter") && !metrics.contains(" summary\n"));
    let rules = read(repository("config/prometheus/rules.yml"));
    for name in regex::Regex::new(r"[ (](probewise_\w+)").unwrap().captures_iter(&rules) {
        assert!(metrics.contains(&format!("# TYPE {} ", &name[1])), "{}", &name[1]);
    }
    let file = write(&daemon.directory, "metrics.txt", metrics);
    run(Command::new("sh").args(["-c", "promtool check metrics < \"$0\"", &file])).await.ok();
}

#[tokio::test]
async fn the_rules_and_the_sample_configuration_pass_promtool() {
    run(Command::new("promtool").args(["test", "rules"]).arg(repository("tests/data/rules-test.yml"))).await.ok();
    run(Command::new("promtool").args(["check", "config"]).arg(repository("config/prometheus/prometheus.yml")))
        .await
        .ok();
}
