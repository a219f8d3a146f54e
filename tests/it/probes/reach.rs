//! What it takes to reach and read the targets that people run.

use std::io::Write;
use std::process::Command;

use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Redirect};
use axum::routing::{any, get};

use super::targets::{Step::*, *};
use super::{closed, expect};
use crate::support::certificates::Authority;
use crate::support::postgres::Postgres;
use crate::support::receiver::serve;
use crate::support::*;

const READY: &str = "read = 'match', pattern = 'ready'";

#[tokio::test]
async fn a_body_is_read_as_a_browser_would() {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(&b"not yet ready ".repeat(50)).unwrap();
    let packed = |name: &str, body: &[u8]| page("200 OK", &format!("Content-Encoding: {name}\r\n"), body);
    let endless = |start: &str| vec![Listen, Say(format!("HTTP/1.1 200 OK\r\n\r\n{start}").into()), Hang];
    let json = "read = 'json_number', pointer = '/a'";
    for (steps, keys, expected) in [
        (packed("gzip", &gzip.finish().unwrap()), READY, "1"),
        (packed("deflate", b"\x2b\x4a\x4d\x4c\xa9\x04\x00"), READY, "1"),
        (packed("br", b"\x0b\x02\x80ready\x03"), "read = 'match', pattern = '^ready$'", "1"),
        (packed("zstd", b"\x28\xb5\x2f\xfd\x20\x05\x29\x00\x00ready"), "read = 'match', pattern = '^ready$'", "1"),
        (packed("compress", b"x"), READY, "error: `compress`"),
        (
            page("200 OK", "Content-Type: text/html; charset=latin1\r\n", b"caf\xe9!"),
            "read = 'match', pattern = 'é'",
            "1",
        ),
        (page("200 OK", "", &vec![b'x'; 9 << 20]), READY, "error: past the 8 MiB"),
        (page("200 OK", "", b"\xef\xbb\xbf{\"a\": 3}"), json, "3"),
        (page("502 No", "", b"<html>"), json, "timed out"),
        (page("401 No", "", b"log in"), json, "error: log in"),
        (answers("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\nready\n0\n\n"), READY, "error: understand"),
        (page("999 No", "", b""), "read = 'outcome'", "5xx"),
        (endless("ready"), READY, "1"),
        (endless("ready"), "read = 'match', pattern = 'ready$'", "timed out"),
        (answers("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nrea"), "read = 'seconds'", "timed out"),
    ] {
        expect("kind = 'http', url = 'http://{{target}}/'", &play(steps, None).await, &[(keys, expected)]).await;
    }
}

#[tokio::test]
async fn a_redirect_keeps_cookies_and_where_asked_the_body() {
    let gate = async |headers: HeaderMap| match headers.get("cookie") {
        Some(cookie) if cookie == "own=1; visit=1" => "ready".into_response(),
        _ => ([("set-cookie", "visit=1; Path=/")], Redirect::to("/gate")).into_response(),
    };
    let router = axum::Router::new()
        .route("/gate", get(gate))
        .route("/again", any(async || Redirect::temporary("/echo")))
        .route("/other", any(async || Redirect::to("/echo")))
        .route("/echo", any(async |method: Method, body: String| format!("{method} {body}")));
    let post = "method = 'POST', body = 'a', read = 'match'";
    let table = [
        (&*format!("url = 'http://{{{{target}}}}/gate', headers = {{ Cookie = 'own=1' }}, {READY}"), "1"),
        (&format!("url = 'http://{{{{target}}}}/again', {post}, pattern = '^POST a$'"), "1"),
        (&format!("url = 'http://{{{{target}}}}/other', {post}, pattern = '^GET $'"), "1"),
    ];
    expect("kind = 'http', follow_redirects = true", &serve(router).await[7..], &table).await;
}

#[tokio::test]
async fn tls_names_and_dates() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    let authority = Authority::new(directory.path(), "ca");
    authority.issue(at, "shop", "shop.example");
    let ten_days = std::time::Duration::from_secs(864_000);
    authority.issue_with(at, "old", "a", |own| own.not_after = (std::time::SystemTime::now() - ten_days).into());
    let shop = play(answers("HTTP/1.0 200 OK\r\n\r\n{\"a\": 3}"), tls(at, "shop", false)).await;
    let ca = format!("ca_file = {:?}", at.join("ca.pem"));
    let table = [
        (&*ca, "bad_certificate"),
        (&format!("{ca}, server_name = 'shop.example'"), "2xx"),
        (&format!("{ca}, headers = {{ Host = 'shop.example:8443' }}"), "2xx"),
        ("insecure = true, read = 'json_number', pointer = '/a'", "3"),
    ];
    expect("kind = 'http', url = 'https://{{target}}/'", &shop, &table).await;

    let old = play(answers(OK), tls(at, "old", false)).await;
    for keys in
        ["'http', url = 'https://{{target}}'", "'tcp', address = '{{target}}'", "'grpc', address = '{{target}}'"]
    {
        let days = super::attempt(&format!("read = 'certificate_days', kind = {keys}"), &old, "30s").await;
        assert_eq!(days.parse::<f64>().expect(&days).round(), -10.0);
    }
}

