//! The command line, one file per command.

mod agent;
mod agents;
mod backtest;
mod baseline;
mod cancel;
mod check;
mod collect;
mod confirm;
mod copy_store;
mod demo;
mod diagnose;
mod discover;
mod export;
mod files;
mod fit;
mod generate;
mod history;
mod list;
mod local_agent;
mod monitor;
mod mute;
mod open;
mod output;
mod plan;
mod remote;
mod serve;
mod show;
mod simulate;
mod test_notice;
mod try_checks;
mod watch;

use std::io;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use tokio::runtime::Runtime;

/// Finds the cause of an incident with the least probing.
#[derive(Parser)]
#[command(name = "probewise", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Write a map from Compose files, Kubernetes manifests or this host
    Discover(discover::Args),
    /// Find what is wrong now, from a map and with no daemon
    Diagnose(diagnose::Args),
    /// Keep checking a map, with one message when an outage starts and one when it is over
    Monitor(monitor::Args),
    /// Run each of a map's checks once, and show the results
    Try(try_checks::Args),
    /// Learn how long a map's checks take while all is well
    Baseline(baseline::Args),

    /// Run the daemon
    Serve(serve::Args),
    /// Run probes for a daemon
    Agent(agent::Args),
    /// Run a daemon, agents, some small services and a few incidents
    Demo(demo::Args),
    #[command(hide = true)]
    DemoService(demo::services::Args),

    /// Open an incident
    Open(open::Args),
    /// List incidents, newest first
    List(list::Args),
    /// Show an incident: what is abnormal, and which readings ruled out which causes
    Show(show::Args),
    /// Follow one incident, or all that match a filter
    Watch(watch::Args),
    /// End a running incident
    Cancel(cancel::Args),
    /// Record the cause or causes that an incident turned out to have
    Confirm(confirm::Args),
    /// Send no messages about a map's component for a time, as during maintenance
    Mute(mute::Args),
    /// Send a made-up notice to the sinks of a configuration
    TestNotice(test_notice::Args),
    /// List the connected agents
    Agents(agents::Args),

    /// Validate maps, models, agent files and daemon configurations, and say where a map is blind
    Check(check::Args),
    /// Show the mix of probes that confirms each hypothesis
    Plan(plan::Args),
    /// Measure policies on incidents drawn from a model
    Simulate(simulate::Args),

    /// Run every probe of an agent file during a drill, and add the readings to a history
    Collect(collect::Args),
    /// Write the confirmed incidents as a history
    Export(export::Args),
    /// Learn a model from a history, and calibrate it
    Fit(fit::Args),
    /// Replay a history through a model
    Backtest(backtest::Args),

    /// Copy a stopped daemon's store into another, such as SQLite into PostgreSQL
    CopyStore(copy_store::Args),
    /// Write shell completions or manual pages
    Generate(generate::Args),
}

/// An error that has an exit code of its own, and needs no further words.
#[derive(Debug, thiserror::Error)]
#[error("the incident ended without a verdict")]
struct NoVerdict;

/// Runs the command line with the process's arguments.
///
/// The exit code is 0 for success, 1 for an error, 2 for bad usage, and 3 when `diagnose` or
/// `open --wait` ends without a verdict.
pub fn run() -> ExitCode {
    let Err(error) = dispatch(Cli::parse().command) else { return ExitCode::SUCCESS };
    if error.is::<NoVerdict>() {
        return ExitCode::from(3);
    }
    // As in `probewise list | head`.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    output::note(&format!("error: {error:#}"));
    ExitCode::FAILURE
}

fn dispatch(command: Command) -> Result<()> {
    match command {
        Command::Discover(args) => block_on(discover::run(args)),
        Command::Diagnose(args) => block_on(diagnose::run(args)),
        Command::Monitor(args) => block_on(monitor::run(args)),
        Command::Mute(args) => block_on(mute::run(args)),
        Command::TestNotice(args) => block_on(test_notice::run(args)),
        Command::Try(args) => block_on(try_checks::run(args)),
        Command::Baseline(args) => block_on(baseline::run(args)),
        Command::DemoService(args) => block_on(demo::services::serve(args)),
        Command::Serve(args) => block_on(serve::run(args)),
        Command::Agent(args) => block_on_with(agent::runtime()?, agent::run(args)),
        Command::Demo(args) => block_on(demo::run(args)),
        Command::Open(args) => block_on(open::run(args)),
        Command::List(args) => block_on(list::run(args)),
        Command::Show(args) => block_on(show::run(args)),
        Command::Watch(args) => block_on(watch::run(args)),
        Command::Cancel(args) => block_on(cancel::run(args)),
        Command::Confirm(args) => block_on(confirm::run(args)),
        Command::Agents(args) => block_on(agents::run(args)),
        Command::Check(args) => check::run(&args),
        Command::Plan(args) => plan::run(&args),
        Command::Simulate(args) => simulate::run(&args),
        Command::Collect(args) => block_on(collect::run(args)),
        Command::Export(args) => block_on(export::run(args)),
        Command::Fit(args) => fit::run(&args),
        Command::Backtest(args) => backtest::run(&args),
        Command::CopyStore(args) => block_on(copy_store::run(args)),
        Command::Generate(args) => generate::run(&args),
    }
}

fn block_on(work: impl Future<Output = Result<()>>) -> Result<()> {
    block_on_with(Runtime::new()?, work)
}

fn block_on_with(runtime: Runtime, work: impl Future<Output = Result<()>>) -> Result<()> {
    let result = runtime.block_on(work);
    // An LP or a name lookup that is still running must not hold up the exit.
    runtime.shutdown_timeout(std::time::Duration::from_millis(500));
    result
}
