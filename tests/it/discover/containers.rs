//! A Compose application on a private engine, under the map that was discovered for it.

use super::*;
use crate::support::docker::{Docker, IMAGE};

/// Each service, and those that it calls.
const SERVICES: [(&str, &[&str]); 8] = [
    ("proxy", &["web"]),
    ("web", &["cart", "search"]),
    ("cart", &["sessions", "stock"]),
    ("search", &["index"]),
    ("stock", &["store"]),
    ("sessions", &[]),
    ("index", &[]),
    ("store", &[]),
];

/// A web server whose one page fetches those of all that it calls. `store` has no health check.
fn service((name, callees): (&str, &[&str])) -> (String, Json) {
    let calls =
        String::from_iter(callees.iter().map(|callee| format!("wget -qO/dev/null http://{callee}/cgi-bin/page && ")));
    let page = format!("#!/bin/sh\n{calls}echo Status: 200 || echo Status: 502\necho");
    let start = "mkdir -p cgi-bin && echo \"$$PAGE\" >cgi-bin/page && chmod +x cgi-bin/page && exec httpd -f";
    let mut service = json!({ "image": IMAGE, "command": ["sh", "-c", start], "environment": { "PAGE": page }, "stop_signal": "KILL" });
    if name != "store" {
        service["healthcheck"] = json!({ "test": "wget -qO/dev/null http://127.0.0.1/cgi-bin/page", "interval": "1h" });
    }
    (name.to_owned(), service)
}

#[tokio::test]
#[ignore = "needs root: `make test-containers` runs it"]
async fn each_container_is_named_when_stopped_paused_or_frozen_and_the_image_serves_a_verdict() {
    let docker = Docker::start().await;
    let at = docker.directory.path().join("shop");
    std::fs::create_dir(&at).unwrap();
    let services = serde_json::Map::from_iter(SERVICES.map(service));
    write(&at, "compose.yaml", json!({ "services": services }).to_string());
    let on_engine = |program: &str, arguments: &[&str]| {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(&at).env("DOCKER_HOST", docker.host());
        command
    };
    run(&mut on_engine("docker-compose", &["up", "--detach"])).await.ok();
    write(&at, "map.toml", discover(&at, &["compose.yaml"]).await.text);
    let is_well = async || run(&mut on_engine(BINARY, &["try", "map.toml"])).await.code == Some(0);

    let faults: [(&[&str], &[&str]); 3] =
        [(&["stop"], &["start"]), (&["pause"], &["unpause"]), (&["kill", "--signal=STOP"], &["kill", "--signal=CONT"])];
    for (name, _) in SERVICES {
        let container =
            docker.run(&["ps", "--quiet", &format!("--filter=label=com.docker.compose.service={name}")]).await;
        for (fault, cure) in faults {
            until("the application to be well", is_well).await;
            docker.run(&[fault, &[container.trim()]].concat()).await;
            let ending = run(&mut on_engine(BINARY, &["diagnose", "map.toml", "--json"])).await.json();
            assert_eq!(ending["causes"], json!([name]), "{fault:?}: {ending}");
            docker.run(&[cure, &[container.trim()]].concat()).await;
        }
    }

    run(&mut on_engine(repository("scripts/build-image").to_str().unwrap(), &[BINARY])).await.ok();
    assert_eq!(docker.run(&["inspect", "--format={{.Config.User}}", "probewise"]).await.trim(), "65532:65532");
    std::fs::copy(repository("config/containers/compose.yaml"), at.join("probewise.yaml")).unwrap();
    let group = std::os::unix::fs::MetadataExt::gid(&docker.socket().metadata().unwrap());
    write(&at, ".env", format!("DOCKER_SOCKET={}\nDOCKER_GROUP={group}\n", docker.socket().display()));
    let compose = async |arguments: &[&str]| {
        run(&mut on_engine("docker-compose", &[&["-f", "compose.yaml", "-f", "probewise.yaml"], arguments].concat()))
            .await
    };
    compose(&["up", "--detach"]).await.ok();
    compose(&["stop", "index"]).await.ok();
    let open = ["exec", "-T", "probewise", "probewise", "open", "shop", "--wait"];
    until("a verdict from the image", async || compose(&open).await.out.contains("index is down")).await;
}