#[tokio::test]
async fn a_missing_client_certificate_is_an_error_only_where_one_is_needed() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    Authority::new(at, "ca").issue(at, "good", "127.0.0.1");
    Authority::new(at, "stranger").issue(at, "foreign", "127.0.0.1");
    let shows = |name: &str| format!("cert_file = '{0}.pem', key_file = '{0}.key'", at.join(name).display());
    let (_nginx, [strict, lax]) = nginx(at).await;
    let http = "kind = 'http', url = 'https://{{target}}/', insecure = true";
    let none = "read = 'outcome'";
    let table = [(none, "error: client certificate"), (&shows("foreign"), "error: rejects"), (&shows("good"), "2xx")];
    expect(http, &strict, &table).await;
    expect(http, &lax, &[(none, "refused")]).await;
    let table = [table[0], table[1], (table[2].0, "ok")];
    let mutual = play(vec![Hang], tls(at, "good", true)).await;
    expect("kind = 'tcp', address = '{{target}}', insecure = true", &mutual, &table).await;
}

#[tokio::test]
async fn a_secret_that_the_target_echoes_is_not_passed_on() {
    let directory = tempfile::tempdir().unwrap();
    let echo = async |headers: HeaderMap| format!("bad {}", headers["authorization"].to_str().unwrap());
    let url = serve(axum::Router::new().fallback(echo)).await;
    let common = format!("url = '{url}', token_file = '{}'", write(&directory, "token", "hush".repeat(100)));
    let table = ["kind = 'promql', query = 'up'", "kind = 'http', read = 'json_number', pointer = ''"];
    expect(&common, "host", &table.map(|keys| (keys, "error: bad Bearer <secret>"))).await;
}

#[tokio::test]
async fn proxies_and_unix_sockets() {
    let directory = tempfile::tempdir().unwrap();
    let proxy = proxy().await;
    let (_socket, closed) = closed();
    Authority::new(directory.path(), "ca").issue(directory.path(), "good", "127.0.0.1");
    let secret = write(&directory, "secret", "Basic dTpw\n");
    for (scheme, tls, dead) in [("http", None, "5xx"), ("https", tls(directory.path(), "good", false), "refused")] {
        let common = format!("kind = 'http', url = '{scheme}://{{{{target}}}}/', insecure = true");
        let known = format!("proxy = 'http://u:p@{proxy}'");
        let table = [
            (&*known, "2xx"),
            (&format!("proxy = 'http://{proxy}', header_files = {{ Proxy-Authorization = '{secret}' }}"), "2xx"),
            (&format!("proxy = 'http://{proxy}'"), "error: 407"),
            (&format!("proxy = 'http://{closed}'"), "error: cannot use the proxy"),
        ];
        expect(&common, &play(answers(OK), tls).await, &table).await;
        expect(&common, &closed, &[(&known, dead)]).await;
        let hung = play(vec![Hang], None).await;
        expect(&common, &hung, &[(&known, "timed out")]).await;
        let reading = super::attempt(&format!("{common}, proxy = 'http://{hung}'"), &closed, "4s").await;
        assert!(reading.contains("cannot use the proxy"), "{reading}");
    }

    let path = directory.path().join("socket");
    let common = format!("kind = 'http', url = 'http://docker/', unix_socket = {path:?}");
    expect(&common, "host", &[("read = 'outcome'", "refused")]).await;
    let listener = tokio::net::UnixListener::bind(&path).unwrap();
    tokio::spawn(async move { perform(&answers(OK), listener.accept().await?.0).await });
    expect(&common, "host", &[(READY, "1")]).await;
}

#[tokio::test]
async fn databases_and_mail_are_greeted() {
    let common = "kind = 'tcp', address = '{{target}}'";
    let postgres = Postgres::start();
    let table = [
        ("send_hex = '00000008 04d2162f', expect = '^[SN]'", "ok"),
        ("send_hex = '00000008 04d2162f', expect = '^S'", "mismatch"),
    ];
    expect(common, &format!("127.0.0.1:{}", postgres.port), &table).await;
    let mysql = play(vec![Say(b"\x8a\0\0\0\x0a8.4.0\0".to_vec()), Hang], None).await;
    expect(common, &mysql, &[(r"expect = '(?s)^.{3}\x00\x0a'", "ok")]).await;
    let mail = play(vec![Trickle(b"220-mail\r\n220 ready\r\n".to_vec()), Hang], None).await;
    expect(common, &mail, &[("expect = '(?m)^220 '", "ok"), ("expect = 'ready'", "mismatch")]).await;
}

