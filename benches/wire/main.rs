//! Measures the daemon against a bare tonic echo of the same messages, in one run.
//!
//! This process is the load generator; the daemon and the echo each run in their own. Arguments
//! choose among the measures. `steady` takes ten minutes, and runs only when it is named.

mod agents;
mod echo;
mod incidents;
mod measures;
#[path = "../../tests/it/support/postgres.rs"]
mod postgres;
mod server;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() {
    let names: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let named = |name: &str| names.iter().any(|given| given == name);
    let wanted = |name: &str| names.is_empty() || named(name);
    if named(echo::ARGUMENT) {
        return echo::serve().await;
    }
    let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let raised = rustix::process::Rlimit { current: descriptors.maximum, ..descriptors };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, raised).unwrap();

    if wanted("throughput") {
        measures::throughput().await;
    }
    if wanted("latency") {
        measures::latency().await;
    }
    if wanted("scale") {
        measures::scale().await;
    }
    if wanted("large") {
        measures::large_model().await;
    }
    if wanted("simulate") {
        measures::simulate();
    }
    if named("steady") {
        measures::steady().await;
    }
}
