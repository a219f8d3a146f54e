use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

mod world;

use super::*;
use crate::belief::{self, Status};
use crate::incident::Terms;
use crate::model::{Promise, Trail, Value, testing};
use crate::policy::Planner;
use crate::study::backtest::{Backtest, Replayer};
use crate::study::history::{Labelled, Options};
use world::World;

impl Progress for () {
    fn begin(&self, _: &'static str, _: usize) {}
    fn step(&self) {}
}

fn request(delta: f64) -> Request<'static> {
    Request {
        name: "m",
        delta,
        policy: Policy::Adaptive,
        cost_unit: "units",
        costs: None,
        calibrate: true,
        all_clear: None,
        unlisted: None,
        earlier: None,
    }
}

fn fitted(history: &History, delta: f64, calibrate: bool) -> Fitted {
    fit(history, &Request { calibrate, ..request(delta) }, &()).unwrap()
}

/// Incidents of one row, from a function of a source of noise and the cause. NaN is an empty cell.
fn drawn(
    causes: usize,
    incidents: usize,
    seed: u64,
    row: impl Fn(&mut dyn FnMut() -> f64, usize) -> Vec<f64>,
) -> History {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let column = |x: f64| (!x.is_nan()).then_some(Value::Number(x)).into_iter().collect();
    let incident = |index: usize| {
        let values = row(&mut || rng.sample(StandardNormal), index % causes);
        Labelled { cause: index % causes, columns: values.into_iter().map(column).collect() }
    };
    let incidents = Vec::from_iter((0..incidents).map(incident));
    history(causes, incidents[0].columns.len(), incidents.into_iter())
}

fn history(causes: usize, probes: usize, incidents: impl Iterator<Item = Labelled>) -> History {
    let names = |prefix: &str, count| (0..count).map(|index| format!("{prefix}{index}")).collect();
    History {
        probes: names("p", probes),
        causes: names("c", causes),
        incidents: incidents.collect(),
        notes: Vec::new(),
    }
}

/// Each cause has four probes that look independent and are all but copies of each other.
fn entangled(incidents: usize, seed: u64) -> History {
    drawn(3, incidents, seed, |noise, cause| {
        let signals = [0, 1, 2].map(|own| 2.2 * f64::from(own == cause) + noise());
        (0..12).map(|probe| signals[probe % 3] + 0.2 * noise()).collect()
    })
}

fn backtest(text: &str, history: &History) -> Backtest {
    let model = testing::parse(text);
    Replayer::new(Arc::new(Planner::new(model.clone())), history).backtest(history, Terms::offline(&model), |_| {})
}

#[test]
fn each_family_is_recognised() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for index in [0, 1, 2, 3, 4, 5, 7, 12] {
        let world = testing::pair(testing::PROBES[index]);
        let truth = &world.probes[0].likelihoods;
        let incident = |number: usize| {
            let cause = number % 2;
            let mut trail = Trail::default();
            Labelled {
                cause,
                columns: vec![(0..4).map(|_| truth.value(truth.sample_next(cause, &mut trail, &mut rng))).collect()],
            }
        };
        let model = testing::parse(&fitted(&history(2, 1, (0..1_000).map(incident)), 0.05, false).text);
        let probe = &model.probes[0];
        let turn = crate::model::Turn::Repeat;
        let found = &probe.likelihoods;
        assert_eq!(
            (found.family(), found.times_out(), found.is_correlated()),
            (truth.family(), truth.times_out(), truth.is_correlated())
        );
        assert_eq!(probe.max_uses, Some(4), "{index}");
        assert!((found.divergence(0, 1, turn) / truth.divergence(0, 1, turn) - 1.0).abs() < 0.25, "{index}");
    }
}

/// The shares that were decided, and wrong among those.
fn outcome(text: &str, history: &History) -> (f64, f64) {
    let tally = backtest(text, history).tally;
    (tally.decided as f64 / history.incidents.len() as f64, tally.wrong as f64 / tally.decided.max(1) as f64)
}

#[test]
fn copies_of_one_probe_are_not_counted_as_fresh_evidence() {
    let Fitted { text, calibration, .. } = fitted(&entangled(2_000, 1), 0.03, true);
    let (decided, error) = outcome(&text, &entangled(6_000, 2));
    assert!(
        calibration.unwrap().status == CalibrationStatus::Calibrated && decided > 0.4 && error <= 0.03,
        "{decided} {error}"
    );
}

