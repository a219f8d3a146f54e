//! Measures the daemon against a bare tonic echo of the same messages, in one run.
//!
//! This process is the load generator; the daemon and the echo each run in their own. Arguments
//! choose among the measures. `steady` and `endurance` take many minutes, and run only when they are named.

mod agents;
mod echo;
mod incidents;
mod measures;
#[path = "../../tests/it/support/postgres.rs"]
mod postgres;
mod server;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use tokio::runtime::Builder;

use measures::{checks, commands, discovery, fleets, http_probe, maps, models, monitoring, verdicts, wire};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    // The generator keeps to one thread, so that it cannot crowd out what it measures.
    let is_echo = std::env::args().any(|argument| argument == echo::ARGUMENT);
    let mut runtime = if is_echo { Builder::new_multi_thread() } else { Builder::new_current_thread() };
    let runtime = runtime.enable_all().build().unwrap();
    if is_echo { runtime.block_on(echo::serve()) } else { runtime.block_on(measure()) }
}

async fn measure() {
    let names: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let named = |name: &str| names.iter().any(|given| given == name);

    let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let raised = rustix::process::Rlimit { current: descriptors.maximum, ..descriptors };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, raised).unwrap();

    let all: [(&str, LocalBoxFuture<()>); 16] = [
        ("throughput", wire::throughput().boxed_local()),
        ("latency", wire::latency().boxed_local()),
        ("unlisted", wire::unlisted().boxed_local()),
        ("scale", fleets::scale().boxed_local()),
        ("crowd", fleets::crowd().boxed_local()),
        ("large", models::large_model().boxed_local()),
        ("neighbours", models::neighbours().boxed_local()),
        ("simulate", async { commands::simulate() }.boxed_local()),
        ("choosing", async { commands::choosing() }.boxed_local()),
        ("maps", maps::large().boxed_local()),
        ("http", http_probe::against_blackbox_exporter().boxed_local()),
        ("verdicts", verdicts::against_each_check_once().boxed_local()),
        ("postgres", async { checks::postgres() }.boxed_local()),
        ("discover", async { discovery::compose() }.boxed_local()),
        ("rounds", monitoring::rounds().boxed_local()),
        ("diagnose", commands::diagnose().boxed_local()),
    ];
    for (_, measure) in all.into_iter().filter(|(name, _)| names.is_empty() || named(name)) {
        measure.await;
    }
    if named("endurance") {
        monitoring::endurance().await;
    }
    if named("steady") {
        fleets::steady().await;
    }
}
