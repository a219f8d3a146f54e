//! The time and the probes to a verdict, beside running every check once. The checks are HTTP requests to this process.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use axum::extract::Path;
use axum::http::StatusCode;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::maps::{Shape, text};
use super::median;
use crate::server::probewise;

/// A binary tree of four levels.
const SIZE: usize = 15;
/// The faulty leaf comes last, after the components that need it.
const FAILING: [usize; 4] = [0, 1, 4, 9];
const CAUSE: usize = FAILING[FAILING.len() - 1];
/// The share of requests that a flaky component fails.
const FLAKY_SHARE: f64 = 0.3;

#[derive(Debug, Clone, Copy)]
enum Fault {
    Steady,
    Frozen,
    Flaky,
}

/// Whether what a command printed is right.
type Judge = fn(&serde_json::Value) -> bool;

impl Fault {
    /// Only a flaky fault gives results that vary.
    fn trials(self) -> usize {
        if matches!(self, Self::Flaky) { 30 } else { 3 }
    }
}

struct Trial {
    seconds: f64,
    probes: f64,
    is_right: bool,
}

/// Returns its URL, and the count of its requests.
async fn serve(fault: Fault) -> (String, Arc<AtomicU64>) {
    let requests = Arc::new(AtomicU64::new(0));
    let counted = requests.clone();
    let chance = Arc::new(Mutex::new(Xoshiro256PlusPlus::seed_from_u64(1)));
    let answer = async move |Path(component): Path<usize>| {
        counted.fetch_add(1, Relaxed);
        let is_unlucky = chance.lock().random_bool(FLAKY_SHARE);
        match fault {
            _ if !FAILING.contains(&component) => StatusCode::OK,
            Fault::Flaky if !is_unlucky => StatusCode::OK,
            Fault::Steady | Fault::Flaky => StatusCode::SERVICE_UNAVAILABLE,
            Fault::Frozen => std::future::pending().await,
        }
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let site = format!("http://{}", listener.local_addr().unwrap());
    let routes = axum::Router::new().route("/{component}", axum::routing::get(answer));
    tokio::spawn(axum::serve(listener, routes).into_future());
    (site, requests)
}

fn names_the_cause(ending: &serde_json::Value) -> bool {
    ending["causes"] == serde_json::json!([format!("c{CAUSE}")])
}

/// Then it is the lowest failure.
fn shows_the_cause_failing(results: &serde_json::Value) -> bool {
    let results = results["checks"].as_array().unwrap();
    let own = results.iter().find(|result| result["check"] == format!("large/c{CAUSE}")).unwrap();
    own["result"] != "passed"
}

pub async fn against_each_check_once() {
    let needs = |component: usize| Vec::from_iter((2 * component + 1..=2 * component + 2).filter(|&it| it < SIZE));
    let shape = Shape::from_iter((0..SIZE).map(|component| ("needs", needs(component))));
    println!("To a verdict on {SIZE} components: medians, and how often it is right");
    for fault in [Fault::Steady, Fault::Frozen, Fault::Flaky] {
        let (site, requests) = serve(fault).await;
        let map = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&map, text(&shape, |component| format!("{site}/{component}"))).unwrap();
        let contestants: [(&str, Judge); 2] = [("diagnose", names_the_cause), ("try", shows_the_cause_failing)];
        for (subcommand, judge) in contestants {
            let mut trials = Vec::new();
            for _ in 0..fault.trials() {
                let mut command = tokio::process::Command::from(probewise());
                let started = Instant::now();
                let output = command.args([subcommand, "--json"]).arg(map.path()).output().await.unwrap();
                trials.push(Trial {
                    seconds: started.elapsed().as_secs_f64(),
                    probes: requests.swap(0, Relaxed) as f64,
                    is_right: judge(&serde_json::from_slice(&output.stdout).unwrap()),
                });
            }
            let seconds = median(trials.iter().map(|trial| trial.seconds));
            let probes = median(trials.iter().map(|trial| trial.probes));
            let right = trials.iter().filter(|trial| trial.is_right).count();
            println!(
                "  {fault:?}, `{subcommand}`: {seconds:.2} s, {probes} probes, right in {right} of {}",
                trials.len()
            );
        }
    }
}