#[test]
fn a_reference_that_says_nothing_alone_is_read_whatever_else_is_in_the_history() {
    // The room's temperature swamps the machine's. A count and a flag move with it, and cells are missing.
    let machine = |incidents, seed| {
        drawn(2, incidents, seed, |noise, cause| {
            let room = noise();
            let own = 10.0 * room + cause as f64 + 0.1 * noise();
            let flag = if noise() > 0.5 { f64::NAN } else { f64::from(room + 0.5 * noise() > 0.0) };
            let room_read = if noise() > 2.0 { f64::NAN } else { 10.0 * room };
            vec![noise(), flag, own, (3.0 + 2.0 * room + noise()).round().max(0.0), room_read]
        })
    };
    let text = fitted(&machine(600, 1), 0.02, true).text;
    let test = machine(2_000, 2);
    let (decided, error) = outcome(&text, &test);
    let result = backtest(&text, &test);
    assert!(decided > 0.93 && error < 0.01, "{decided} {error}\n{text}");
    assert!(result.probes[4].readings > 1_800 && result.tally.cost.value() < 2.6, "{:?}", result.tally);
}

#[test]
fn independent_probes_follow_nothing() {
    let apart = drawn(3, 600, 1, |noise, cause| (0..6).map(|p| 3.0 * f64::from(p % 3 == cause) + noise()).collect());
    assert_eq!(fitted(&apart, 0.05, true).related, 0);
}

#[test]
fn a_history_that_misleads_at_every_threshold_gives_shortlists() {
    // One incident in five looks just like the other cause.
    let mislabelled = |incidents, seed| {
        drawn(2, incidents, seed, |noise, cause| {
            let looks = f64::from((cause == 1) != (noise() > 0.85));
            (0..8).map(|_| looks + 0.01 * noise().abs()).map(f64::round).collect()
        })
    };
    let Fitted { text, calibration, .. } = fitted(&mislabelled(200, 1), 0.05, true);
    let calibration = calibration.unwrap();
    let result = backtest(&text, &mislabelled(100, 2));
    assert_eq!((calibration.status, calibration.lacking), (CalibrationStatus::Abstains, None));
    assert!(result.tally.decided == 0 && result.shortlisted == 100 && result.tally.cost.value() >= 1.0);
}

#[test]
fn easy_all_clears_do_not_pay_for_wrong_faults() {
    // Of 40 causes drawn, 38 are health. The two faults are plain, and all but alike.
    let mostly_healthy = |incidents, seed| {
        let mut all = drawn(40, incidents, seed, |noise, cause| {
            let fault = 9.0 * f64::from(cause < 2);
            let which = if noise() > 0.7 { 1 - cause.min(1) } else { cause };
            vec![fault + noise(), (if cause < 2 { 9.0 * which as f64 } else { 0.0 } + noise())]
        });
        all.causes.truncate(3);
        all.incidents.iter_mut().for_each(|incident| incident.cause = incident.cause.min(2));
        all
    };
    let fitted = fit(&mostly_healthy(2_000, 1), &Request { all_clear: Some(2), ..request(0.05) }, &()).unwrap();
    let result = backtest(&fitted.text, &mostly_healthy(4_000, 2));
    let faults = result.confusion.iter().flat_map(|row| &row.verdicts).filter(|(named, _)| named[..] != [2]);
    let [right, wrong] = faults.fold([0, 0], |sum, (_, own)| [sum[0] + own[0], sum[1] + own[1]]);
    assert!(20 * wrong <= right + wrong, "{right} {wrong}");
    assert_ne!(fitted.calibration.unwrap().status, CalibrationStatus::Calibrated);
    assert!(testing::parse(&fitted.text).hypotheses[2].all_clear);
}

#[test]
fn a_reading_unlike_any_in_the_history_fits_nothing() {
    let mut text = "incident,cause,status,cpu,restarts\n".to_owned();
    text.extend((0..300).map(|i| {
        let cpu = 30.0 * f64::from(1 + i % 2) * (0.3 * f64::from(i).sin()).exp();
        format!("{i},c{},{},{cpu},{}\n", i % 2, ["ok", "error"][i as usize % 2], i % 2)
    }));
    let model = testing::parse(&fitted(&History::parse(&text, &Options::default()).unwrap(), 0.05, true).text);
    for (probe, value) in [Value::Category("403".into()), Value::Number(0.0), Value::Number(2.0)].iter().enumerate() {
        let readings = [(probe, model.accept(probe, value).unwrap())];
        let belief = belief::of_readings(&model, &readings);
        assert!(belief.odds().unwrap().fits_nothing(), "{value}");
        assert_eq!(
            belief.findings(&model, &crate::incident::Step::all(&readings), &[], true)[0].status,
            Status::Unexplained
        );
    }
}

#[test]
fn unlisted_catches_causes_that_were_left_out() {
    for shared in [0.0, 3.0] {
        let sparse = drawn(6, 900, 1, |noise, cause| {
            let load = shared * noise();
            (0..8).map(|probe| 12.0 * f64::from(probe + 1 == cause) + load + noise()).collect()
        });
        let verdicts = |unlisted| {
            let fitted = fit(&sparse, &Request { unlisted, all_clear: Some(0), ..request(0.05) }, &()).unwrap();
            assert!(outcome(&fitted.text, &sparse).0 > 0.85 && fitted.left_out.len() == 5, "{shared}");
            fitted.left_out.iter().map(|one| one.verdicts as f64 / one.incidents as f64).sum::<f64>() / 5.0
        };
        let closed = verdicts(None);
        let open = verdicts(Some(0.1));
        assert!(closed > 0.4 && open < 0.15, "{shared}: {closed} {open}");
    }
}

