//! Reads one `[[probes]]` table.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use rustc_hash::FxHashSet;

use crate::common::text::{clip, suggest};
use crate::model::likelihood::likelihoods::{Entry, Likelihoods};
use crate::model::likelihood::shape::Shape;
use crate::model::likelihood::states::Fallback;
use crate::model::related::Link;
use crate::model::syntax::diagnostic::Findings;
use crate::model::syntax::fields::{ANY, Bounds, Field, Fields, POSITIVE, PROBABILITY, Places, WEIGHT};
use crate::model::{Family, Probe};

const KEYS: &[&str] = &[
    "name",
    "description",
    "cost",
    "timeout",
    "max_uses",
    "min_interval",
    "outlier_rate",
    "range",
    "follows",
    "family",
    "categories",
    "edges",
    "default",
    "when",
];

/// Categories or bins of one probe. Each costs 16 bytes per distinct entry.
const MAX_CELLS: usize = 1_024;

/// A probe, and what can be settled only once the others are known.
pub(in crate::model) struct Written {
    pub probe: Probe,
    pub links: Vec<Link>,
    /// In the whole file.
    pub place: Range<usize>,
}

pub(in crate::model) fn probe(
    item: Field,
    places: &Places,
    names: &mut FxHashSet<String>,
    out: &mut Findings,
) -> Option<Written> {
    let fields = item.fields(KEYS, out)?;
    let name = fields.need("name", "\"ping\"", out).and_then(|field| {
        let name = field.name(out)?;
        if !names.insert(name.to_owned()) {
            out.error(&field.span(), format!("duplicate probe `{name}`"), "rename or remove one");
        }
        Some(name)
    });
    fields.get("description").and_then(|f| f.text(out));
    let cost = fields.need("cost", "0.05", out).and_then(|f| f.number(POSITIVE, out));
    let timeout = fields.get("timeout").and_then(|field| {
        let timeout = field.duration(out)?;
        if timeout.is_zero() {
            out.error(&field.span(), "`timeout` cannot be zero", "leave it out for the daemon's default");
        }
        Some(timeout)
    });
    let max_uses = fields.get("max_uses").and_then(|f| f.count(1, 1_000_000, out));
    let min_interval = fields.get("min_interval").and_then(|f| f.duration(out)).unwrap_or_default();
    let share = Bounds(0.0, 0.5, "a share from 0 to 0.5");
    let outlier_rate = fields.get("outlier_rate").and_then(|f| f.number(share, out)).unwrap_or(0.0);
    let range = fields.get("range").and_then(|field| range(field, out));
    let links = fields.get("follows").map_or(Vec::new(), |field| links(field, out));

    let family = family(&fields, out)?;
    let label = name.unwrap_or("?");
    let (likelihoods, default) = likelihoods(&fields, label, family, outlier_rate, places, out)?;
    let probe = Probe {
        name: name?.into(),
        cost: cost?,
        timeout,
        max_uses,
        min_interval,
        likelihoods,
        default,
        range,
        states: OnceLock::new(),
    };
    Some(Written { probe, links, place: out.in_file(fields.span.clone()) })
}

fn range(field: Field, out: &mut Findings) -> Option<[f64; 2]> {
    let range: [f64; 2] = field.numbers(2, 2, ANY, out)?.try_into().ok()?;
    if range[0] > range[1] {
        out.error(&field.span(), "`range` does not rise", "give the least number, then the greatest");
    }
    Some(range)
}

fn links(field: Field, out: &mut Findings) -> Vec<Link> {
    let link = |(key, node): (&toml::Spanned<toml::de::DeString>, _), out: &mut Findings| {
        let slope = Field { key: key.get_ref(), node }.number(ANY, out)?;
        Some(Link { probe: key.get_ref().to_string(), slope, place: out.in_file(key.span()) })
    };
    field.table(out).into_iter().flatten().filter_map(|entry| link(entry, out)).collect()
}

fn family(fields: &Fields, out: &mut Findings) -> Option<Family> {
    let field = fields.need("family", "\"normal\"", out)?;
    let name = field.text(out)?;
    for (key, owner) in [("categories", "categorical"), ("edges", "histogram")] {
        if let Some(stray) = fields.get(key).filter(|_| name != owner && Family::NAMES.contains(&name)) {
            out.error(&stray.span(), format!("a {name} probe has no `{key}`"), format!("only {owner} probes do"));
        }
    }
    Some(match name {
        "normal" => Family::Normal,
        "lognormal" => Family::LogNormal,
        "exponential" => Family::Exponential,
        "poisson" => Family::Poisson,
        "bernoulli" => Family::Bernoulli,
        "categorical" => {
            let mut categories: Vec<Arc<str>> = Vec::new();
            for item in fields.need("categories", "[\"ok\", \"refused\"]", out)?.list(1, MAX_CELLS, out)? {
                let category = item.name(out)?.into();
                if categories.contains(&category) {
                    out.error(&item.span(), format!("duplicate category `{category}`"), "rename or remove one");
                }
                categories.push(category);
            }
            Family::Categorical(categories)
        }
        "histogram" => {
            let field = fields.need("edges", "[0.1, 1.0]", out)?;
            let edges = field.numbers(1, MAX_CELLS - 1, ANY, out)?;
            if !edges.is_sorted_by(|a, b| a < b) {
                out.error(&field.span(), "`edges` do not rise", "list them in increasing order, each once");
            }
            Family::Histogram(edges)
        }
        other => {
            out.error(&field.span(), format!("unknown family `{}`", clip(other, 64)), suggest(other, Family::NAMES));
            return None;
        }
    })
}

