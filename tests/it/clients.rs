//! The example agents and watchers, which know only the proto files.

use std::process::Command;

use crate::support::*;

async fn diagnose_with(program: impl Fn(&str) -> Command) {
    let model = "name = 'm'\ndelta = 0.001\nhypotheses = [{ name = 'up' }, { name = 'down' }]\n\
                 probes = [{ name = 'cache_ping', cost = 1, family = 'bernoulli', when = { up.p = 0.9, down.p = 0.1 } }]";
    let daemon = Daemon::start(model, "dispatch.agent_wait = '2m'").await;
    let log = |name: &str| daemon.directory.path().join(name);
    let _running = ["agent", "watcher"].map(|name| Process::start(program(name).arg(&daemon.grpc), log(name)));
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    for (target, cause) in [(daemon.http.clone(), "up"), (closed.local_addr().unwrap().to_string(), "down")] {
        let id = daemon.open(daemon::request(&target)).await;
        assert_eq!(daemon.ending(&id).await.cause, cause, "{}", read(log("agent")));
        until("the watcher", async || read(log("watcher")).contains(&format!("{id} {cause}"))).await;
    }
}

#[tokio::test]
async fn python() {
    diagnose_with(|name| {
        let mut command = Command::new(repository("target/venv/bin/python"));
        command
            .arg("-B")
            .arg(repository(&format!("examples/python/{name}.py")))
            .env("PYTHONPATH", repository("target/python"));
        command.env("no_grpc_proxy", "127.0.0.0/8");
        command
    })
    .await;
}

#[tokio::test]
async fn node() {
    diagnose_with(|name| {
        let mut command = Command::new("node");
        command.arg(repository(&format!("examples/node/{name}.js"))).env("no_grpc_proxy", "127.0.0.0/8");
        command
    })
    .await;
}
