//! The `[calibration]` table: stopping thresholds that `fit` checked on held-out history.

use std::time::Duration;

use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use toml::de::{DeTable, DeValue};

use super::Policy;
use super::syntax::diagnostic::Findings;
use super::syntax::fields::{self, Bounds, Field, Fields, POSITIVE, Places};
use crate::common::text::{clip, hex, suggest};

/// Keys that can be edited without changing which verdicts are reached.
const HARMLESS: [&str; 6] = ["description", "runbook", "timeout", "min_interval", "cost_unit", "checksum"];

#[derive(Debug, Clone)]
pub struct Calibration {
    pub delta: f64,
    pub policy: Policy,
    /// The log odds that each hypothesis needs. Infinite for one that is never the verdict.
    pub thresholds: Vec<f64>,
    /// What an incident may pay before it gives up.
    pub max_cost: Option<f64>,
    /// The checksum of the file as it is. It matches the written one unless the model was edited.
    pub checksum: String,
    /// False where the history was too small or too misleading to show δ.
    is_proven: bool,
    pub(super) holds: bool,
    /// The first format does not cover timeouts.
    pub(super) is_first_format: bool,
}

/// What an incident's error promise rests on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Promise {
    /// The model's likelihoods being right.
    #[serde(rename = "none")]
    Model,
    Calibrated,
    /// The model has a calibration, which does not cover this incident's terms.
    Uncalibrated,
}

impl Calibration {
    /// One that is being tried out, and is in no file.
    pub fn on_trial(delta: f64, policy: Policy, thresholds: Vec<f64>, max_cost: Option<f64>) -> Self {
        Self {
            delta,
            policy,
            thresholds,
            max_cost,
            checksum: String::new(),
            is_proven: false,
            holds: false,
            is_first_format: false,
        }
    }

    /// How sure a model that never gives a verdict gets before it stops. Its posterior is known to be
    /// too sure, and its ranking is all that it has to give.
    pub fn doubt_of_shortlist(&self, delta: f64) -> f64 {
        if self.is_first_format { delta } else { 1e-6 * delta }
    }

    /// Whether running out of probes with `cause` in the lead is put down to its never being a verdict.
    pub fn gives_up_on(&self, cause: usize) -> bool {
        !self.is_first_format && self.thresholds[cause].is_infinite()
    }

    /// A larger δ is covered because it leaves the thresholds as they are.
    pub fn covers(&self, delta: f64, policy: Policy) -> bool {
        self.holds && self.is_proven && delta >= self.delta && policy == self.policy
    }
}

/// Shows each of a file's probes to a visitor. They may have been cut out of its table.
pub(super) type EachProbe<'a> = &'a dyn Fn(&mut dyn FnMut(Field));

pub(super) fn read(
    field: Field,
    root: &Fields,
    each_probe: EachProbe,
    places: &Places,
    out: &mut Findings,
) -> Option<Calibration> {
    let fields = field.fields(&["format", "delta", "policy", "proven", "max_cost", "checksum", "thresholds"], out)?;
    let delta = fields::delta(&fields, out);
    let policy = fields::policy(&fields, out);
    let max_cost = fields.get("max_cost").and_then(|f| f.number(POSITIVE, out));
    let is_proven = fields.get("proven").and_then(|f| f.flag(out)).unwrap_or(true);
    let is_first_format = fields.get("format").and_then(|f| f.count(1, 2, out)).is_none_or(|format| format == 1);
    let mut thresholds = vec![f64::INFINITY; places.len()];
    for (key, node) in fields.need("thresholds", "{ cache_down = 5.2 }", out)?.table(out)? {
        let name: &str = key.get_ref();
        let nats = Field { key: name, node }.number(Bounds(-700.0, 700.0, "log odds in nats, at most 700"), out);
        match places.get_index_of(name) {
            Some(index) => thresholds[index] = nats?,
            None => out.error(
                &key.span(),
                format!("unknown hypothesis `{}`", clip(name, 200)),
                suggest(name, places.keys().copied()),
            ),
        }
    }

    // In a closed model, neither `unlisted = 0` nor an all-clear changes a verdict.
    let is_closed = root.get("unlisted").is_none_or(|field| field.as_number() == Some(0.0));
    let skipped: Vec<&str> = ["name", "delta", "policy"].into_iter().chain(is_closed.then_some("unlisted")).collect();
    let checksum = digest_with_probes(root.table, each_probe, &skipped, is_closed, !is_first_format);
    let holds = fields.get("checksum").and_then(|f| f.text(out)) == Some(&checksum);
    if !holds {
        let hint = "its verdicts are marked uncalibrated; run `probewise fit` again";
        out.warn(&fields.span, "the model has been edited since it was calibrated", hint);
    }
    Some(Calibration { delta: delta?, policy, thresholds, max_cost, checksum, is_proven, holds, is_first_format })
}

