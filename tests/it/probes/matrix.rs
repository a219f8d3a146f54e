//! Each kind of probe against each way that a target, or the agent, can be at fault.

use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use futures_util::future::join_all;

use super::targets::{Step::*, *};
use super::{attempt, closed, fits};
use crate::support::certificates::Authority;
use crate::support::*;

/// Races show as answers that differ.
const REPEATS: usize = 40;

const HTTP: &str = "kind = 'http', url = 'SCHEME://{{target}}/'";
const TCP: &str = r#"kind = 'tcp', address = '{{target}}', send = "GET / HTTP/1.0\r\n\r\n", expect = '^HTTP/1.. 200'"#;
const GRPC: &str = "kind = 'grpc', address = '{{target}}'";
const PROMQL: &str = "kind = 'promql', url = 'SCHEME://TARGET', query = '1'";
const DNS: &str = "kind = 'dns', server = '{{target}}', query = '_a.localhost', expect = '^127'";

/// Where blackbox_exporter's success differs from ours, as docs/agents.md says.
const DIFFERENCES: [(&str, &str); 4] = [
    ("loses a question", "dns"),
    ("sends sloppy headers", "http"),
    ("has its name in the subject", "http"),
    ("has its name in the subject", "tcp"),
];

struct Cell {
    behaviour: &'static str,
    target: String,
    keys: String,
    expected: &'static str,
    /// The settings for blackbox_exporter's like probe, and its target.
    blackbox: Option<(Json, String)>,
}

