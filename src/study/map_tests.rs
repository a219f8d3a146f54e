//! What maps promise, checked on virtual time. Seeds are fixed, so none of this is flaky.

use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use super::drive::drive_watched;
use crate::incident::{Ending, Incident, Seconds, Terms};
use crate::model::map::Outcome;
use crate::model::testing;
use crate::policy::Planner;

const DEEP: &str = "{ kind = 'http', deep = true }";
const SHOP: &str = "
  { name = 'proxy', needs = ['app'], checks = [DEEP] },
  { name = 'app', replicas = ['a', 'b'] },
  { name = 'a', needs = ['orders', 'users'], uses = ['cache'], checks = [DEEP] },
  { name = 'b', needs = ['orders', 'users'], uses = ['cache'], checks = [DEEP] },
  { name = 'orders', needs = ['db'], checks = [DEEP] },
  { name = 'users', needs = ['db'], checks = [DEEP] },
  { name = 'db', checks = [DEEP] },
  { name = 'cache', checks = [DEEP] },";

fn planner(components: &str) -> Arc<Planner> {
    let kinds = [
        ("DEEP", DEEP),
        ("SHALLOW", "{ kind = 'http' }"),
        ("CONNECT", "{ kind = 'tcp' }"),
        ("GREETING", "{ kind = 'tcp', expect = 'hi' }"),
        ("SAMPLE", "{ kind = 'promql', deep = true }"),
    ];
    let components = kinds.into_iter().fold(components.to_owned(), |text, (word, check)| text.replace(word, check));
    Arc::new(Planner::new(testing::parse(&format!("name = 'm'\ncomponents = [{components}]"))))
}

/// `web`, which needs `db`, with these checks.
fn pair(web: &str, db: &str) -> Arc<Planner> {
    planner(&format!("{{ name = 'web', needs = ['db'], checks = [{web}] }}, {{ name = 'db', checks = [{db}] }}"))
}

/// A balancer before `size` replicas, which need one database.
fn pool(size: usize, keys: &str) -> Arc<Planner> {
    let names = Vec::from_iter((0..size).map(|number| format!("r{number}")));
    let replicas: String =
        names.iter().map(|name| format!("{{ name = '{name}', needs = ['db'], checks = [DEEP] }},")).collect();
    planner(&format!(
        "{{ name = 'lb', needs = ['pool'], checks = [DEEP] }}, {{ name = 'pool', replicas = {names:?}{keys} }},
         {replicas} {{ name = 'db', checks = [DEEP] }}"
    ))
}

struct End {
    /// Like `db down, web flaky`, `all clear` or the reason, and then the suspects like `? web, db`.
    words: String,
    mistakes: Vec<String>,
    took: Seconds,
    /// Each check that was asked for, and when.
    asked: Vec<(String, Seconds)>,
}

impl End {
    fn times_of(&self, check: &str) -> Vec<Seconds> {
        self.asked.iter().filter(|(name, _)| name == check).map(|&(_, at)| at).collect()
    }
}

