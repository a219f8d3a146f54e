//! The measures. `docs/performance.md` has their targets and latest results.

use std::fmt::Write;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::agents::Fleet;
use crate::incidents::{self, Client};
use crate::postgres::Postgres;
use crate::server::{BINARY, PAPER, Server};

const WINDOW: u32 = 1_000;
const CONNECTIONS: u32 = 4;
const SECOND: Duration = Duration::from_secs(1);
/// Each figure is the median of this many turns, in which the contestants alternate.
const TURNS: usize = 3;

fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share) as usize]
}

/// Round trips a second, and the server's CPU microseconds for each, over `length`.
async fn rate(server: &Server, fleet: &Fleet, length: Duration) -> (f64, f64) {
    let (answered, cpu, started) = (fleet.answered.load(Relaxed), server.cpu_seconds(), Instant::now());
    sleep(length).await;
    let trips = (fleet.answered.load(Relaxed) - answered) as f64;
    (trips / started.elapsed().as_secs_f64(), 1e6 * (server.cpu_seconds() - cpu) / trips)
}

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
            let (server, fleet, mut tasks) = (start(store).await, Fleet::new(PAPER, false), JoinSet::new());
            for _ in 0..CONNECTIONS {
                fleet.join(server.connect().await, "*", WINDOW / CONNECTIONS, &mut tasks).await;
            }
            if store.is_some() {
                incidents::keep_open(&server, WINDOW as usize, &mut tasks).await;
            }
            sleep(SECOND).await;
            let (trips, cost) = rate(&server, &fleet, 4 * SECOND).await;
            rates.push(trips);
            costs.push(cost);
            tasks.shutdown().await;
        }
    }
    println!("Round trips a second, {WINDOW} in flight");
    let medians = results.map(|(mut rates, mut costs)| (quantile(&mut rates, 0.5), quantile(&mut costs, 0.5)));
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
        for (store, micros) in [None, Some("memory")].into_iter().zip(&mut results) {
            let (server, fleet, mut tasks) = (start(store).await, Fleet::new(PAPER, true), JoinSet::new());
            fleet.join(server.connect().await, "*", 1, &mut tasks).await;
            if store.is_some() {
                incidents::keep_open(&server, 1, &mut tasks).await;
            }
            sleep(2 * SECOND).await;
            tasks.shutdown().await;
            micros.extend(fleet.gaps.as_ref().unwrap().lock().iter().map(|gap| gap.as_secs_f64() * 1e6));
        }
    }
    println!("From a result to the next request, one incident");
    for (name, share) in [("median", 0.5), ("p99", 0.99)] {
        let [echo, daemon] = results.each_mut().map(|micros| quantile(micros, share));
        println!("  {name:<7} echo {echo:.0} µs, daemon {daemon:.0} µs: {:.2} times", daemon / echo);
    }
}

pub async fn scale() {
    println!("Many agents, each on its own connection, and ten times as many open incidents");
    let mut costs = Vec::new();
    for agents in [1_000, 10_000] {
        let server = Server::daemon(&[PAPER], "store = 'memory'\ndispatch.probe_timeout = '1h'").await;
        let (fleet, mut tasks) = (Fleet::new(PAPER, false), JoinSet::new());
        fleet.holding.send_replace(true);
        for _ in 0..agents {
            fleet.join(server.connect().await, "*", 16, &mut tasks).await;
        }
        let client = Client::new(server.connect().await);
        let open = async |number: usize| _ = incidents::open(client.clone(), "paper", number.to_string()).await;
        stream::iter(0..10 * agents).for_each_concurrent(500, open).await;

        // Long enough to take in a round of keepalive pings.
        sleep(2 * SECOND).await;
        let before = server.cpu_seconds();
        sleep(20 * SECOND).await;
        let waiting = server.cpu_seconds();
        fleet.holding.send_replace(false);
        while rate(&server, &fleet, SECOND / 4).await.0 > 0.0 {}
        costs.push(1e6 * (server.cpu_seconds() - waiting) / fleet.answered.load(Relaxed) as f64);
        let (peak, idle, cost) = (server.mebibytes("VmHWM"), 100.0 * (waiting - before) / 20.0, costs[costs.len() - 1]);
        println!(
            "  {agents:>6} agents: peak {peak:.0} MiB, {idle:.1}% of a core while waiting, {cost:.1} µs of CPU a probe"
        );
    }
    println!("  CPU a probe at full size: {:.2} times that at a tenth", costs[1] / costs[0]);
}

