//! What maps promise, checked on virtual time. Seeds are fixed, so none of this is flaky.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use super::drive::drive;
use super::simulate::simulate;
use crate::incident::{Ending, Incident, Terms};
use crate::model::map::{FAILED, PASSED, Tie, slow_category};
use crate::model::{Kind, Value, testing};
use crate::policy::Planner;

const SHOP: &str = "
name = 'shop'
components = [
  { name = 'proxy', needs = ['app'], checks = [CHECK] },
  { name = 'app', replicas = ['a', 'b'] },
  { name = 'a', needs = ['orders', 'users'], uses = ['cache'], checks = [CHECK] },
  { name = 'b', needs = ['orders', 'users'], uses = ['cache'], checks = [CHECK] },
  { name = 'orders', needs = ['db'], checks = [CHECK] },
  { name = 'users', needs = ['db'], checks = [CHECK] },
  { name = 'db', checks = [CHECK] },
  { name = 'cache', checks = [CHECK] },
]";

fn planner(text: &str, is_deep: bool) -> Arc<Planner> {
    let check = format!("{{ kind = 'tcp', address = 'a:1', deep = {is_deep} }}");
    Arc::new(Planner::new(testing::parse(&text.replace("CHECK", &check))))
}

/// `world` says what checks do, like `db=fail a=0.3 b=500ms c=hang d=-`: a share of failures, a delay, or
/// nothing to read. Others pass. Returns the verdict with how each cause fails, or the reason.
fn diagnose(planner: &Arc<Planner>, world: &str, seed: u64) -> String {
    let (model, mut rng) = (planner.model(), Xoshiro256PlusPlus::seed_from_u64(seed));
    let mut incident = Incident::new(planner.clone(), Terms { max_probes: 2_000, ..Terms::offline(model) });
    let (ending, _) = drive(&mut incident, |probe| {
        let name = model.probes[probe].name.split_once('/').unwrap().1;
        let does = world.split(' ').find_map(|part| part.strip_prefix(name)?.strip_prefix('=')).unwrap_or("0");
        let (value, seconds) = match (does, does.strip_suffix("ms").map(|ms| ms.parse::<f64>().unwrap() / 1e3)) {
            ("-", _) => return None,
            ("hang", _) => (Value::TimedOut, 2.0),
            (_, Some(delay)) => (Value::Category(slow_category(delay).into()), delay),
            _ => (
                Value::Category(if rng.random_bool(does.parse().unwrap_or(1.0)) { FAILED } else { PASSED }.into()),
                0.002,
            ),
        };
        Some((model.accept(probe, &value).unwrap(), seconds))
    });
    let faults = incident.belief().verdicts(model).into_iter();
    let mut named: Vec<_> =
        faults.filter_map(|f| Some(format!("{} {}", model.join(&[f.cause]), f.how?.name()))).collect();
    named.sort();
    match ending {
        Ending::Inconclusive(reason) => reason.name().to_owned(),
        _ if named.is_empty() => "all clear".to_owned(),
        _ => named.join(", "),
    }
}

#[test]
fn the_root_is_named_and_not_its_symptoms() {
    for is_deep in [true, false] {
        let planner = planner(SHOP, is_deep);
        for (world, expected) in [
            ("", "all clear"),
            ("proxy=fail", "proxy down"),
            ("proxy=fail a=fail b=fail orders=fail users=fail db=fail", "db down"),
            ("proxy=hang a=hang b=hang orders=hang users=hang db=hang", "db down"),
            ("proxy=fail a=fail b=fail users=fail", "users down"),
            ("db=fail", "db down"),
            // One replica is a finding, and explains only some of its callers' failures.
            ("a=fail", "a down"),
            ("a=fail proxy=0.5", "a down"),
            ("a=fail proxy=fail", "a down, proxy down"),
            ("a=fail b=fail proxy=fail", "a down, b down"),
            // What is optional explains slowness, and hides no outage.
            ("cache=fail a=300ms b=300ms proxy=300ms", "cache down"),
            ("cache=fail proxy=fail", "cache down, proxy down"),
            // Slowness explains slowness of its own size.
            ("db=400ms orders=400ms users=400ms a=800ms b=800ms proxy=800ms", "db slow"),
            ("db=3ms orders=500ms a=500ms b=500ms proxy=500ms", "db slow, orders slow"),
            ("db=400ms orders=fail users=400ms a=fail b=fail proxy=fail", "db slow, orders down"),
            ("db=800ms orders=hang users=800ms a=hang b=hang proxy=hang", "db slow"),
            // A check that cannot be read leaves the blame with its caller.
            ("db=- orders=fail a=fail b=fail proxy=fail", "orders down"),
            ("db=-", "probes_used_up"),
        ] {
            assert_eq!(diagnose(&planner, world, 1), expected, "{world}, deep = {is_deep}");
        }
    }
}

#[test]
fn one_failure_in_five_is_found() {
    for is_deep in [true, false] {
        let planner = planner(SHOP, is_deep);
        for (world, expected, least) in [
            ("proxy=0.2", "proxy flaky", 96),
            ("orders=0.2 a=0.2 b=0.2 proxy=0.2", "orders flaky", 96),
            ("db=0.2 orders=0.2 users=0.2 a=0.36 b=0.36 proxy=0.36", "db flaky", 96),
            ("b=0.2 proxy=0.1", "b flaky", 96),
            ("cache=hang b=0.3", "b flaky, cache down", 90),
            ("cache=fail users=0.3 a=0.3 b=0.3 proxy=0.3", "cache down, users flaky", 90),
        ] {
            let endings: Vec<String> = (0..100).into_par_iter().map(|seed| diagnose(&planner, world, seed)).collect();
            let others: Vec<_> = endings.iter().filter(|ending| *ending != expected).collect();
            println!("{world}, deep = {is_deep}: {others:?}");
            assert!(100 - others.len() >= least, "{world}, deep = {is_deep}: {others:?}");
        }
    }
}