/// `world` says what checks do, like `db=dead r*=0.3 a=fail<2`. A number is a share of failures, `-` is nothing to read,
/// `<2` holds for the first two seconds, `>2` after them, and `~1` in every other second. Other checks pass.
fn run(planner: &Arc<Planner>, world: &str, terms: Terms) -> End {
    let model = planner.model();
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(terms.seed);
    let mut incident = Incident::new(planner.clone(), terms);
    let mut asked = Vec::new();
    let (ending, took) = drive_watched(
        &mut incident,
        |_, _| (),
        |probe, now| {
            let name = model.probes[probe].name.split_once('/').unwrap().1;
            asked.push((name.to_owned(), now));
            let mut rules = world.split(' ').filter_map(|rule| rule.split_once('='));
            let does =
                rules.find(|(glob, _)| wildmatch::WildMatch::new(glob).matches(name)).map_or("0", |(_, does)| does);
            let (does, when) = does.split_at(does.find(['<', '>', '~']).unwrap_or(does.len()));
            let holds = match when.split_at_checked(1).map(|(sign, seconds)| (sign, seconds.parse::<f64>().unwrap())) {
                Some(("<", seconds)) => now < seconds,
                Some((">", seconds)) => now > seconds,
                Some((_, seconds)) => now % (2.0 * seconds) >= seconds,
                None => true,
            };
            let (outcome, seconds) = match if holds { does } else { "0" } {
                "-" => return None,
                "dead" => (Outcome::OwnFault, 0.002),
                "fail" => (Outcome::Failed, 0.002),
                "hang" => (Outcome::TimedOut, 3.0),
                "slow" => (Outcome::Slow, 0.2),
                "busy" => (Outcome::HostBusy, 0.2),
                "cached" => (Outcome::Cached, 0.002),
                "429" => (Outcome::RateLimited, 0.002),
                share => {
                    (if rng.random_bool(share.parse().unwrap()) { Outcome::Failed } else { Outcome::Passed }, 0.002)
                }
            };
            Some((outcome.reading(), seconds))
        },
    );
    let statement = incident.belief().statement(model, ending, false);
    let mut named = Vec::from_iter(statement.causes.iter().map(|named| match named.how {
        Some(how) => format!("{} {}", model.join(&[named.cause]), how.name()),
        None => "all clear".to_owned(),
    }));
    named.sort();
    let mut words = if let Ending::Inconclusive(reason) = ending { reason.name().to_owned() } else { named.join(", ") };
    let suspects = Vec::from_iter(statement.suspects.iter().map(|&(suspect, _)| model.join(&[suspect])));
    words.extend((!suspects.is_empty()).then(|| format!(" ? {}", suspects.join(", "))));
    End { words, mistakes: statement.mistakes, took, asked }
}

fn diagnose(planner: &Arc<Planner>, world: &str) -> End {
    run(planner, world, Terms::offline(planner.model()))
}

#[track_caller]
fn expect(planner: &Arc<Planner>, cases: &[(&str, &str)]) {
    for (world, expected) in cases {
        assert_eq!(diagnose(planner, world).words, *expected, "{world}");
    }
}

#[test]
fn the_root_is_named_and_not_its_symptoms() {
    expect(
        &planner(SHOP),
        &[
            ("", "all clear"),
            ("proxy=fail", "proxy down"),
            ("cache=0 *=fail", "db down"),
            ("cache=0 *=hang", "db down"),
            ("proxy=fail a=fail b=fail users=fail", "users down"),
            // One replica is a finding, and explains only some of its callers' failures.
            ("a=fail", "a down"),
            ("a=fail proxy=0.5", "a down"),
            ("a=fail proxy=fail", "a down, proxy down"),
            ("a=fail b=fail proxy=fail", "a down, b down"),
            // What is optional explains slowness, and hides no outage.
            ("cache=fail a=slow b=slow proxy=slow", "cache down"),
            ("cache=fail proxy=fail", "cache down, proxy down"),
            ("cache=0 *=slow", "db slow"),
            ("db=slow orders=hang users=slow a=hang b=hang proxy=hang", "db slow"),
            // A caller may have given up waiting, so slowness neither explains its failure nor is cleared of it.
            ("db=slow orders=fail users=slow a=fail b=fail proxy=fail", "db slow ? orders"),
            // Nothing beneath a component can make it refuse connections.
            ("proxy=dead db=dead cache=0 *=fail", "db down, proxy down"),
            ("db=-", "probes_failing ? db"),
        ],
    );
}

#[test]
fn only_a_real_answer_clears_a_dependency() {
    for (db, world, expected) in [
        ("DEEP", "web=fail", "web down"),
        ("SHALLOW", "web=fail", "web down"),
        ("GREETING", "web=fail", "web down"),
        ("GREETING", "web=hang", "web down"),
        ("SAMPLE", "web=fail", "web down"),
        ("SAMPLE", "web=fail db=fail", "db down"),
        ("GREETING", "web=0.3", "ambiguous ? web, db"),
        ("CONNECT", "web=fail", "ambiguous ? web, db"),
        ("{ kind = 'tcp', deep = true }", "web=fail", "ambiguous ? web, db"),
        ("CONNECT", "web=dead", "web down"),
        ("CONNECT", "web=fail db=dead", "db down"),
        ("", "web=fail", "ambiguous ? web, db"),
        ("DEEP", "web=fail db=-", "ambiguous ? db, web"),
        ("DEEP", "web=slow db=busy", "ambiguous ? web, db"),
        ("DEEP, DEEP", "web=fail db.2=fail", "db down"),
    ] {
        assert_eq!(diagnose(&pair("DEEP", db), world).words, expected, "{db}: {world}");
    }
    expect(&pair("{ kind = 'http', via_proxy = true }", "DEEP"), &[("*=dead", "db down"), ("web=dead", "web down")]);
    expect(&pair("SAMPLE", "DEEP"), &[("web=fail", "web down"), ("web=fail db=slow", "db slow ? web")]);
}

