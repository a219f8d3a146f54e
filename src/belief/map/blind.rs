//! Where a map is blind: what its checks could not settle in an outage. It follows from the map alone.

use indexmap::IndexMap;

use super::clearing::has_clearing_check;
use super::words::what_it_does;
use crate::common::text::some_of;
use crate::model::Model;
use crate::model::map::{Check, ComponentSet, Contact, Link, Map};

/// The names in one message.
const NAMED: usize = 8;
/// More blind spots than this are only counted. An author mends a few at a time.
const MOST: usize = 40;

pub struct BlindSpot {
    pub line: usize,
    pub message: String,
    /// What would mend it.
    pub hint: String,
}

/// What a component's checks lack.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Lack {
    AnyCheck,
    /// They only connect, or see that it is there.
    AnAnswer,
    Depth,
}

/// In the order of the file. Empty unless `model` is a map.
pub fn blind_spots(model: &Model) -> Vec<BlindSpot> {
    let Some(map) = model.as_map() else { return Vec::new() };
    let mut spots = weakly_checked(model, map);
    spots.extend(deep_in_vain(model, map));
    spots.extend(hazards(model, map));
    spots.extend(tied_to_nothing(model, map));
    spots.sort_by_key(|spot| spot.line);
    if let Some(&BlindSpot { line, .. }) = spots.get(MOST) {
        let message = format!("{} more blind spots are not listed", spots.len() - MOST);
        spots.truncate(MOST);
        spots.push(BlindSpot { line, message, hint: "mend those above first".to_owned() });
    }
    spots
}

/// The components that a better check would help, or whose callers it would. Replicas that lack the same are told as one.
fn weakly_checked(model: &Model, map: &Map) -> Vec<BlindSpot> {
    let mut alike = IndexMap::<(usize, Lack), Vec<usize>>::new();
    for component in map.all() {
        if let Some(lack) = lack(map, component) {
            let group = map.groups_of(component).next().unwrap_or(component);
            alike.entry((group, lack)).or_default().push(component);
        }
    }
    alike.iter().filter_map(|(&(_, lack), components)| describe(model, map, components, lack)).collect()
}

fn lack(map: &Map, component: usize) -> Option<Lack> {
    let checks = &map.checks[map.checks_of(component)];
    if map.is_group(component) || has_clearing_check(map, component) {
        None
    } else if checks.is_empty() {
        // One that nothing depends on has had its warning from the parser.
        (!map.dependents(component).is_empty()).then_some(Lack::AnyCheck)
    } else if checks.iter().all(|check| matches!(check.contact, Contact::Connection | Contact::Presence)) {
        Some(Lack::AnAnswer)
    } else {
        Some(Lack::Depth)
    }
}

/// `None` if other checks make up for the lack.
fn describe(model: &Model, map: &Map, weak: &[usize], lack: Lack) -> Option<BlindSpot> {
    let mut callers = map.no_components();
    weak.iter().for_each(|&component| add_unsettled_callers(map, component, &mut callers));
    let names = list(model, weak);
    let callers = Vec::from_iter(callers.iter());
    let is_watched = weak.iter().any(|&component| !map.dependents(component).is_empty());
    let own_fate = if is_watched { "could only be narrowed down" } else { "would not be seen" };
    let mut message = match lack {
        Lack::AnyCheck => format!("there is no check of {names}, so a failure there {own_fate}"),
        Lack::AnAnswer => {
            let does = what_it_does(map.checks[map.checks_of(weak[0]).start].contact);
            format!("the check of {names} {does}, so a hang or a wrong answer there {own_fate}")
        }
        Lack::Depth if callers.is_empty() => return None,
        Lack::Depth => format!("no check of {names} is deep"),
    };
    if !callers.is_empty() {
        let joint = if lack == Lack::Depth { ", so" } else { "; and" };
        message += &format!("{joint} a failure of {} could only be narrowed down", list(model, &callers));
    }
    let whom = if weak.len() > 1 { "each".to_owned() } else { names };
    let hint = match map.needs_nothing(weak[0]) {
        true => format!(
            "give {whom} one check that gets an answer, of the kind for its protocol: `http`, `postgres`, `redis` and so on"
        ),
        false => format!("give {whom} one check that makes it use all that it needs, and mark that `deep = true`"),
    };
    Some(BlindSpot { line: map.components[weak[0]].line, message, hint })
}

