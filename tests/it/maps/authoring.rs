//! What the author of a map learns of it before any outage.

use std::time::Instant;

use axum::http::HeaderName;
use parking_lot::Mutex;

use super::*;

type Visits = Arc<Mutex<Vec<Instant>>>;

/// A server that notes its visits, and whose answer depends on their number.
async fn noting(answer: fn(usize) -> (StatusCode, &'static str, &'static str)) -> (String, Visits) {
    let visits = Visits::default();
    let noted = visits.clone();
    let handler = async move || {
        noted.lock().push(Instant::now());
        let (status, header, value) = answer(noted.lock().len());
        (status, [(HeaderName::from_static(header), value)])
    };
    (serve(axum::Router::new().fallback(handler)).await, visits)
}

#[tokio::test]
async fn check_says_where_a_map_is_blind() {
    let lines = [
        "name = 'm'",
        "[[components]]\nname = 'web'\nneeds = ['db']\nchecks = [{ kind = 'http', url = 'http://a/', deep = true }]",
        "[[components]]\nname = 'db'\nchecks = [{ kind = 'tcp', address = 'a:1' }]",
        "[[components]]\nname = 'mail'\nchecks = [{ kind = 'http', url = 'http://a/' }]",
    ];
    let directory = tempfile::tempdir().unwrap();
    let report = probewise(&["check", "--json", &write(&directory, "m.toml", lines.join("\n"))]).await.json();
    let [weak, alone] = [0, 1].map(|place| report["warnings"][place].as_str().unwrap());
    let expected =
        ["m.toml:7", "`db` only connects", "failure of `web` could only be narrowed down", "give `db` one check"];
    assert!(expected.iter().all(|words| weak.contains(words)), "{weak}");
    assert!(alone.contains("m.toml:10: warning: `mail` is tied to nothing"), "{alone}");
}

#[tokio::test]
async fn try_runs_every_check_once() {
    let (url, visits) = noting(|_| (StatusCode::BAD_GATEWAY, "server", "test")).await;
    let map = format!(
        "name = 'm'\ncomponents = [
           {{ name = 'a', checks = [{{ kind = 'http', url = '{url}' }}, {{ kind = 'exec', command = ['true'] }}] }},
           {{ name = 'b', agent = 'elsewhere', checks = [{{ kind = 'http', url = '{url}' }}] }}]"
    );
    let directory = tempfile::tempdir().unwrap();
    let ran = probewise(&["try", &write(&directory, "m.toml", map), "--json"]).await;
    let checks = serde_json::from_str::<Json>(&ran.out).unwrap()["checks"].take();
    assert_eq!([0, 1, 2].map(|place| checks[place]["result"].as_str().unwrap()), ["failed", "passed", "skipped"]);
    assert_eq!((&checks[0]["note"], visits.lock().len()), (&json!("502 Bad Gateway"), 1));
    ran.fails_with("1 of 3 checks did not pass");
}

#[tokio::test]
async fn a_baseline_is_gentle_and_notices_a_cache() {
    let (cached, cache_visits) = noting(|_| (StatusCode::OK, "x-cache", "HIT")).await;
    let (limited, limited_visits) =
        noting(|visit| (if visit == 2 { StatusCode::TOO_MANY_REQUESTS } else { StatusCode::OK }, "retry-after", "2"))
            .await;
    let bare = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let map = format!(
        "name = 'm'\ncomponents = [
           {{ name = 'edge', needs = ['api'], checks = [{{ kind = 'http', url = '{cached}', deep = true }}] }},
           {{ name = 'api', needs = ['db'], checks = [{{ kind = 'http', url = '{limited}' }}] }},
           {{ name = 'db', checks = [{{ kind = 'tcp', address = '{}' }}] }}]",
        bare.local_addr().unwrap()
    );
    let directory = tempfile::tempdir().unwrap();
    let file = write(&directory, "m.toml", map);
    let said = probewise(&["baseline", &file, "--rounds", "8", "--interval", "1ms", "--json"]).await.json()["warnings"]
        .to_string();
    assert!(said.contains("m/edge is marked deep, but a cache answers it"), "{said}");
    assert!(said.contains("m/api asked for fewer requests"), "{said}");

    let gaps = |visits: Visits| Vec::from_iter(visits.lock().windows(2).map(|two| (two[1] - two[0]).as_secs_f64()));
    let steady = gaps(cache_visits);
    let slowed = gaps(limited_visits);
    assert!(steady.len() == 7 && steady.iter().all(|&gap| gap >= 0.25), "{steady:?}");
    assert!(slowed.len() == 4 && slowed[1] >= 2.0 && slowed[2] >= 1.0, "{slowed:?}");
    bare.set_nonblocking(true).unwrap();
    assert_eq!(bare.incoming().map_while(Result::ok).count(), 3);
}
