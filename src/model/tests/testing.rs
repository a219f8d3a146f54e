//! Models for tests.

use std::fmt::Write;
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::model::{Family, Model, Turn};

/// Parses a model that must be valid.
pub fn parse(text: &str) -> Arc<Model> {
    Arc::new(Model::parse("test.toml", text).unwrap_or_else(|error| panic!("{error}\n{text}")).0)
}

/// The text of a model under `tests/data/models`.
pub fn source(name: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/data/models/{name}.toml", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Causes `a` and `b`, and one probe `p` of cost 1 with these further keys.
pub fn pair(probe: &str) -> Arc<Model> {
    parse(&format!(
        "name = 'pair'\ndelta = 0.01\nhypotheses = [{{ name = 'a' }}, {{ name = 'b' }}]\n\
         [[probes]]\nname = 'p'\ncost = 1\n{probe}"
    ))
}

/// One probe of each family, as keys for [`pair`], and some with timeouts, outliers or a correlation.
pub const PROBES: [&str; 14] = [
    "family = 'normal'\nwhen = { a = { mean = 0, sd = 1 }, b = { mean = 1, sd = 1.5 } }",
    "family = 'lognormal'\nwhen = { a = { median = 1, sigma = 0.5 }, b = { median = 2, sigma = 0.8 } }",
    "family = 'exponential'\nwhen = { a = { mean = 1 }, b = { mean = 2.5 } }",
    "family = 'poisson'\nwhen = { a = { mean = 2 }, b = { mean = 4.5 } }",
    "family = 'bernoulli'\nwhen = { a = { p = 0.3 }, b = { p = 0.65 } }",
    "family = 'categorical'\ncategories = ['x', 'y', 'z']\nwhen = { a = { weights = [5, 3, 0] }, b = { weights = [2, 5, 1] } }",
    "family = 'histogram'\nedges = [1, 2]\nwhen = { a = { weights = [6, 3, 1] }, b = { weights = [2, 3, 5] } }",
    "family = 'normal'\nwhen = { a = { mean = 0, sd = 1, timeout_rate = 0.05 }, b = { mean = 1, sd = 1, timeout_rate = 0.3 } }",
    "family = 'normal'\noutlier_rate = 0.05\nwhen = { a = { mean = 0, sd = 1 }, b = { mean = 4, sd = 1 } }",
    "family = 'exponential'\noutlier_rate = 0.05\nwhen = { a = { mean = 1 }, b = { mean = 6 } }",
    "family = 'poisson'\noutlier_rate = 0.05\nwhen = { a = { mean = 2 }, b = { mean = 9 } }",
    "family = 'bernoulli'\noutlier_rate = 0.1\nwhen = { a = { p = 0 }, b = { p = 0.9 } }",
    "family = 'normal'\nwhen = { a = { mean = 0, sd = 1, correlation = 0.8 }, b = { mean = 1, sd = 1, correlation = 0.4 } }",
    "family = 'normal'\noutlier_rate = 0.05\nwhen = { a = { mean = 0, sd = 1 }, b = { mean = 1, sd = 1, correlation = 0.9 } }",
];

/// The text of a model with 2 to 12 causes, uneven priors, and 3 to 10 probes of mixed families
/// whose costs span two orders of magnitude. Signals run from faint to decisive.
pub fn random(seed: u64) -> String {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    loop {
        let causes = rng.random_range(2..=12);
        let mut text = format!("name = 'random-{seed}'\ndelta = 0.01\n");
        let unevenness: f64 = [0.0, 1.5][rng.random_range(0..2)];
        for cause in 0..causes {
            let prior = (unevenness * rng.random_range(-1.0..1.0)).exp();
            writeln!(text, "[[hypotheses]]\nname = 'h{cause}'\nprior = {prior}").unwrap();
        }
        for probe in 0..rng.random_range(3..=10) {
            let family = Family::NAMES[rng.random_range(0..7)];
            let cost = 10f64.powf(rng.random_range(0.0..2.0));
            writeln!(text, "[[probes]]\nname = 'p{probe}'\ncost = {cost}\nfamily = '{family}'").unwrap();
            text += match family {
                "categorical" => "categories = ['w', 'x', 'y', 'z']\n",
                "histogram" => "edges = [1, 2, 3]\n",
                _ => "",
            };
            let strength = rng.random_range(0.0f64..2.0).exp();
            let affected = rng.random_range(0.3..1.0);
            writeln!(text, "default = {{ {} }}\n[probes.when]", entry(family, strength, &mut rng)).unwrap();
            for cause in 0..causes {
                if rng.random_bool(affected) {
                    writeln!(text, "h{cause} = {{ {} }}", entry(family, strength, &mut rng)).unwrap();
                }
            }
        }
        // Pairs that are all but inseparable would only make tests slow.
        let Ok((model, _)) = Model::parse("", &text) else { continue };
        let apart = |i, j| i == j || model.probes.iter().any(|p| p.likelihoods.divergence(i, j, Turn::First) > 0.2);
        if (0..causes).all(|i| (0..causes).all(|j| apart(i, j))) {
            return text;
        }
    }
}

fn entry(family: &str, strength: f64, rng: &mut Xoshiro256PlusPlus) -> String {
    let mut shift = || strength * rng.random_range(-1.0..1.0);
    match family {
        "normal" => format!("mean = {}, sd = {}", shift(), (0.4 * shift() / strength).exp()),
        "lognormal" => format!("median = {}, sigma = 0.5", (0.5 * shift()).exp()),
        "exponential" => format!("mean = {}", (0.5 * shift()).exp()),
        "poisson" => format!("mean = {}", 4.0 * (0.35 * shift()).exp()),
        "bernoulli" => format!("p = {}", 1.0 / (1.0 + shift().exp())),
        _ => format!("weights = {:?}", [(); 4].map(|()| (0.7 * shift()).exp())),
    }
}

/// The text of an open model as people write them: an all-clear `h0`, and further causes that each
/// disturb from one to three probes of mixed families, most of them plainly and some only at times.
pub fn sparse(seed: u64, causes: usize, probes: usize) -> String {
    const KINDS: [[&str; 4]; 4] = [
        ["'bernoulli'", "p = 0.995", "p = 0.01", "p = 0.6"],
        [
            "'categorical'\ncategories = ['x', 'y', 'z']",
            "weights = [99, 0.5, 0.5]",
            "weights = [1, 99, 1]",
            "weights = [60, 1, 40]",
        ],
        ["'lognormal'", "median = 0.01, sigma = 0.4", "median = 0.3, sigma = 0.6", "median = 0.025, sigma = 0.5"],
        ["'poisson'", "mean = 0.5", "mean = 20", "mean = 5"],
    ];
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut signatures = indexmap::IndexSet::new();
    while signatures.len() < causes - 1 {
        let mut signature = std::collections::BTreeMap::new();
        for _ in 0..rng.random_range(1..=3) {
            signature.insert(rng.random_range(0..probes), if rng.random_bool(0.8) { 2 } else { 3 });
        }
        signatures.insert(signature);
    }
    let mut text = format!("name = 'sparse-{seed}'\ndelta = 0.01\nunlisted = 0.1\n");
    for cause in 0..causes {
        let prior = rng.random_range(0.0f64..1.5).exp();
        writeln!(text, "[[hypotheses]]\nname = 'h{cause}'\nprior = {prior}\nall_clear = {}", cause == 0).unwrap();
    }
    for probe in 0..probes {
        let kind = KINDS[rng.random_range(0..4)];
        let cost = 10f64.powf(rng.random_range(0.0..1.5));
        writeln!(text, "[[probes]]\nname = 'p{probe}'\ncost = {cost}\nfamily = {}", kind[0]).unwrap();
        writeln!(text, "default = {{ {} }}\n[probes.when]", kind[1]).unwrap();
        for (cause, signature) in signatures.iter().enumerate() {
            text.extend(signature.get(&probe).map(|&entry| format!("h{} = {{ {} }}\n", cause + 1, kind[entry])));
        }
    }
    text
}

/// `source`, which must list causes as [`sparse`] or the reference models do, without the cause `name`.
pub fn without(source: &str, name: &str) -> String {
    let tables = source.split_inclusive("[[hypotheses]]\n");
    let mut text = String::new();
    for table in tables {
        if ["'", "\""].iter().any(|quote| table.starts_with(&format!("name = {quote}{name}{quote}\n"))) {
            text.truncate(text.len() - "[[hypotheses]]\n".len());
            text += &table[table.find("[[").unwrap()..];
        } else {
            text += table;
        }
    }
    text.lines().filter(|line| !line.starts_with(&format!("{name} ="))).collect::<Vec<_>>().join("\n")
}

/// The text of a map with one deep check for each component. Each is needed by one that comes before it:
/// any, or with a `fan_out` the one that makes a full tree. With the chance `shared`, a second needs it too.
pub fn map(seed: u64, components: usize, fan_out: Option<usize>, shared: f64) -> String {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut needs = vec![Vec::new(); components];
    for component in 1..components {
        let first = fan_out.map_or_else(|| rng.random_range(0..component), |fan_out| (component - 1) / fan_out);
        let second = Some(rng.random_range(0..component)).filter(|&second| second != first && rng.random_bool(shared));
        second.into_iter().chain([first]).for_each(|caller| needs[caller].push(format!("c{component}")));
    }
    let table = |(component, needs): (usize, &Vec<String>)| {
        let checks = "checks = [{ kind = 'http', url = 'http://a/', deep = true }]";
        format!("[[components]]\nname = 'c{component}'\nneeds = {needs:?}\n{checks}\n")
    };
    format!("name = 'generated'\n{}", needs.iter().enumerate().map(table).collect::<String>())
}
