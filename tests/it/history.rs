//! The loop from incidents and drills to a fitted model and back.

use std::process::Command;

use crate::support::*;

#[tokio::test]
async fn drills_give_a_model_that_passes_its_backtest() {
    let directory = tempfile::tempdir().unwrap();
    let here =
        async |arguments: &str| run(Command::new(BINARY).args(arguments.split(' ')).current_dir(&directory)).await;
    write(&directory, "world.toml", MODEL.replace("sd = 1", "sd = 3"));
    for (seed, (file, cause)) in
        [("train", "up"), ("train", "down"), ("test", "up"), ("test", "down")].into_iter().enumerate()
    {
        write(
            &directory,
            "agent.toml",
            format!(
                "probes = [{{ kind = 'simulated', model = 'world.toml', cause = '{cause}', time_scale = 0, seed = {seed} }}]"
            ),
        );
        here(&format!("collect --config agent.toml --cause {cause} --incidents 150 --output {file}.csv --costs costs.csv --timeout 3s")).await.ok();
    }
    assert_eq!(
        here("fit train.csv --costs costs.csv --delta 0.05 --output m.toml --json").await.json()["calibrated"],
        true
    );
    assert!(read(directory.path().join("m.toml")).contains("timeout = \"3s\"\nmax_uses = 3"));
    let result = here("backtest m.toml test.csv --json --plot confusion.svg").await.json();
    assert!(
        result["incidents"] == 300 && result["decided"].as_u64() > Some(280) && result["wrong"].as_u64() < Some(15),
        "{result}"
    );
    assert!(read(directory.path().join("confusion.svg")).contains("no verdict"));
    assert_eq!(here("backtest m.toml test.csv --json --delta 0.001").await.json()["calibration"], "uncalibrated");

    let strict = here("fit train.csv --delta 0.001 --output m.toml").await;
    assert!(
        strict.err.contains("the history supports δ = 0.0") && strict.err.contains("δ = 0.001 needs about"),
        "{strict:?}"
    );
    here("fit train.csv --delta 0.05 --output train.csv").await.fails_with("which is not a model");
    write(&directory, "old.csv", b"incident,cause,x\n1,Gr\xf6\xdfe,1\n2,b,0\n");
    here("fit old.csv --delta 0.1 --output o.toml").await.fails_with("old.csv:2: this line is not valid UTF-8");
    here("fit old.csv --delta 0.1 --output o.toml --encoding windows-1252").await.ok();
    assert!(read(directory.path().join("o.toml")).contains("Größe"));
}

#[tokio::test]
async fn confirmed_incidents_are_exported_as_inert_text() {
    let daemon = Daemon::start(MODEL, "").await;
    daemon.cli(&["export"]).await.fails_with("probewise confirm");
    let mut agent = Agent::connect(&daemon).await;
    let mut ids = Vec::new();
    for number in [-0.5, 9.0, 8.0] {
        ids.push(daemon.open(daemon::request("a")).await);
        agent.read(number).await;
        daemon.ending(&ids[ids.len() - 1]).await;
    }
    daemon.cli(&["confirm", &ids[0], "up"]).await.ok();
    daemon.cli(&["confirm", &ids[1], "=1+1", "--new-cause"]).await.ok();
    assert_eq!(
        daemon.cli(&["export"]).await.ok(),
        format!("incident,cause,ping\n{},up,-0.5\n{},'=1+1,9\n", ids[0], ids[1])
    );
}

#[tokio::test]
async fn drift_shows_on_verdicts_until_the_model_is_fitted_again() {
    let directory = tempfile::tempdir().unwrap();
    let fit = async |incidents: u32| {
        let row =
            |i: u32| format!("{i},{},{}\n", ["up", "down"][i as usize % 2], f64::from(i % 2 * 9) + f64::from(i).sin());
        let history =
            write(&directory, "h.csv", format!("incident,cause,ping\n{}", (0..incidents).map(row).collect::<String>()));
        let model = directory.path().join("m.toml");
        probewise(&["fit", &history, "--delta", "0.05", "--output", model.to_str().unwrap()]).await.ok();
        read(model)
    };
    let model = fit(200).await;
    let daemon = Daemon::start(&model, "retention.max_incidents = 3").await;
    let mut agent = Agent::connect(&daemon).await;
    let mut verdict = async || {
        let id = daemon.open(daemon::request("a")).await;
        agent.read(9.0).await;
        daemon.ending(&id).await
    };
    for _ in 0..3 {
        let incident = verdict().await;
        assert_eq!((incident.calibration(), &*incident.drift), (Calibration::Calibrated, ""));
        daemon.cli(&["confirm", &incident.id, "up"]).await.ok();
    }
    let shown = daemon.cli(&["show", &verdict().await.id]).await.ok();
    assert!(shown.contains("has drifted: 3 of its last 3 confirmed verdicts were wrong"), "{shown}");
    verdict().await;
    until("pruning", async || daemon.list(IncidentState::Unspecified).await.len() <= 3).await;

    for (text, has_drifted) in [(format!("# A new comment.\n{model}"), true), (fit(300).await, false)] {
        write(&daemon.directory, "model.toml", text);
        assert!(daemon.reload().await);
        assert_eq!(verdict().await.calibration() == Calibration::Uncalibrated, has_drifted);
        assert_eq!(daemon.metric("model_drifted").await, f64::from(has_drifted));
    }
}

#[tokio::test]
async fn a_backtest_counts_wrong_faults_and_missed_faults_apart() {
    let directory = tempfile::tempdir().unwrap();
    let model = write(&directory, "m.toml", MODEL.replacen("name = 'up'", "name = 'up', all_clear = true", 1));
    let rows = "incident,cause,ping\n1,up,0\n2,up,9\n3,down,9\n4,down,9\n5,down,0\n6,down,0\n7,down,4.5\n";
    let history = write(&directory, "h.csv", rows);
    let report = probewise(&["backtest", &model, &history, "--json"]).await.json();
    assert_eq!(report["wrong_faults"], json!({ "count": 1, "of": 3 }));
    assert_eq!(report["missed_faults"], json!({ "count": 2, "of": 5 }));
    let text = probewise(&["backtest", &model, &history]).await.ok();
    assert!(text.contains("1 of 3 named wrongly; 2 of 5 called healthy"), "{text}");
}
