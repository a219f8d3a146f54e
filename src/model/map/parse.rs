//! Reads a map file. What each check runs is the agent's business, and is only passed over here.

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rustc_hash::FxHashSet;
use toml::de::DeTable;

use super::check::{Check, Inputs, Site, server};
use super::graph::{Component, Link, Map};
use super::{ALL_CLEAR, MAX_CHECKS, MAX_COMPONENTS, monitoring, readings};
use crate::common::text::{clip, suggest};
use crate::model::calibration::digest;
use crate::model::syntax::diagnostic::Findings;
use crate::model::syntax::fields::{self, Bounds, Field, Fields, Places};
use crate::model::{Entry, Family, Hypothesis, Likelihoods, Model, ModelKind, Policy, Probe, Shape, check_name};
use crate::probes::{kinds, proof};

/// The keys of a map that say how its agents connect.
pub const AGENT_KEYS: [&str; 7] =
    ["server", "targets", "token_file", "ca_file", "cert_file", "key_file", "max_in_flight"];
/// The keys of a check that are read here, and are not its kind's.
pub const CHECK_KEYS: [&str; 8] =
    ["name", "description", "deep", "via_proxy", "slow", "timeout", "min_interval", "agent"];
const KEYS: [&str; 5] = ["name", "delta", "max_parallel", "components", "baseline"];
const COMPONENT_KEYS: [&str; 9] =
    ["name", "description", "runbook", "needs", "uses", "replicas", "quorum", "agent", "checks"];

/// A lower value would cost more probes, and a map is more often wrong for its own gaps than by chance.
const DELTA: f64 = 0.01;
/// The default for the checks in flight, in an incident and at an agent. It is high so that checks which hang do not
/// hold up the others. Only a few of them are ever at work: see `belief::map::pace`.
pub const SIDE_BY_SIDE: usize = 256;
/// In seconds, where neither a check nor a baseline says. Hardly any healthy check takes this long.
pub const DEFAULT_SLOW: f64 = 1.0;
/// Four requests a second are below the usual limits on one client, and still give a verdict within a second.
const MIN_INTERVAL: Duration = Duration::from_millis(250);
/// A limit that is taken over from a caller is at least this, unless the caller's check waits for the same work.
const LEAST_INHERITED: f64 = 0.25;
/// A check is given this many times what counts as slow, and at least this many seconds.
const PATIENCE: f64 = 3.0;
const LEAST_TIMEOUT: f64 = 2.0;
/// In seconds, without a baseline. Only their ratio matters.
const COST_OF_REQUEST: f64 = 0.01;
const COST_OF_PROGRAM: f64 = 0.03;

/// A check as it is written, before the defaults that depend on other checks.
struct Written {
    name: String,
    check: Check,
    slow: Option<f64>,
    timeout: Option<Duration>,
    min_interval: Duration,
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
    let root = Fields::new(table, 0..0, &[&KEYS[..], &monitoring::KEYS, &AGENT_KEYS].concat(), out);
    let name = root.need("name", "\"blog\"", out).and_then(|f| f.name(out));
    let delta = if root.get("delta").is_some() { fields::delta(&root, out) } else { Some(DELTA) };
    let max_parallel = root.get("max_parallel").and_then(|f| f.count(1, MAX_CHECKS as u32, out));
    let listed = root.need("components", "[{ name = \"web\", … }]", out)?.list(1, MAX_COMPONENTS, out)?;

    let mut places = Places::new();
    let mut tables = Vec::new();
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

    let mut components = Vec::new();
    let mut hypotheses = Vec::new();
    let mut written = Vec::new();
    let mut names = FxHashSet::default();
    // The protocol gives each hypothesis a prior. A map uses none, so all are equal.
    let prior = 1.0 / (tables.len() + 1) as f64;
    for (index, (fields, (own, place))) in tables.iter().zip(&places).enumerate() {
        let first = written.len();
        written.extend(checks(fields, index, &format!("{}/{own}", name.unwrap_or("")), &mut names, out));
        let links = links(fields, index, &places, out);
        let replicas = links.iter().filter(|(_, link)| *link == Link::Replica).count();
        let quorum = quorum(fields, replicas, out);
        components.push(Component { links, checks: first..written.len(), replicas, quorum, line: out.line(place) });
        let mut text = |key| Arc::from(fields.get(key).and_then(|f| f.text(out)).unwrap_or(""));
        hypotheses.push(hypothesis(own, text("description"), text("runbook"), prior));
    }
    hypotheses.push(hypothesis(ALL_CLEAR, "".into(), "".into(), prior));
    if !(1..=MAX_CHECKS).contains(&written.len()) {
        let hint = format!("give from 1 to {MAX_CHECKS}, like checks = [{{ kind = \"tcp\", address = \"db:5432\" }}]");
        out.error(&(0..0), format!("the map has {} checks", written.len()), hint);
        return None;
    }