#[tokio::test]
async fn a_grpc_status_is_the_targets_unless_the_file_is_wrong() {
    let answer = async |headers: HeaderMap| match headers["code"].to_str().unwrap() {
        "502" => StatusCode::BAD_GATEWAY.into_response(),
        code => [("grpc-status", code), ("grpc-message", "no%20luck")].into_response(),
    };
    let table = [
        ("headers = { code = '502' }", "not_serving"),
        ("headers = { code = '13' }", "not_serving"),
        ("headers = { code = '16' }", "error: Unauthenticated: no luck"),
    ];
    expect("kind = 'grpc', address = '{{target}}'", &serve(axum::Router::new().fallback(answer)).await[7..], &table)
        .await;
}

#[tokio::test]
async fn only_a_whole_promql_result_is_a_reading() {
    let scalar = json!({ "resultType": "scalar", "result": [0, "3"] });
    let histogram = json!({ "resultType": "vector", "result": [{ "histogram": [0, {}] }] });
    for (mut reply, expected) in [
        (json!({ "data": scalar, "warnings": ["store b is down"] }), "error: store b is down"),
        (json!({ "data": scalar, "isPartial": true }), "error: partial"),
        (json!({ "data": scalar, "warnings": ["PromQL info: metric might not be a counter"] }), "3"),
        (json!({ "data": histogram }), "error: native histogram"),
    ] {
        reply["status"] = "success".into();
        let store = async move |uri: Uri, headers: HeaderMap| {
            assert_eq!(uri, "/prom/api/v1/query?dedup=true&query=up");
            assert_eq!(headers["x-scope-orgid"], "team");
            axum::Json(reply)
        };
        let url = serve(axum::Router::new().fallback(store)).await;
        let keys = format!("url = '{url}/prom/?dedup=true', headers = {{ X-Scope-OrgID = '{{{{target}}}}' }}");
        expect("kind = 'promql', query = 'up'", "team", &[(&keys, expected)]).await;
    }
}

#[tokio::test]
async fn new_keys_obey_the_allow_list() {
    let table = [
        ("kind = 'icmp', host = '{{host}}'", "error: not among"),
        ("kind = 'dns', query = 'a', server = '{{host}}'", "error: not among"),
    ];
    expect("read = 'outcome'", "127.0.0.1:9", &table).await;
    let keys = "kind = 'tcp', address = '127.0.0.1:9'";
    expect(keys, "a b", &[("server_name = '{{target}}'", "error: not a host name")]).await;
}

/// Each runs in a network of its own, whose settings are ours to change, and without any capability.
#[tokio::test]
async fn pings_and_what_the_agents_network_lacks() {
    let directory = tempfile::tempdir().unwrap();
    let allow = "echo 0 0 > ping_group_range";
    let ping = "kind = 'icmp', host = '127.0.0.1'";
    for (setting, keys, expected) in [
        (allow, ping, "p: ok"),
        (&format!("{allow}; echo 1 > icmp_echo_ignore_all"), ping, "p: timed out"),
        (":", ping, "no reading: the agent may not ping"),
        (allow, "kind = 'icmp', host = '192.0.2.1'", "no reading: cannot reach"),
        (":", "kind = 'tcp', address = '192.0.2.1:80'", "no reading: cannot reach"),
        (":", "kind = 'dns', query = 'a', server = '192.0.2.1'", "no reading: cannot reach"),
        (":", "kind = 'http', url = 'http://a.invalid/'", "no reading: cannot resolve"),
        (":", "kind = 'grpc', address = 'a.invalid:80'", "no reading: cannot resolve"),
    ] {
        let file = write(&directory, "agent.toml", format!("probes = [{{ name = 'p', {keys} }}]"));
        let script = format!(
            "PATH=$PATH:/usr/sbin; ip link set lo up; cd /proc/sys/net/ipv4; {setting}; \
             exec setpriv --bounding-set=-all --no-new-privs \"$0\" agent --config \"$1\" --try p --timeout 2s"
        );
        let once = async |_| run(Command::new("unshare").args(["-Urn", "sh", "-ec", &script, BINARY, &file])).await;
        for ran in futures_util::future::join_all((0..40).map(once)).await {
            assert!((ran.out.clone() + &ran.err).contains(expected), "{keys}: {ran:?}");
        }
    }
}

/// As under the agent's unit, on a system that gives nobody ping sockets.
#[tokio::test]
async fn a_raw_socket_stands_in_for_a_ping_socket() {
    let directory = tempfile::tempdir().unwrap();
    let silence = "echo 1 > /proc/sys/net/ipv4/icmp_echo_ignore_all";
    for (setting, host, expected) in
        [(":", "127.0.0.1", "p: ok"), (":", "::1", "p: ok"), (silence, "127.0.0.1", "p: timed out")]
    {
        let file =
            write(&directory, "agent.toml", format!("probes = [{{ name = 'p', kind = 'icmp', host = '{host}' }}]"));
        let script = format!(
            "PATH=$PATH:/usr/sbin; ip link set lo up; {setting}; \"$0\" agent --config \"$1\" --try p --timeout 2s"
        );
        let said = run(Command::new("unshare").args(["-Urn", "sh", "-ec", &script, BINARY, &file])).await.ok();
        assert!(said.contains(expected), "{host}: {said}");
    }
}
