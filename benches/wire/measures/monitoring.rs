//! The rounds of `monitor`. The checks are HTTP requests to this process, which notes each.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::Path;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::maps::{Shape, text, tree};
use crate::server::Server;

const ROUNDS: usize = 30;
const LONG_RUN: usize = 100_000;
const REPORTS: usize = 5;

/// By component: the rounds in which it was checked.
#[derive(Default)]
struct Visits {
    round: usize,
    last_round: HashMap<usize, usize>,
    longest_gap: usize,
    count: usize,
    latest: Option<Instant>,
}

/// Whether a check of this component, after this pause, is the first of a round.
type StartsRound = fn(usize, Duration) -> bool;

async fn monitored(shape: &Shape, interval: &str, starts_round: StartsRound) -> (Server, Arc<Mutex<Visits>>) {
    let visits = Arc::<Mutex<Visits>>::default();
    let noted = visits.clone();
    let note = async move |Path(component): Path<usize>| {
        let visits = &mut *noted.lock();
        let pause = visits.latest.replace(Instant::now()).map_or(Duration::MAX, |latest| latest.elapsed());
        visits.round += usize::from(starts_round(component, pause));
        visits.count += 1;
        let before = visits.last_round.insert(component, visits.round).unwrap_or(0);
        visits.longest_gap = visits.longest_gap.max(visits.round - before);
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let site = listener.local_addr().unwrap();
    tokio::spawn(
        axum::serve(listener, axum::Router::new().route("/{component}", axum::routing::get(note))).into_future(),
    );
    let map =
        text(shape, |component| format!("http://{site}/{component}")).replace("deep", "min_interval = '0s', deep");
    (Server::monitor(&map, interval).await, visits)
}

async fn until_round(visits: &Mutex<Visits>, round: usize) {
    while visits.lock().round < round {
        sleep(Duration::from_millis(20)).await;
    }
}

pub async fn rounds() {
    let shape = tree();
    let (_server, visits) = monitored(&shape, "1s", |_, pause| pause > Duration::from_millis(300)).await;
    until_round(&visits, ROUNDS).await;
    let Visits { round, last_round, longest_gap, count, .. } = &*visits.lock();
    let share = *count as f64 / (round * shape.len()) as f64;
    println!("Rounds of a healthy map of {} components", shape.len());
    println!("  {share:.2} of the probes of running every check each round");
    println!("  {} were checked, each at least once in {longest_gap} rounds", last_round.len());
}

pub async fn endurance() {
    let (server, visits) =
        monitored(&vec![("needs", vec![1]), ("needs", Vec::new())], "1ms", |component, _| component == 0).await;
    println!("`monitor` over {LONG_RUN} rounds");
    for round in (1..=REPORTS).map(|report| report * LONG_RUN / REPORTS) {
        until_round(&visits, round).await;
        let sizes = ["", "-wal"].map(|ending| {
            server.directory.path().join(format!("probewise.db{ending}")).metadata().unwrap().len() >> 10
        });
        println!(
            "  {round}: {:.1} MiB of memory; a store of {} KiB, and its log of {} KiB",
            server.mebibytes("VmRSS"),
            sizes[0],
            sizes[1]
        );
    }
}
