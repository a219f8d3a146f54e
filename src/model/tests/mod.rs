pub mod testing;

use proptest::prelude::*;
use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use testing::{PROBES, pair};

/// Readings that cover a probe's range, each with the width of its slice of the family's axis.
fn grid(likelihoods: &Likelihoods) -> Vec<(Reading, f64)> {
    // The points thin out as sinh does, which reaches far into heavy tails.
    let line = || (-40_000..40_000).map(|k| (f64::from(k) + 0.5) * 4e-4).map(|u| (u.sinh(), u.cosh() * 4e-4));
    let whole = |count: u32| (0..count).map(|k| (Reading::Number(k.into()), 1.0)).collect();
    let mut grid: Vec<_> = match likelihoods.family() {
        Family::Normal => line().map(|(x, dx)| (Reading::Number(x), dx)).collect(),
        Family::LogNormal => {
            line().filter(|p| p.0.abs() < 99.0).map(|(x, dx)| (Reading::Number(x.exp()), dx)).collect()
        }
        Family::Exponential => line().filter(|p| p.0 > 0.0).map(|(x, dx)| (Reading::Number(x), dx)).collect(),
        Family::Poisson => whole(1_000_000),
        Family::Bernoulli => whole(2),
        Family::Histogram(_) => whole(3),
        Family::Categorical(_) => (0..3).map(|k| (Reading::Category(k), 1.0)).collect(),
    };
    grid.extend(likelihoods.times_out().then_some((Reading::TimedOut, 1.0)));
    grid
}

fn log_densities(likelihoods: &Likelihoods, reading: Reading) -> [f64; 3] {
    let mut logs = [0.0; 2];
    let background = likelihoods.weigh(reading, None, &mut logs);
    [logs[0], logs[1], background]
}

#[test]
fn divergences_match_numerical_integration() {
    for keys in PROBES {
        let model = pair(keys);
        let likelihoods = &model.probes[0].likelihoods;
        let points: Vec<_> = grid(likelihoods).into_iter().map(|(x, dx)| (log_densities(likelihoods, x), dx)).collect();
        let integral = |f: &dyn Fn([f64; 3]) -> f64| points.iter().map(|&(l, dx)| f(l) * dx).sum::<f64>();
        for density in 0..3 {
            assert!((integral(&|l| l[density].exp()) - 1.0).abs() < 1e-2, "density {density} of {keys}");
        }
        let exact = !keys.contains("outlier_rate");
        for (i, j) in [(0, 1), (1, 0)] {
            let ratio = likelihoods.divergence(i, j, Turn::First) / integral(&|l| l[i].exp() * (l[i] - l[j]));
            assert!((ratio - 1.0).abs() < if exact { 1e-6 } else { 0.02 }, "{ratio} for {keys}");
        }
        let contrast = 1.0 - integral(&|l| ((l[0] + l[1]) / 2.0).exp());
        assert!(!exact || (likelihoods.contrast(0, 1, Turn::First) - contrast).abs() < 1e-6, "{keys}");
    }
}

#[test]
fn samples_follow_the_densities() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for keys in PROBES {
        let model = pair(keys);
        let likelihoods = &model.probes[0].likelihoods;
        let evidence = (0..50_000).map(|_| {
            let reading = likelihoods.sample(0, &mut rng);
            assert_eq!(likelihoods.accept(&likelihoods.value(reading)), Ok(reading));
            let [a, b, _] = log_densities(likelihoods, reading);
            a - b
        });
        let ratio = evidence.sum::<f64>() / 50_000.0 / likelihoods.divergence(0, 1, Turn::First);
        assert!((ratio - 1.0).abs() < 0.05, "{ratio} for {keys}");
    }
}

#[test]
fn correlated_readings_give_the_evidence_that_is_planned_for() {
    let model = pair(PROBES[12]);
    let likelihoods = &model.probes[0].likelihoods;
    let [mut world, mut seen] = <[Trail; 2]>::default();
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut logs = [0.0; 2];
    for _ in 0..200_000 {
        likelihoods.weigh_next(likelihoods.sample_next(0, &mut world, &mut rng), &mut seen, &mut logs);
    }
    let ratio = (logs[0] - logs[1]) / 200_000.0 / likelihoods.divergence(0, 1, Turn::Repeat);
    assert!((ratio - 1.0).abs() < 0.03, "{ratio}");
}

