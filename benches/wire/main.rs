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

use tokio::runtime::Builder;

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
    let wanted = |name: &str| names.is_empty() || named(name);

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
