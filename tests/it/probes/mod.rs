//! Each kind of probe, against the real thing, through `agent --try`.

mod containers;
mod lockout;
mod matrix;
mod pages;
mod reach;
mod servers;
mod targets;

use std::process::Command;

use axum::response::Redirect;
use axum::routing::get;

use crate::support::receiver::serve;
use crate::support::*;

/// Tries a probe with the given keys, and returns its reading or `error: …`.
async fn attempt(keys: &str, target: &str, timeout: &str) -> String {
    let directory = tempfile::tempdir().unwrap();
    let file = write(&directory, "agent.toml", format!("targets = ['{target}']\nprobes = [{{ name = 'p', {keys} }}]"));
    let ran = probewise(&[
        "agent",
        "--config",
        &file,
        "--try",
        "p",
        "--json",
        "--timeout",
        timeout,
        &format!("--target={target}"),
    ])
    .await;
    if ran.code != Some(0) {
        return ran.err;
    }
    let reading = ran.json();
    reading["category"]
        .as_str()
        .map_or_else(|| reading["number"].as_f64().map_or("timed out".to_owned(), |x| x.to_string()), str::to_owned)
}

/// Runs checks with these keys once, and returns for each its result and note, like `failed: connection refused`.
async fn try_checks(directory: &std::path::Path, all_keys: &[String]) -> Vec<String> {
    let component = |(number, keys): (usize, &String)| format!("{{ name = 'c{number}', checks = [{{ {keys} }}] }},\n");
    let components = String::from_iter(all_keys.iter().enumerate().map(component));
    let ran = probewise(&[
        "try",
        "--json",
        &write(directory, "map.toml", format!("name = 'm'\ncomponents = [{components}]")),
    ])
    .await;
    let tried: Json = serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{ran:?}"));
    let words = |check: &Json| format!("{}: {}", check["result"].as_str().unwrap(), check["note"].as_str().unwrap());
    tried["checks"].as_array().unwrap().iter().map(words).collect()
}

/// Each row has a check's own keys, and like `failed: X` its result and some words of its note.
async fn expect_checks(directory: &std::path::Path, common: &str, table: &[(&str, &str)]) {
    for &(keys, expected) in table {
        // A busy machine must not decide the result.
        let limits = if expected.starts_with("timed_out") { "timeout = '2s'" } else { "slow = '30s'" };
        let all = [common, keys, limits].into_iter().filter(|part| !part.is_empty());
        let said = try_checks(directory, &[Vec::from_iter(all).join(", ")]).await.remove(0);
        let (result, words) = expected.split_once(": ").unwrap_or((expected, ""));
        assert!(said.starts_with(result) && said.contains(words), "{common}, {keys}: expected {expected}, got {said}");
    }
}

/// Each row has a probe's keys and its reading. `error: X` stands for any error that holds X, and
/// `number` for any number.
async fn expect(common: &str, target: &str, table: &[(&str, &str)]) {
    for &(keys, expected) in table {
        let reading =
            attempt(&format!("{common}, {keys}"), target, if expected == "timed out" { "2s" } else { "30s" }).await;
        assert!(fits(&reading, expected), "{keys}: expected {expected}, got {reading}");
    }
}

fn fits(reading: &str, expected: &str) -> bool {
    match expected.strip_prefix("error: ") {
        Some(words) => reading.starts_with("error: ") && reading.contains(words),
        None => reading == expected || expected == "number" && reading.parse::<f64>().is_ok(),
    }
}

