//! An agent that is left alone with programs that misbehave.

use std::path::Path;
use std::process::Command;

use crate::support::daemon::request;
use crate::support::*;

/// Hangs, prints without end, and starts one child in its group and one that leaves it.
const UNRULY: &str =
    "sleep 999 & echo $! > pids; setsid sleep 999 & echo $! >> pids; echo $$ >> pids; mv pids started; exec yes";

fn start_agent(daemons: &[&Daemon], script: &str) -> Process {
    let directory = &daemons[0].directory;
    let servers = daemons.iter().map(|daemon| &daemon.grpc).collect::<Vec<_>>();
    let probe =
        format!("[[probes]]\nname = 'ping'\nkind = 'exec'\nread = 'number'\ncommand = ['sh', '-c', '{script}']");
    let file = write(directory, "agent.toml", format!("server = {servers:?}\nmax_in_flight = 1\n{probe}"));
    Process::start(
        Command::new(BINARY).args(["agent", "--config", &file]).current_dir(directory),
        directory.path().join("agent.log"),
    )
}

async fn started(daemon: &Daemon) -> Vec<String> {
    let path = daemon.directory.path().join("started");
    let pids = found("the probe to start", async || std::fs::read_to_string(&path).ok()).await;
    std::fs::remove_file(path).unwrap();
    pids.lines().map(|pid| format!("/proc/{pid}")).collect()
}

async fn gone(processes: &[String]) {
    until("every process to be killed and reaped", async || processes.iter().all(|path| !Path::new(path).exists()))
        .await;
}

fn number_after(text: &str, label: &str) -> u64 {
    text.split(label).nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
}

#[tokio::test]
async fn nothing_survives_a_cancellation_or_a_shutdown_and_output_is_not_kept() {
    let daemon = Daemon::start(MODEL, "").await;
    let mut agent = start_agent(&[&daemon], UNRULY);
    let about_agent = |file: &str| read(format!("/proc/{}/{file}", agent.0.id()));

    let id = daemon.open(request("a")).await;
    let processes = started(&daemon).await;
    let before = number_after(&about_agent("status"), "VmHWM:");
    until("300 MB of output", async || number_after(&about_agent("io"), "rchar:") > 300_000_000).await;
    assert!(number_after(&about_agent("status"), "VmHWM:") < before + 20_000);
    daemon.cli(&["cancel", &id]).await.ok();
    gone(&processes).await;

    let id = daemon.open(request("b")).await;
    let processes = started(&daemon).await;
    assert_eq!(agent.stop(Signal::TERM).await, Some(0));
    gone(&processes).await;
    assert_eq!(daemon.get(&id).await.readings, [], "an agent's shutdown is not evidence");
}

#[tokio::test]
async fn a_timeout_is_answered_and_cleaned_up() {
    let model = MODEL.replace("100s", "2s").replace("mean = 9, sd = 1", "mean = 9, sd = 1, timeout_rate = 0.5");
    let daemon = Daemon::start(&model, "").await;
    let _agent = start_agent(&[&daemon], UNRULY);
    let id = daemon.open(request("a")).await;
    let processes = started(&daemon).await;
    assert_eq!(daemon.ending(&id).await.cause, "down");
    gone(&processes).await;
}

#[tokio::test]
async fn the_limit_on_probes_in_flight_holds_across_daemons() {
    let (a, b) = tokio::join!(Daemon::start(MODEL, ""), Daemon::start(MODEL, ""));
    let _agent = start_agent(&[&a, &b], "mkdir busy || touch overlap; sleep 0.05; rmdir busy; echo 0");
    for daemon in [&a, &b] {
        until("the agent", async || daemon.metric("agents").await == 1.0).await;
    }
    for target in ["x", "y", "z"] {
        let ids = tokio::join!(a.open(request(target)), b.open(request(target)));
        assert_eq!([a.ending(&ids.0).await.cause, b.ending(&ids.1).await.cause], ["up"; 2]);
    }
    assert!(!a.directory.path().join("overlap").exists());
}
