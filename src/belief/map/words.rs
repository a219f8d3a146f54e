//! What a map's ending says: what failed, how often, and what cleared the rest.

use super::assessment::{Assessment, Case};
use super::evidence::Counts;
use super::facts::Facts;
use super::history::{State, Symptom};
use super::wants::PASSES_TO_CONTRADICT;
use crate::belief::interface::Named;
use crate::common::text::{count, number, some_of};
use crate::model::map::{Contact, DEFAULT_SLOW, How, Outcome};

/// The names in one sentence.
const NAMED: usize = 6;
/// More mistakes than this help nobody during an outage.
const MISTAKES: usize = 16;

pub fn list(facts: Facts, components: &[usize]) -> String {
    some_of(&Vec::from_iter(components.iter().map(|&component| facts.name(component))), NAMED)
}

/// Like `its check failed 3 times of 3`. Several `checks` are those of a group's replicas.
pub fn what_it_read(facts: Facts, checks: &[usize]) -> String {
    let Some(&first) = checks.first() else { return String::new() };
    let history = &facts.histories[first];
    let Counts { bad, good } =
        checks.iter().map(|&check| facts.histories[check].counts()).fold(Counts::default(), Counts::plus);
    let subject = match facts.map.checks_of(facts.map.checks[first].component).len() {
        _ if checks.len() > 1 => "their checks".to_owned(),
        1 => "its check".to_owned(),
        _ => format!("its check {}", facts.check_name(first)),
    };
    let verb = match history.state.symptom() {
        Some(Symptom::Slow) if checks.len() > 1 => "were slow",
        Some(Symptom::Slow) => "was slow",
        Some(Symptom::TimedOut) => "got no answer",
        _ if history.failures().bad == 0 => "was told to slow down",
        _ => "failed",
    };
    let since = if history.state.how() == Some(How::Ended) { ", and has passed since" } else { "" };
    format!("{subject} {verb} {} of {}{since}", count(bad, "time"), bad + good)
}

/// What keeps a check with this `contact` from proving more.
pub fn what_it_does(contact: Contact) -> &'static str {
    match contact {
        Contact::Presence => "only shows that it is there",
        Contact::Connection => "only connects",
        Contact::Handshake => "does not log in",
        Contact::Greeting | Contact::Request | Contact::Sample => "is not deep",
    }
}

/// What to say of each of `causes`.
pub fn verdicts(facts: Facts, assessment: &Assessment, causes: &[&Case]) -> Vec<Named> {
    let map = facts.map;
    let mut case_of = vec![None; map.components.len()];
    causes.iter().for_each(|&case| case_of[case.root.component] = Some(case));
    let named = |case: &&Case| {
        let is_alike = |replica: usize| case_of[replica].is_some_and(|twin| twin.how == case.how);
        let group = case.group.filter(|&group| map.replicas(group).all(is_alike));
        let twins: Vec<&Case> =
            group.map_or(vec![case], |group| map.replicas(group).filter_map(|it| case_of[it]).collect());
        let way_to = if case.ruling.cleared.is_empty() { Vec::new() } else { direct_dependencies(facts, case) };
        Named {
            cause: case.root.component,
            how: case.how,
            remarks: remarks(facts, assessment, &twins, causes),
            group,
            way_to,
        }
    };
    let mut verdicts = Vec::from_iter(causes.iter().map(named));
    let is_unchecked = |&component: &usize| {
        let is_unread =
            !map.checks_of(component).is_empty() && facts.histories_of(component).iter().all(|it| it.len() == 0);
        is_unread && !assessment.covered.contains(component) && !assessment.roots.outage.broken.contains(component)
    };
    let unchecked = Vec::from_iter(map.all().filter(is_unchecked));
    if let Some(first) = verdicts.first_mut().filter(|_| !unchecked.is_empty()) {
        first.remarks += &format!(" A second fault could be in what was not checked: {}.", list(facts, &unchecked));
    }
    verdicts
}

/// The remarks on a cause, or on all of a group's replicas.
fn remarks(facts: Facts, assessment: &Assessment, twins: &[&Case], causes: &[&Case]) -> String {
    let map = facts.map;
    let case = twins[0];
    let component = case.root.component;
    let checks = Vec::from_iter(twins.iter().map(|twin| twin.root.check));
    let mut remarks = vec![sentence(&what_it_read(facts, &checks))];
    for group in map.groups_of(component).filter(|_| twins.len() == 1).take(NAMED) {
        remarks.push(format!("It is one of {} replicas of {}.", map.components[group].replicas, facts.name(group)));
    }
    if !case.ruling.cleared.is_empty() {
        let with_passes = |&(dependency, passes): &(usize, usize)| {
            format!("{} ({passes} {})", facts.name(dependency), if passes == 1 { "pass" } else { "passes" })
        };
        let cleared = Vec::from_iter(case.ruling.cleared.iter().map(with_passes));
        remarks.push(format!("Meanwhile, other checks cleared {}.", some_of(&cleared, NAMED)));
    }
    let cleared = case.ruling.cleared.iter().map(|&(dependency, _)| dependency);
    let only_answered = Vec::from_iter(cleared.filter(|&dependency| !assessment.covered.contains(dependency)));
    if !only_answered.is_empty() {
        let names = list(facts, &only_answered);
        remarks
            .push(format!("But no deep check looks at {names}: a server can answer a ping and still fail real work."));
    }
    if case.root.symptom != Symptom::OwnFault {
        // Its failure could be that of something which the map does not say that it needs.
        let is_apart = |other: &&&Case| {
            let other = other.root.component;
            let are_twins = map.groups_of(other).any(|group| map.groups_of(component).any(|own| own == group));
            !map.beneath_or_used(component).contains(other)
                && !map.beneath_or_used(other).contains(component)
                && !are_twins
        };
        let apart = Vec::from_iter(causes.iter().filter(is_apart).map(|other| other.root.component));
        if !apart.is_empty() {
            remarks
                .push(format!("If it needs {}, which the map does not say, it may be a victim.", list(facts, &apart)));
        } else if twins.len() > 1 {
            remarks
                .push("Look for what they share: a release, a setting, or a dependency that the map lacks.".to_owned());
        }
    }
    if case.how == Some(How::Slow) && !map.components[component].links.is_empty() {
        remarks
            .push("A dependency that is slower than usual, but within its own limit, would look the same.".to_owned());
    }
    remarks.join(" ")
}

