//! A verdict's causes in words. Replicas that fail alike are told as one.

use indexmap::IndexMap;

use crate::common::text::some_of;
use crate::model::AND;
use crate::model::map::ALL_CLEAR;
use crate::protocol::{Advice, Incident};

/// A verdict of more clauses than this has one for each way of failing.
const CLAUSES: usize = 3;
/// The names in one clause.
const NAMED: usize = 6;
/// The causes that get a paragraph each.
const PARAGRAPHS: usize = 8;

/// What is said of one cause, or of a whole group.
pub struct Paragraph {
    /// Empty if it is the only one.
    pub label: String,
    pub description: String,
    pub remarks: String,
    pub runbook: String,
}

/// The causes, and in a map how each fails.
pub fn named(incident: &Incident) -> String {
    let alike = alike(incident);
    if !incident.is_map {
        return Vec::from_iter(alike.iter().map(|twins| &*twins[0].cause)).join(AND);
    }
    if alike.len() <= CLAUSES {
        return Vec::from_iter(alike.iter().map(|twins| clause(twins))).join("; ");
    }
    let mut by_how = IndexMap::<&str, Vec<&Vec<&Advice>>>::new();
    alike.iter().for_each(|twins| by_how.entry(&twins[0].how).or_default().push(twins));
    let in_short = |(how, all): (&&str, &Vec<&Vec<&Advice>>)| {
        let subjects = Vec::from_iter(all.iter().map(|twins| subject(twins)));
        format!("{} {}", some_of(&subjects, NAMED), verb(how, all.len() > 1 || all[0].len() > 1))
    };
    Vec::from_iter(by_how.iter().map(in_short)).join("; ")
}

/// What the model and the readings say of the causes. Those with nothing to say are left out.
pub fn paragraphs(incident: &Incident) -> Vec<Paragraph> {
    let alike = alike(incident);
    let paragraph = |twins: &Vec<&Advice>| {
        let Advice { cause, description, remarks, runbook, group, .. } = twins[0].clone();
        let name = if twins.len() > 1 { group } else { cause };
        Paragraph { label: if alike.len() > 1 { name } else { String::new() }, description, remarks, runbook }
    };
    let has_words = |it: &Paragraph| [&it.description, &it.remarks, &it.runbook].iter().any(|text| !text.is_empty());
    alike.iter().map(paragraph).filter(has_words).take(PARAGRAPHS).collect()
}

/// The causes in their order, with the replicas of a group that fails alike gathered at the first of them.
fn alike(incident: &Incident) -> Vec<Vec<&Advice>> {
    let mut gathered = IndexMap::<[&str; 2], Vec<&Advice>>::new();
    for advice in &incident.advice {
        let key = if advice.group.is_empty() { [&*advice.cause, ""] } else { ["", &*advice.group] };
        gathered.entry(key).or_default().push(advice);
    }
    gathered.into_values().collect()
}

fn clause(twins: &[&Advice]) -> String {
    let Advice { cause, how, way_to, .. } = twins[0];
    if cause == ALL_CLEAR {
        return "no check shows a fault".to_owned();
    }
    let statement = format!("{} {}", subject(twins), verb(how, twins.len() > 1));
    if way_to.is_empty() || how == "ended" {
        return statement;
    }
    let whose = if twins.len() > 1 { "their" } else { "its" };
    let state = if how == "slow" { "slow" } else { "broken" };
    format!("{statement}, or {whose} way to {} is {state}", any_of(way_to))
}

fn subject(twins: &[&Advice]) -> String {
    match twins.len() {
        1 => twins[0].cause.clone(),
        2 => format!("both replicas of {}", twins[0].group),
        count => format!("all {count} replicas of {}", twins[0].group),
    }
}

fn verb(how: &str, is_plural: bool) -> String {
    match (how, is_plural) {
        ("flaky", false) => "fails some requests".to_owned(),
        ("flaky", true) => "fail some requests".to_owned(),
        ("ended", false) => "failed, and works again".to_owned(),
        ("ended", true) => "failed, and work again".to_owned(),
        (how, false) => format!("is {how}"),
        (how, true) => format!("are {how}"),
    }
}

fn any_of(names: &[String]) -> String {
    match names {
        [one] => one.clone(),
        [first @ .., last] if names.len() <= CLAUSES => format!("{} or {last}", first.join(", ")),
        _ => "something that it needs".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each cause is like `name how group way,to`.
    fn words(causes: &[&str]) -> String {
        let advice = |text: &&str| {
            let mut parts = text.split(' ').map(str::to_owned);
            let [cause, how, group, way_to] = [(); 4].map(|()| parts.next().unwrap_or_default());
            let way_to = way_to.split_terminator(',').map(str::to_owned).collect();
            Advice { cause, how, group, way_to, ..Advice::default() }
        };
        named(&Incident { is_map: true, advice: causes.iter().map(advice).collect(), ..Incident::default() })
    }

    #[test]
    fn a_verdict_allows_for_the_path_and_tells_a_group_as_one() {
        assert_eq!(words(&["proxy down  database"]), "proxy is down, or its way to database is broken");
        assert_eq!(
            words(&["db ended", "web slow  a,b"]),
            "db failed, and works again; web is slow, or its way to a or b is slow"
        );
        assert_eq!(
            words(&["a flaky pool", "lb down", "b flaky pool", "c flaky pool"]),
            "all 3 replicas of pool fail some requests; lb is down"
        );
        assert_eq!(words(&["pool down", "a down pool", "b down pool"]), "pool is down; both replicas of pool are down");
        assert_eq!(words(&["a down", "b down", "c slow", "d down"]), "a, b, d are down; c is slow");
    }
}
