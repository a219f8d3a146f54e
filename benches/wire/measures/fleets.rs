//! Many agents, and agents that come and go.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use rustix::process::{Resource, getrlimit};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{SECOND, TURNS, median, rate};
use crate::agents::Fleet;
use crate::incidents::{self, Client};
use crate::server::{PAPER, Server};

struct Usage {
    /// In MiB.
    peak: f64,
    /// The share of a core, before any agent answers.
    waiting: f64,
    /// Microseconds of CPU for a probe.
    cost: f64,
}

pub async fn scale() {
    println!("Many agents, each on its own connection, and ten times as many open incidents");
    let mut small = Vec::new();
    let mut large = Vec::new();
    for turn in 0..TURNS {
        small.push(hold(1_000, 1_000, 10_000, SECOND).await);
        // Once, the wait is long enough to take in a round of keepalive pings.
        large.push(hold(10_000, 10_000, 100_000, if turn == 0 { 20 * SECOND } else { SECOND }).await);
    }
    let [tenth, cost] = [&small, &large].map(|turns| median(turns.iter().map(|usage| usage.cost)));
    let peak = median(large.iter().map(|usage| usage.peak));
    let waiting = 100.0 * large[0].waiting;
    println!("  10,000 agents: peak {peak:.0} MiB, {waiting:.1}% of a core while waiting");
    println!("  {cost:.1} µs of CPU a probe, against {tenth:.1} µs at a tenth: {:.2} times", cost / tenth);
}

/// Where the limit on open files is too low, agents share connections, and a second run finds what one costs.
pub async fn crowd() {
    const AGENTS: usize = 40_000;
    let connections = AGENTS.min(getrlimit(Resource::Nofile).current.map_or(AGENTS, |most| most as usize - 500));
    println!("40,000 agents and as many open incidents");
    let peak = hold(AGENTS, connections, AGENTS, SECOND).await.peak;
    println!("  on {connections} connections: peak {peak:.0} MiB");
    if connections < AGENTS {
        let fewer = connections / 2;
        let more = (AGENTS - connections) as f64;
        let each = (peak - hold(AGENTS, fewer, AGENTS, SECOND).await.peak) / (connections - fewer) as f64;
        println!("  at {:.0} KiB for a connection, 40,000 would take {:.0} MiB", 1_024.0 * each, peak + more * each);
    }
}

/// Opens all the incidents while the agents hold their answers, waits, and then lets them end.
async fn hold(agents: usize, connections: usize, incidents: usize, wait: Duration) -> Usage {
    let server = Server::daemon(&[PAPER], "store = 'memory'\ndispatch.probe_timeout = '1h'").await;
    let fleet = Fleet::new(PAPER, false);
    let mut tasks = JoinSet::new();
    let mut channels = Vec::new();
    fleet.holding.send_replace(true);
    for agent in 0..agents {
        if agent < connections {
            channels.push(server.connect_from(agent / 5_000).await);
        }
        fleet.join(channels[agent % connections].clone(), "*", 16, &mut tasks).await;
    }
    let client = Client::new(server.connect().await);
    let open = async |number: usize| _ = incidents::open(client.clone(), "paper", number.to_string()).await;
    stream::iter(0..incidents).for_each_concurrent(500, open).await;

    sleep(2 * SECOND).await;
    let before = server.cpu_seconds();
    sleep(wait).await;
    let waited = server.cpu_seconds();
    fleet.holding.send_replace(false);
    while rate(&server, &fleet, SECOND / 4).await.0 > 0.0 {}
    Usage {
        peak: server.mebibytes("VmHWM"),
        waiting: (waited - before) / wait.as_secs_f64(),
        cost: 1e6 * (server.cpu_seconds() - waited) / fleet.answered.load(Relaxed) as f64,
    }
}

pub async fn steady() {
    println!("Ten minutes on SQLite, 20 incidents in flight, ten agents replaced each second");
    let server = Server::daemon(&[PAPER], "store = 'store.db'\nlog = 'warn'").await;
    let fleet = Fleet::new(PAPER, false);
    let mut load = JoinSet::new();
    let mut agents = JoinSet::new();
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
        let memory = server.mebibytes("VmRSS");
        let file = path.metadata().unwrap().len() >> 20;
        println!(
            "  minute {minute:>2}: {memory:.0} MiB of memory, {stored} incidents in {file} MiB, {} probes so far",
            fleet.answered.load(Relaxed)
        );
    }
    drop(agents);
}
