//! The Debian package and its systemd units.

use std::process::Command;

use crate::manual;
use crate::support::*;

#[tokio::test]
async fn the_package_installs_its_units_verify_and_its_binary_runs_the_demo() {
    let directory = tempfile::tempdir().unwrap();
    let root = directory.path().join("root");
    let shell = async |script: &str| {
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
        run(Command::new("sh").args(["-ec", script]).current_dir(&directory).env("ROOT", &root).env("PATH", path))
            .await
            .ok()
    };
    run(Command::new(repository("scripts/build-deb")).arg(BINARY).arg(directory.path())).await.ok();
    shell("mkdir -p root/var/lib/dpkg; dpkg --root=$ROOT --log=log --force-depends,not-root,script-chrootless --install probewise_*.deb").await;
    assert!(read(root.join("etc/passwd")).contains("probewise-agent:"));
    for path in [
        "man/man1/probewise-serve.1.gz",
        "bash-completion/completions/probewise",
        "probewise/grafana/probewise.json",
        "probewise/proto/probewise/v1/agent.proto",
    ] {
        assert!(root.join("usr/share").join(path).exists(), "{path}");
    }
    shell("root/usr/bin/probewise check root/etc/probewise").await;
    run(&mut manual::first_diagnosis(&root.join("usr/bin/probewise"))).await.ok();
    let demo = shell("root/usr/bin/probewise demo --listen 127.0.0.1:0 --http-listen 127.0.0.1:0").await;
    let needs_of_api = demo.split_once("name = \"api\"").unwrap().1.lines().nth(1).unwrap();
    assert!(needs_of_api.contains("database") && needs_of_api.contains("cache"), "{demo}");
    for expected in ["Cause found: database is down", "Recovered: database works again"] {
        assert!(demo.contains(expected), "{expected}: {demo}");
    }
    assert!(
        demo.matches("  decided: ").count() >= 3 && demo.contains("probewise_decision_latency_seconds_count"),
        "{demo}"
    );

    // `verify` wants the programs to exist, so the units are pointed at the installed one.
    let complaints = shell("sed -i \"s|/usr/bin/|$ROOT/usr/bin/|\" root/lib/systemd/system/*; systemd-analyze verify --man=no root/lib/systemd/system/* 2>&1").await;
    assert!(!complaints.contains("probewise"), "{complaints}");
    let rating =
        shell("systemd-analyze security --offline=true --threshold=20 root/lib/systemd/system/probewise.service").await;
    println!("{}", rating.lines().last().unwrap());
}
