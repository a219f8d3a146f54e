//! Incidents of models in which some probes follow others.

use std::sync::Arc;

use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::backtest::Replayer;
use super::drive::drive;
use super::history::{History, Options};
use crate::belief::{self, Belief, Status};
use crate::incident::{Ending, Incident, Reason, Step, Terms};
use crate::model::{Model, Reading, Truth, testing};
use crate::policy::Planner;

/// `outlet` is `inlet` and a little more, and a degree more again with a blocked fan.
const FAN: &str = "
name = 'fan'
delta = 0.01
hypotheses = [{ name = 'fine', all_clear = true }, { name = 'blocked' }]
[[probes]]
name = 'inlet'
cost = 1
family = 'normal'
default = { mean = 20, sd = 5 }
[[probes]]
name = 'outlet'
cost = 1
family = 'normal'
follows = { inlet = 1 }
default = { mean = 30, sd = 0.2 }
when.blocked = { mean = 31, sd = 0.2 }
";

fn after(model: &Model, readings: &[(usize, f64)]) -> Box<dyn Belief> {
    belief::of_readings(model, &Vec::from_iter(readings.iter().map(|&(probe, x)| (probe, Reading::Number(x)))))
}

/// The share of wrong verdicts and the mean cost, where the model is the truth.
fn simulate(text: &str) -> (f64, f64) {
    let model = testing::parse(text);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let planner = Arc::new(Planner::new(model.clone()));
    let mut wrong = 0.0;
    let mut paid = 0.0;
    for number in 0..2_000 {
        let mut incident = Incident::new(planner.clone(), Terms::offline(&model));
        let mut truth = Truth::listed(number % 2);
        let ending = drive(&mut incident, |probe| Some((truth.read(&model, probe, &mut rng), 0.0))).0;
        wrong += f64::from(ending != Ending::Decided || incident.belief().claim()[0] != number % 2);
        paid += incident.paid();
    }
    (wrong / 2_000.0, paid / 2_000.0)
}

#[test]
fn a_reading_is_judged_against_its_reference_in_either_order() {
    let model = testing::parse(FAN);
    // Of a difference of 1 at a spread of 0.2: 1² / (2 × 0.2²).
    assert!((after(&model, &[(0, 26.0), (1, 37.0)]).odds().unwrap().log_odds(1) - 12.5).abs() < 1e-6);
    assert!((after(&model, &[(1, 37.0), (0, 26.0)]).odds().unwrap().log_odds(1) - 12.5).abs() < 1e-6);
    assert!(after(&model, &[(1, 37.0)]).odds().unwrap().log_odds(1).abs() < 0.5);
}

#[test]
fn a_reference_from_an_earlier_moment_counts_only_as_far_as_it_lasts() {
    let readings = [(0, 26.0), (1, 36.5), (1, 37.0)];
    let lasting = FAN.replace("sd = 5", "sd = 5, correlation = 0.9999");
    assert!(after(&testing::parse(FAN), &readings).odds().unwrap().log_odds(1).abs() < 0.5);
    assert!(after(&testing::parse(&lasting), &readings).odds().unwrap().log_odds(1) > 4.0);
}

#[test]
fn the_policy_buys_the_reference_and_keeps_delta_in_every_family() {
    let (error, cost) = simulate(FAN);
    assert!(error <= 0.01 && cost < 2.6, "{error} {cost}");
    for probe in testing::PROBES {
        let faint = FAN.replace("mean = 31", "mean = 30.3");
        let (error, _) = simulate(&format!(
            "{}[[probes]]\nname = 'p'\ncost = 0.5\nfollows = {{ inlet = 0.2 }}\n{}",
            faint.replace("'fine'", "'a'").replace("blocked", "b"),
            probe
        ));
        assert!(error <= 0.017, "{probe}: {error}");
    }
}

#[test]
fn a_reference_is_not_read_on_once_there_is_nothing_to_refer_to() {
    let model = testing::parse(&FAN.replace("follows", "max_uses = 1\nfollows"));
    let mut incident = Incident::new(Arc::new(Planner::new(model.clone())), Terms::offline(&model));
    let ending = drive(&mut incident, |probe| Some((Reading::Number([20.0, 30.5][probe]), 0.0))).0;
    assert_eq!((ending, incident.sent()), (Ending::Inconclusive(Reason::ProbesUsedUp), 2));
}

#[test]
fn one_of_many_equal_categories_is_no_surprise() {
    let names = Vec::from_iter((0..20).map(|number| format!("c{number}")));
    let weights = [1; 20];
    let model = testing::parse(&format!(
        "unlisted = 0.3{FAN}[[probes]]\nname = 'p'\ncost = 1\nfamily = 'categorical'\ncategories = {names:?}\ndefault.weights = {weights:?}"
    ));
    assert!(!belief::of_readings(&model, &[(2, Reading::Category(7))]).odds().unwrap().fits_nothing());
}

#[test]
fn a_backtest_pairs_only_cells_of_one_row_and_waits_out_an_empty_one() {
    let readings = |rows: &str| {
        let history = History::parse(&format!("incident,cause,inlet,outlet\n{rows}"), &Options::default()).unwrap();
        let model = testing::parse(FAN);
        let replayer = Replayer::new(Arc::new(Planner::new(model.clone())), &history);
        let (incident, (ending, _)) = replayer.replay(&history.incidents[0], 0, Terms::offline(&model), |_| ());
        (ending == Ending::Decided).then(|| incident.belief().claim()[0])
    };
    assert_eq!(readings("1,blocked,,20\n1,blocked,26,37"), Some(1));
    assert_eq!(readings("1,blocked,,37\n1,blocked,26,"), None);
}

#[test]
fn findings_tell_a_reference_from_a_symptom() {
    let model = testing::parse(FAN);
    let readings = [(0, Reading::Number(14.0)), (1, Reading::Number(25.0))];
    let found = after(&model, &[(0, 14.0), (1, 25.0)]).findings(&model, &Step::all(&readings), &[], false);
    assert_eq!(
        Vec::from_iter(found.iter().map(|it| (it.probe, it.status))),
        [(1, Status::Explained), (0, Status::Usual)]
    );
    let [low, high] = found[0].usual.unwrap();
    assert!((low - 23.6).abs() < 1e-6 && (high - 24.4).abs() < 1e-6);
}

#[test]
fn mistakes_in_follows_are_named() {
    for (old, new, expected) in [
        ("{ inlet = 1 }", "{ inlt = 1 }", "unknown probe `inlt`"),
        ("{ inlet = 1 }", "{ outlet = 1 }", "in a circle"),
        ("default = { mean = 20", "follows = { outlet = 1 }\ndefault = { mean = 20", "in a circle"),
        ("{ inlet = 1 }", "{ inlet = 'x' }", "inlet"),
        ("{ inlet = 1 }", "{ inlet = 1e8 }", "a million times"),
        ("follows =", "range = [2, 1]\nfollows =", "range"),
    ] {
        let error = Model::parse("", &FAN.replace(old, new)).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
