//! The labs, which inject faults into real systems. They have the machine to themselves: beside other tests their
//! services really are slow, and are diagnosed so.

use std::process::Command;
use std::sync::Mutex;

/// Runs one round, and returns its output and its errors.
fn lab(script: &str, arguments: &[&str]) -> (String, String) {
    static MACHINE: Mutex<()> = Mutex::new(());
    let _alone = MACHINE.lock();
    let script = format!("{}/examples/lab/{script}", env!("CARGO_MANIFEST_DIR"));
    let mut command = Command::new("python3");
    command.args(["-B", &script, env!("CARGO_BIN_EXE_probewise"), "--rounds", "1"]).args(arguments);
    let output = command.output().expect("python3 is needed: run `make test`");
    (String::from_utf8_lossy(&output.stdout).into(), String::from_utf8_lossy(&output.stderr).into())
}

/// One of each fault, from the firing alert to the delivered webhook, under the starter model.
#[test]
fn the_lab_names_listed_faults_and_refuses_the_others() {
    // At the model's own δ, one run in fifty would honestly get a listed fault wrong, and many a flaky
    // second cause would be missed. A squared δ takes twice the readings.
    let directory = tempfile::tempdir().unwrap();
    let model = include_str!("../config/models/web-service.toml").replace("delta = 0.01", "delta = 0.0001");
    let model = model.replace("max_uses = 3", "max_uses = 6").replace("max_uses = 2", "max_uses = 4");
    let file = directory.path().join("m.toml");
    std::fs::write(&file, model).unwrap();
    let (out, err) = lab("lab.py", &["--model", file.to_str().unwrap()]);
    let figures = |group: &str| out.lines().find_map(|line| line.strip_prefix(group)).unwrap_or("").trim().to_owned();
    for (group, expected) in [("Unlisted, steady:", "0 of 11 right, 0 wrong"), ("All-clears over a steady fault:", "0")]
    {
        assert!(figures(group).starts_with(expected), "{out}{err}");
    }
    // Flaky faults are random, so one of each group may still be missed.
    let right = |group: &str| figures(group).split(' ').next().and_then(|count| count.parse::<u32>().ok());
    assert!(right("Listed faults:") >= Some(6) && figures("Listed faults:").contains(" 0 wrong"), "{out}{err}");
    assert!(right("Pairs:") >= Some(5), "{out}{err}");
}

#[test]
fn the_map_lab_names_real_faults() {
    let (out, err) = lab("map_lab.py", &[]);
    for kind in ["deep: ", "shallow: "] {
        let right =
            out.lines().find_map(|line| line.strip_prefix(kind)?.split_once(" of 30 right")?.0.parse::<u32>().ok());
        assert!(right >= Some(27), "{out}{err}");
    }
}