#[test]
fn a_deep_pass_clears_what_it_needs_unless_it_is_contradicted() {
    let bare_db = planner(&SHOP.replace("'db', checks = [DEEP]", "'db', checks = [CONNECT]"));
    expect(
        &bare_db,
        &[
            ("orders=fail a=fail b=fail proxy=fail", "orders down"),
            ("orders=fail users=cached a=fail b=fail proxy=fail", "ambiguous ? orders, db"),
            // The proxy passes although it lacks both services, so it clears nothing.
            ("orders=fail users=fail a=fail b=fail", "ambiguous ? db, orders, users"),
        ],
    );
    let said = diagnose(&pair("DEEP", "DEEP"), "db=dead").mistakes;
    assert_eq!(said, ["The check web is marked deep, but passed while it lacked db."]);
    let said = diagnose(&pair("DEEP", "DEEP"), "web=cached").mistakes;
    assert_eq!(said, ["The check web is marked deep, but a cache answered it."]);
    assert!(diagnose(&pair("SHALLOW", "DEEP"), "db=dead web=cached").mistakes.is_empty());
    // A health page that stays green does not outweigh a real request that fails.
    expect(&pair("DEEP, DEEP", "CONNECT"), &[("web.2=fail", "ambiguous ? web, db")]);
}

#[test]
fn a_twin_clears_a_group_whose_checks_cannot() {
    let twins = planner(
        "{ name = 'a', needs = ['etcd'], checks = [DEEP] }, { name = 'b', needs = ['etcd'], checks = [DEEP] },
         { name = 'etcd', replicas = ['x', 'y'] }, { name = 'x', checks = [CONNECT] }, { name = 'y', checks = [CONNECT] }",
    );
    expect(&twins, &[("a=fail", "a down"), ("a=fail b=fail", "ambiguous ? x, y, a, b")]);
}

#[test]
fn without_a_cause_all_that_no_deep_pass_covers_is_suspect() {
    let three = planner(
        "{ name = 'web', needs = ['db', 'queue', 'mail'], checks = [DEEP] }, { name = 'db', checks = [SHALLOW] },
         { name = 'queue', checks = [CONNECT] }, { name = 'mail', checks = [DEEP] }",
    );
    expect(&three, &[("web=fail", "ambiguous ? web, queue, db")]);
    assert!(diagnose(&pair("DEEP", "DEEP"), "web=slow db=busy").asked.len() < 16, "readings that say nothing stop");
}

#[test]
fn what_is_only_used_may_be_behind_a_hang() {
    let user = |name: &str| format!("{{ name = '{name}', uses = ['cache'], checks = [DEEP] }},");
    let cache = "{ name = 'cache', checks = [CONNECT] }";
    expect(
        &planner(&(user("a") + cache)),
        &[("a=hang", "ambiguous ? a, cache"), ("a=hang cache=dead", "cache down ? a"), ("a=fail", "a down")],
    );
    expect(&planner(&(user("a") + &user("b") + cache)), &[("a=hang", "a down")]);
}

#[test]
fn a_dependency_is_not_cleared_on_a_word_that_says_too_little() {
    expect(
        &pair("DEEP", "DEEP"),
        &[("web=fail db=429>0.1", "ambiguous ? db, web"), ("web=fail db=cached", "ambiguous ? web, db")],
    );
    let two_checks = pair("DEEP", "DEEP, DEEP");
    let within =
        |deadline, seed, world| run(&two_checks, world, Terms { deadline, seed, ..Terms::offline(two_checks.model()) });
    assert_eq!(within(2.5, 0, "web=fail db.2=hang").words, "deadline ? web, db");
    let wrong = (0..300).filter(|&seed| within(300.0, seed, "web=0.8 db.2=0.8").words.starts_with("web")).count();
    assert!(wrong <= 3, "{wrong}");
}

