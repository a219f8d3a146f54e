//! The statistical promises, checked by simulation. Seeds are fixed, so none of this is flaky.

use std::sync::Arc;

use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::drive::drive;
use super::simulate::{Tally, simulate, simulate_timed};
use super::stats::share_interval;
use crate::incident::{Incident, Reason, Terms};
use crate::model::Policy::{self, Adaptive, CostAware};
use crate::model::{Reading, Score, testing};
use crate::policy::Planner;

fn planner(text: &str) -> Arc<Planner> {
    Arc::new(Planner::new(testing::parse(text)))
}

fn terms(planner: &Planner, policy: Policy, delta: f64, max_parallel: usize) -> Terms {
    Terms { policy, delta, max_parallel, ..Terms::offline(planner.model()) }
}

/// Simulates, and checks that the error is within δ and that false misfits are under 0.1%.
fn run(planner: &Arc<Planner>, policy: Policy, delta: f64, max_parallel: usize, trials: u64) -> Tally {
    let tally = simulate(planner, terms(planner, policy, delta, max_parallel), trials, |_| {}).all;
    let name = &planner.model().name;
    let allowed = delta * trials as f64;
    assert!(tally.wrong as f64 <= allowed + 4.0 * allowed.sqrt(), "{name} {policy} {delta}: {tally:?}");
    assert!(share_interval(trials - tally.decided, trials)[0] < 1e-3, "{name} {policy} {delta}: {tally:?}");
    tally
}

fn relative_cost(planner: &Arc<Planner>, delta: f64, trials: u64) -> f64 {
    let [adaptive, paper] = [Adaptive, CostAware].map(|policy| run(planner, policy, delta, 1, trials).cost.value());
    adaptive / paper
}

#[test]
fn mean_costs_match_an_independent_implementation() {
    let expected: serde_json::Value =
        serde_json::from_str(include_str!("../../tests/data/models/expected.json")).unwrap();
    for (name, policies) in expected.as_object().unwrap() {
        let planner = planner(&testing::source(name));
        for (policy, figures) in policies.as_object().unwrap() {
            for (delta, cost) in figures["mean_cost"].as_object().unwrap() {
                let (trials, tolerance) = if policy == "bit-per-buck" { (10_000, 0.06) } else { (20_000, 0.03) };
                let tally = run(&planner, policy.parse().unwrap(), delta.parse().unwrap(), 1, trials);
                let ratio = tally.cost.value() / cost[0].as_f64().unwrap();
                assert!((ratio - 1.0).abs() < tolerance, "{name} {policy} {delta}: {ratio}");
            }
        }
    }
}

#[test]
fn errors_occur_and_stay_within_delta_for_every_family_and_uneven_priors() {
    for (keys, prior) in testing::PROBES.into_iter().flat_map(|keys| [(keys, 1), (keys, 5)]) {
        let text = format!(
            "name = 'm'\ndelta = 0.1\nhypotheses = [{{ name = 'a', prior = {prior} }}, {{ name = 'b' }}]\n[[probes]]\nname = 'p'\ncost = 1\n{keys}"
        );
        for policy in [Adaptive, CostAware] {
            let tally = run(&planner(&text), policy, 0.1, 1, 10_000);
            assert!((1..=tally.decided / 10).contains(&tally.wrong), "{keys}: {tally:?}");
        }
    }
}

#[test]
fn adaptive_meets_its_targets_on_the_reference_models() {
    let traps = ["trap-a", "trap-b", "trap-c"].map(|name| (name, [1.05; 3]));
    for (name, targets) in [("paper", [0.49, 0.50, 0.55]), ("noisy", [0.73, 0.78, 0.81])].into_iter().chain(traps) {
        for (delta, target) in [1e-2, 1e-6, 1e-10].into_iter().zip(targets) {
            let ratio =
                relative_cost(&planner(&testing::source(name)), delta, if name == "paper" { 10_000 } else { 3_000 });
            println!("{name} at {delta:e}: {ratio:.3}");
            assert!(ratio <= target, "{name} at {delta}: {ratio}");
        }
    }
}

