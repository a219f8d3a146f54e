//! The promises of open models, checked by simulation. Seeds are fixed, so none of this is flaky.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::drive::drive;
use super::simulate::{Simulation, Tally, simulate, simulate_timed};
use crate::incident::{Ending, Incident, Terms};
use crate::model::{Model, Policy, Reading, Score, Truth, TruthKind, testing};
use crate::policy::Planner;

fn planner(text: &str) -> Arc<Planner> {
    Arc::new(Planner::new(testing::parse(text)))
}

fn run(planner: &Arc<Planner>, change: impl FnOnce(&mut Terms), trials: u64) -> Simulation {
    let mut terms = Terms { max_probes: 10_000, ..Terms::offline(planner.model()) };
    change(&mut terms);
    simulate(planner, terms, trials, |_| {})
}

fn cost_of_all_probes(model: &Model) -> f64 {
    model.probes.iter().map(|probe| probe.cost).sum()
}

fn decided(tally: &Tally) -> f64 {
    tally.decided as f64 / tally.incidents() as f64
}

/// Runs an incident whose readings come from `world`, which has the same probes.
fn diagnose(
    planner: &Arc<Planner>,
    world: &Model,
    truth: &mut Truth,
    rng: &mut Xoshiro256PlusPlus,
) -> (Incident, Ending) {
    let mut incident = Incident::new(planner.clone(), Terms::offline(planner.model()));
    let (ending, _) = drive(&mut incident, |probe| Some((truth.read(world, probe, rng), 1.0)));
    (incident, ending)
}

#[test]
fn errors_occur_and_stay_within_delta_for_every_family() {
    for (keys, all_clear) in testing::PROBES.into_iter().flat_map(|keys| [(keys, false), (keys, true)]) {
        // Each probe shows one cause, so `b` and `c` can be present together.
        let probe = |name: &str, other: &str| {
            let like_a = keys.split("{ a = ").nth(1).unwrap().split_inclusive('}').next().unwrap();
            let keys = keys.replace(", b = ", &format!(", {other} = {like_a}, {name} = "));
            format!("[[probes]]\nname = '{name}'\ncost = 1\n{keys}\n")
        };
        let causes =
            format!("[{{ name = 'a', all_clear = {all_clear} }}, {{ name = 'b', prior = 3 }}, {{ name = 'c' }}]");
        let text = format!(
            "name = 'm'\ndelta = 0.1\nunlisted = 0.4\nhypotheses = {causes}\n{}{}",
            probe("b", "c"),
            probe("c", "b")
        );
        for policy in [Policy::Adaptive, Policy::CostAware] {
            let result = run(&planner(&text), |terms| terms.policy = policy, 2_000);
            assert!((1..=result.all.decided / 10).contains(&result.all.wrong), "{keys} {policy}: {result:?}");
            assert!(decided(result.of(TruthKind::Listed)) > 0.95, "{keys} {policy}: {result:?}");
            let shares = TruthKind::ALL.map(|kind| result.of(kind).incidents());
            assert!(shares[0] == 1_200 && (shares[1] > 200) == all_clear, "{shares:?}");
        }
    }
}

#[test]
fn on_generated_models_errors_stay_within_delta_and_causes_are_named() {
    for (delta, max_parallel) in [(0.1, 1), (0.01, 1), (0.01, 4)] {
        let mut sums = TruthKind::ALL.map(|_| [0; 4]);
        let mut relative_cost = 0.0;
        for seed in 100..130 {
            let planner = planner(&testing::sparse(seed, 12, 10));
            let result =
                run(&planner, |terms| (terms.delta, terms.max_parallel, terms.seed) = (delta, max_parallel, seed), 400);
            relative_cost += result.of(TruthKind::Listed).cost.value() / cost_of_all_probes(planner.model()) / 30.0;
            for (sum, tally) in sums.iter_mut().zip(TruthKind::ALL.map(|kind| result.of(kind))) {
                let counts = [tally.incidents(), tally.decided, tally.alike, tally.wrong];
                sum.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
            }
        }
        println!(
            "δ = {delta}, {max_parallel} in flight: {relative_cost:.2} times the cost of all probes; incidents, decided, alike, wrong by kind: {sums:?}"
        );
        let [decided, wrong] = [1, 3].map(|column| sums.iter().map(|sum| sum[column]).sum::<u64>() as f64);
        assert!(wrong > 0.0 && wrong <= delta * decided, "{sums:?}");
        assert!(sums[0][1] as f64 > 0.97 * sums[0][0] as f64 && relative_cost < 3.0, "{sums:?}");
    }
}

