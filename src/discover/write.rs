//! An inventory as the text of a map.

use std::collections::{HashMap, HashSet};

use indexmap::IndexMap;
use toml_edit::Value;

use super::inventory::{Component, Inventory};
use super::memory;
use crate::common::text::printable;

/// As in the maps that are shipped.
const LINE_WIDTH: usize = 120;

pub fn map(inventory: &Inventory) -> String {
    let heading =
        format!("Discovered in {}. Edit it freely: `probewise discover --output` only adds to it.", inventory.source);
    let mut text = format!("{}name = {}\n", comment(&heading), Value::from(&inventory.name));
    for component in callers_first(&inventory.components) {
        text += "\n";
        text += &table(component);
    }
    text + "\n" + &memory::lines(memory::offers(inventory))
}

pub fn table(component: &Component) -> String {
    let mut text = format!("[[components]]\nname = {}\n", Value::from(&component.name));
    text.extend(component.comments.iter().map(|words| comment(&format!("{words}."))));
    if !component.needs.is_empty() {
        text += &origins(&component.needs);
        text += &list("needs", component.needs.keys().map(|name| Value::from(name).to_string()).collect());
    }
    if !component.replicas.is_empty() {
        text += &list("replicas", component.replicas.iter().map(|name| Value::from(name).to_string()).collect());
    }
    if !component.checks.is_empty() {
        text += &list("checks", component.checks.iter().map(|check| check.0.to_string()).collect());
    }
    text
}

/// Comments that say where dependencies came from, like `# From depends_on: db, cache.`
pub fn origins(needs: &IndexMap<String, String>) -> String {
    let mut by_reason = IndexMap::<&str, Vec<&str>>::new();
    needs.iter().for_each(|(name, reason)| by_reason.entry(reason).or_default().push(name));
    by_reason.iter().map(|(reason, names)| comment(&format!("From {reason}: {}.", names.join(", ")))).collect()
}

fn comment(words: &str) -> String {
    format!("# {}\n", printable(words))
}

/// On one line if that fits, and otherwise with a line for each item.
fn list(key: &str, items: Vec<String>) -> String {
    let line = format!("{key} = [{}]\n", items.join(", "));
    if line.len() <= LINE_WIDTH || items.len() == 1 {
        return line;
    }
    format!("{key} = [\n{}]\n", String::from_iter(items.iter().map(|item| format!("  {item},\n"))))
}

/// Each comes after all that depend on it, except in a cycle, and what is tied to nothing comes last. Otherwise the source's order is kept.
fn callers_first(components: &[Component]) -> Vec<&Component> {
    let places = HashMap::<&str, usize>::from_iter(components.iter().enumerate().map(|(place, it)| (&*it.name, place)));
    let mut is_entered = HashSet::new();
    let mut finished = Vec::new();
    // Each is entered, and then left once all beneath it has been.
    let mut stack = Vec::from_iter((0..components.len()).map(|place| (place, false)));
    while let Some((place, is_leaving)) = stack.pop() {
        if is_leaving {
            finished.push(&components[place]);
        } else if is_entered.insert(place) {
            stack.push((place, true));
            let beneath = components[place].needs.keys().chain(&components[place].replicas);
            stack.extend(beneath.filter_map(|name| Some((*places.get(&**name)?, false))));
        }
    }
    finished.reverse();
    let is_needed = HashSet::<&String>::from_iter(components.iter().flat_map(|it| it.needs.keys().chain(&it.replicas)));
    finished.sort_by_key(|it| it.needs.is_empty() && it.replicas.is_empty() && !is_needed.contains(&it.name));
    finished
}
