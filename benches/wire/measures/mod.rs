//! The measures. `docs/performance.md` has their latest results.

pub mod checks;
pub mod commands;
pub mod discovery;
pub mod fleets;
pub mod http_probe;
pub mod maps;
pub mod models;
pub mod monitoring;
pub mod verdicts;
pub mod wire;

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use crate::agents::Fleet;
use crate::server::Server;

const SECOND: Duration = Duration::from_secs(1);
/// Each figure is the median of this many turns, in which the contestants alternate.
const TURNS: usize = 3;

fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share) as usize]
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(&mut Vec::from_iter(values), 0.5)
}

/// Round trips a second, and the server's CPU microseconds for each, over `length`.
async fn rate(server: &Server, fleet: &Fleet, length: Duration) -> (f64, f64) {
    let answered = fleet.answered.load(Relaxed);
    let cpu = server.cpu_seconds();
    let started = Instant::now();
    sleep(length).await;
    let trips = (fleet.answered.load(Relaxed) - answered) as f64;
    (trips / started.elapsed().as_secs_f64(), 1e6 * (server.cpu_seconds() - cpu) / trips)
}
