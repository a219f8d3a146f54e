//! What was found, what was left out, and the few edits that would help most.

use std::collections::HashMap;

use indexmap::IndexMap;

use super::inventory::{Component, Inventory};
use crate::common::text::{count, some_of};
use crate::model::map::MAX_COMPONENTS;

/// The names in one piece of advice, so that it fits a line or two.
const NAMED: usize = 6;

pub fn summary(inventory: &Inventory) -> Vec<String> {
    let components = &inventory.components;
    let dependencies: usize = components.iter().map(|component| component.needs.len()).sum();
    let noun = if dependencies == 1 { "dependency" } else { "dependencies" };
    let mut lines = vec![format!(
        "Found {} and {dependencies} {noun} in {}.",
        count(components.len(), "component"),
        inventory.source
    )];
    let mut by_reason = IndexMap::<&str, Vec<&str>>::new();
    inventory.left_out.iter().for_each(|(name, reason)| by_reason.entry(reason).or_default().push(name));
    lines.extend(by_reason.iter().map(|(reason, names)| format!("Left out {}: {reason}.", some_of(names, NAMED))));
    lines.extend(inventory.remarks.iter().cloned());
    if components.len() > MAX_COMPONENTS {
        lines.push(format!("A map takes {MAX_COMPONENTS} components at most, so this one must be split."));
    }
    lines.push("What would help most:".to_owned());
    lines.extend(edits(components).into_iter().zip(1..).map(|(edit, number)| format!("  {number}. {edit}")));
    lines
}

/// Each names first the components that most others depend on.
fn edits(components: &[Component]) -> Vec<String> {
    let mut callers = HashMap::<&str, usize>::new();
    let links = components.iter().flat_map(|component| component.needs.keys().chain(&component.replicas));
    links.for_each(|other| *callers.entry(other).or_default() += 1);
    let callers_of = |component: &Component| callers.get(&*component.name).copied().unwrap_or(0);
    let mut ranked = Vec::from_iter(components.iter().filter(|component| component.replicas.is_empty()));
    ranked.sort_by_key(|component| std::cmp::Reverse(callers_of(component)));
    let those = |is_it: &dyn Fn(&Component) -> bool| {
        let names =
            Vec::from_iter(ranked.iter().filter(|component| is_it(component)).map(|component| &*component.name));
        (!names.is_empty()).then(|| some_of(&names, NAMED))
    };
    let edits = [
        Some("Run `probewise try` on the map while all is well, and mend any check that does not pass.".to_owned()),
        those(&|it| it.needs.is_empty() && callers_of(it) == 0 && components.len() > 1)
            .map(|names| format!("No dependency was found from or to {names}. Add any that you know to `needs`, or a victim will be named as a cause.")),
        those(&|it| !it.needs.is_empty())
            .map(|names| format!("Give {names} a check that does real work, and mark it `deep = true`.")),
        those(&|it| !it.is_asked)
            .map(|names| format!("Give {names} a check that sends a request and reads the answer. Without one, a hang there may go unseen.")),
    ];
    edits.into_iter().flatten().collect()
}