/// Adds the callers of `dependency` for which no deep check could clear it, since all that need it need them too.
fn add_unsettled_callers(map: &Map, dependency: usize, callers: &mut ComponentSet) {
    let mut seen = map.no_components();
    let mut stack = vec![dependency];
    while let Some(current) = stack.pop() {
        let witnesses = map.checks.iter().filter(|check| check.is_deep()).map(|check| map.vital_to(check.component));
        let witnesses = Vec::from_iter(witnesses.filter(|vital| vital.contains(current)));
        for &(caller, link) in map.dependents(current) {
            if link == Link::Uses || seen.contains(caller) {
                continue;
            }
            seen.insert(caller);
            if map.is_group(caller) {
                stack.push(caller);
            } else if !map.checks_of(caller).is_empty() && witnesses.iter().all(|vital| vital.contains(caller)) {
                callers.insert(caller);
            }
        }
    }
}

fn deep_in_vain(model: &Model, map: &Map) -> impl Iterator<Item = BlindSpot> {
    let checks = map.checks.iter().zip(&model.probes);
    checks.filter(|(check, _)| check.is_marked_deep && !check.is_deep()).map(|(check, probe)| BlindSpot {
        line: check.line,
        message: format!("`{}` {}, so `deep` has no effect on it", probe.name, what_it_does(check.contact)),
        hint: "make it ask for something, or remove `deep`".to_owned(),
    })
}

fn hazards(model: &Model, map: &Map) -> impl Iterator<Item = BlindSpot> {
    // A component whose checks all only connect has been told to get a better one.
    let is_told = |check: &Check| lack(map, check.component) == Some(Lack::AnAnswer);
    map.checks.iter().zip(&model.probes).filter(move |(check, _)| !is_told(check)).filter_map(|(check, probe)| {
        let message = format!("`{}` hangs up on its server, which may lock this host out for that", probe.name);
        Some(BlindSpot { line: check.line, message, hint: check.hazard?.to_owned() })
    })
}

fn tied_to_nothing(model: &Model, map: &Map) -> Option<BlindSpot> {
    let is_alone =
        |&component: &usize| map.components[component].links.is_empty() && map.dependents(component).is_empty();
    let alone = Vec::from_iter(map.all().filter(is_alone));
    let first = alone.first().filter(|_| map.components.len() > 1)?;
    let verb = if alone.len() > 1 { "are" } else { "is" };
    Some(BlindSpot {
        line: map.components[*first].line,
        message: format!("{} {verb} tied to nothing, so a victim would be named as a cause", list(model, &alone)),
        hint: "if something depends on it, or it on something, say so with `needs` or `uses`".to_owned(),
    })
}

fn list(model: &Model, components: &[usize]) -> String {
    some_of(&Vec::from_iter(components.iter().map(|&it| format!("`{}`", model.hypotheses[it].name))), NAMED)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing;

    fn messages(components: &str) -> Vec<String> {
        let components = components
            .replace("DEEP", "checks = [{ kind = 'http', deep = true }]")
            .replace("SHALLOW", "checks = [{ kind = 'http' }]")
            .replace("CONNECT", "checks = [{ kind = 'tcp' }]");
        let model = testing::parse(&format!("name = 'm'\ncomponents = [{components}]"));
        blind_spots(&model).into_iter().map(|spot| spot.message).collect()
    }

    #[test]
    fn a_weak_check_is_reported_with_those_whom_it_leaves_unsettled() {
        let web = "{ name = 'web', needs = ['api'], DEEP }, { name = 'db', SHALLOW },";
        assert!(messages(&format!("{web} {{ name = 'api', needs = ['db'], DEEP }}")).is_empty());
        let shallow = format!("{web} {{ name = 'api', needs = ['db'], SHALLOW }},");
        assert_eq!(
            messages(&shallow),
            ["no check of `api` is deep, so a failure of `web` could only be narrowed down"]
        );
        // Each of two callers clears it for the other.
        assert!(messages(&format!("{shallow} {{ name = 'jobs', needs = ['api'], DEEP }}")).is_empty());
        assert_eq!(
            messages(
                "{ name = 'lb', needs = ['pool'], DEEP }, { name = 'pool', replicas = ['a', 'b'] }, { name = 'a', CONNECT }, { name = 'b', CONNECT }"
            ),
            ["the check of `a`, `b` only connects, so a hang or a wrong answer there could only be narrowed down; \
              and a failure of `lb` could only be narrowed down"]
        );
    }

    #[test]
    fn so_are_a_deep_connection_and_a_component_that_is_tied_to_nothing() {
        let said = messages(
            "{ name = 'a', checks = [{ kind = 'tcp', deep = true }, { kind = 'http' }] }, { name = 'b', DEEP }",
        );
        assert_eq!(
            said,
            [
                "`m/a.1` only connects, so `deep` has no effect on it",
                "`m/a.1` hangs up on its server, which may lock this host out for that",
                "`a`, `b` are tied to nothing, so a victim would be named as a cause"
            ]
        );
        assert!(messages("{ name = 'a', SHALLOW }").is_empty());
    }
}