/// The TLS keys of a probe, as file names.
#[derive(Clone, Copy)]
enum Tls {
    Off,
    Trusts(&'static str),
    Presents(&'static str),
}

#[rustfmt::skip]
async fn stream_cells(at: &Path, authority: &Authority, [closed, daemon, nginx]: [&str; 3]) -> Vec<Cell> {
    authority.issue(at, "other", "other.example");
    authority.issue_with(at, "expired", "127.0.0.1", |own| own.not_after = rcgen::date_time_ymd(2020, 1, 1));
    authority.issue_with(at, "old", "127.0.0.1", |own| {
        own.subject_alt_names.clear();
        own.distinguished_name.push(rcgen::DnType::CommonName, "127.0.0.1");
    });
    Authority::new(at, "stranger").issue(at, "foreign", "127.0.0.1");
    Authority::self_signed(at, "own", "127.0.0.1");

    let plain = async |steps| play(steps, None).await;
    let secure = async |name| play(answers(OK), tls(at, name, false)).await;
    let mutual = play(answers(OK), tls(at, "good", true)).await;
    let sloppy = "HTTP/1.1 200\nA : b\r\nSet-Cookie: a=\x01\r\nFolded: a\r\n b\r\nnonsense\r\nContent-Length: 0\r\n\r\n";
    let off = Tls::Off;
    let on = Tls::Trusts("ca");
    let bad = "bad_certificate";
    let down = "error: cannot query";
    let not_grpc = "error: not gRPC";
    let not_json = "error: answered 200";
    let rows = [
        // The target's doing.                                                      http, tcp, grpc, promql
        ("answers", plain(answers(OK)).await, off,                                  ["2xx", "ok", not_grpc, not_json]),
        ("refuses", closed.to_owned(), off,                                         ["refused", "refused", "refused", down]),
        ("resets", resets().await, off,                                             ["refused", "refused", "refused", down]),
        ("closes", plain(vec![]).await, off,                                        ["refused", "refused", "refused", down]),
        ("closes under TLS", plain(vec![Listen]).await, on,                         ["refused", "refused", "refused", down]),
        ("hangs", plain(vec![Hang]).await, off,                                     ["timed out", "timed out", "timed out", "error: in time"]),
        ("trickles", plain(vec![Listen, Trickle(OK.to_vec()), Hang]).await, off,    ["2xx", "ok", not_grpc, not_json]),
        ("answers unasked", plain(vec![Say(OK.to_vec()), Hang]).await, off,         ["2xx", "ok", not_grpc, not_json]),
        ("sends sloppy headers", plain(answers(sloppy)).await, off,                 ["2xx", "ok", not_grpc, not_json]),
        ("is a failing proxy", plain(page("502 No", "", b"gone")).await, off,       ["5xx", "mismatch", "not_serving", "error: Gateway: gone"]),
        ("is something else", plain(vec![Say(b"SSH-2.0-x\r\n".to_vec()), Hang]).await, off, ["refused", "mismatch", "refused", "error: SSH-2.0"]),
        ("answers under TLS", secure("good").await, on,                             ["2xx", "ok", not_grpc, not_json]),
        ("is pinned", secure("own").await, Tls::Trusts("own"),                      ["2xx", "ok", not_grpc, not_json]),
        ("has its name in the subject", secure("old").await, on,                    ["2xx", "ok", not_grpc, not_json]),
        ("knows our certificate", mutual.clone(), Tls::Presents("good"),            ["2xx", "ok", not_grpc, not_json]),
        ("has expired", secure("expired").await, on,                                [bad, bad, bad, "error: has expired"]),
        ("has another name", secure("other").await, on,                             [bad, bad, bad, "error: another name"]),
        ("has another issuer", secure("foreign").await, on,                         [bad, bad, bad, "error: authority"]),
        ("signed its own", secure("own").await, on,                                 [bad, bad, bad, "error: authority"]),
        // The agent's doing.
        ("wants TLS", secure("good").await, off,                                    ["error: speaks TLS"; 4]),
        ("wants TLS, as nginx", nginx.to_owned(), off,                              ["error: speaks TLS"; 4]),
        ("wants no TLS", plain(answers(OK)).await, on,                              ["error: does not speak TLS"; 4]),
        ("wants a certificate", mutual.clone(), on,                                 ["error: client certificate"; 4]),
        ("wants another certificate", mutual, Tls::Presents("foreign"),             ["error: rejects"; 4]),
    ];
    let mut cells = Vec::from_iter(rows.into_iter().flat_map(|(behaviour, target, tls, expected)| row(at, behaviour, target, tls, expected)));
    for (behaviour, steps, tls, expected) in [
        ("serves gRPC", vec![Relay(daemon.to_owned())], None, "serving"),
        ("serves gRPC under TLS", vec![Relay(daemon.to_owned())], tls(at, "good", true), "serving"),
    ] {
        let keys = if tls.is_some() { Tls::Presents("good") } else { off };
        cells.push(row(at, behaviour, play(steps, tls).await, keys, [expected; 4]).remove(2));
    }
    cells
}

fn row(at: &Path, behaviour: &'static str, target: String, tls: Tls, expected: [&'static str; 4]) -> Vec<Cell> {
    let file = |name: &str, extension: &str| json!(at.join(format!("{name}.{extension}")));
    let files = match tls {
        Tls::Off => json!({}),
        Tls::Trusts(name) => json!({ "ca_file": file(name, "pem") }),
        Tls::Presents(name) => {
            json!({ "ca_file": file("ca", "pem"), "cert_file": file(name, "pem"), "key_file": file(name, "key") })
        }
    };
    let more: String = files.as_object().unwrap().iter().map(|(key, path)| format!(", {key} = {path}")).collect();
    let scheme = if more.is_empty() { "http" } else { "https" };
    let dialogue = json!([{ "send": "GET / HTTP/1.0\r\n\r" }, { "expect": "^HTTP/1.. 200" }]);
    let tcp = json!({ "tls": !more.is_empty(), "tls_config": files, "query_response": dialogue });
    let modules = [
        Some((json!({ "prober": "http", "http": { "tls_config": files } }), format!("{scheme}://{target}/"))),
        Some((json!({ "prober": "tcp", "tcp": tcp }), target.clone())),
        None,
        None,
    ];
    let cell = |((keys, expected), blackbox): ((&str, _), _)| {
        let keys = keys.replace("SCHEME", scheme).replace("TARGET", &target) + &more;
        Cell { behaviour, target: target.clone(), keys, expected, blackbox }
    };
    [HTTP, TCP, GRPC, PROMQL].into_iter().zip(expected).zip(modules).map(cell).collect()
}

#[rustfmt::skip]
async fn dns_cells(closed: String) -> Vec<Cell> {
    fn changed(mut bytes: Vec<u8>, at: usize, by: u8) -> Vec<u8> {
        let at = at.min(bytes.len() - 4);
        bytes[at] ^= by;
        bytes
    }
    fn lose_first(question: Vec<u8>) -> Vec<Vec<u8>> {
        static SEEN: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
        let mut seen = SEEN.lock().unwrap();
        if seen.contains(&question) { vec![dns_answer(question, 0)] } else { seen.push(question); vec![] }
    }
    let rows = [
        ("answers", name_server(|q| vec![dns_answer(q, 0)]).await, "ok"),
        ("refuses", closed, "refused"),
        ("hangs", name_server(|_| vec![]).await, "timed out"),
        ("fails", name_server(|q| vec![dns_answer(q, 2)]).await, "servfail"),
        ("lacks the name", name_server(|q| vec![dns_answer(q, 3)]).await, "nxdomain"),
        ("declines", name_server(|q| vec![dns_answer(q, 5)]).await, "refused"),
        ("lacks the record", name_server(|q| vec![changed(dns_answer(q, 3), 3, 3)]).await, "nodata"),
        ("gives another address", name_server(|q| vec![changed(dns_answer(q, 0), usize::MAX, 1)]).await, "mismatch"),
        ("cuts its answer", name_server(|q| vec![dns_answer(q, 0)[..20].to_vec()]).await, "servfail"),
        ("has an alias to nothing", name_server(|q| vec![dns_alias(q)]).await, "nodata"),
        ("loses a question", name_server(lose_first).await, "ok"),
        ("sends a stray answer first", name_server(|q| vec![changed(dns_answer(q.clone(), 2), 0, 1), dns_answer(q, 0)]).await, "ok"),
    ];
    let answer = json!({ "fail_if_none_matches_regexp": ["\tA\t127"] });
    let module = json!({ "prober": "dns", "dns": { "query_name": "_a.localhost", "query_type": "A", "validate_answer_rrs": answer } });
    let cell = |(behaviour, target, expected): (_, String, _)| {
        Cell { behaviour, keys: DNS.to_owned(), expected, blackbox: Some((module.clone(), target.clone())), target }
    };
    rows.map(cell).into()
}

#[rustfmt::skip]
fn program_cells() -> Vec<Cell> {
    let rows = [
        //                                                         exec, plugin's status, plugin's value
        ("answers", "echo \"OK|t=2h\"",                             ["1", "ok", "7200"]),
        ("refuses", "echo CRITICAL - refused; exit 2",              ["0", "critical", "timed out"]),
        ("has no name", "echo CRITICAL - cannot resolve; exit 2",   ["0", "critical", "error: cannot resolve"]),
        ("hangs", "sleep 99",                                       ["timed out"; 3]),
        ("trickles", "printf OK; sleep 0.01; printf \"|t=1\"",      ["1", "ok", "1"]),
        ("answers wrongly", "echo \"OK|t=0,5\"",                    ["1", "ok", "error: `0,5`"]),
        ("cannot be looked at", "echo UNKNOWN - no key; exit 3",    ["0", "error: no key", "error: no key"]),
        ("has no program", "no-such-program",                       ["error: not found"; 3]),
        ("has its program killed", "kill -9 $$",                    ["error: SIGKILL"; 3]),
    ];
    let kinds = ["kind = 'exec'", "kind = 'plugin'", "kind = 'plugin', label = 't'"];
    let cells = rows.into_iter().flat_map(|(behaviour, script, expected)| {
        kinds.into_iter().zip(expected).map(move |(kind, expected)| {
            let keys = format!("{kind}, command = ['sh', '-c', '{script}']");
            Cell { behaviour, target: "host".to_owned(), keys, expected, blackbox: None }
        })
    });
    cells.collect()
}

async fn blackbox_successes(at: &Path, cells: &[Cell]) -> Vec<Option<bool>> {
    let modules = cells.iter().enumerate().filter_map(|(i, cell)| Some((i.to_string(), cell.blackbox.clone()?.0)));
    let file = write(at, "blackbox.json", json!({ "modules": serde_json::Map::from_iter(modules) }).to_string());
    let address = format!("127.0.0.1:{}", free_port());
    let mut command = Command::new("prometheus-blackbox-exporter");
    let _exporter =
        Process::start(command.args(["--config.file", &file, "--web.listen-address", &address]), at.join("log"));
    until("blackbox_exporter", async || std::net::TcpStream::connect(&address).is_ok()).await;
    let ask = async |(i, cell): (usize, &Cell)| {
        let query = [("module", i.to_string()), ("target", cell.blackbox.clone()?.1)];
        let request = http().get(format!("http://{address}/probe")).query(&query);
        let response = request.header("X-Prometheus-Scrape-Timeout-Seconds", "10").send().await.unwrap();
        Some(response.error_for_status().unwrap().text().await.unwrap().contains("\nprobe_success 1"))
    };
    join_all(cells.iter().enumerate().map(ask)).await
}

#[tokio::test(flavor = "multi_thread")]
async fn every_cell_has_one_right_answer() {
    let directory = tempfile::tempdir().unwrap();
    let daemon = Daemon::start(MODEL, "").await;
    let (_socket, closed) = closed();
    // A connected socket keeps its port, and refuses everyone else.
    let taken = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    taken.connect(&closed).unwrap();
    let authority = Authority::new(directory.path(), "ca");
    authority.issue(directory.path(), "good", "127.0.0.1");
    let (_nginx, [strict, _]) = nginx(directory.path()).await;
    let mut cells = stream_cells(directory.path(), &authority, [&closed, &daemon.grpc, &strict]).await;
    cells.extend(dns_cells(taken.local_addr().unwrap().to_string()).await);
    cells.extend(program_cells());

    let mut wrong = Vec::new();
    for (cell, theirs) in cells.iter().zip(blackbox_successes(directory.path(), &cells).await) {
        let timeout = if cell.behaviour == "hangs" { "2s" } else { "60s" };
        let readings = join_all((0..REPEATS).map(|_| attempt(&cell.keys, &cell.target, timeout))).await;
        let name = format!("a target that {}, for {}", cell.behaviour, cell.keys);
        let odd: Vec<_> = readings.iter().filter(|reading| !fits(reading, cell.expected)).collect();
        wrong.extend(odd.first().map(|reading| format!("{name}: {} × {reading}, not {}", odd.len(), cell.expected)));

        let differs = cell
            .blackbox
            .iter()
            .any(|(module, _)| DIFFERENCES.contains(&(cell.behaviour, module["prober"].as_str().unwrap())));
        if theirs.is_some_and(|theirs| (theirs != ["2xx", "ok"].contains(&cell.expected)) != differs) {
            wrong.push(format!("{name}: blackbox_exporter's success is {theirs:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
