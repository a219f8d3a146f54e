//! Reads a map file. What each check runs is the agent's business, and is only passed over here.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustc_hash::FxHashSet;
use toml::de::DeTable;

use super::{
    ALL_CLEAR, Check, Component, Link, MAX_CHECKS, MAX_COMPONENTS, Map, Prior, SLOW, Site, Tie, advice, readings,
};
use crate::model::calibration::digest;
use crate::model::diagnostic::Findings;
use crate::model::fields::{self, Bounds, Field, Fields, Places};
use crate::model::{
    Entry, Family, Hypothesis, Likelihoods, MAX_PARALLEL, Model, ModelKind, Policy, Probe, Shape, check_name,
};
use crate::text::{clip, suggest};

/// The keys of a map that say how its agents connect.
pub const AGENT_KEYS: [&str; 7] =
    ["server", "targets", "token_file", "ca_file", "cert_file", "key_file", "max_in_flight"];
/// The keys of a check that are read here, and are not its kind's.
pub const CHECK_KEYS: [&str; 6] = ["name", "description", "deep", "slow", "timeout", "agent"];
const KEYS: [&str; 5] = ["name", "delta", "max_parallel", "components", "baseline"];
const COMPONENT_KEYS: [&str; 8] = ["name", "description", "runbook", "needs", "uses", "replicas", "agent", "checks"];

const DELTA: f64 = 0.01;
/// A limit that is taken over from a caller is at least this, unless the caller's check waits for the same work.
const LEAST_INHERITED: f64 = 0.25;
/// A check is given this many times what counts as slow, and at least this many seconds.
const PATIENCE: f64 = 3.0;
const LEAST_TIMEOUT: f64 = 2.0;
/// In seconds, without a baseline. Only their ratio matters.
const COST_OF_REQUEST: f64 = 0.01;
const COST_OF_PROGRAM: f64 = 0.03;

/// A check as it is written, before the defaults that depend on other checks.
struct Written<'a> {
    name: String,
    check: Check,
    kind: &'a str,
    slow: Option<f64>,
    timeout: Option<Duration>,
}

/// Whether `text` is a map, told without parsing it. A model or an agent file has `probes` instead.
pub fn is_map(text: &str) -> bool {
    let declares = |key: &str| {
        text.lines().any(|line| {
            let rest = line.trim_start_matches([' ', '\t', '[', '"', '\'']).strip_prefix(key);
            rest.is_some_and(|rest| rest.trim_start_matches([' ', '\t', '"', '\'']).starts_with([']', '=']))
        })
    };
    text.contains("components") && declares("components") && !declares("probes")
}

pub fn read(table: &DeTable, out: &mut Findings) -> Option<Model> {
    let root = Fields::new(table, 0..0, &[&KEYS[..], &AGENT_KEYS].concat(), out);
    let name = root.need("name", "\"blog\"", out).and_then(|f| f.name(out));
    let delta = if root.get("delta").is_some() { fields::delta(&root, out) } else { Some(DELTA) };
    let max_parallel = root.get("max_parallel").and_then(|f| f.count(1, MAX_PARALLEL as u32, out));
    let listed = root.need("components", "[{ name = \"web\", … }]", out)?.list(1, MAX_COMPONENTS, out)?;

    let (mut places, mut tables) = (Places::new(), Vec::new());
    for fields in listed.into_iter().filter_map(|item| item.fields(&COMPONENT_KEYS, out)).collect::<Vec<_>>() {
        let Some(field) = fields.need("name", "\"database\"", out) else { continue };
        match field.name(out) {
            Some(ALL_CLEAR) => {
                out.error(&field.span(), format!("`{ALL_CLEAR}` is the verdict that nothing is wrong"), "rename it")
            }
            Some(name) if places.contains_key(name) => {
                out.error(&field.span(), format!("duplicate component `{name}`"), "rename or remove one");
            }
            Some(name) => {
                places.insert(name, field.span());
                tables.push(fields);
            }
            None => {}
        }
    }

    let (mut components, mut hypotheses, mut written) = (Vec::new(), Vec::new(), Vec::new());
    let mut names = FxHashSet::default();
    for (index, (fields, own)) in tables.iter().zip(places.keys()).enumerate() {
        let first = written.len();
        written.extend(checks(fields, index, &format!("{}/{own}", name.unwrap_or("")), &mut names, out));
        components.push(Component { links: links(fields, index, &places, out), checks: first..written.len() });
        let mut text = |key| Arc::from(fields.get(key).and_then(|f| f.text(out)).unwrap_or(""));
        hypotheses.push(hypothesis(
            own,
            text("description"),
            text("runbook"),
            Prior::of_count(1) / tables.len() as f64,
        ));
    }
    hypotheses.push(hypothesis(ALL_CLEAR, "".into(), "".into(), Prior::of_count(0)));
    if !(1..=MAX_CHECKS).contains(&written.len()) {
        let hint = format!("give from 1 to {MAX_CHECKS}, like checks = [{{ kind = \"tcp\", address = \"db:5432\" }}]");
        out.error(&(0..0), format!("the map has {} checks", written.len()), hint);
        return None;
    }

    let baseline = root.get("baseline").and_then(|f| f.table(out));
    let (map, probes) = finish(components, written, baseline, out);
    advice::examine(&map, &places, out);
    Some(Model {
        name: name?.into(),
        delta: delta?,
        cost_unit: "seconds".into(),
        policy: Policy::default(),
        max_parallel: max_parallel.unwrap_or(1) as usize,
        learn_costs: false,
        cross_checks: 0,
        hypotheses,
        probes,
        calibration: None,
        kind: ModelKind::Map(map),
        minds_unseen: false,
        states_unlisted: true,
        has_usual_states: false,
    })
}

