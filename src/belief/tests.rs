use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::bayes::evidence::Evidence;
use super::*;
use crate::model::{Causes, Reading, Truth, testing};

/// Every set of causes that the prior allows.
fn all_sets(model: &Model) -> Vec<Causes> {
    let world = model.open_world().unwrap();
    let count = model.hypotheses.len();
    let sets = (0..1u32 << count).map(|bits| (0..count).filter(|cause| bits >> cause & 1 == 1).collect::<Causes>());
    sets.filter(|set| set.len() <= world.most_causes()).collect()
}

/// The chance that `claim` is false, summed over every explanation with no short cuts.
fn exact_doubt(model: &Model, claim: &[usize], readings: &[(usize, Reading)]) -> f64 {
    let world = model.open_world().unwrap();
    let mut evidence = vec![Evidence::default(); model.probes.len()];
    readings.iter().for_each(|&(probe, reading)| evidence[probe].add(model.states(probe), reading));
    let mut total = 0.0;
    let mut holding = 0.0;
    for set in all_sets(model) {
        let prior = world.prior(set.iter().copied());
        for (prior, touch) in [(prior.alone.exp(), 0.0), (prior.with_unlisted.exp(), world.touch())] {
            let mut all = prior;
            let mut agreeing = prior;
            for (probe, evidence) in evidence.iter().enumerate() {
                let states = model.states(probe);
                let own = model.expected_states(&set, probe);
                let weight = |state: usize| {
                    let listed = f64::from(own.contains(&state)) / own.len() as f64;
                    ((1.0 - touch) * listed + touch * states.chances()[state]) * evidence.likelihood(state)
                };
                let agrees =
                    |state: &usize| model.claimed_states(claim, probe).iter().any(|&e| states.is_like(e, *state));
                all *= (0..states.len()).map(weight).sum::<f64>();
                agreeing *= (0..states.len()).filter(agrees).map(weight).sum::<f64>();
            }
            let is_rival = touch == 0.0 && set.len() <= claim.len() && !claim.iter().all(|cause| set.contains(cause));
            total += all;
            holding += if is_rival { 0.0 } else { agreeing };
        }
    }
    1.0 - holding / total
}

#[test]
fn the_prior_sums_to_one_and_gives_unlisted_its_share() {
    for text in
        [testing::sparse(1, 9, 6), testing::sparse(2, 2, 1), format!("unlisted = 0.1\n{}", testing::source("trap-a"))]
    {
        let model = testing::parse(&text);
        let mut listed = 0.0;
        let mut others = 0.0;
        for set in all_sets(&model) {
            let prior = model.open_world().unwrap().prior(set.iter().copied());
            *if set.len() == 1 { &mut listed } else { &mut others } += prior.alone.exp();
            others += prior.with_unlisted.exp();
        }
        assert!((listed - 0.9).abs() < 1e-12 && (others - 0.1).abs() < 1e-12, "{listed} and {others}");
    }
}

#[test]
fn the_search_finds_nearly_all_of_the_doubt() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut ratios = Vec::new();
    for seed in 0..150 {
        let model = testing::parse(&testing::sparse(seed, 12, 8));
        // Half of these have several causes or an unlisted fault.
        let mut truth = Truth::draw(&model, rng.random_range(0.8..1.0), &mut rng);
        let mut belief = prior(&model);
        let mut readings = Vec::new();
        for probe in (0..8).cycle().take(200) {
            readings.push((probe, truth.read(&model, probe, &mut rng)));
            belief.count(&model, &Step::all(&readings[readings.len() - 1..]));
            if belief.doubt() < 0.01 {
                ratios.push(exact_doubt(&model, belief.claim(), &readings) / belief.doubt());
                break;
            }
        }
    }
    ratios.sort_by(f64::total_cmp);
    let [least, median, most] = [0, ratios.len() / 2, ratios.len() - 1].map(|place| ratios[place]);
    println!(
        "over {} verdicts, the exact doubt is {least:.3} to {most:.3} of that found; median {median:.3}",
        ratios.len()
    );
    assert!(ratios.len() > 80 && least > 0.7 && most < 1.1, "{ratios:?}");
}

#[test]
fn findings_put_the_unexplained_first_in_a_closed_model_too() {
    let model = testing::parse(&testing::sparse(3, 6, 6).replace("unlisted = 0.1", "").replace(
        "[[probes]]\nname = 'p0'",
        "[[probes]]\nname = 'odd'\ncost = 1\nfamily = 'bernoulli'\ndefault = { p = 0.999 }\n[[probes]]\nname = 'p0'",
    ));
    let mut truth = Truth::listed(1);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut readings: Vec<_> = (1..7).cycle().take(60).map(|p| (p, truth.read(&model, p, &mut rng))).collect();
    readings.extend([1.0, 0.0, 0.0].map(|x| (0, Reading::Number(x))));
    let found = of_readings(&model, &readings).findings(&model, &Step::all(&readings), &[], false);
    assert_eq!(
        found[0],
        Finding { probe: 0, status: Status::Unexplained, causes: Causes::new(), oddest: 61, usual: None }
    );
    for Finding { probe, status, .. } in &found[1..] {
        let departs = model.probes[*probe].likelihoods.separates(0, 1);
        assert_eq!(*status, if departs { Status::Explained } else { Status::Usual }, "{found:?}");
    }
}

#[test]
fn a_misfit_blames_neither_normal_readings_nor_a_listed_causes_symptoms() {
    let probe = |name: &str, causes: &[&str]| {
        let entries: String = causes.iter().map(|cause| format!("when.{cause} = {{ p = 0.001 }}\n")).collect();
        format!("[[probes]]\nname = '{name}'\ncost = 1\nfamily = 'bernoulli'\ndefault = {{ p = 0.999 }}\n{entries}")
    };
    let probes = [probe("p0", &["a"]), probe("p1", &["b"]), probe("p2", &["c"]), probe("p3", &["c"]), probe("p4", &[])];
    let causes = "[{ name = 'a' }, { name = 'b' }, { name = 'c' }]";
    let model = testing::parse(&format!(
        "name = 'm'\ndelta = 0.01\nunlisted = 0.1\nhypotheses = {causes}\n{}",
        probes.concat()
    ));
    let mut readings: Vec<_> =
        [0.0, 0.0, 0.0, 1.0, 1.0].map(Reading::Number).into_iter().enumerate().cycle().take(50).collect();
    readings.push((4, Reading::Number(0.0)));
    let found = of_readings(&model, &readings).findings(&model, &Step::all(&readings), &[], true);
    let statuses: Vec<_> = found.iter().map(|finding| (finding.probe, finding.status)).collect();
    use Status::*;
    assert_eq!(statuses, [(2, Unexplained), (0, Explained), (1, Explained), (4, Odd), (3, Usual)]);
}