fn likelihoods(
    fields: &Fields,
    probe: &str,
    family: Family,
    outlier_rate: f64,
    places: &Places,
    out: &mut Findings,
) -> Option<(Likelihoods, Option<Fallback>)> {
    // The outer option says whether an entry is written, the inner whether it is valid.
    let default = fields.get("default").map(|field| entry(field, &family, out));
    let mut written = vec![None; places.len()];
    for (key, node) in fields.get("when").and_then(|f| f.table(out)).into_iter().flatten() {
        let name: &str = key.get_ref();
        if let Some(index) = places.get_index_of(name) {
            written[index] = Some(entry(Field { key: name, node }, &family, out));
        } else if !out.is_full() && !places.is_empty() {
            let hint = match places.keys().find(|known| known.strip_prefix(name).is_some_and(|s| s.starts_with('.'))) {
                Some(dotted) => format!("a name with a dot needs quotes: \"{dotted}\" = {{ … }}"),
                None if KEYS.contains(&name) => format!("move `{name}` above the [probes.when] line"),
                None => suggest(name, places.keys().copied()),
            };
            out.error(&key.span(), format!("unknown hypothesis `{}`", clip(name, 200)), hint);
        }
    }
    let missing: Vec<&str> =
        places.keys().zip(&written).filter(|(_, entry)| entry.is_none()).map(|(name, _)| *name).collect();
    if default.is_none() && !missing.is_empty() {
        let more = if missing.len() > 5 { format!(" and {} more", missing.len() - 5) } else { String::new() };
        let names = missing[..missing.len().min(5)].join("`, `");
        let message = format!("probe `{probe}` has no likelihood for `{names}`{more}");
        out.error(&fields.span, message, "add entries under [probes.when], or a `default`");
    }
    let entries: Option<Vec<&Entry>> = written.iter().map(|own| own.as_ref().or(default.as_ref())?.as_ref()).collect();
    let likelihoods = Likelihoods::new(family, &entries.filter(|entries| !entries.is_empty())?, outlier_rate);
    let user = written.iter().position(Option::is_none);
    Some((likelihoods, default.flatten().map(|entry| user.map_or(Fallback::Unused(entry), Fallback::Shared))))
}

fn entry(field: Field, family: &Family, out: &mut Findings) -> Option<Entry> {
    let known: &[&str] = match family {
        Family::Normal => &["mean", "sd", "correlation", "timeout_rate"],
        Family::LogNormal => &["median", "sigma", "correlation", "timeout_rate"],
        Family::Exponential | Family::Poisson => &["mean", "timeout_rate"],
        Family::Bernoulli => &["p", "timeout_rate"],
        Family::Categorical(_) | Family::Histogram(_) => &["weights", "timeout_rate"],
    };
    let fields = field.fields(known, out)?;
    let timeout_rate = fields.get("timeout_rate").and_then(|f| f.number(PROBABILITY, out));
    let between = Bounds(-0.9999, 0.9999, "a number from -0.9999 to 0.9999");
    let correlation = fields.get("correlation").and_then(|f| f.number(between, out)).unwrap_or(0.0);
    let mut number = |key, bounds| fields.need(key, "0.5", out)?.number(bounds, out);
    let shape = match family {
        Family::Normal => {
            let mean = number("mean", ANY);
            let sd = number("sd", POSITIVE);
            Shape::gaussian(mean?, sd?)
        }
        Family::LogNormal => {
            let sigma = Bounds(1e-30, 50.0, "a number above 0 and at most 50: it is the spread of the logarithm");
            let median = number("median", POSITIVE);
            let sigma = number("sigma", sigma);
            Shape::gaussian(median?.ln(), sigma?)
        }
        Family::Exponential => Shape::exponential(number("mean", POSITIVE)?),
        Family::Poisson => Shape::poisson(number("mean", Bounds(0.0, 1e12, "a number from 0 to 1e12"))?),
        Family::Bernoulli => number("p", PROBABILITY).map(|p| Shape::table(&[1.0 - p, p]))?,
        Family::Categorical(_) | Family::Histogram(_) => {
            let cells = family.cells()?;
            let field = fields.need("weights", "[9, 1]", out)?;
            let weights = field.numbers(cells, cells, WEIGHT, out)?;
            if weights.iter().all(|&weight| weight == 0.0) {
                out.error(&field.span(), "`weights` are all 0", "give at least one outcome a weight");
                return None;
            }
            Shape::table(&weights)
        }
    };
    Some(Entry { shape, correlation, timeout_rate })
}