fn hypothesis(name: &str, description: Arc<str>, runbook: Arc<str>, prior: f64) -> Hypothesis {
    Hypothesis { name: name.into(), prior, log_prior: prior.ln(), description, runbook, all_clear: name == ALL_CLEAR }
}

fn links(fields: &Fields, index: usize, places: &Places, out: &mut Findings) -> Vec<(usize, Link)> {
    let mut links: Vec<(usize, Link)> = Vec::new();
    for (key, link) in [("needs", Link::Needs), ("replicas", Link::Replica), ("uses", Link::Uses)] {
        for item in fields.get(key).and_then(|f| f.list(0, MAX_COMPONENTS, out)).unwrap_or_default() {
            let Some(name) = item.text(out) else { continue };
            match places.get_index_of(name) {
                None if out.is_full() => {}
                None => {
                    let hint = suggest(name, places.keys().copied());
                    out.error(&item.span(), format!("unknown component `{}`", clip(name, 200)), hint);
                }
                Some(other) if other == index => {
                    out.error(&item.span(), format!("`{name}` names itself"), "remove that")
                }
                Some(other) if links.iter().any(|&(known, _)| known == other) => {
                    out.error(
                        &item.span(),
                        format!("`{name}` is named twice"),
                        "keep it in one of `needs`, `uses` and `replicas`",
                    );
                }
                Some(other) => links.push((other, link)),
            }
        }
    }
    links
}

/// A component's checks. Their names begin with `stem`, since agents know nothing of maps but names.
fn checks<'a>(
    fields: &Fields<'a>,
    component: usize,
    stem: &str,
    names: &mut FxHashSet<String>,
    out: &mut Findings,
) -> Vec<Written<'a>> {
    let listed = fields.get("checks").and_then(|f| f.list(0, MAX_CHECKS, out)).unwrap_or_default();
    let count = listed.len();
    fields.get("agent").and_then(|f| f.name(out));
    let read = |(item, number): (Field<'a>, usize)| {
        let own = Fields { table: item.table(out)?, span: item.span() };
        let name = match own.get("name").and_then(|f| f.name(out)) {
            Some(name) => format!("{stem}.{name}"),
            None if count == 1 => stem.to_owned(),
            None => format!("{stem}.{number}"),
        };
        if let Err(why) = check_name(&name) {
            out.error(&item.span(), format!("the name of the check `{}` {why}", clip(&name, 64)), "shorten its parts");
        } else if !names.insert(name.clone()) {
            out.error(&item.span(), format!("duplicate check `{name}`"), "give it another `name`");
        }
        let [slow, timeout] = ["slow", "timeout"].map(|key| own.get(key).and_then(|field| length(field, out)));
        if slow.zip(timeout).is_some_and(|(slow, timeout)| slow >= timeout) {
            out.error(&item.span(), "`slow` is not below `timeout`", "a check that times out counts as down");
        }
        let kind = own.need("kind", "\"http\"", out).and_then(|f| f.text(out)).unwrap_or("");
        own.get("agent").and_then(|f| f.name(out));
        let check = Check {
            component,
            is_deep: own.get("deep").and_then(|f| f.flag(out)).unwrap_or(false),
            is_sampled: kind == "promql",
            usual: 0.0,
            slow: SLOW,
            site: None,
            digest: digest(own.table, &CHECK_KEYS, false),
        };
        Some(Written { name, check, kind, slow: slow.map(|slow| slow.as_secs_f64()), timeout })
    };
    listed.into_iter().zip(1..).filter_map(read).collect()
}