#[test]
fn cycles_several_checks_and_components_without_any() {
    let cycle = "name = 'm'\ncomponents = [{ name = 'a', needs = ['b'], checks = [CHECK] }, { name = 'b', needs = ['a'], checks = [CHECK] }]";
    assert_eq!(diagnose(&planner(cycle, false), "a=fail", 1), "a down");
    assert_eq!(diagnose(&planner(cycle, true), "a=fail b=fail", 1), "ambiguous");
    let both = planner(&cycle.replace("[CHECK]", "[CHECK, { kind = 'tcp' }]"), true);
    assert_eq!(diagnose(&both, "a.1=fail b.1=fail b.2=fail", 1), "b down");

    let two = "name = 'm'\ncomponents = [{ name = 'a', needs = ['b'], checks = [CHECK] }, { name = 'b', checks = [CHECK, CHECK] }]";
    assert_eq!(diagnose(&planner(two, true), "a=fail b.2=fail", 1), "b down");
    assert_eq!(diagnose(&planner(two, true), "a=fail b.2=-", 1), "a down");
    let many = planner(&two.replace("CHECK, CHECK", &["CHECK"; 60].join(", ")), true);
    assert_eq!(diagnose(&many, "a=fail b.59=fail", 1), "b down");
    let sampled = planner(&two.replacen("CHECK", "{ kind = 'promql' }", 1), true);
    assert_eq!(diagnose(&sampled, "a=fail b.1=300ms b.2=300ms", 1), "b slow");
    assert_eq!(diagnose(&sampled, "a=fail", 1), "a down");

    let callers: String = (0..4).map(|n| format!("{{ name = 's{n}', needs = ['net'], checks = [CHECK] }},")).collect();
    let shared = planner(&format!("name = 'm'\ncomponents = [{callers} {{ name = 'net' }}]"), true);
    assert_eq!(diagnose(&shared, "s0=fail s1=fail s2=fail s3=fail", 1), "net down");
    assert_eq!(diagnose(&shared, "s0=fail", 1), "s0 down");
    assert_eq!(diagnose(&shared, "", 1), "all clear");

    let apart: String = (0..14).map(|n| format!("{{ name = 's{n}', checks = [CHECK] }},")).collect();
    let (apart, all) =
        (planner(&format!("name = 'm'\ncomponents = [{apart}]"), true), (0..14).map(|n| format!("s{n}=fail ")));
    assert_eq!(diagnose(&apart, &all.clone().take(9).collect::<String>(), 1).matches("down").count(), 9);
    assert_eq!(diagnose(&apart, &all.collect::<String>(), 1), "no_fit");
}

#[test]
fn one_dead_component_of_hundreds_takes_few_probes() {
    for (components, trials, most) in [(200, 100, 60.0), (1_000, 12, 150.0)] {
        for (shape, fan_out, shared) in [("tree", Some(4), 0.0), ("random tree", None, 0.0), ("shared", None, 0.5)] {
            let run = |seed: u64| {
                let planner = planner(&testing::map(seed, components, fan_out, shared), true);
                let (model, dead) =
                    (planner.model(), Xoshiro256PlusPlus::seed_from_u64(!seed).random_range(0..components));
                let mut incident = Incident::new(planner.clone(), Terms::offline(model));
                let (ending, _) = drive(&mut incident, |probe| {
                    let fails = model.as_map().unwrap().tie(dead, probe) == Tie::Vital;
                    Some((
                        model.accept(probe, &Value::Category(if fails { FAILED } else { PASSED }.into())).unwrap(),
                        0.01,
                    ))
                });
                (u32::from(ending == Ending::Decided && incident.belief().claim() == [dead]), incident.sent())
            };
            let (right, probes) = (0..trials).into_par_iter().map(run).reduce(|| (0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
            let probes = f64::from(probes) / trials as f64;
            println!("{components} components, {shape}: {right} of {trials} right, for {probes:.1} probes");
            assert!(f64::from(right) >= 0.97 * trials as f64 && probes <= most);
        }
    }
}

#[test]
fn under_its_own_prior_a_map_errs_within_delta() {
    for is_deep in [true, false] {
        let planner = planner(SHOP, is_deep);
        let result = simulate(
            &planner,
            Terms { delta: 0.1, max_probes: 2_000, ..Terms::offline(planner.model()) },
            1_000,
            |_| {},
        );
        let (all, listed) = (&result.all, result.of(Kind::Listed));
        println!(
            "deep = {is_deep}: {} decided, {} wrong, {}, {} probes",
            all.decided,
            all.wrong,
            all.reasons(),
            all.probes.value()
        );
        assert!((1..=all.decided / 10).contains(&all.wrong) && listed.decided * 100 > listed.incidents() * 97);
    }
}

#[test]
fn the_search_starts_at_the_symptom() {
    let planner = planner(SHOP, true);
    for symptom in [0, 5, 7] {
        let mut incident =
            Incident::new(planner.clone(), Terms { symptom: Some(symptom), ..Terms::offline(planner.model()) });
        drive(&mut incident, |probe| {
            Some((planner.model().accept(probe, &Value::Category(PASSED.into())).unwrap(), 0.01))
        });
        assert_eq!(planner.model().as_map().unwrap().checks[incident.steps()[0].probe].component, symptom);
    }
}
