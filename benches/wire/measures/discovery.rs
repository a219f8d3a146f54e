//! `discover` on large Compose files.

use super::maps::{Usage, run_to_the_end};
use super::{TURNS, median};
use crate::server::probewise;

/// The second shows whether the time grows in proportion.
const SIZES: [usize; 2] = [1_000, 4_000];

/// It shares an anchor, declares one dependency, and names another in a variable.
fn service(number: usize) -> String {
    let declared = number / 2;
    let named = number / 3;
    format!(
        "  s{number}:\n    <<: *common\n    depends_on: [s{declared}]\n    environment:\n      API_URL: http://s{named}:80/\n"
    )
}

pub fn compose() {
    println!("`discover` on a Compose file");
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("compose.yaml");
    let mut first_seconds = None;
    for size in SIZES {
        let common = "x-common: &common\n  image: app\n  restart: always\n  healthcheck: { test: 'true' }\n";
        std::fs::write(&file, format!("name: large\n{common}services:\n{}", String::from_iter((0..size).map(service))))
            .unwrap();
        let run = |_| {
            let map = std::fs::File::create(directory.path().join("map.toml")).unwrap();
            run_to_the_end(probewise().arg("discover").arg(&file).stdout(map).stderr(std::process::Stdio::null()))
        };
        let turns: Vec<Usage> = (0..TURNS).map(run).collect();
        assert!(turns.iter().all(|turn| turn.has_succeeded));
        let seconds = median(turns.iter().map(|turn| turn.seconds));
        let peak_mib = median(turns.iter().map(|turn| turn.peak_mib));
        let ratio = seconds / *first_seconds.get_or_insert(seconds);
        println!("  {size} services: {seconds:.3} s, or {ratio:.1} times the first, and {peak_mib:.0} MiB");
    }
}