#[test]
fn an_outlier_does_not_mislead_about_the_next() {
    let model = pair(PROBES[13]);
    let evidence = |numbers: &[f64]| {
        let mut trail = Trail::default();
        let mut logs = [0.0; 2];
        for &number in numbers {
            model.probes[0].likelihoods.weigh_next(Reading::Number(number), &mut trail, &mut logs);
        }
        logs[1] - logs[0]
    };
    // Both are as good as one reading at 1.5, and a second that `b` expects two steps later.
    assert!((evidence(&[1.5, 500.0, 1.4]) - evidence(&[1.5, -80.0, 1.4])).abs() < 1e-9);
    assert!(evidence(&[1.5, 500.0, 1.4]) > evidence(&[1.5]) + 1.0);
    assert!(evidence(&[1e3; 40]).abs() < 1e-9);
}

#[test]
fn close_shapes_keep_their_digits() {
    let model = pair("family = 'exponential'\nwhen = { a = { mean = 1.0000001 }, b = { mean = 1 } }");
    assert!((model.probes[0].likelihoods.divergence(0, 1, Turn::First) / 5e-15 - 1.0).abs() < 1e-6);
}

#[test]
fn certainties_are_floored() {
    let model = pair("family = 'bernoulli'\nwhen = { a = { p = 0 }, b = { p = 1 } }");
    assert!((model.probes[0].likelihoods.divergence(0, 1, Turn::First) - 1e6f64.ln()).abs() < 1e-3);
}

#[test]
fn impossible_values_are_not_readings() {
    let number = Value::Number;
    for (probe, value) in [
        (0, number(f64::NAN)),
        (0, number(f64::INFINITY)),
        (0, Value::Category("x".into())),
        (0, Value::TimedOut),
        (1, number(0.0)),
        (2, number(-1.0)),
        (3, number(1.5)),
        (4, number(2.0)),
        (5, number(0.0)),
        (5, Value::Category("X".into())),
    ] {
        assert!(pair(PROBES[probe]).probes[0].likelihoods.accept(&value).is_err(), "{value:?}");
    }
}

const GOOD: &str = r#"name = "m"
delta = 0.01
[[hypotheses]]
name = "db.Größe"
[[hypotheses]]
name = "b"
prior = 3
[[probes]]
name = "p"
cost = 1
family = "normal"
default = { mean = 0, sd = 1 }
[probes.when]
"db.Größe" = { mean = 1, sd = 1 }
"#;

#[test]
fn names_are_kept_and_priors_normalised() {
    let model = testing::parse(GOOD);
    assert_eq!(model.hypothesis("db.Größe"), Some(0));
    assert_eq!(model.hypotheses[1].prior, 0.75);
}

#[test]
fn each_mistake_gets_its_line_and_message() {
    for (from, to, expected) in [
        ("delta = 0.01", "delta = 1", "m.toml:2: error: delta must be"),
        ("delta = 0.01", "delta = 0,01", "m.toml:2: error:"),
        ("delta = 0.01", "detla = 0.01", "did you mean `delta`?"),
        ("delta = 0.01", "delta = 0.01\npolicy = 'clasic'", "did you mean `classic`?"),
        ("delta = 0.01", "delta = 0.01\ncost_unit = 'USD'\nlearn_costs = true", ":4: error: `learn_costs` needs"),
        ("name = \"b\"", "name = \"db.Größe\"", ":6: error: duplicate hypothesis"),
        ("prior = 3", "prior = 0", ":7: error: `prior` cannot be 0"),
        ("cost = 1", "cost = -1", ":10: error: `cost` cannot be -1"),
        ("cost = 1", "cost = nan", ":10: error: `cost` cannot be nan"),
        ("cost = 1", "cost = \"1\"", "cannot be the text \"1\""),
        ("cost = 1", "cost = 1\ntimeout = 2", "like \"2s\""),
        ("\"normal\"", "\"gaussian\"", ":11: error: unknown family `gaussian`"),
        ("\"normal\"", "\"histogram\"\nedges = [2, 1]", ":12: error: `edges` do not rise"),
        ("default = { mean = 0, sd = 1 }", "", ":8: error: probe `p` has no likelihood for `b`"),
        ("mean = 0, sd = 1", "mean = 0, sd = 0", ":12: error: `sd` cannot be 0"),
        ("mean = 1, sd = 1", "mean = -0.0, sd = 1", ":6: error: no probe separates `db.Größe` from `b`"),
        ("\"db.Größe\" = {", "db.\"Größe\" = {", "a name with a dot needs quotes"),
        ("[probes.when]", "[probes.when]\nmax_uses = 1", "move `max_uses` above"),
    ] {
        let error = Model::parse("m.toml", &GOOD.replace(from, to)).unwrap_err().to_string();
        assert!(error.contains(expected), "expected {expected:?} in:\n{error}");
    }
}

