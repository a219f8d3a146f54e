//! Writes estimates as a model file. Calibration runs on files made here, so what is checked is
//! what the user gets, rounding and all.

use std::fmt::Write;
use std::sync::Arc;

use anyhow::{Result, anyhow};

use super::Request;
use super::columns::{Column, Layout};
use super::estimate::{Estimate, Parameters};
use super::plan::Plan;
use super::series::Series;
use crate::model::{Family, Model};
use crate::study::history::History;

/// Degrees of freedom. Held-out results hardly change from 5 to 10, and fewer forgive more.
const TAILS: u32 = 6;

/// When a fitted model stops.
#[derive(Debug, Clone)]
pub struct Rule {
    pub delta: f64,
    pub thresholds: Vec<f64>,
    pub max_cost: Option<f64>,
    pub is_proven: bool,
}

/// What every model of one history has in common.
pub struct Drafter<'a> {
    pub request: &'a Request<'a>,
    pub history: &'a History,
    pub layout: &'a Layout,
}

/// Which incidents a draft is made without.
#[derive(Clone, Copy, PartialEq)]
pub enum Without {
    None,
    Fold(usize),
    /// The draft then lacks this hypothesis.
    Cause(usize),
}

/// A model file without its calibration.
pub struct Draft<'a> {
    drafter: &'a Drafter<'a>,
    settings: String,
    body: String,
}

impl Drafter<'_> {
    pub fn draft(&self, plan: &Plan, without: Without) -> Draft<'_> {
        let Self { request, history, layout } = self;
        let keeps = |cause: usize, fold: usize| without != Without::Fold(fold) && without != Without::Cause(cause);
        let mut counts = vec![0; history.causes.len()];
        for (incident, &fold) in history.incidents.iter().zip(&layout.folds) {
            counts[incident.cause] += usize::from(keeps(incident.cause, fold));
        }
        let causes =
            Vec::from_iter(history.causes.iter().enumerate().filter(|(cause, _)| without != Without::Cause(*cause)));
        let mut body: String = causes
            .iter()
            .map(|&(cause, name)| hypothesis(request, name, counts[cause], request.all_clear == Some(cause)))
            .collect();
        let keeps = |one: &Series| keeps(one.cause, one.fold);
        for (index, (column, estimate)) in plan.columns.iter().zip(plan.estimate(keeps)).enumerate() {
            let numbers = column.series.iter().filter(|one| keeps(one)).flat_map(Series::numbers);
            body += &probe(plan, column, &estimate, range(&estimate.family, numbers));
            // The mean of a reference must be exact to what those that follow it leave.
            let extra_digits = if plan.involves(index) { 2.0 } else { 0.0 };
            let line = |&(cause, name): &(usize, &String)| {
                format!("{} = {{ {} }}\n", key(name), entry(&estimate.family, &estimate.entries[cause], extra_digits))
            };
            body.extend(causes.iter().map(line));
        }
        let mut settings = format!("cost_unit = {}\npolicy = \"{}\"\n", quoted(request.cost_unit), request.policy);
        settings.extend(request.unlisted.map(|share| format!("unlisted = {share:?}\n")));
        settings += "unseen = \"no_fit\"\n";
        if !plan.links.is_empty() {
            let _ = writeln!(settings, "max_moments = {}\ntails = {TAILS}", layout.moments());
        }
        Draft { drafter: self, settings, body }
    }
}

impl Draft<'_> {
    /// The whole file. `remarks` go above the calibration.
    pub fn text(&self, rule: Option<&Rule>, remarks: &str) -> Result<String> {
        let text = self.compose(rule, remarks, "");
        let checksum = parse(&text)?.calibration.as_ref().map(|calibration| calibration.checksum.clone());
        Ok(self.compose(rule, remarks, &checksum.unwrap_or_default()))
    }

    pub fn model(&self) -> Result<Arc<Model>> {
        parse(&self.compose(None, "", ""))
    }

    fn compose(&self, rule: Option<&Rule>, remarks: &str, checksum: &str) -> String {
        let Request { name, delta, policy, .. } = self.drafter.request;
        let mut text = format!("name = {}\ndelta = {delta:?}\n{}", quoted(name), self.settings);
        if let Some(rule) = rule {
            let _ =
                writeln!(text, "\n{remarks}[calibration]\nformat = 2\ndelta = {:?}\npolicy = \"{policy}\"", rule.delta);
            text.extend((!rule.is_proven).then_some("proven = false\n"));
            text.extend(rule.max_cost.map(|most| format!("max_cost = {most:?}\n")));
            let _ = writeln!(
                text,
                "checksum = \"{checksum}\"\n\n# The log odds that each verdict needs. A cause that is not listed is never one.\n[calibration.thresholds]"
            );
            let listed = self.drafter.history.causes.iter().zip(&rule.thresholds).filter(|(_, nats)| nats.is_finite());
            text.extend(listed.map(|(cause, nats)| format!("{} = {nats:?}\n", key(cause))));
        }
        text + &self.body
    }
}