/// A port that refuses, for as long as the socket is held.
fn closed() -> (tokio::net::TcpSocket, String) {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

async fn site() -> String {
    let elsewhere = serve(axum::Router::new().fallback(async || "secret")).await;
    let router = axum::Router::new()
        .route("/", get(async || r#"{"queue": {"depth": 7}, "state": "green"}"#))
        .route("/broken", get(async || axum::http::StatusCode::BAD_GATEWAY))
        .route("/hang", get(std::future::pending::<()>))
        .route("/home", get(async || Redirect::to("/")))
        .route("/away", get(async move || Redirect::to(&elsewhere)));
    serve(router).await[7..].to_owned()
}

#[tokio::test]
async fn exec() {
    let table = [
        ("command = ['false']", "0"),
        ("command = ['sh', '-c', 'exit 7'], read = 'exit_code'", "7"),
        ("command = ['true'], read = 'seconds'", "number"),
        ("command = ['echo', '{{target}}'], read = 'category'", "a; echo $(b)"),
        (r"command = ['echo', 'depth: 12 items'], read = 'number', pattern = ': (\d+)'", "12"),
        ("command = ['printenv', 'LC_ALL'], read = 'category'", "C"),
        ("command = ['sleep', '99']", "timed out"),
        ("command = ['echo', '0,012'], read = 'number'", "error: not a finite number"),
        (r"command = ['echo', '0,012'], read = 'number', pattern = '[\d.]+'", "error: followed by a comma"),
        ("command = ['no-such-program']", "error: cannot run"),
        ("command = ['sh', '-c', 'no-such-program']", "error: exit code 127"),
        ("command = ['sh', '-c', 'kill -9 $$']", "error: SIGKILL"),
    ];
    expect("kind = 'exec'", "a; echo $(b)", &table).await;
    expect("kind = 'exec'", "--version", &[("command = ['ls', '{{target}}']", "error: taken for an option")]).await;
}

#[tokio::test]
async fn debians_plugins() {
    let table = [
        ("check_http', '-I', '{{host}}', '-p', '{{port}}']", "ok"),
        ("check_http', '-I', '{{host}}', '-p', '{{port}}', '-u', '/broken']", "critical"),
        ("check_http', '-I', '{{host}}', '-p', '{{port}}'], read = 'value', label = 'time'", "number"),
        ("check_tcp', '-H', '{{host}}', '-p', '{{port}}'], label = 'time'", "number"),
        ("check_disk', '-w', '100%', '-c', '0%', '-p', '/']", "warning"),
        ("check_disk', '-w', '0%', '-c', '0%', '-p', '/'], label = '/'", "number"),
        ("check_load', '-w', '999', '-c', '999'], label = 'load15'", "number"),
        ("check_load', '-w', '999', '-c', '999'], label = 'load16'", "error: did you mean"),
        ("check_load', '--no-such-option']", "error: exit code 3"),
    ];
    let site = site().await;
    for (rest, expected) in table {
        expect("kind = 'plugin'", &site, &[(&format!("command = ['/usr/lib/nagios/plugins/{rest}"), expected)]).await;
    }
}

#[tokio::test]
async fn http_and_tcp() {
    let site = site().await;
    let (_socket, closed) = closed();
    let table = [
        ("url = 'http://{{target}}/broken'", "5xx"),
        ("url = 'http://{{target}}/broken', read = 'status'", "502"),
        ("url = 'http://{{target}}/', read = 'seconds'", "number"),
        ("url = 'http://{{target}}/', read = 'match', pattern = 'gre+n'", "1"),
        ("url = 'http://{{target}}/', read = 'json_number', pointer = '/queue/depth'", "7"),
        ("url = 'http://{{target}}/', read = 'json_category', pointer = '/state'", "green"),
        ("url = 'http://{{target}}/', read = 'json_number', pointer = '/nothing'", "error: no plain value"),
        ("url = 'http://{{target}}/hang'", "timed out"),
        ("url = 'http://{{target}}/home'", "3xx"),
        ("url = 'http://{{target}}/home', follow_redirects = true", "2xx"),
        ("url = 'http://{{target}}/away', follow_redirects = true", "error: not among this agent's `targets`"),
    ];
    expect("kind = 'http'", &site, &table).await;
    expect(
        "kind = 'http', url = 'http://{{target}}/'",
        &closed,
        &[("read = 'outcome'", "refused"), ("read = 'seconds'", "timed out")],
    )
    .await;

    let table = [
        ("read = 'success'", "1"),
        (r#"send = "GET / HTTP/1.0\r\n\r\n", expect = '200 OK'"#, "ok"),
        (r#"send = "PING\r\n\r\n", expect = 'PONG'"#, "mismatch"),
        ("expect = 'a banner'", "timed out"),
    ];
    expect("kind = 'tcp', address = '{{target}}'", &site, &table).await;
    expect("kind = 'tcp'", &closed, &[("address = '{{target}}'", "refused")]).await;
}

#[tokio::test]
async fn grpc() {
    let daemon = Daemon::start(MODEL, "").await;
    let (_socket, closed) = closed();
    let table = [("service = 'probewise.v1.AgentService'", "serving"), ("service = 'unheard.of'", "error: NotFound")];
    expect("kind = 'grpc', address = '{{target}}'", &daemon.grpc, &table).await;
    expect("kind = 'grpc'", &closed, &[("address = '{{target}}'", "refused")]).await;
}

#[tokio::test]
async fn dns() {
    let directory = tempfile::tempdir().unwrap();
    let port = free_port();
    let mut dnsmasq = Command::new("/usr/sbin/dnsmasq");
    dnsmasq.args([
        "--no-daemon",
        "--conf-file=/dev/null",
        "--no-resolv",
        "--no-hosts",
        "--bind-interfaces",
        "--listen-address=127.0.0.1",
    ]);
    dnsmasq.args([&format!("--port={port}"), "--local=/lab.example/", "--host-record=web.lab.example,127.0.0.9"]);
    // Too long for a datagram.
    dnsmasq.args((0..9).map(|i| format!("--txt-record=long.lab.example,{}{i}", "x".repeat(200))));
    let _server = Process::start(&mut dnsmasq, directory.path().join("log"));
    until("dnsmasq", async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
    let table = [
        ("query = 'web.lab.example'", "ok"),
        ("query = 'web.lab.example', record = 'mx'", "nodata"),
        ("query = 'gone.lab.example'", "nxdomain"),
        ("query = 'other.example'", "refused"),
        ("query = '127.0.0.9', record = 'PTR', expect = '^web'", "ok"),
        ("query = 'long.lab.example', record = 'TXT', expect = 'x0$'", "ok"),
    ];
    expect("kind = 'dns', server = '{{target}}'", &format!("127.0.0.1:{port}"), &table).await;
    expect("kind = 'dns', server = '{{target}}'", &format!("localhost:{port}"), &table[..1]).await;
    let deaf = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    expect(
        "kind = 'dns', server = '{{target}}'",
        &deaf.local_addr().unwrap().to_string(),
        &[("query = 'a.example'", "timed out")],
    )
    .await;
}

#[tokio::test]
async fn promql() {
    let directory = tempfile::tempdir().unwrap();
    let (_prometheus, url) = crate::dashboard::prometheus(directory.path(), "{}").await;
    let table = [
        ("query = '1 + 1'", "2"),
        (r#"query = 'absent(up{job="{{target}}"}) * 3'"#, "3"),
        ("query = 'up', empty = 0", "0"),
        ("query = 'up'", "error: no series matches"),
        ("query = 'vector(0) / 0'", "error: `NaN` is not a finite number"),
        ("query = 'vector(1) / 0'", "error: `+Inf` is not a finite number"),
        (r#"query = 'absent(up{a="1"}) or absent(up{a="2"})'"#, "error: 2 series match"),
        ("query = 'up{'", "error: parse error"),
    ];
    expect(&format!("kind = 'promql', url = '{url}'"), r#"x"}) or vector(9) #"#, &table).await;
    let stuck = serve(axum::Router::new().fallback(std::future::pending::<()>)).await;
    let reading = attempt(&format!("kind = 'promql', url = '{stuck}', query = 'up'"), "x", "200ms").await;
    assert!(reading.contains("says nothing about the target"), "{reading}");
}

#[tokio::test]
async fn the_starter_host_probes_all_give_readings() {
    let file = repository("config/agents/linux-host.toml");
    for probe in ["load_per_cpu", "memory_available_percent", "root_disk", "cpu_busy_percent", "io_wait_percent"] {
        let reading = probewise(&[
            "agent",
            "--config",
            file.to_str().unwrap(),
            "--try",
            probe,
            "--target",
            "localhost",
            "--json",
        ])
        .await
        .json();
        assert!(
            reading["category"].is_string() || (0.0..=1_000.0).contains(&reading["number"].as_f64().unwrap()),
            "{reading}"
        );
    }
}

#[tokio::test]
async fn a_reading_says_what_the_target_did() {
    let directory = tempfile::tempdir().unwrap();
    let site = site().await;
    let (_socket, closed) = closed();
    for (keys, expected) in [
        (format!("kind = 'http', url = 'http://{site}/'"), "p: 2xx"),
        (format!("kind = 'http', url = 'http://{site}/broken', read = 'success'"), "p: 0: 502 Bad Gateway"),
        (format!("kind = 'http', url = 'http://{closed}/', read = 'seconds'"), "p: timed out: connection refused"),
        (format!("kind = 'tcp', address = '{closed}', read = 'success'"), "p: 0: connection refused"),
        (format!("kind = 'grpc', address = '{closed}', read = 'success'"), "p: 0: connection refused"),
        (
            format!("kind = 'tcp', address = '{site}', send = \"x\\r\\n\\r\\n\", expect = 'y'"),
            "p: mismatch: HTTP/1.1 400 Bad Request …, which `expect` does not match",
        ),
        ("kind = 'exec', command = ['sh', '-c', 'echo no room >&2; exit 3']".to_owned(), "p: 0: exit code 3: no room"),
        ("kind = 'plugin', command = ['sh', '-c', 'echo \"FULL|a=1\"; exit 2']".to_owned(), "p: critical: FULL"),
    ] {
        let file = write(&directory, "agent.toml", format!("probes = [{{ name = 'p', {keys} }}]"));
        let said = probewise(&["agent", "--config", &file, "--try", "p"]).await.ok();
        assert_eq!(without_time(&said), expected, "{keys}");
    }
}
