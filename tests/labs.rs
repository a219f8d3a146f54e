//! The labs, which inject faults into real systems. They have the machine to themselves: beside other tests their
//! services really are slow, and are diagnosed so. Each lab judges itself, and states what it allows for chance.

use std::process::Command;
use std::sync::Mutex;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn passes(script: &str, arguments: &[&str]) {
    static MACHINE: Mutex<()> = Mutex::new(());
    let _alone = MACHINE.lock();
    let mut command = Command::new("python3");
    command.args(["-B", &format!("{ROOT}/examples/lab/{script}"), env!("CARGO_BIN_EXE_probewise")]).args(arguments);
    let output = command.output().expect("python3 is needed: run `make test`");
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{out}{err}");
}

/// Each fault, from the firing alert to the delivered webhook, under the starter model as it is shipped.
#[test]
fn the_lab_names_listed_faults_and_refuses_the_others() {
    passes("lab.py", &["--rounds", "4", "--model", &format!("{ROOT}/config/models/web-service.toml")]);
}

#[test]
fn the_map_lab_meets_its_targets() {
    passes("map_lab.py", &["--rounds", "1", "--busy", "3", "--untimed"]);
}

#[test]
#[ignore = "needs root: `make test-containers` runs it"]
fn the_shops_host_is_discovered() {
    // Twice the default, since whether a call of a millisecond is seen is a matter of chance.
    passes("discover_lab.py", &["--observe", "40"]);
}

#[test]
fn monitor_tells_each_fault_of_the_shop_once() {
    let faults = "^(database is dead|app1 is frozen|sessions is out of memory|database is slow)$";
    passes("monitor_lab.py", &["--only", faults, "--quiet", "20", "--untimed"]);
}