#[test]
fn a_cause_that_was_removed_seldom_gets_a_verdict() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for (name, most) in [("paper", 0.15), ("noisy", 0.05)] {
        let source = format!("unlisted = 0.1\n{}", testing::source(name));
        let world = testing::parse(&source);
        let mut verdicts = 0;
        for (missing, cause) in world.hypothesis_names().enumerate() {
            let planner = planner(&testing::without(&source, cause));
            let endings = (0..50).map(|_| diagnose(&planner, &world, &mut Truth::listed(missing), &mut rng).1);
            verdicts += endings.filter(|&ending| ending == Ending::Decided).count();
        }
        let share = verdicts as f64 / 50.0 / world.hypotheses.len() as f64;
        let result = run(&planner(&source), |_| {}, 4_000);
        let known = result.of(TruthKind::Listed);
        let relative_cost = result.of(TruthKind::Listed).cost.value() / cost_of_all_probes(&world);
        println!(
            "{name}: {share:.3} of removed causes get a verdict; {:.4} of known ones, for {relative_cost:.3} times the cost of all probes",
            decided(known)
        );
        assert!(share <= most && decided(known) >= 0.95 && relative_cost <= 1.0);
    }
}

#[test]
fn three_causes_among_a_thousand_are_all_named() {
    let mut text = "name = 'm'\ndelta = 0.01\nunlisted = 0.1\n".to_owned();
    text.extend((0..1_000).map(|cause| format!("[[hypotheses]]\nname = 'h{cause}'\n")));
    // The causes form a cube, and each probe shows one row of it.
    for (probe, (axis, row)) in (0..3).flat_map(|axis| (0..100).map(move |row| (axis, row))).enumerate() {
        text += &format!("[[probes]]\nname = 'p{probe}'\ncost = 1\nfamily = 'bernoulli'\ndefault = {{ p = 0.999 }}\n");
        let members = (0..1_000).filter(|cause| [cause % 100, cause / 10, cause / 100 * 10 + cause % 10][axis] == row);
        text.extend(members.map(|cause| format!("when.h{cause} = {{ p = 0.001 }}\n")));
    }
    let planner = planner(&text);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for count in [1, 2, 3, 3, 3, 4] {
        let causes: Vec<usize> = (0..count).map(|_| rng.random_range(0..1_000)).collect();
        let mut truth = Truth::several(planner.model(), &causes, &mut rng);
        let (incident, ending) = diagnose(&planner, planner.model(), &mut truth, &mut rng);
        let score = truth.score(planner.model(), incident.belief().claim());
        assert_eq!((ending, score), (Ending::Decided, Score::Right), "{causes:?} as {:?}", incident.belief().claim());
    }
}

#[test]
fn the_order_of_arrival_changes_no_verdict() {
    let planner = planner(&testing::sparse(7, 8, 6));
    let terms = Terms { max_parallel: 4, delta: 0.1, ..Terms::offline(planner.model()) };
    let biased = |_, reading, _: &[usize]| if let Reading::Number(x) = reading { x.min(1e3) * 100.0 } else { 0.0 };
    let plain = simulate(&planner, terms, 2_000, |_| {}).all;
    let skewed = simulate_timed(&planner, terms, 2_000, biased, |_| {}).all;
    assert_eq!((skewed.decided, skewed.wrong, skewed.cost.value()), (plain.decided, plain.wrong, plain.cost.value()));
}

#[test]
fn a_tiny_delta_is_reached() {
    let result = run(&planner(&testing::sparse(5, 5, 5)), |terms| terms.delta = 1e-40, 40);
    assert!(decided(result.of(TruthKind::Listed)) == 1.0 && result.all.wrong == 0, "{result:?}");
}

#[test]
fn unlisted_of_zero_is_the_closed_world() {
    let closed = testing::sparse(4, 8, 6).replace("unlisted = 0.1", "unlisted = 0");
    let plain = closed.replace("unlisted = 0", "").replace("all_clear = true", "");
    let [closed, plain] = [closed, plain].map(|text| run(&planner(&text), |_| {}, 500).all);
    assert_eq!((closed.wrong, closed.cost.value()), (plain.wrong, plain.cost.value()));
}

#[test]
fn a_probe_that_usually_times_out_is_not_read_without_end() {
    let closed_port = "[[probes]]\nname = 'shut'\ncost = 0.01\nfamily = 'normal'\ndefault = { mean = 0, sd = 1, timeout_rate = 0.999 }";
    let result = run(&planner(&(testing::sparse(5, 3, 3) + closed_port)), |_| {}, 200);
    assert!(result.all.probes.value() < 100.0, "{result:?}");
}
