//! The daemon against the echo, with the paper's model.

use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{SECOND, TURNS, median, quantile, rate};
use crate::agents::Fleet;
use crate::incidents;
use crate::postgres::Postgres;
use crate::server::{PAPER, Server};

const WINDOW: u32 = 1_000;
const CONNECTIONS: u32 = 4;

/// The echo if there is no `store`.
async fn start(store: Option<&str>) -> Server {
    match store {
        Some(store) => Server::daemon(&[PAPER], &format!("store = '{store}'")).await,
        None => Server::echo().await,
    }
}

pub async fn throughput() {
    let names = ["echo", "memory", "SQLite", "PostgreSQL"];
    let mut results = names.map(|_| (Vec::new(), Vec::new()));
    for _ in 0..TURNS {
        let database = Postgres::start();
        for (store, (rates, costs)) in
            [None, Some("memory"), Some("store.db"), Some(&*database.url())].into_iter().zip(&mut results)
        {
            let (trips, cost) = under_load(&start(store).await, store.is_some()).await;
            rates.push(trips);
            costs.push(cost);
        }
    }
    println!("Round trips a second, {WINDOW} in flight");
    let medians = results.map(|(rates, costs)| (median(rates), median(costs)));
    for (name, (trips, cost)) in names.iter().zip(medians) {
        let [of_echo, of_memory] = [0, 1].map(|other| 100.0 * trips / medians[other].0);
        println!(
            "  {name:<11}{trips:>9.0}  {of_echo:>5.1}% of the echo  {of_memory:>5.0}% of memory  {cost:>5.1} µs of server CPU each"
        );
    }
}

pub async fn latency() {
    let mut results = [Vec::new(), Vec::new()];
    for _ in 0..TURNS {
        for (store, turns) in [None, Some("memory")].into_iter().zip(&mut results) {
            let server = start(store).await;
            let fleet = Fleet::new(PAPER, true);
            let mut tasks = JoinSet::new();
            fleet.join(server.connect().await, "*", 1, &mut tasks).await;
            if store.is_some() {
                incidents::keep_open(&server, 1, &mut tasks).await;
            }
            sleep(2 * SECOND).await;
            tasks.shutdown().await;
            turns.push(Vec::from_iter(fleet.gaps.as_ref().unwrap().lock().iter().map(|gap| gap.as_secs_f64() * 1e6)));
        }
    }
    println!("From a result to the next request, one incident");
    for (name, share) in [("median", 0.5), ("p99", 0.99)] {
        let [echo, daemon] = results.each_mut().map(|turns| median(turns.iter_mut().map(|gaps| quantile(gaps, share))));
        println!("  {name:<7} echo {echo:.0} µs, daemon {daemon:.0} µs: {:.2} times", daemon / echo);
    }
}

pub async fn unlisted() {
    let open = format!("unlisted = 0.1\n{PAPER}");
    let mut costs = [Vec::new(), Vec::new()];
    for _ in 0..TURNS {
        for (model, costs) in [PAPER, &open].into_iter().zip(&mut costs) {
            costs.push(under_load(&Server::daemon(&[model], "store = 'memory'").await, true).await.1);
        }
    }
    let [closed, open] = costs.map(median);
    println!(
        "CPU for a probe with `unlisted`\n  {open:.1} µs, against {closed:.1} µs without: {:.2} times",
        open / closed
    );
}

/// The [`rate`] with the window full.
async fn under_load(server: &Server, is_daemon: bool) -> (f64, f64) {
    let fleet = Fleet::new(PAPER, false);
    let mut tasks = JoinSet::new();
    for _ in 0..CONNECTIONS {
        fleet.join(server.connect().await, "*", WINDOW / CONNECTIONS, &mut tasks).await;
    }
    if is_daemon {
        incidents::keep_open(server, WINDOW as usize, &mut tasks).await;
    }
    sleep(SECOND).await;
    let rate = rate(server, &fleet, 4 * SECOND).await;
    tasks.shutdown().await;
    rate
}