#[test]
fn broken_replicas_explain_their_share_and_no_more() {
    expect(&pool(3, ""), &[("r0=fail lb=hang<1", "r0 down"), ("r0=dead lb=hang", "lb down, r0 down")]);
    let ending =
        |seed| run(&pool(20, ""), "r0=dead lb=0.9", Terms { seed, ..Terms::offline(pool(20, "").model()) }).words;
    assert!((0..20).map(ending).filter(|words| words.starts_with("lb")).count() >= 14);
    let after_the_outage = diagnose(&pool(3, ", quorum = 2"), "r0=dead<0.3 r1=dead<0.3 r2=fail").words;
    assert!(after_the_outage.contains("r2 down"), "{after_the_outage}");
}

#[test]
fn what_the_probing_does_to_a_shared_server_is_not_a_fault() {
    let page =
        |number: usize| format!("{{ name = 'p{number}', checks = [{{ kind = 'http', url = 'http://a/{number}' }}] }},");
    let site = planner(&String::from_iter((0..6).map(page)));
    expect(
        &site,
        &[
            ("p0=slow<1 p1=slow<1 p2=hang<3.1 p3=hang<3.1", "all clear"),
            ("p2=hang p3=hang", "p2 down, p3 down"),
            ("p4=429 p5=429", "probes_failing ? p4, p5"),
        ],
    );
}

#[test]
fn a_group_works_while_its_quorum_does() {
    expect(
        &pool(3, ", quorum = 2"),
        &[
            ("r0=dead r1=dead lb=fail", "r0 down, r1 down"),
            ("r0=fail r1=fail lb=fail", "r0 down, r1 down"),
            ("r0=dead lb=fail", "lb down, r0 down"),
            // The member that is left fails for want of the others.
            ("r0=dead r1=dead r2=hang lb=fail", "r0 down, r1 down"),
            ("r0=hang r1=hang r2=fail lb=fail", "r0 down, r1 down"),
        ],
    );
    expect(&pool(3, ""), &[("r0=dead r1=dead lb=fail", "lb down, r0 down, r1 down")]);
    let end = diagnose(&pool(20, ""), "db=0 *=fail");
    assert!(end.words.matches("down").count() == 20 && !end.words.contains("b "), "{}", end.words);
}

#[test]
fn a_cycle_is_settled_only_by_a_failure_of_ones_own() {
    let cycle = "{ name = 'a', needs = ['b'], checks = [DEEP] }, { name = 'b', needs = ['a'], checks = [DEEP] }";
    expect(&planner(cycle), &[("a=fail b=fail", "ambiguous ? a, b"), ("a=fail b=dead", "b down")]);
    expect(&planner(&cycle.replace("needs = ['a']", "uses = ['a']")), &[("a=fail b=fail", "b down")]);
}

#[test]
fn an_alert_that_no_check_bears_out_leaves_suspects() {
    let alerted = |planner: Arc<Planner>, world| {
        run(&planner, world, Terms { symptom: Some(0), ..Terms::offline(planner.model()) })
    };
    assert_eq!(alerted(pair("SHALLOW", "CONNECT"), "").words, "all clear ? db, web");
    assert_eq!(alerted(pair("DEEP", "CONNECT"), "").words, "all clear ? web");
    let apart = planner("{ name = 'web', checks = [DEEP] }, { name = 'mail', checks = [DEEP] }");
    assert_eq!(alerted(apart.clone(), "mail=dead").words, "mail down ? web");
    assert_eq!(alerted(apart, "mail=dead web=fail~1").words, "mail down, web flaky");
}

#[test]
fn faults_that_come_and_go_are_told_from_none() {
    expect(
        &pair("DEEP", "DEEP"),
        &[
            ("*=fail~1", "db flaky"),
            ("*=fail>2", "db down"),
            ("*=fail<0.3", "db ended"),
            ("*=fail<0.1", "ambiguous ? db"),
            ("db=fail<0.1", "all clear"),
            // Passes from after the fault do not clear the database.
            ("web=fail<0.3", "ambiguous ? web, db"),
            ("db=fail<0.3 web=fail", "db ended ? web"),
            ("db=slow<0.1", "all clear"),
            ("*=slow~0.6", "db slow"),
        ],
    );
}

