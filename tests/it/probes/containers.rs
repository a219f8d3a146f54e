//! `container`, on a private Docker engine.

use super::{expect_checks, try_checks};
use crate::support::docker::{Docker, IMAGE};
use crate::support::*;

#[tokio::test]
#[ignore = "needs root: `make test-containers` runs it"]
async fn a_container_is_read_by_its_state_and_its_health_check() {
    let docker = Docker::start().await;
    let start = async |name: &str, options: &[&str], command: &str| {
        let common = ["run", "--detach", "--network=none", "--name", name];
        docker.run(&[&common, options, &[IMAGE, "sh", "-c", command]].concat()).await;
    };
    let service = ["--label=com.docker.compose.service=web", "--label=com.docker.compose.project=shop"];
    // Docker's own record stays "starting", so a failure can only come from a fresh run.
    let health = ["--health-cmd=cat /tmp/ready", "--health-interval=1h"];
    start("web", &[service, health].concat(), "touch /tmp/ready; sleep 9999").await;
    start("plain", &[], "sleep 9999").await;
    start("crashing", &["--restart=always"], "exit 3").await;
    let at = docker.directory.path();
    let common = format!("kind = 'container', socket = '{}'", docker.socket().display());
    let expect = async |table: &[(&str, &str)]| expect_checks(at, &common, table).await;
    expect(&[
        ("service = 'web'", "passed"),
        ("service = 'web', project = 'other'", "failed: no such container"),
        ("container = 'gone'", "failed: no such container"),
        ("container = 'plain'", "passed"),
        ("container = 'plain', run = ['sh', '-c', 'echo full >&2; exit 2']", "failed: exit code 2: full"),
        ("container = 'plain', run = ['no-such-program']", "error: cannot run"),
        ("container = 'plain', run = ['sleep', '99']", "timed_out"),
    ])
    .await;
    let id = docker.run(&["inspect", "--format={{.Id}}", "plain"]).await;
    expect(&[(&format!("container = '{}'", &id[..4]), "failed: no such container")]).await;
    expect_checks(at, "kind = 'container', container = 'web', socket = 'nowhere'", &[("", "error: cannot use")]).await;
    let crashing = [format!("{common}, container = 'crashing', slow = '30s'")];
    until("a restart", async || try_checks(at, &crashing).await[0].contains("keeps restarting: exit code 3")).await;

    // A container that only runs does not clear the way for its caller to be named.
    let diagnose = async |callee: &str| {
        let caller = "{ name = 'caller', needs = ['callee'], checks = [{ kind = 'exec', command = ['false'] }] }";
        let map =
            format!("name = 'm'\ncomponents = [{caller}, {{ name = 'callee', checks = [{{ {common}, {callee} }}] }}]");
        probewise(&["diagnose", &write(at, "m.toml", map)]).await.out
    };
    assert!(diagnose("container = 'plain', slow = '30s'").await.contains("its check only shows that it is there"));
    assert!(diagnose("container = 'web', slow = '30s'").await.contains("caller is down"));

    // The engine cannot end a command, so those that hang must not pile up.
    let hanging = format!(
        "name = 'm'\ncomponents = [{{ name = 'c', checks = [{{ {common}, container = 'plain', run = ['sleep', '88'], timeout = '2s' }}] }}]"
    );
    let daemon = Daemon::start(&hanging, "").await;
    let mut command = std::process::Command::new(BINARY);
    command.args(["agent", "--server", &daemon.grpc, "--config", &write(at, "hanging.toml", hanging)]);
    let _agent = Process::start(&mut command, at.join("agent.log"));
    for _ in 0..3 {
        daemon.ending(&daemon.open(daemon::request("")).await).await;
    }
    assert_eq!(docker.run(&["exec", "plain", "ps"]).await.matches("sleep 88").count(), 3);

    docker.run(&["exec", "web", "rm", "/tmp/ready"]).await;
    expect(&[("service = 'web'", "failed: /tmp/ready"), ("service = 'web', run = []", "passed")]).await;
    start("worker", &["--health-cmd=rm /tmp/beat", "--health-interval=1h"], "touch /tmp/beat; sleep 9999").await;
    expect(&[("container = 'worker'", "passed"), ("container = 'worker'", "passed")]).await;
    docker.run(&["kill", "--signal=STOP", "worker"]).await;
    expect(&[("container = 'worker'", "failed: stopped by a signal")]).await;
    docker.run(&["pause", "web"]).await;
    expect(&[("service = 'web'", "failed: paused")]).await;
    docker.run(&["unpause", "web"]).await;
    docker.run(&["kill", "web"]).await;
    expect(&[("service = 'web'", "failed: has stopped: exit code 137")]).await;
}
