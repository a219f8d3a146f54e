//! Notices deep checks that a cache answers. Such a check passes while all beneath it is down.

use super::measure::Runs;
use crate::model::Model;
use crate::model::map::{Link, Map};

/// A request that reaches a dependency can hardly take less than this share of the time of that one's own check.
const TOO_QUICK: f64 = 0.5;
/// In seconds. A smaller difference is within the noise of the agent.
const LEAST_DIFFERENCE: f64 = 0.002;

pub fn warnings(model: &Model, all: &[Runs]) -> Vec<String> {
    let Some(map) = model.as_map() else { return Vec::new() };
    let warning = |(index, runs): (usize, &Runs)| {
        let check = &map.checks[index];
        if !check.is_deep() || check.is_sampled() {
            return None;
        }
        let name = &model.probes[index].name;
        let advice = "give it a request that is not cached, or remove `deep`";
        if runs.was_cached {
            return Some(format!("{name} is marked deep, but a cache answers it; {advice}"));
        }
        let own = runs.timing()?.usual;
        let is_slower = |&dependency: &usize| {
            least_time(map, all, dependency).is_some_and(|time| own < TOO_QUICK * time && own < time - LEAST_DIFFERENCE)
        };
        let needed = map.components[check.component].links.iter().filter(|(_, link)| *link == Link::Needs);
        let slower = &model.hypotheses[needed.map(|&(dependency, _)| dependency).find(is_slower)?].name;
        Some(format!(
            "{name} is marked deep, but is quicker than {slower}, which it needs; if a cache answers it, {advice}"
        ))
    };
    all.iter().enumerate().filter_map(warning).collect()
}

/// What the quickest deep check of `component` or of its replicas takes. Starting a program says nothing of that.
fn least_time(map: &Map, all: &[Runs], component: usize) -> Option<f64> {
    let checks = map.replicas(component).chain([component]).flat_map(|member| map.checks_of(member));
    let is_comparable = |&check: &usize| {
        let check = &map.checks[check];
        check.is_deep() && !check.runs_program && !check.is_sampled()
    };
    checks.filter(is_comparable).filter_map(|check| Some(all[check].timing()?.usual)).reduce(f64::min)
}