#[test]
fn all_mistakes_come_at_once() {
    let text = GOOD.replace("prior = 3", "prior = -3").replace("cost = 1", "cost = 0").replace("sd = 1", "sd = 0");
    let lines: Vec<usize> = Model::parse("", &text).unwrap_err().0.iter().map(|d| d.line).collect();
    assert_eq!(lines, [7, 10, 12, 14]);
}

#[test]
fn a_file_means_the_same_whether_or_not_it_is_parsed_in_pieces() {
    let moved = GOOD.replace("[probes.when]", "[[hypotheses]]\nname = 'c'\n[probes.when]\nc = { mean = 2, sd = 1 }");
    let inline = "name = 'm'\ndelta = 0.1\nhypotheses = [{ name = 'a' }, { name = 'b' }]\nprobes = [\n\
        { name = 'p', cost = 1, family = 'bernoulli', when = { a = { p = 0.1 }, b = { p = 0.9 } } },\n]";
    let faulty = inline.replace("cost = 1", "cost = 0");
    let calibrated = include_str!("../../../tests/data/released/models/calibrated.toml");
    let plain = [GOOD, inline, &faulty, &inline.replace(",\n]", ",\n7]"), calibrated].map(str::to_owned);
    for text in plain.into_iter().chain([moved, testing::random(3), GOOD.replace("cost = 1", "cost = 0")]) {
        assert_eq!(format!("{:?}", Model::parse("", &text)), format!("{:?}", file::in_pieces("", &text, None)));
    }
}

#[test]
fn a_verdict_that_is_out_of_reach_is_a_warning() {
    assert!(Model::parse("", GOOD).unwrap().1.is_empty());
    for (from, to) in [("cost = 1", "cost = 1\nmax_uses = 3"), ("mean = 1,", "mean = 0.001,")] {
        assert!(Model::parse("", &GOOD.replace(from, to)).unwrap().1[0].message.contains("will seldom be decided"));
    }
}

#[test]
fn a_useless_probe_is_only_a_warning() {
    let text = format!("{GOOD}[[probes]]\nname = 'q'\ncost = 1\nfamily = 'poisson'\ndefault = {{ mean = 1 }}");
    let (_, warnings) = Model::parse("", &text).unwrap();
    assert_eq!(warnings[0].message, "probe `q` separates no hypotheses");
}

proptest! {
    #![proptest_config(crate::property_tests())]

    #[test]
    fn a_damaged_file_is_explained_or_gives_finite_numbers(
        seed in 0..20u64,
        edits in prop::collection::vec(
            (any::<prop::sample::Index>(), "0|-1|1e30|1e-30|1e999|nan|\\[\\]|\\{\\}|''|true|\\PC{0,6}"),
            1..3,
        ),
        x in prop::num::f64::ANY,
    ) {
        let text = testing::random(seed);
        let mut words: Vec<&str> = text.split_inclusive([' ', '\n', ',']).collect();
        let edits: Vec<_> = edits.iter().map(|(at, word)| {
            let at = at.index(words.len());
            (at, format!("{word}{}", &words[at][words[at].len() - 1..]))
        }).collect();
        edits.iter().for_each(|(at, word)| words[*at] = word);
        match Model::parse("", &words.concat()) {
            Err(Rejected(findings)) => prop_assert!(!findings.is_empty()),
            Ok((model, _)) => for likelihoods in model.probes.iter().map(|p| &p.likelihoods) {
                prop_assert!(likelihoods.divergence(0, 1, Turn::First).is_finite() && likelihoods.contrast(0, 1, Turn::First) <= 1.0);
                if let Ok(reading) = likelihoods.accept(&Value::Number(x)) {
                    let mut logs = vec![0.0; model.hypotheses.len()];
                    prop_assert!(likelihoods.weigh(reading, None, &mut logs).is_finite());
                    prop_assert!(logs.iter().all(|log| log.is_finite()));
                }
            },
        }
    }
}
