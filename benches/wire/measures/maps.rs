//! `diagnose` on large maps. The checks are HTTP requests to this process, which answers 503 for what is broken.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use axum::http::{StatusCode, Uri};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::server::probewise;

const SIZE: usize = 1_000;
const REPLICAS: usize = 200;
/// The places that the one dead component takes in turn.
const TRIALS: usize = 20;

/// By component: the key under which it names others, and those.
pub type Shape = Vec<(&'static str, Vec<usize>)>;

/// What a command took.
pub struct Usage {
    pub seconds: f64,
    pub peak_mib: f64,
    pub has_succeeded: bool,
}

struct Run {
    seconds: f64,
    peak_mib: f64,
    probes: u64,
}

/// Each component is needed by one that comes before it, and one in five by two.
pub fn tree() -> Shape {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut shape = vec![("needs", Vec::new()); SIZE];
    for component in 1..SIZE {
        let first = rng.random_range(0..component);
        let second = Some(rng.random_range(0..component)).filter(|&second| second != first && component % 5 == 0);
        second.into_iter().chain([first]).for_each(|caller| shape[caller].1.push(component));
    }
    shape
}

/// A balancer, its replicas, and last their database.
fn pool() -> Shape {
    let mut shape = vec![("replicas", Vec::from_iter(1..=REPLICAS))];
    shape.extend(vec![("needs", vec![REPLICAS + 1]); REPLICAS]);
    shape.push(("needs", Vec::new()));
    shape
}

pub fn text(shape: &Shape, url: impl Fn(usize) -> String) -> String {
    let table = |(component, (key, others)): (usize, &(&str, Vec<usize>))| {
        let names = Vec::from_iter(others.iter().map(|other| format!("c{other}")));
        let check = format!("{{ kind = 'http', url = '{}', deep = true }}", url(component));
        format!("{{ name = 'c{component}', {key} = {names:?}, checks = [{check}] }},\n")
    };
    format!("name = 'large'\ncomponents = [{}]", shape.iter().enumerate().map(table).collect::<String>())
}

pub async fn large() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let site = format!("http://{}", listener.local_addr().unwrap());
    let answer = async |uri: Uri| if uri.path() == "/up" { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    let server = tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
    tokio::task::spawn_blocking(move || measure(&site)).await.unwrap();
    server.abort();
}

fn measure(site: &str) {
    println!("`diagnose` on large maps");
    let one_dead = |trial: usize| diagnose(site, &tree(), &[trial * (SIZE - 1) / (TRIALS - 1)]).probes;
    let mut probes = Vec::from_iter((0..TRIALS).map(one_dead));
    probes.sort_unstable();
    println!("  1 dead of 1,000: a median of {} probes, and at most {}", probes[TRIALS / 2], probes[TRIALS - 1]);
    for (name, shape, dead) in [
        ("1,000 dead, none needing another", vec![("needs", Vec::new()); SIZE], Vec::from_iter(0..SIZE)),
        ("3 dead of 200 replicas", pool(), vec![7, 99, 150]),
    ] {
        let Run { seconds, peak_mib, probes } = diagnose(site, &shape, &dead);
        println!("  {name}: {probes} probes, {seconds:.1} s, {peak_mib:.0} MiB");
    }
}

/// Panics unless the verdict names just those that are `dead`.
fn diagnose(site: &str, shape: &Shape, dead: &[usize]) -> Run {
    let mut is_broken = vec![false; shape.len()];
    for (component, (key, others)) in shape.iter().enumerate().rev() {
        is_broken[component] = dead.contains(&component) || *key == "needs" && others.iter().any(|&it| is_broken[it]);
    }
    let [map, output] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&map, text(shape, |it| format!("{site}/{}", if is_broken[it] { "down" } else { "up" }))).unwrap();

    let mut command = probewise();
    command.arg("diagnose").arg(map.path()).arg("--json").stdout(Stdio::from(output.reopen().unwrap()));
    let Usage { seconds, peak_mib, .. } = run_to_the_end(&mut command);
    let ending: serde_json::Value = serde_json::from_reader(std::io::BufReader::new(output)).unwrap();
    let causes = ending["causes"].as_array().unwrap();
    assert!(
        causes.len() == dead.len() && dead.iter().all(|it| causes.contains(&format!("c{it}").into())),
        "{causes:?}"
    );
    Run { seconds, peak_mib, probes: ending["probes_sent"].as_u64().unwrap() }
}

pub fn run_to_the_end(command: &mut Command) -> Usage {
    let started = Instant::now();
    let mut child = command.spawn().unwrap();
    let mut peak_mib = 0.0;
    loop {
        if let Some(status) = child.try_wait().unwrap() {
            return Usage { seconds: started.elapsed().as_secs_f64(), peak_mib, has_succeeded: status.success() };
        }
        peak_mib = peak_of(child.id()).unwrap_or(peak_mib);
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn peak_of(process: u32) -> Option<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.split_whitespace().next()?;
    Some(kib.parse::<f64>().ok()? / 1_024.0)
}
