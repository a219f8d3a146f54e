//! What a check costs the agent's host.

use super::{TURNS, median};
use crate::postgres::Postgres;
use crate::server::probewise;

const RUNS: usize = 200;
/// The unit of the times in /proc, on every common Linux.
const TICKS_PER_SECOND: f64 = 100.0;

/// Both log in with a password by SCRAM, and run one query.
pub fn postgres() {
    let server = Postgres::start();
    server.sql("CREATE ROLE app LOGIN PASSWORD 'secret'");
    let rules = "host all postgres all trust\nhost all app all scram-sha-256\n";
    std::fs::write(server.directory.path().join("data/pg_hba.conf"), rules).unwrap();
    server.control("restart");
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("password"), "secret").unwrap();
    let address = format!("127.0.0.1:{}", server.port);
    let checks = [
        format!("kind = 'postgres', address = '{address}', user = 'app', password_file = 'password'"),
        format!("kind = 'exec', command = ['psql', 'postgres://app:secret@{address}/postgres', '-c', 'SELECT 1']"),
    ];
    let milliseconds = |keys: &String| {
        let map = directory.path().join("map.toml");
        let checks = format!("{{ {keys}, slow = '30s' }},").repeat(RUNS);
        std::fs::write(&map, format!("name = 'm'\ncomponents = [{{ name = 'db', checks = [{checks}] }}]")).unwrap();
        let before = cpu_seconds_of_children();
        let output = probewise().arg("try").arg(&map).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        1e3 * (cpu_seconds_of_children() - before) / RUNS as f64
    };
    let turns = Vec::from_iter((0..TURNS).map(|_| checks.each_ref().map(milliseconds)));
    let [own, psql] = [0, 1].map(|side| median(turns.iter().map(|turn| turn[side])));
    println!("CPU for a `postgres` check: {own:.1} ms, against {psql:.1} ms for psql: {:.2} times", own / psql);
}

/// Of those that have ended, and of their own children.
fn cpu_seconds_of_children() -> f64 {
    let status = std::fs::read_to_string("/proc/self/stat").unwrap();
    let fields = status.rsplit_once(") ").unwrap().1.split(' ');
    fields.skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
}
