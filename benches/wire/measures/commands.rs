//! Commands that need no daemon.

use std::fmt::Write;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::{TURNS, maps, median};
use crate::server::probewise;

/// The seconds that a command takes, and what it prints.
fn time(command: &mut Command) -> (f64, Vec<u8>) {
    let started = Instant::now();
    let output = command.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    (started.elapsed().as_secs_f64(), output.stdout)
}

fn simulation(model: impl AsRef<Path>, trials: u32) -> Command {
    let mut command = probewise();
    command.arg("simulate").arg(model.as_ref()).args(["--json", &format!("--trials={trials}")]);
    command.env("RAYON_NUM_THREADS", "1");
    command
}

pub fn simulate() {
    println!("`simulate`, 50,000 trials on one core, start-up included");
    for policy in ["cost-aware", "adaptive"] {
        let mut command = simulation("tests/data/models/paper.toml", 50_000);
        command.args(["--delta=1e-6", "--policy", policy]);
        println!(
            "  {policy:<11}{:>8.0} incidents a second",
            median((0..TURNS).map(|_| 50_000.0 / time(&mut command).0))
        );
    }
}

/// `BENCH_MODEL` names a further model to try, such as one fitted to public data.
pub fn choosing() {
    let directory = tempfile::tempdir().unwrap();
    let [map, history, fitted] = ["map.toml", "plant.csv", "plant.toml"].map(|name| directory.path().join(name));
    std::fs::write(&map, maps::text(&maps::tree(), |_| "http://a/".to_owned())).unwrap();
    std::fs::write(&history, plant()).unwrap();
    time(probewise().arg("fit").arg(history).args(["--delta=0.05", "--no-calibrate", "--output"]).arg(&fitted));
    println!("Weighing a reading and choosing the next probe, in `simulate`, start-up included");
    let own = std::env::var("BENCH_MODEL").ok().map(|path| ("BENCH_MODEL", path.into()));
    for (name, model) in
        [("a map of 1,000 components", map), ("52 related probes, 22 causes", fitted)].into_iter().chain(own)
    {
        let turn = |_| {
            let (seconds, output) = time(&mut simulation(&model, 10));
            let report: serde_json::Value = serde_json::from_slice(&output).unwrap();
            1e3 * seconds / (10.0 * report["results"][0]["mean_probes"].as_f64().unwrap())
        };
        println!("  {name}: {:.2} ms", median((0..TURNS).map(turn)));
    }
}

/// A history whose sensors share six loads.
fn plant() -> String {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut noise = |count: usize| Vec::from_iter((0..count).map(|_| rng.sample::<f64, _>(StandardNormal)));
    let means = noise(22 * 52);
    let weights = noise(52 * 6);
    let mut text = (0..52).fold("incident,cause".to_owned(), |header, probe| format!("{header},p{probe}"));
    for row in 0..5_000 {
        let cause = row / 10 % 22;
        let loads = noise(6);
        let own = noise(52);
        write!(text, "\n{},c{cause}", row / 10).unwrap();
        for (probe, weights) in weights.chunks(6).enumerate() {
            let shared: f64 = weights.iter().zip(&loads).map(|(weight, load)| weight * load).sum();
            write!(text, ",{:.3}", 0.3 * means[cause * 52 + probe] + shared + own[probe]).unwrap();
        }
    }
    text
}

/// The checks are HTTP requests to this process, and to a closed port for the component that is down.
pub async fn diagnose() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let up = listener.local_addr().unwrap();
    let down = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let server = tokio::spawn(axum::serve(listener, axum::Router::new().fallback(async || "ok")).into_future());
    let urls = Vec::from_iter((0..10).map(|number| format!("http://{}/{number}", if number == 7 { down } else { up })));
    let component = |(number, url): (usize, &String)| {
        let needs =
            Vec::from_iter([2 * number + 1, 2 * number + 2].into_iter().filter(|&n| n < 10).map(|n| format!("c{n}")));
        format!(
            "[[components]]\nname = 'c{number}'\nneeds = {needs:?}\nchecks = [{{ kind = 'http', url = '{url}' }}]\n"
        )
    };
    let map = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&map, format!("name = 'ten'\n{}", urls.iter().enumerate().map(component).collect::<String>()))
        .unwrap();

    let measure = move || {
        let turn = |_| {
            let (ours, verdict) = time(probewise().arg("diagnose").arg(map.path()));
            assert!(String::from_utf8(verdict).unwrap().contains("c7 is down"));
            let started = Instant::now();
            let passes =
                |url: &&String| Command::new("curl").args(["--noproxy", "*", url]).output().unwrap().status.success();
            assert_eq!(urls.iter().filter(passes).count(), 9);
            [ours, started.elapsed().as_secs_f64()]
        };
        let turns = Vec::from_iter((0..3 * TURNS).map(turn));
        [0, 1].map(|side| 1e3 * median(turns.iter().map(|turn| turn[side])))
    };
    let [ours, curl] = tokio::task::spawn_blocking(measure).await.unwrap();
    println!("`diagnose` on ten checks, one of them down");
    println!("  {ours:.0} ms, against {curl:.0} ms for curl on each: {:.2} times", ours / curl);
    server.abort();
}