fn hypothesis(request: &Request, name: &str, incidents: usize, is_all_clear: bool) -> String {
    let mut text = format!("\n[[hypotheses]]\nname = {}\nprior = {}\n", quoted(name), incidents.max(1));
    text.extend(is_all_clear.then_some("all_clear = true\n"));
    let earlier = request.earlier.and_then(|model| Some(&model.hypotheses[model.hypothesis(name)?]));
    let texts =
        earlier.into_iter().flat_map(|earlier| [("description", &earlier.description), ("runbook", &earlier.runbook)]);
    text.extend(texts.filter(|(_, text)| !text.is_empty()).map(|(key, text)| format!("{key} = {}\n", quoted(text))));
    text
}

/// The numbers that are not unlike all of these: of the same sign, and no farther from them than their
/// span, or more where they are few.
fn range(family: &Family, numbers: impl Iterator<Item = f64>) -> Option<[f64; 2]> {
    let ends = numbers.map(|x| (x, x, 1.0)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1), a.2 + 1.0));
    let (least, most, count) = ends.filter(|_| *family != Family::Bernoulli)?;
    let margin = ((1.0 + 30.0 / count) * (most - least)).max(1e-3 * most.abs());
    let low = if least > 0.0 { (least - margin).max(least / 4.0) } else { least - margin };
    let digits = (3.0 + (most.abs().max(least.abs()) / margin).log10().ceil()).clamp(3.0, 17.0) as usize;
    Some([low, most + margin].map(|bound| rounded(bound, digits).clamp(-1e30, 1e30)))
}

fn parse(text: &str) -> Result<Arc<Model>> {
    let first = |findings: crate::model::Rejected| {
        let error = findings.0.into_iter().find(|finding| finding.severity == crate::model::Severity::Error);
        anyhow!(
            "the history gives no valid model: {}; merge such causes, or add incidents or probes",
            error.map(|finding| finding.message).unwrap_or_default()
        )
    };
    Ok(Arc::new(Model::parse("", text).map_err(first)?.0))
}

/// Up to its entries.
fn probe(plan: &Plan, column: &Column, estimate: &Estimate, range: Option<[f64; 2]>) -> String {
    let mut text = format!("\n[[probes]]\nname = {}\ncost = {:?}\n", quoted(&column.name), column.cost.cost);
    for (key, duration) in [("timeout", column.cost.timeout), ("min_interval", column.cost.min_interval)] {
        text.extend(duration.map(|duration| format!("{key} = \"{}\"\n", humantime::format_duration(duration))));
    }
    let _ = writeln!(text, "max_uses = {}", column.choice.max_uses);
    text.extend((estimate.outlier_rate > 0.0).then(|| format!("outlier_rate = {}\n", estimate.outlier_rate)));
    let _ = writeln!(text, "family = \"{}\"", estimate.family.name());
    text += &match &estimate.family {
        Family::Categorical(names) => format!("categories = {}\n", list(names.iter().map(|name| quoted(name)))),
        Family::Histogram(edges) => format!("edges = {edges:?}\n"),
        _ => String::new(),
    };
    text.extend(range.map(|range| format!("range = {range:?}\n")));
    let link = |&(other, slope): &(usize, f64)| {
        format!("{} = {}", key(&plan.columns[other].name), short(slope.clamp(-1e30, 1e30), 6))
    };
    let links: Vec<String> = estimate.follows.iter().map(link).collect();
    text.extend((!links.is_empty()).then(|| format!("follows = {{ {} }}\n", links.join(", "))));
    text + "[probes.when]\n"
}

fn entry(family: &Family, Parameters { numbers, correlation, timeout_rate }: &Parameters, extra_digits: f64) -> String {
    // A centre gets enough digits to be exact to a hundredth of its spread.
    let centre = |relative_spread: f64| {
        short(numbers[0], (3.0 + extra_digits - relative_spread.log10().floor()).clamp(4.0, 17.0) as usize)
    };
    let mut text = match family {
        Family::Normal => format!("mean = {}, sd = {}", centre(numbers[1] / numbers[0].abs()), short(numbers[1], 4)),
        Family::LogNormal => format!("median = {}, sigma = {}", centre(numbers[1]), short(numbers[1], 4)),
        Family::Exponential => format!("mean = {}", centre(1.0)),
        Family::Poisson => format!("mean = {}", centre(numbers[0].sqrt().recip())),
        Family::Bernoulli => format!("p = {}", short(numbers[1], (3.0 - numbers[0].log10().floor()) as usize)),
        _ => format!("weights = {}", list(numbers.iter().map(|share| short(100.0 * share, 3)))),
    };
    text.extend((*correlation != 0.0).then(|| format!(", correlation = {correlation:.4}")));
    text.extend(
        timeout_rate
            .map(|rate| format!(", timeout_rate = {}", short(rate, (3.0 - (1.0 - rate).log10().floor()) as usize))),
    );
    text
}

/// `value` to so many significant digits.
pub fn rounded(value: f64, digits: usize) -> f64 {
    format!("{value:.*e}", digits.max(1) - 1).parse().unwrap_or(value)
}

fn short(value: f64, digits: usize) -> String {
    format!("{:?}", rounded(value, digits))
}

fn list(items: impl Iterator<Item = String>) -> String {
    format!("[{}]", items.collect::<Vec<_>>().join(", "))
}

/// A JSON string is also a TOML string, and unlike those that `toml` writes, always a valid key.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn key(name: &str) -> String {
    if name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_' || c == '-') { name.to_owned() } else { quoted(name) }
}