fn length(field: Field, out: &mut Findings) -> Option<Duration> {
    let duration = field.duration(out)?;
    if duration.is_zero() {
        out.error(&field.span(), format!("`{}` cannot be zero", field.key), "leave it out for the default");
    }
    Some(duration)
}

/// Settles each check's cost, timeout and what counts as slow.
fn finish(
    components: Vec<Component>,
    written: Vec<Written>,
    baseline: Option<&DeTable>,
    out: &mut Findings,
) -> (Map, Vec<Probe>) {
    let limits: Vec<_> = written.iter().filter_map(|w| Some((w.check.component, w.check.is_deep, w.slow?))).collect();
    let (checks, rest): (Vec<Check>, Vec<_>) =
        written.into_iter().map(|w| (w.check, (w.name, w.kind, w.slow, w.timeout))).unzip();
    let (mut map, mut probes) = (Map::new(components, checks), Vec::new());
    for (index, (name, kind, slow, timeout)) in rest.into_iter().enumerate() {
        let (component, is_program) = (map.checks[index].component, matches!(kind, "exec" | "plugin"));
        let learned = baseline.and_then(|baseline| learned(baseline, &name, &map.checks[index].digest, out));
        // What is slow for a caller is slow for what it depends on. Otherwise the caller would get the blame.
        let inherited = limits.iter().filter(|limit| limit.0 != component).map(|&(caller, is_deep, slow)| {
            match map.tie(component, caller) {
                Tie::None => SLOW,
                Tie::Vital | Tie::Partial if is_deep && !is_program => slow,
                _ => slow.max(LEAST_INHERITED),
            }
        });
        let unlearned = slow.unwrap_or_else(|| inherited.fold(SLOW, f64::min));
        let check = &mut map.checks[index];
        check.slow = unlearned;
        if let Some((range, site)) = learned {
            (check.usual, check.slow) = (range.start, slow.unwrap_or(range.end));
            check.site = Some(Site { slow_elsewhere: unlearned, ..site });
        }
        let slow = check.slow;
        let guess = if is_program { COST_OF_PROGRAM } else { COST_OF_REQUEST };
        probes.push(Probe {
            name: name.into(),
            cost: if check.usual > 0.0 { check.usual } else { guess },
            timeout: timeout.or(Some(Duration::from_secs_f64((PATIENCE * slow).max(LEAST_TIMEOUT)))),
            max_uses: check.is_sampled.then_some(1),
            min_interval: Duration::ZERO,
            likelihoods: categories(),
            range: None,
            default: None,
            states: OnceLock::new(),
        });
    }
    (map, probes)
}

/// From a check's usual time to where slow begins, if the baseline has it as it is now.
fn learned(baseline: &DeTable, name: &str, digest: &str, out: &mut Findings) -> Option<(Range<f64>, Site)> {
    let fields =
        Field { key: name, node: baseline.get(name)? }.fields(&["check", "usual", "slow", "target", "labels"], out)?;
    let seconds = Bounds(1e-6, 86_400.0, "seconds, from a microsecond to a day");
    let [usual, slow] = ["usual", "slow"].map(|key| fields.need(key, "0.1", out)?.number(seconds, out));
    if fields.get("check").and_then(|f| f.text(out)).is_some_and(|then| then != digest) {
        out.warn(
            &(0..0),
            format!("`{name}` has changed since its baseline, which is not used"),
            "run `probewise baseline` again",
        );
        return None;
    }
    let target = fields.get("target").and_then(|f| f.text(out)).unwrap_or("").to_owned();
    let labels = fields.get("labels").and_then(|f| f.table(out)).into_iter().flatten();
    let labels =
        labels.filter_map(|(name, node)| Some((name.get_ref().to_string(), node.get_ref().as_str()?.to_owned())));
    Some((usual?..slow?, Site { target, labels: labels.collect(), slow_elsewhere: SLOW }))
}

/// These only say which values are readings. What a reading means is in the map's faults.
fn categories() -> Likelihoods {
    let family = Family::Categorical(readings::categories().map(Arc::from).collect());
    let shape = Shape::table(&vec![1.0; family.categories().len()]);
    Likelihoods::new(family, &[&Entry { shape, correlation: 0.0, timeout_rate: Some(0.5) }], 0.0)
}
