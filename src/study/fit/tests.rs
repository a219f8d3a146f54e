use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::incident::Terms;
use crate::model::{Promise, Trail, Value, testing};
use crate::policy::Planner;
use crate::study::backtest::{Backtest, Replayer};
use crate::study::history::{Labelled, Options};

impl Progress for () {
    fn begin(&self, _: &'static str, _: usize) {}
    fn step(&self) {}
}

fn fitted(history: &History, delta: f64, calibrate: bool) -> Fitted {
    let request = Request {
        name: "m",
        delta,
        policy: Policy::Adaptive,
        cost_unit: "units",
        costs: None,
        calibrate,
        earlier: None,
    };
    fit(history, &request, &()).unwrap()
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
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut noise = || rng.sample::<f64, _>(StandardNormal);
    let incident = |index: usize| {
        let cause = index % 3;
        let signals = [0, 1, 2].map(|own| 2.2 * f64::from(own == cause) + noise());
        Labelled {
            cause,
            values: (0..12).map(|probe| vec![Value::Number(signals[probe % 3] + 0.2 * noise())]).collect(),
        }
    };
    history(3, 12, (0..incidents).map(incident))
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
            let (cause, mut trail) = (number % 2, Trail::default());
            Labelled {
                cause,
                values: vec![(0..4).map(|_| truth.value(truth.sample_next(cause, &mut trail, &mut rng))).collect()],
            }
        };
        let model = testing::parse(&fitted(&history(2, 1, (0..1_000).map(incident)), 0.05, false).text);
        let (probe, turn) = (&model.probes[0], crate::model::Turn::Repeat);
        let found = &probe.likelihoods;
        assert_eq!(
            (found.family(), found.times_out(), found.is_correlated()),
            (truth.family(), truth.times_out(), truth.is_correlated())
        );
        assert_eq!(probe.max_uses, Some(4), "{index}");
        assert!((found.divergence(0, 1, turn) / truth.divergence(0, 1, turn) - 1.0).abs() < 0.25, "{index}");
    }
}

#[test]
fn calibration_keeps_a_promise_that_the_plain_rule_breaks() {
    let (train, test) = (entangled(2_000, 1), entangled(6_000, 2));
    let error = |text: &str| {
        let tally = backtest(text, &test).tally;
        assert!(tally.decided > 1_500, "{tally:?}");
        tally.wrong as f64 / tally.decided as f64
    };
    assert!(error(&fitted(&train, 0.03, false).text) > 0.06);
    let Fitted { text, calibration, .. } = fitted(&train, 0.03, true);
    assert_eq!(calibration.unwrap().supported, Some(0.03));
    assert!(error(&text) <= 0.03);

    // About 1% of even the clearest incidents mislead, so that δ must not be claimed.
    let Fitted { text, calibration, .. } = fitted(&train, 0.01, true);
    assert_eq!(calibration.unwrap().supported, Some(0.02));
    assert!(error(&text) <= 0.02);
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
            (i % 2 * 20) as f64 + f64::from(i) / 80.0,
            ["ok", ""][i as usize % 2]
        )
    }));
    let Fitted { text, notes, calibration } = fitted(&History::parse(&text, &Options::default()).unwrap(), 0.001, true);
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