#[test]
fn adaptive_is_never_much_dearer_on_random_models() {
    let mut ratios = Vec::new();
    for seed in 1_000..1_200 {
        let planner = planner(&testing::random(seed));
        for delta in [1e-2, 1e-6, 1e-10] {
            // A rough estimate does where it is far from the limit.
            let ratio = Some(relative_cost(&planner, delta, 150)).filter(|&rough| rough < 0.92);
            ratios.push(ratio.unwrap_or_else(|| relative_cost(&planner, delta, 2_500)));
            assert!(ratios[ratios.len() - 1] <= 1.05, "seed {seed} at {delta}: {:?}", ratios.last());
        }
    }
    println!("mean {:.3}, worst {:.3}", ratios.iter().sum::<f64>() / 600.0, ratios.iter().copied().fold(0.0, f64::max));
}

#[test]
fn adaptive_has_the_optimal_slope() {
    for name in ["trap-a", "trap-b", "noisy"] {
        let planner = planner(&testing::source(name));
        let [near, far] = [1e-40, 1e-100].map(|delta| run(&planner, Adaptive, delta, 1, 480).cost.value());
        let ratio = (far - near) / crate::policy::Bounds::of(&planner).lower(1e-60);
        println!("{name}: {ratio:.3}");
        assert!(ratio < 1.05, "{name}: {ratio}");
    }
}

#[test]
fn four_probes_in_flight_cut_the_latency() {
    for (name, latency, cost) in [("paper", 0.52, f64::MAX), ("noisy", 0.32, 1.25)] {
        let planner = planner(&testing::source(name));
        let [one, four] = [1, 4].map(|parallel| run(&planner, Adaptive, 1e-6, parallel, 4_000));
        let ratios = (four.latency.value() / one.latency.value(), four.cost.value() / one.cost.value());
        println!("{name}: latency {:.3}, cost {:.3}", ratios.0, ratios.1);
        assert!(ratios.0 <= latency && ratios.1 <= cost, "{name}: {ratios:?}");
    }
}

#[test]
fn the_order_of_arrival_changes_no_verdict() {
    let planner = planner(&testing::source("trap-b"));
    for policy in [Adaptive, CostAware] {
        let terms = terms(&planner, policy, 0.05, 4);
        // The worst case: high readings, and all readings under some causes, come far later.
        let biased = |_, reading, truth: &[usize]| {
            if let Reading::Number(x) = reading { (3.0 * x).exp() * (1 + truth[0]) as f64 } else { 0.0 }
        };
        let plain = simulate(&planner, terms, 5_000, |_| {}).all;
        let skewed = simulate_timed(&planner, terms, 5_000, biased, |_| {}).all;
        assert_eq!((skewed.decided, skewed.wrong), (plain.decided, plain.wrong));
        assert!((1..=250).contains(&skewed.wrong), "{skewed:?}");
    }
}

#[test]
fn results_do_not_depend_on_the_number_of_threads() {
    let planner = planner(&testing::source("trap-b"));
    let cost = |threads| {
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .unwrap()
            .install(|| run(&planner, Adaptive, 0.01, 2, 999).cost.value())
    };
    assert_eq!(cost(1), cost(3));
}

#[test]
fn cross_checks_catch_a_cause_that_the_model_lacks() {
    let source = testing::source("paper");
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let world = testing::parse(&source);
    let caught_with = |cross_checks: usize, rng: &mut Xoshiro256PlusPlus| {
        let mut tally = Tally::default();
        for missing in 0..32 {
            let without = testing::without(&source, &format!("h{missing}"));
            let planner = planner(&format!("cross_checks = {cross_checks}\n{without}"));
            for _ in 0..50 {
                let mut incident = Incident::new(planner.clone(), terms(&planner, Adaptive, 1e-6, 1));
                let end =
                    drive(&mut incident, |probe| Some((world.probes[probe].likelihoods.sample(missing, rng), 1.0)));
                tally.add(&incident, end, Score::Wrong);
            }
        }
        let price =
            run(&planner(&format!("cross_checks = {cross_checks}\n{source}")), Adaptive, 1e-6, 1, 5_000).cost.value();
        let caught = tally.inconclusive.get(&Reason::NoFit).map_or(0.0, |&count| count as f64 / 1_600.0);
        println!("cross_checks = {cross_checks}: {caught:.3} caught, at a mean cost of {price:.0} on known causes");
        caught
    };
    let caught = [0, 8, 10, 12, 16].map(|cross_checks| caught_with(cross_checks, &mut rng));
    assert!(caught[3] >= 0.9, "{caught:?}");
}
