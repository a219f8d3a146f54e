//! What `http` and `tcp` make of answers that are good in an unusual way, or bad in a quiet one.

use std::process::Command;

use axum::response::Redirect;
use axum::routing::get;

use super::targets::{Step::*, answers, page, play};
use super::{attempt, closed, expect_checks};
use crate::support::receiver::serve;
use crate::support::*;

#[tokio::test]
async fn a_status_a_value_and_a_login_page_are_told_as_they_are() {
    let unwell = async || (axum::http::StatusCode::SERVICE_UNAVAILABLE, r#"{"status": "OUT_OF_SERVICE"}"#);
    let router = axum::Router::new()
        .route("/health", get(unwell))
        .route("/cart", get(async || Redirect::to("/users/sign_in?next=cart")))
        .route("/authors", get(async || Redirect::to("/authors/")))
        .route("/shop", get(async || Redirect::to("/web-designing/catalog-index")))
        .route("/app", get(async || Redirect::to("/oauth/callback")))
        .route("/oauth/callback", get(async || Redirect::to("/home")))
        .fallback(async || "a page");
    let site = serve(router).await;
    let directory = tempfile::tempdir().unwrap();
    let rows = [
        ("health', statuses = [200, 503]", "passed"),
        ("other', statuses = [204]", "failed: 200 OK"),
        ("health', read = 'json_category', pointer = '/status', equals = 'UP'", "failed: OUT_OF_SERVICE; 503"),
        ("cart'", "passed"),
        ("cart', deep = true", "failed: redirected to a login page, /users/sign_in"),
        ("cart', deep = true, follow_redirects = true", "failed: login page"),
        ("cart', deep = true, statuses = [303]", "passed"),
        ("authors', deep = true", "passed"),
        ("shop', deep = true", "passed"),
        ("app', deep = true, follow_redirects = true", "passed"),
        ("cart', deep = true, headers = { Host = 'auth.example.org' }", "failed: login page"),
        ("health', read = 'seconds'", "failed: 503"),
        ("health?token=OUT_OF', read = 'json_category', pointer = '/status', equals = 'OUT_OF_SERVICE'", "passed"),
    ];
    for (keys, expected) in rows {
        expect_checks(directory.path(), &format!("kind = 'http', url = '{site}/{keys}"), &[("", expected)]).await;
    }
}

#[tokio::test]
async fn a_server_that_speaks_only_http2_is_read() {
    let directory = tempfile::tempdir().unwrap();
    let port = free_port();
    let script = format!("require('http2').createServer((_, reply) => reply.end('7')).listen({port}, '127.0.0.1')");
    let _node = Process::start(Command::new("node").args(["-e", &script]), directory.path().join("log"));
    until("node", async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
    let common = format!("kind = 'http', url = 'http://127.0.0.1:{port}/'");
    let table =
        [("", "passed"), ("http2 = true", "passed"), ("read = 'json_number', pointer = '', below = 5", "failed: 7 is")];
    expect_checks(directory.path(), &common, &table).await;
}

#[tokio::test]
async fn silence_from_a_server_that_offers_both_versions_is_a_failure_and_is_not_asked_again() {
    let directory = tempfile::tempdir().unwrap();
    let port = free_port();
    let at = directory.path();
    crate::support::certificates::Authority::new(at, "ca").issue(at, "good", "127.0.0.1");
    let script = format!(
        "const [key, cert] = ['key', 'pem'].map(end => require('fs').readFileSync('good.' + end));
         require('http2').createSecureServer({{ key, cert, allowHTTP1: true }}, (request, reply) => {{
           console.error(request.method, request.httpVersion);
           request.httpVersion == '2.0' ? reply.end() : request.socket.end();
         }}).listen({port}, '127.0.0.1')"
    );
    let _node = Process::start(Command::new("node").args(["-e", &script]).current_dir(at), at.join("log"));
    until("node", async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
    let common = format!("kind = 'http', url = 'https://127.0.0.1:{port}/', ca_file = 'ca.pem'");
    expect_checks(at, &common, &[("", "failed"), ("method = 'POST'", "failed")]).await;
    assert_eq!(read(at.join("log")), "GET 1.1\nPOST 1.1\n");
}

#[tokio::test]
async fn tcp_reads_a_whole_number() {
    let address = play(vec![Trickle(b"jobs 123.5\r\n".to_vec()), Hang], None).await;
    let keys = r"kind = 'tcp', address = '{{target}}', expect = '^jobs ([\d.]+)', read = 'number'";
    assert_eq!(attempt(keys, &address, "30s").await, "123.5");
}

#[tokio::test]
async fn a_secret_that_is_echoed_is_not_quoted() {
    let address = play(page("401 No", "", b"no such login: dTpzM2NyZXQ="), None).await;
    let said = attempt(
        "kind = 'http', url = 'http://u:s3cret@{{target}}/', read = 'json_number', pointer = '/n'",
        &address,
        "30s",
    )
    .await;
    assert!(said.contains("no such login: <secret>"), "{said}");
}

#[tokio::test]
async fn what_a_proxy_says_of_a_dead_target_is_a_reading() {
    let directory = tempfile::tempdir().unwrap();
    let (_socket, dead) = closed();
    let port = free_port();
    let settings = write(&directory, "tinyproxy.conf", format!("Port {port}\nListen 127.0.0.1\n"));
    let _proxy = Process::start(Command::new("tinyproxy").args(["-d", "-c", &settings]), directory.path().join("log"));
    until("tinyproxy", async || std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()).await;
    let like_squid =
        play(answers("HTTP/1.1 503 No\r\nX-Squid-Error: ERR_CONNECT_FAIL 111\r\nContent-Length: 0\r\n\r\n"), None)
            .await;
    for proxy in [format!("127.0.0.1:{port}"), like_squid] {
        for (scheme, keys, expected) in [
            ("https", "read = 'outcome'", "refused"),
            ("https", "read = 'certificate_days'", "timed out"),
            ("http", "read = 'outcome'", "5xx"),
            ("http", "read = 'seconds'", "timed out"),
            ("http", "read = 'match', pattern = '^'", "0"),
        ] {
            let keys = format!("kind = 'http', url = '{scheme}://{dead}/', proxy = 'http://{proxy}', {keys}");
            assert_eq!(attempt(&keys, "a", "30s").await, expected, "{keys}");
        }
    }
}

#[tokio::test]
async fn a_reload_reads_the_systems_authorities_again() {
    let directory = tempfile::tempdir().unwrap();
    let at = directory.path();
    crate::support::certificates::Authority::new(at, "ca").issue(at, "good", "127.0.0.1");
    crate::support::certificates::Authority::new(at, "system");
    let site = play(answers(super::targets::OK), super::targets::tls(at, "good", false)).await;
    let map = format!(
        "name = 'm'\ncomponents = [{{ name = 'site', checks = [{{ kind = 'http', url = 'https://{site}/', min_interval = '10ms' }}] }}]"
    );
    let daemon = Daemon::start(&map, "").await;
    let mut command = Command::new(BINARY);
    command.args(["agent", "--server", &daemon.grpc, "--config", &write(at, "map.toml", &map)]);
    let agent =
        Process::start(command.env("SSL_CERT_FILE", at.join("system.pem")).env_remove("SSL_CERT_DIR"), at.join("log"));
    let cause = async || daemon.ending(&daemon.open(daemon::request("")).await).await.cause;
    assert_eq!(cause().await, "site");
    std::fs::copy(at.join("ca.pem"), at.join("system.pem")).unwrap();
    agent.signal(Signal::HUP);
    until("the new authority", async || cause().await == "all_clear").await;
}