fn direct_dependencies(facts: Facts, case: &Case) -> Vec<usize> {
    let links = facts.map.components[case.root.component].links.iter();
    links
        .filter(|(_, link)| case.root.symptom.can_come_through(*link))
        .map(|&(dependency, _)| dependency)
        .take(NAMED + 1)
        .collect()
}

/// What an all-clear has not seen.
pub fn limits_of_all_clear(facts: Facts) -> String {
    let Facts { map, histories, margins, .. } = facts;
    let checks_where = |is_it: &dyn Fn(usize) -> bool| {
        let names =
            Vec::from_iter((0..map.checks.len()).filter(|&check| is_it(check)).map(|check| facts.check_name(check)));
        (!names.is_empty()).then(|| some_of(&names, NAMED))
    };
    let stray = checks_where(&|check| histories[check].failures().bad > 0);
    let few = checks_where(&|check| histories[check].len() < margins.passes_for_health());
    let busy = checks_where(&|check| 2 * histories[check].count(|it| it == Outcome::HostBusy) > histories[check].len());
    let cached = checks_where(&|check| histories[check].was_cached());
    let crowded = checks_where(&|check| histories[check].is_crowded);
    let unchecked = Vec::from_iter(map.all().filter(|&it| map.checks_of(it).is_empty() && !map.is_group(it)));
    let is_lax = map.checks.iter().any(|check| check.usual == 0.0 && check.slow == DEFAULT_SLOW && !check.is_sampled());
    let remarks = [
        stray.map(|names| format!("A stray failure did not come again: {names}.")),
        few.map(|names| format!("Read too few times to show a fault that comes and goes: {names}.")),
        cached.map(|names| format!("A cache answered {names}.")),
        crowded.map(|names| format!("Together they were too much for their server, so these ran one by one: {names}.")),
        busy.map(|names| format!("The agent's host was too busy to judge the speed of {names}.")),
        (!unchecked.is_empty()).then(|| format!("No check looks at {}.", list(facts, &unchecked))),
        is_lax.then(|| format!("Without a baseline, a check is only slow above {} s.", number(DEFAULT_SLOW))),
    ];
    Vec::from_iter(remarks.into_iter().flatten()).join(" ")
}

/// Why failures have no cause.
pub fn ambiguity(facts: Facts, assessment: &Assessment, suspects: &[usize]) -> String {
    let roots = Vec::from_iter(assessment.cases.iter().map(|case| case.root.component));
    if roots.is_empty() {
        return format!(
            "all checks pass now, but several failed together for a moment. The lowest: {}",
            list(facts, suspects)
        );
    }
    let is_all = |is_it: fn(&Case) -> bool| assessment.cases.iter().all(is_it);
    let (of_one, of_several) = if is_all(|case| case.root.symptom == Symptom::Slow) {
        ("is slow", "are slow")
    } else if is_all(|case| case.how == Some(How::Ended)) {
        ("failed, and works again", "failed, and work again")
    } else {
        ("fails", "fail")
    };
    let (verb, pronoun) = if roots.len() == 1 { (of_one, "it") } else { (of_several, "them") };
    let others = Vec::from_iter(suspects.iter().copied().filter(|suspect| !roots.contains(suspect)));
    let whereabouts = match others.len() {
        0 => "The checks do not show where the fault is".to_owned(),
        1 => format!("The fault is in {pronoun}, or in {}", list(facts, &others)),
        _ => format!("The fault is in {pronoun}, or in one of these: {}", list(facts, &others)),
    };
    format!("{} {verb}. {whereabouts}", list(facts, &roots))
}

/// The deep checks that the readings have shown not to be deep.
pub fn mistakes(facts: Facts, assessment: &Assessment) -> Vec<String> {
    let Facts { map, histories, .. } = facts;
    let mistake = |check: usize| {
        let component = map.checks[check].component;
        let name = facts.check_name(check);
        if map.checks[check].is_deep() && histories[check].was_cached() {
            return Some(format!("The check {name} is marked deep, but a cache answered it."));
        }
        if map.checks[check].is_deep() && histories[check].was_redirected() && !map.needs_nothing(component) {
            return Some(format!("The check {name} is marked deep, but got only a redirect; see `follow_redirects`."));
        }
        let is_sure = histories[check].len() >= PASSES_TO_CONTRADICT || histories[check].is_spent();
        if !is_sure || !assessment.contradicted.contains(&check) {
            return None;
        }
        let is_down = |case: &&Case| matches!(histories[case.root.check].state, State::Faulty(_, How::Down));
        let down = assessment.cases.iter().filter(is_down).map(|case| case.root.component);
        let needed = Vec::from_iter(down.filter(|&other| other != component && map.beneath(component).contains(other)));
        Some(format!("The check {name} is marked deep, but passed while it lacked {}.", list(facts, &needed)))
    };
    (0..map.checks.len()).filter_map(mistake).take(MISTAKES).collect()
}

fn sentence(words: &str) -> String {
    let mut letters = words.chars();
    letters.next().into_iter().flat_map(char::to_uppercase).chain(letters).chain(['.']).collect()
}