#[test]
fn one_failure_in_five_is_found() {
    let planner = planner(SHOP);
    for (world, expected) in [
        ("proxy=0.2", "proxy flaky"),
        ("orders=0.2 a=0.2 b=0.2 proxy=0.2", "orders flaky"),
        ("db=0.2 orders=0.2 users=0.2 a=0.36 b=0.36 proxy=0.36", "db flaky"),
        ("b=0.2 proxy=0.1", "b flaky"),
    ] {
        let ending = |seed| run(&planner, world, Terms { seed, ..Terms::offline(planner.model()) }).words;
        let endings: Vec<String> = (0..200).into_par_iter().map(ending).collect();
        let culprit = expected.split(' ').next().unwrap();
        let leads =
            |ending: &String| ending.trim_start_matches("ambiguous ? ").split([' ', ',']).next() == Some(culprit);
        let others = Vec::from_iter(endings.iter().filter(|ending| !leads(ending)));
        let exact = endings.iter().filter(|ending| *ending == expected).count();
        println!("{world}: {exact} exact; {others:?}");
        assert!(others.len() <= 4 && exact >= 180, "{world}: {exact} exact; {others:?}");
    }
}

#[test]
fn probing_is_gentle() {
    let end = diagnose(&pair("DEEP", "CONNECT"), "");
    let requests = end.times_of("web");
    assert!(requests.len() == 24 && requests.windows(2).all(|two| two[1] - two[0] > 0.2499), "{requests:?}");
    assert_eq!(end.times_of("db"), [0.0, 2.875, 5.75], "a bare connection is made three times, over the same time");
    let spaced = diagnose(&pair("{ kind = 'http', min_interval = '20s' }", "DEEP"), "");
    assert_eq!(spaced.times_of("web"), [0.0, 20.0, 40.0]);

    let limited = diagnose(&pair("DEEP", "DEEP"), "web=429");
    assert_eq!((&*limited.words, limited.times_of("web")), ("web down", vec![0.0, 1.0, 3.0]));
    expect(&pair("DEEP", "DEEP"), &[("web=429<0.5", "all clear"), ("web=429>0.5", "probes_failing ? web")]);
    assert!(diagnose(&pair("DEEP", "DEEP"), "web=0.04").times_of("web").len() <= 72);
}

#[test]
fn slowness_counts_only_from_a_check_that_runs_alone() {
    let end = diagnose(&planner(SHOP), "orders=slow a=slow b=slow proxy=slow");
    let is_alone =
        |&&start: &&Seconds| end.asked.iter().filter(|(_, at)| (start..start + 0.199).contains(at)).count() == 1;
    assert_eq!(end.words, "orders slow");
    assert!(end.times_of("orders").iter().filter(is_alone).count() >= 2, "{:?}", end.asked);
    expect(&planner(SHOP), &[("*=busy", "all clear")]);
}

#[test]
fn a_steady_fault_is_quick_and_a_frozen_one_takes_two_timeouts() {
    let shop = planner(SHOP);
    for world in ["cache=0 *=fail", "a=dead", "a=fail", "proxy=fail", "proxy=fail a=fail b=fail"] {
        let end = diagnose(&shop, world);
        assert!(end.took < 1.5 && end.asked.len() <= 3 * 7, "{world}: {} probes in {} s", end.asked.len(), end.took);
    }
    let large = Arc::new(Planner::new(testing::parse(&testing::map(1, 300, Some(3), 0.0))));
    for (planner, world, causes) in [
        (&shop, "a=hang", 1),
        (&pool(100, ""), "*=hang", 1),
        (&pool(90, ""), "db=0 *=hang", 90),
        (&pool(50, ""), "r7=hang", 1),
        (&large, "c0=hang c1=hang c4=hang c13=hang c40=hang", 1),
    ] {
        let end = diagnose(planner, world);
        assert!(
            end.took <= 2.0 * 3.0 + 1.0 && end.words.matches("down").count() == causes,
            "{world}: {} after {} s",
            end.words,
            end.took
        );
    }
}

#[test]
fn a_limit_keeps_a_cause_that_was_shown_and_invents_none() {
    let planner = pool(3, "");
    let within = |deadline, world| run(&planner, world, Terms { deadline, ..Terms::offline(planner.model()) }).words;
    assert_eq!(within(1.0, "r0=dead lb=fail"), "r0 down");
    assert_eq!(within(0.1, "db=dead"), "deadline ? db");
    assert_eq!(within(1.0, ""), "deadline");
}