#[test]
fn a_gauge_is_kept_although_it_rises() {
    let mut text = "incident,cause,memory_bytes,load\n".to_owned();
    text.extend((0..80).map(|i| format!("{i},c{},{},{}\n", i / 40, 1_000 + i * i, i % 7 + i / 40)));
    assert!(fitted(&History::parse(&text, &Options::default()).unwrap(), 0.1, false).text.contains("memory_bytes"));
}

#[test]
fn a_timeout_is_part_of_the_calibration_where_it_is_evidence() {
    let mut text = "incident,cause,slow,steady\n".to_owned();
    text.extend((0..200).map(|i| format!("{i},c{},{},{}\n", i % 2, ["1", "timed_out"][i % 2], i % 2)));
    let costs = Costs::parse("probe,cost,timeout\nslow,1,2s\nsteady,1,3s", None).unwrap();
    let history = History::parse(&text, &Options::default()).unwrap();
    let text = fit(&history, &Request { costs: Some(&costs), ..request(0.05) }, &()).unwrap().text;
    for (old, new, promise) in
        [("2s", "2000ms", Promise::Calibrated), ("3s", "9s", Promise::Calibrated), ("2s", "9s", Promise::Uncalibrated)]
    {
        let model = testing::parse(&text.replace(&format!("\"{old}\""), &format!("\"{new}\"")));
        assert_eq!(Terms::offline(&model).promise(&model), promise, "{old} to {new}");
    }
}

#[test]
fn few_histories_that_no_model_can_express_break_the_promise() {
    let outcomes = Vec::from_iter((0..100).map(|seed| {
        let mut world = World::new(seed);
        let text = fitted(&world.history(world.size), 0.05, true).text;
        outcome(&text, &world.history(1_000))
    }));
    let broken = outcomes.iter().filter(|(_, error)| *error > 0.05).count();
    let useful = outcomes.iter().filter(|(decided, _)| *decided > 0.5).count();
    println!("{broken} of 100 models err more than δ, and {useful} decide most incidents");
    assert!(broken <= 5 && useful >= 25, "{broken} {useful}");
}

#[test]
fn other_terms_and_edits_are_marked_as_not_calibrated() {
    let text = fitted(&entangled(600, 1), 0.1, true).text;
    let promise = |text: &str, delta, policy| {
        let model = testing::parse(text);
        Terms { delta, policy, ..Terms::offline(&model) }.promise(&model)
    };
    assert_eq!(promise(&text, 0.1, Policy::Adaptive), Promise::Calibrated);
    assert_eq!(promise(&text, 0.2, Policy::Adaptive), Promise::Calibrated);
    assert_eq!(
        promise(&text.replace("prior =", "runbook = 'x' # ours\nprior  ="), 0.1, Policy::Adaptive),
        Promise::Calibrated
    );
    assert_eq!(promise(&text, 0.01, Policy::Adaptive), Promise::Uncalibrated);
    assert_eq!(promise(&text, 0.1, Policy::Classic), Promise::Uncalibrated);
    assert_eq!(promise(&text.replacen("cost = 1.0", "cost = 2.0", 1), 0.1, Policy::Adaptive), Promise::Uncalibrated);
}

#[test]
fn a_small_untidy_history_says_what_it_supports_and_what_was_doubtful() {
    let mut text =
        "incident,cause,load,same,empty,state,clock,day\nx,it's \"rare\",50,1,,odd,0,2026-01-03\n".to_owned();
    text.extend((0..80).map(|i| {
        format!(
            "{i},c{},{},1,,{},{i},2026-01-01\n",
            i % 2,
            (i % 2 * 20) as f64 + i as f64 / 80.0,
            ["ok", ""][i as usize % 2]
        )
    }));
    let Fitted { text, notes, calibration, .. } =
        fitted(&History::parse(&text, &Options::default()).unwrap(), 0.001, true);
    assert_eq!(calibration.unwrap().supported, Some(0.05));
    let model = testing::parse(&text);
    assert_eq!(Terms::offline(&model).promise(&model), Promise::Uncalibrated);
    for expected in [
        "`same` never changes",
        "`empty` has no values",
        "rare\" (1)",
        "`clock` only ever rises",
        "`day` holds ids, times",
        "`state` has no values, and gets",
    ] {
        assert!(notes.iter().any(|note| note.contains(expected)), "{expected} in {notes:?}");
    }
}
