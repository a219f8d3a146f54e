use std::fmt::Write;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::cover::Cover;
use super::*;
use crate::model::testing;

#[test]
fn rates_match_an_independent_implementation() {
    let expected: serde_json::Value =
        serde_json::from_str(include_str!("../../tests/data/models/expected.json")).unwrap();
    for (name, policies) in expected.as_object().unwrap() {
        let planner = Planner::new(testing::parse(&testing::source(name)));
        for (policy, figures) in policies.as_object().unwrap() {
            for (leader, rate) in figures["rate"].as_array().unwrap().iter().enumerate() {
                let ratio = planner.guide(policy.parse().unwrap(), leader).rate / rate.as_f64().unwrap();
                assert!((ratio - 1.0).abs() < 1e-6, "{name} {policy} h{leader}: {ratio}");
            }
        }
    }
}

#[test]
fn the_hardest_rival_of_the_papers_first_hypothesis_is_its_twin() {
    let planner = Planner::new(testing::parse(&testing::source("paper")));
    assert_eq!(planner.guide(Policy::CostAware, 0).hardest, 31);
}

/// Each rival has a probe of its own, and one more probe separates them all. The optimum buys the
/// shared probe up to some rival's need and tops up the rest, so it can be found by trying each.
#[test]
fn the_lp_is_right_across_nine_orders_of_magnitude() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for _ in 0..200 {
        let mut wide = || 10f64.powf(rng.random_range(-4.5..4.5));
        let shared_cost = wide();
        let rivals = [(); 5].map(|()| (wide(), wide(), wide()));
        let mut text = "name = 'wide'\ndelta = 0.1\n".to_owned();
        (0..6).for_each(|h| writeln!(text, "[[hypotheses]]\nname = 'h{h}'").unwrap());
        let probe = |name: &str, cost: f64| {
            format!("[[probes]]\nname = '{name}'\ncost = {cost}\nfamily = 'normal'\ndefault = {{ mean = 0, sd = 1 }}\n")
        };
        let entry = |h: usize, divergence: f64| {
            format!("when.h{} = {{ mean = {}, sd = 1 }}\n", h + 1, (2.0 * divergence).sqrt())
        };
        rivals
            .iter()
            .enumerate()
            .for_each(|(h, &(cost, own, _))| text += &(probe(&format!("p{h}"), cost) + &entry(h, own)));
        text += &probe("shared", shared_cost);
        rivals.iter().enumerate().for_each(|(h, &(_, _, shared))| text += &entry(h, shared));

        let total = |x: f64| {
            shared_cost * x
                + rivals.iter().map(|(cost, own, shared)| cost * (1.0 - shared * x - 1e-15).max(0.0) / own).sum::<f64>()
        };
        let optimum = rivals.iter().map(|rival| total(1.0 / rival.2)).fold(total(0.0), f64::min);
        let rate = Planner::new(testing::parse(&text)).guide(Policy::CostAware, 0).rate;
        assert!((rate * optimum - 1.0).abs() < 1e-6, "{} for\n{text}", rate * optimum);
    }
}

#[test]
fn rows_added_in_rounds_give_the_same_optimum_as_the_small_solver() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(2);
    for (rows, columns) in [(3, 4), (20, 8), (300, 12)].repeat(10) {
        let gains: Vec<Vec<f64>> =
            (0..rows).map(|_| (0..columns).map(|_| rng.random_range(0.05f64..1.0).powi(3)).collect()).collect();
        let amounts = lemma::solve(gains.clone()).amounts;

        let mut cover = Cover::default();
        cover.reset(&vec![1.0; columns]);
        gains.iter().for_each(|row| cover.require(&row.iter().map(|&gain| gain as f32).collect::<Vec<_>>(), 1.0));
        let mut unused: Vec<usize> = cover.solve(&vec![f32::INFINITY; columns]).map(|(probe, _)| probe).collect();
        unused.sort_unstable();
        assert_eq!(unused, (0..columns).filter(|&column| amounts[column] == 0.0).collect::<Vec<_>>());
    }
}

#[test]
fn a_cheap_probe_with_too_few_uses_brings_the_dear_one_into_the_plan() {
    let wasted = |uses_of_cheap: f32| {
        let mut cover = Cover::default();
        cover.reset(&[1.0, 10.0]);
        cover.require(&[0.25, 0.5], 1.0);
        cover.solve(&[uses_of_cheap, f32::INFINITY]).collect::<Vec<_>>()
    };
    assert_eq!(wasted(9.0), [(1, 8.0)]);
    assert_eq!(wasted(2.0), []);
}
