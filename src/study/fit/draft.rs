//! Writes estimates as a model file. Calibration runs on files made here, so what is checked is
//! what the user gets, rounding and all.

use std::fmt::Write;
use std::sync::Arc;

use anyhow::{Result, anyhow};

use super::estimate::{Estimate, Parameters};
use super::{Column, Request};
use crate::model::{Family, Model};

/// When a fitted model stops.
#[derive(Debug, Clone)]
pub struct Rule {
    pub delta: f64,
    pub thresholds: Vec<f64>,
    pub max_cost: Option<f64>,
}

/// A model file without its calibration.
pub struct Draft<'a> {
    request: &'a Request<'a>,
    causes: &'a [String],
    body: String,
}

impl<'a> Draft<'a> {
    /// Estimates from the incidents outside `held_out`. `counts` has each cause's number of those.
    pub fn new(
        request: &'a Request,
        causes: &'a [String],
        counts: &[usize],
        columns: &[Column],
        held_out: Option<usize>,
    ) -> Self {
        let mut body = String::new();
        for (cause, count) in causes.iter().zip(counts) {
            let _ = writeln!(body, "\n[[hypotheses]]\nname = {}\nprior = {}", quoted(cause), count.max(&1));
            let earlier = request.earlier.and_then(|model| Some(&model.hypotheses[model.hypothesis(cause)?]));
            let texts = earlier
                .into_iter()
                .flat_map(|earlier| [("description", &earlier.description), ("runbook", &earlier.runbook)]);
            body.extend(
                texts.filter(|(_, text)| !text.is_empty()).map(|(key, text)| format!("{key} = {}\n", quoted(text))),
            );
        }
        for column in columns {
            let series: Vec<_> = column.series.iter().filter(|one| Some(one.fold) != held_out).copied().collect();
            body += &probe(column, &column.choice.recipe.estimate(&series, causes.len()), causes);
        }
        Self { request, causes, body }
    }

    /// The whole file at `delta`. `remarks` go above the calibration.
    pub fn text(&self, delta: f64, rule: Option<&Rule>, remarks: &str) -> Result<String> {
        let text = self.compose(delta, rule, remarks, "");
        let checksum = parse(&text)?.calibration.as_ref().map(|calibration| calibration.checksum.clone());
        Ok(self.compose(delta, rule, remarks, &checksum.unwrap_or_default()))
    }

    /// The model that `rule` gives at its own δ.
    pub fn model(&self, rule: &Rule) -> Result<Arc<Model>> {
        parse(&self.compose(rule.delta, Some(rule), "", ""))
    }

    fn compose(&self, delta: f64, rule: Option<&Rule>, remarks: &str, checksum: &str) -> String {
        let Request { name, cost_unit, policy, .. } = self.request;
        let mut text = format!(
            "name = {}\ndelta = {delta:?}\ncost_unit = {}\npolicy = \"{policy}\"\n",
            quoted(name),
            quoted(cost_unit)
        );
        if let Some(rule) = rule {
            let _ = writeln!(text, "\n{remarks}[calibration]\ndelta = {:?}\npolicy = \"{policy}\"", rule.delta);
            text.extend(rule.max_cost.map(|most| format!("max_cost = {}\n", short(most, 4))));
            let _ = writeln!(
                text,
                "checksum = \"{checksum}\"\n\n# The log odds that each verdict needs. A cause that is not listed is never one.\n[calibration.thresholds]"
            );
            let listed = self.causes.iter().zip(&rule.thresholds).filter(|(_, nats)| nats.is_finite());
            text.extend(listed.map(|(cause, nats)| format!("{} = {}\n", key(cause), short(*nats, 4))));
        }
        text + &self.body
    }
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

fn probe(column: &Column, estimate: &Estimate, causes: &[String]) -> String {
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
    text += "[probes.when]\n";
    text.extend(
        causes
            .iter()
            .zip(&estimate.entries)
            .map(|(cause, own)| format!("{} = {{ {} }}\n", key(cause), entry(&estimate.family, own))),
    );
    text
}

fn entry(family: &Family, Parameters { numbers, correlation, timeout_rate }: &Parameters) -> String {
    // A centre gets enough digits to be exact to a hundredth of its spread.
    let centre =
        |relative_spread: f64| short(numbers[0], (3.0 - relative_spread.log10().floor()).clamp(4.0, 17.0) as usize);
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
fn short(value: f64, digits: usize) -> String {
    let rounded: f64 = format!("{value:.*e}", digits.max(1) - 1).parse().unwrap_or(value);
    format!("{rounded:?}")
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
