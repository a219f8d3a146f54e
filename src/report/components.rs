//! A map's components as one incident left them.

use std::collections::{BTreeSet, VecDeque};

use crate::belief::{Finding, Status};
use crate::explain::{self, Explained};
use crate::model::map::{Link, Map, Outcome};
use crate::protocol::{Component, ComponentStatus};

/// The passes in a row after which a component that failed is shown as passing again.
const RECOVERED: usize = 12;

/// Empty unless the model is a map.
pub fn list(explained: &Explained) -> Vec<Component> {
    let model = &explained.model;
    let record = &explained.record;
    let Some(map) = model.as_map() else { return Vec::new() };
    let verdicts = record.verdicts().filter_map(|verdict| Some((model.component(&verdict.cause).ok()?, verdict.how?)));
    let blamed: Vec<_> = verdicts.collect();
    let mut statuses = own_statuses(map, explained);
    blamed.iter().for_each(|&(component, _)| statuses[component] = ComponentStatus::Blamed);
    // A group within a group comes first.
    let groups = map.layers().iter().flatten().copied().filter(|&component| map.is_group(component));
    let mut details = manners(map, explained, &statuses);
    for group in groups {
        (statuses[group], details[group]) = of_group(map, group, &statuses, &details);
    }
    blamed.iter().for_each(|&(component, how)| details[component] = how.name().to_owned());
    let suspects = record.suspects.iter().filter_map(|suspect| model.component(&suspect.component).ok());
    let mut path = map.no_components();
    for start in blamed.iter().map(|&(cause, _)| cause).chain(suspects) {
        path_up(map, explained, start, &statuses).into_iter().for_each(|component| path.insert(component));
    }

    let component = |(index, detail): (usize, String)| {
        let links = map.components[index].links.iter();
        let named =
            |key: Link| links.clone().filter(|(_, link)| *link == key).map(|&(other, _)| other as u32).collect();
        Component {
            name: model.hypotheses[index].name.to_string(),
            status: statuses[index].into(),
            detail,
            needs: named(Link::Needs),
            uses: named(Link::Uses),
            replicas: named(Link::Replica),
            is_symptom: record.terms.symptom == Some(index),
            is_suspect: record.is_suspect(&model.hypotheses[index].name),
            on_path: path.contains(index),
        }
    };
    details.into_iter().enumerate().map(component).collect()
}

/// What each component's own checks showed, or else whether a deep check above it passed.
fn own_statuses(map: &Map, explained: &Explained) -> Vec<ComponentStatus> {
    let mut statuses = vec![ComponentStatus::Unchecked; map.components.len()];
    explained.cleared.iter().for_each(|&component| statuses[component] = ComponentStatus::Cleared);
    // The findings come with the worst first, so those are applied last.
    for finding in explained.findings.iter().rev() {
        statuses[map.checks[finding.probe].component] =
            if finding.status <= Status::Explained { ComponentStatus::Failing } else { ComponentStatus::Passing };
    }
    statuses
}

/// By component: what is said in place of "failing" or "passing", if that would say too much.
fn manners(map: &Map, explained: &Explained, statuses: &[ComponentStatus]) -> Vec<String> {
    let mut outcomes = vec![Vec::new(); map.checks.len()];
    for step in explain::steps(&explained.model, &explained.record) {
        outcomes[step.probe].push(Outcome::of(step.reading));
    }
    let manner = |component: usize| {
        let checks = &outcomes[map.checks_of(component)];
        let has_recovered = |own: &Vec<Outcome>| own.iter().rev().take(RECOVERED).all(|it| *it < Outcome::RateLimited);
        match statuses[component] {
            ComponentStatus::Failing | ComponentStatus::Blamed if checks.iter().flatten().all(|it| it.is_pass()) => {
                "slow"
            }
            ComponentStatus::Failing | ComponentStatus::Blamed if checks.iter().all(has_recovered) => "passing again",
            ComponentStatus::Passing if checks.iter().flatten().any(|it| !it.is_pass()) => "passing, but not always",
            _ => "",
        }
    };
    map.all().map(|component| manner(component).to_owned()).collect()
}

fn of_group(map: &Map, group: usize, statuses: &[ComponentStatus], details: &[String]) -> (ComponentStatus, String) {
    let count =
        |wanted: &[ComponentStatus]| map.replicas(group).filter(|&replica| wanted.contains(&statuses[replica])).count();
    let all = map.replicas(group).count();
    let bad = count(&[ComponentStatus::Blamed, ComponentStatus::Failing]);
    let manners = BTreeSet::from_iter(map.replicas(group).map(|replica| &*details[replica]));
    let manner = manners.first().filter(|manner| manners.len() == 1 && ["slow", "passing again"].contains(manner));
    let quorum = map.components[group].quorum;
    match count(&[ComponentStatus::Passing, ComponentStatus::Cleared]) {
        0 if bad == 0 => (statuses[group], String::new()),
        0 if bad < all => (ComponentStatus::Failing, format!("{bad} failing, {} unchecked", all - bad)),
        0 => (ComponentStatus::Failing, format!("all {all} {}", manner.unwrap_or(&"failing"))),
        _ if all - bad < quorum => (ComponentStatus::Failing, format!("{bad} of {all} failing, no quorum")),
        good => (ComponentStatus::Passing, format!("{good} of {all} passing")),
    }
}

/// The shortest way from `cause` up to the symptom, or else to the farthest caller that is failing.
/// It leads to what only uses the cause if that explains something there.
fn path_up(map: &Map, explained: &Explained, cause: usize, statuses: &[ComponentStatus]) -> Vec<usize> {
    let shows_above = |it: &Finding| it.causes.contains(&cause) && map.checks[it.probe].component != cause;
    let symptom = explained.record.terms.symptom;
    let has_spread = explained.findings.iter().any(shows_above);
    let leads_on = |&&(caller, link): &&(usize, Link)| caller != cause && (link != Link::Uses || has_spread);
    let mut came_from = vec![None; statuses.len()];
    let mut queue = VecDeque::from([cause]);
    let mut end = cause;
    while let Some(current) = queue.pop_front() {
        if Some(end) != symptom && (Some(current) == symptom || statuses[current] == ComponentStatus::Failing) {
            end = current;
        }
        for &(caller, _) in map.dependents(current).iter().filter(leads_on) {
            if came_from[caller].is_none() {
                came_from[caller] = Some(current);
                queue.push_back(caller);
            }
        }
    }
    std::iter::successors(Some(end), |&component| came_from[component]).collect()
}