pub async fn large_model() {
    let mut rng = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    let mut model = "name = 'large'\ndelta = 1e-6\n".to_owned();
    (0..1_000).for_each(|h| writeln!(model, "[[hypotheses]]\nname = 'h{h}'").unwrap());
    for probe in 0..200 {
        writeln!(model, "[[probes]]\nname = 'p{probe}'\ncost = {}\nfamily = 'normal'\n[probes.when]", 1 + probe % 50)
            .unwrap();
        (0..1_000)
            .for_each(|h| writeln!(model, "h{h} = {{ mean = {}, sd = 1.0 }}", rng.random_range(0.0..6.0)).unwrap());
    }
    println!("A model of 1,000 hypotheses and 200 probes, beside the paper's");
    for policy in ["adaptive", "cost-aware"] {
        let (fleets, mut tasks, started) =
            ([PAPER, &model].map(|text| Fleet::new(text, false)), JoinSet::new(), Instant::now());
        let server = Server::daemon(&[PAPER, &format!("policy = '{policy}'\n{model}")], "store = 'memory'").await;
        fleets[0].join(server.connect().await, "?", 16, &mut tasks).await;
        fleets[1].join(server.connect().await, "*L", 16, &mut tasks).await;
        let (mut large, mut small) = (Client::new(server.connect().await), Client::new(server.connect().await));
        let (mut first, mut others) = (Duration::ZERO, Vec::new());
        tokio::select! {
            () = async {
                incidents::diagnose(&mut large, "large", "500L".into()).await;
                first = started.elapsed();
                for number in 10..30 {
                    incidents::diagnose(&mut large, "large", format!("{number}L")).await;
                }
            } => {}
            () = async {
                loop {
                    let opened = Instant::now();
                    incidents::diagnose(&mut small, "paper", "3".into()).await;
                    others.push(opened.elapsed().as_secs_f64() * 1e3);
                }
            } => {}
        }
        let (peak, median, worst) = (server.mebibytes("VmHWM"), quantile(&mut others, 0.5), quantile(&mut others, 1.0));
        println!(
            "  {policy:<11} first verdict {first:.2?} after the start, peak {peak:.0} MiB; the others took {median:.1} ms, at worst {worst:.0} ms"
        );
    }
}

pub fn simulate() {
    println!("`simulate`, 50,000 trials on one core, start-up included");
    for policy in ["cost-aware", "adaptive"] {
        let mut command = Command::new(BINARY);
        command.args([
            "simulate",
            "tests/data/models/paper.toml",
            "--trials=50000",
            "--delta=1e-6",
            "--policy",
            policy,
        ]);
        let mut turn = |_| {
            let started = Instant::now();
            assert!(command.env("RAYON_NUM_THREADS", "1").output().unwrap().status.success());
            50_000.0 / started.elapsed().as_secs_f64()
        };
        println!("  {policy:<11}{:>8.0} incidents a second", quantile(&mut [(); TURNS].map(&mut turn), 0.5));
    }
}

pub async fn steady() {
    println!("Ten minutes on SQLite, 20 incidents in flight, ten agents replaced each second");
    let server = Server::daemon(&[PAPER], "store = 'store.db'\nlog = 'warn'").await;
    let (fleet, mut load, mut agents) = (Fleet::new(PAPER, false), JoinSet::new(), JoinSet::new());
    incidents::keep_open(&server, 20, &mut load).await;
    for minute in 1..=10 {
        for _ in 0..60 {
            let mut newcomers = JoinSet::new();
            for _ in 0..10 {
                fleet.join(server.connect().await, "*", 16, &mut newcomers).await;
            }
            agents = newcomers;
            sleep(SECOND).await;
        }
        let path = server.directory.path().join("store.db");
        let stored: i64 = rusqlite::Connection::open(&path)
            .unwrap()
            .query_row("SELECT count(*) FROM incidents", [], |row| row.get(0))
            .unwrap();
        let (memory, file) = (server.mebibytes("VmRSS"), path.metadata().unwrap().len() >> 20);
        println!(
            "  minute {minute:>2}: {memory:.0} MiB of memory, {stored} incidents in {file} MiB, {} probes so far",
            fleet.answered.load(Relaxed)
        );
    }
    drop(agents);
}