/// Hashes values rather than text, so that comments, spacing and the order of keys are free.
pub(super) fn digest(table: &DeTable, skipped: &[&str], is_closed: bool) -> String {
    let mut hash = Context::new(&SHA256);
    add_fields(&mut hash, &fields_of(table, skipped, is_closed), is_closed);
    hex(&hash.finish().as_ref()[..8])
}

/// The [`digest`] that the table would have with its probes in it.
fn digest_with_probes(
    table: &DeTable,
    each_probe: EachProbe,
    skipped: &[&str],
    is_closed: bool,
    with_timeouts: bool,
) -> String {
    let mut hash = Context::new(&SHA256);
    let fields = fields_of(table, &[skipped, &["probes"]].concat(), is_closed);
    let (before, after) = fields.split_at(fields.partition_point(|field| field.key < "probes"));
    add_fields(&mut hash, before, is_closed);
    hash.update(b"probes(");
    each_probe(&mut |probe| {
        add_value(&mut hash, probe, is_closed);
        if let Some(timeout) = evidential_timeout(probe.node.get_ref()).filter(|_| with_timeouts) {
            hash.update(&timeout.as_nanos().to_le_bytes());
        }
    });
    hash.update(b")");
    add_fields(&mut hash, after, is_closed);
    hex(&hash.finish().as_ref()[..8])
}

/// The `timeout` of a probe whose entries say how often that is reached.
fn evidential_timeout(probe: &DeValue) -> Option<Duration> {
    let own = probe.get("when").and_then(|when| when.get_ref().as_table()).into_iter().flat_map(|when| when.values());
    own.chain(probe.get("default")).find_map(|entry| entry.get_ref().get("timeout_rate"))?;
    humantime::parse_duration(probe.get("timeout")?.get_ref().as_str()?).ok()
}

/// The fields that count, in order.
fn fields_of<'a>(table: &'a DeTable, skipped: &[&str], is_closed: bool) -> Vec<Field<'a>> {
    let mut fields: Vec<Field> = table.iter().map(|(key, node)| Field { key: key.get_ref(), node }).collect();
    fields.retain(|f| {
        !skipped.contains(&f.key)
            && (!HARMLESS.contains(&f.key) || f.as_number().is_some() || f.node.get_ref().is_table())
    });
    fields.retain(|f| !(is_closed && f.key == "all_clear" && f.node.get_ref().as_bool().is_some()));
    fields.sort_by_key(|field| field.key);
    fields
}

fn add_fields(hash: &mut Context, fields: &[Field], is_closed: bool) {
    for &field in fields {
        hash.update(field.key.as_bytes());
        add_value(hash, field, is_closed);
    }
}

fn add_value(hash: &mut Context, field: Field, is_closed: bool) {
    hash.update(b"(");
    match field.node.get_ref() {
        DeValue::Table(table) => add_fields(hash, &fields_of(table, &[], is_closed), is_closed),
        DeValue::Array(items) => items.iter().for_each(|node| add_value(hash, Field { node, ..field }, is_closed)),
        DeValue::String(text) => hash.update(text.as_bytes()),
        DeValue::Boolean(flag) => hash.update(&[u8::from(*flag)]),
        _ => hash.update(&field.as_number().unwrap_or(0.0).to_le_bytes()),
    }
    hash.update(b")");
}
