//! Maps and faults drawn at random, from fixed seeds.

use std::sync::Arc;

use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use super::drive::drive;
use crate::incident::{Ending, Incident, Reason, Terms};
use crate::model::map::{Drill, Fault, Outcome};
use crate::model::testing;
use crate::policy::Planner;

/// A map of up to 30 services. Some are groups of up to 50 with a quorum, some are in cycles, and some checks are weak.
fn random_map(rng: &mut Xoshiro256PlusPlus) -> String {
    let deep = "{ kind = 'http', deep = true }";
    let checks = [deep, deep, deep, deep, deep, "{ kind = 'http' }", "{ kind = 'tcp' }"];
    let services = rng.random_range(2..=30);
    let mut text = String::new();
    for service in 0..services {
        let mut others = (service + 1..services).sample(rng, 3);
        others.truncate(rng.random_range(0..=3));
        if service > 0 && rng.random_bool(0.04) {
            others.push(rng.random_range(0..service));
        }
        let names = Vec::from_iter(others.iter().map(|other| format!("s{other}")));
        let (uses, needs) = names.split_at(names.len().min(rng.random_bool(0.2).into()));
        let keys = format!("needs = {needs:?}, uses = {uses:?}, checks = [{}]", checks.choose(rng).unwrap());
        if rng.random_bool(0.85) {
            text += &format!("{{ name = 's{service}', {keys} }},\n");
            continue;
        }
        let size = *[2, 3, 3, 5, 5, 12, 50].choose(rng).unwrap();
        let quorum = if rng.random_bool(0.4) { size / 2 + 1 } else { 1 };
        let replicas = Vec::from_iter((0..size).map(|replica| format!("s{service}r{replica}")));
        text += &format!("{{ name = 's{service}', replicas = {replicas:?}, quorum = {quorum} }},\n");
        text.extend(replicas.iter().map(|name| format!("{{ name = '{name}', {keys} }},\n")));
    }
    format!("name = 'random'\ncomponents = [{text}]")
}

/// Returns whether the incident had a verdict, and whether that was wrong.
fn trial(seed: u64, kinds: &[Fault], most_faults: usize) -> (bool, bool) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let model = testing::parse(&random_map(&mut rng));
    let map = model.as_map().unwrap();
    let count = rng.random_range(most_faults.min(1)..=most_faults);
    let victims = map.all().filter(|&component| !map.is_group(component)).sample(&mut rng, count);
    let faults = Vec::from_iter(victims.iter().map(|&victim| (victim, *kinds.choose(&mut rng).unwrap())));
    let drill = Drill::new(faults, &mut rng);

    let terms = Terms { max_probes: 20_000, ..Terms::offline(&model) };
    let mut incident = Incident::new(Arc::new(Planner::new(model.clone())), terms);
    let (ending, _) = drive(&mut incident, |check| {
        let reading = drill.read(map, check, &mut rng).reading();
        Some((reading, model.time_to_read(check, reading)))
    });
    assert!(matches!(ending, Ending::Decided | Ending::Inconclusive(Reason::Ambiguous)), "seed {seed}: {ending:?}");
    let named = if ending == Ending::Decided { incident.belief().claim() } else { &[] };
    if model.is_all_clear(named) {
        return (true, drill.is_visible(map));
    }
    for &cause in named {
        let mut own = incident.steps().iter().filter(|step| map.checks[step.probe].component == cause);
        assert!(own.any(|step| Outcome::of(step.reading) >= Outcome::Slow), "seed {seed}: all of its checks passed");
    }
    let is_wrong = named.iter().any(|cause| !victims.contains(cause));
    if is_wrong {
        let statement = incident.belief().statement(&model, ending, false);
        for innocent in statement.causes.iter().filter(|named| !victims.contains(&named.cause)).take(1) {
            let name = model.join(&[innocent.cause]);
            println!("seed {seed}: {name} is innocent. {}", innocent.remarks);
        }
    }
    (!named.is_empty(), is_wrong)
}

/// `MAP_TRIALS` makes a longer run.
#[test]
fn for_each_kind_of_fault_wrong_verdicts_stay_within_delta() {
    let trials: u64 = std::env::var("MAP_TRIALS").map_or(300, |trials| trials.parse().unwrap());
    let alone =
        Fault::ALL.iter().flat_map(|fault| [(std::slice::from_ref(fault), 1), (std::slice::from_ref(fault), 30)]);
    let mut worst = 0;
    for (row, (kinds, most_faults)) in alone.chain([(&Fault::ALL[..], 0), (&Fault::ALL[..], 30)]).enumerate() {
        let seeds = row as u64 * 1_000_000..row as u64 * 1_000_000 + trials;
        let results: Vec<(bool, bool)> = seeds.into_par_iter().map(|seed| trial(seed, kinds, most_faults)).collect();
        let decided = results.iter().filter(|(is_decided, _)| *is_decided).count();
        let wrong = results.iter().filter(|(_, is_wrong)| *is_wrong).count();
        println!("up to {most_faults} of {kinds:?}: {decided} of {trials} decided, {wrong} wrong");
        worst = worst.max(wrong);
    }
    assert!(worst as f64 <= 0.01 * trials as f64);
}

#[test]
fn one_broken_component_of_a_thousand_takes_few_probes() {
    for (shape, fan_out, shared) in [("tree", Some(4), 0.0), ("random tree", None, 0.0), ("shared", None, 0.2)] {
        for fault in [Outcome::OwnFault, Outcome::Failed] {
            let run = |seed: u64| {
                let model = testing::parse(&testing::map(seed, 1_000, fan_out, shared));
                let map = model.as_map().unwrap();
                let victim = Xoshiro256PlusPlus::seed_from_u64(!seed).random_range(map.all());
                let mut incident = Incident::new(Arc::new(Planner::new(model.clone())), Terms::offline(&model));
                let (ending, _) = drive(&mut incident, |check| {
                    let passed_on =
                        if map.vital_to(check).contains(victim) { Outcome::Failed } else { Outcome::Passed };
                    Some((if check == victim { fault } else { passed_on }.reading(), 0.01))
                });
                assert_eq!((ending, incident.belief().claim()), (Ending::Decided, &[victim][..]));
                incident.sent()
            };
            let mut probes: Vec<u32> = (0..20).into_par_iter().map(run).collect();
            probes.sort_unstable();
            println!("{shape}, {fault:?}: {probes:?}");
            assert!(probes[probes.len() / 2] <= 40);
        }
    }
}