    let baseline = root.get("baseline").and_then(|f| f.table(out));
    let (mut map, probes) = finish(components, written, baseline, out);
    map.monitoring = monitoring::read(&root, out);
    if let Some((field, check)) = root.get("interval").zip(map.checks.iter().position(Check::has_placeholder)) {
        let message = format!("`interval` is set, but `{}` has a placeholder", probes[check].name);
        out.error(&field.span(), message, "a round has no target or labels; write the address out");
    }
    find_unseen(&map, &places, out);
    Some(Model {
        name: name?.into(),
        delta: delta?,
        cost_unit: "seconds".into(),
        policy: Policy::default(),
        max_parallel: max_parallel.map_or(SIDE_BY_SIDE, |most| most as usize),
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

fn quorum(fields: &Fields, replicas: usize, out: &mut Findings) -> usize {
    let Some(field) = fields.get("quorum") else { return 1 };
    if replicas == 0 {
        out.error(&field.span(), "`quorum` needs `replicas`", "it says how many of them must work");
        return 1;
    }
    field.count(1, replicas as u32, out).map_or(1, |quorum| quorum as usize)
}

/// Reports the components whose faults no check could show. Lesser blind spots are for `check` to tell.
fn find_unseen(map: &Map, places: &Places, out: &mut Findings) {
    let mut seen = map.no_components();
    map.checks.iter().for_each(|check| seen.add_all(map.beneath_or_used(check.component)));
    for (component, (name, place)) in places.iter().enumerate() {
        if seen.contains(component) || map.is_group(component) {
            continue;
        }
        let message = format!("no check can ever blame `{name}`");
        // One that names others may be there to gather them, or for a route to start from.
        if map.components[component].links.is_empty() {
            out.error(place, message, "give it a check, or name it in the `needs` of a component that has one");
        } else {
            out.warn(place, message, "give it a check, unless it only gathers what it needs");
        }
    }
}

/// A component's checks. Their names begin with `stem`, since agents know nothing of maps but names.
fn checks<'a>(
    fields: &Fields<'a>,
    component: usize,
    stem: &str,
    names: &mut FxHashSet<String>,
    out: &mut Findings,
) -> Vec<Written> {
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
        let proof = kinds::proof(kind, proof::Written(own.table));
        let check = Check {
            component,
            is_marked_deep: own.get("deep").and_then(|f| f.flag(out)).unwrap_or(false),
            is_via_proxy: own.get("via_proxy").and_then(|f| f.flag(out)).unwrap_or(false),
            contact: proof.contact,
            hazard: proof.hazard,
            runs_program: proof.runs_program,
            usual: 0.0,
            slow: DEFAULT_SLOW,
            states_slow: slow.is_some(),
            site: None,
            digest: digest(own.table, &CHECK_KEYS, false),
            inputs: Inputs::of(own.table),
            server: server(own.table),
            line: out.line(&item.span()),
        };
        let min_interval = own.get("min_interval").and_then(|f| f.duration(out)).unwrap_or(MIN_INTERVAL);
        Some(Written { name, check, slow: slow.map(|slow| slow.as_secs_f64()), timeout, min_interval })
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
    let mut map = Map::new(components, written.iter().map(|own| own.check.clone()).collect());
    let mut probes = Vec::new();
    for (index, own) in written.iter().enumerate() {
        let unlearned = own.slow.unwrap_or_else(|| inherited_limit(&map, own, &written));
        let check = &mut map.checks[index];
        check.slow = unlearned;
        if let Some((range, site)) = baseline.and_then(|baseline| learned(baseline, &own.name, &check.digest, out)) {
            check.usual = range.start;
            check.slow = own.slow.unwrap_or(range.end);
            check.site = Some(Site { slow_elsewhere: unlearned, ..site });
        }
        let guess = if own.check.runs_program { COST_OF_PROGRAM } else { COST_OF_REQUEST };
        probes.push(Probe {
            name: own.name.as_str().into(),
            cost: if check.usual > 0.0 { check.usual } else { guess },
            timeout: own.timeout.or(Some(Duration::from_secs_f64((PATIENCE * check.slow).max(LEAST_TIMEOUT)))),
            max_uses: check.is_sampled().then_some(1),
            min_interval: own.min_interval,
            likelihoods: categories(),
            range: None,
            default: None,
            states: OnceLock::new(),
        });
    }
    (map, probes)
}

/// What is slow for a caller is slow for what it depends on. Otherwise the caller would get the blame.
fn inherited_limit(map: &Map, own: &Written, all: &[Written]) -> f64 {
    let component = own.check.component;
    let limit_from = |other: &Written| {
        let caller = other.check.component;
        let slow = other.slow.filter(|_| caller != component && map.beneath_or_used(caller).contains(component))?;
        let is_same_work =
            other.check.is_marked_deep && !own.check.runs_program && map.beneath(caller).contains(component);
        Some(if is_same_work { slow } else { slow.max(LEAST_INHERITED) })
    };
    all.iter().filter_map(limit_from).fold(DEFAULT_SLOW, f64::min)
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
    Some((usual?..slow?, Site { target, labels: labels.collect(), slow_elsewhere: DEFAULT_SLOW }))
}

/// These only say which values are readings. A map does not weigh them by likelihoods.
fn categories() -> Likelihoods {
    let family = Family::Categorical(readings::categories().map(Arc::from).collect());
    let shape = Shape::table(&vec![1.0; family.categories().len()]);
    Likelihoods::new(family, &[&Entry { shape, correlation: 0.0, timeout_rate: Some(0.5) }], 0.0)
}
