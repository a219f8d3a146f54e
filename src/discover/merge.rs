//! Adds what is new to a map that exists. Every edit stays, and so does every removal.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Result, anyhow};
use indexmap::IndexMap;
use toml_edit::{Array, DocumentMut, Item, TableLike, Value};

use super::inventory::{Component, Inventory};
use super::known::Server;
use super::memory::{self, hash, offers};
use super::write;

const LINKS: [&str; 3] = ["needs", "uses", "replicas"];
/// The keys that say what a check looks at, by which a component is known again under another name.
const PLACES: [&str; 7] = ["address", "server", "unit", "container", "service", "replica", "url"];

pub struct Merged {
    pub text: String,
    /// Components like `db`, and dependencies like `web → db`.
    pub added: Vec<String>,
    /// Components that were found elsewhere than their checks look, each with its new place.
    pub moved: Vec<String>,
    /// Components that were offered before, and were not found now.
    pub missing: Vec<String>,
}

pub fn merge(source: &str, inventory: &Inventory) -> Result<Merged> {
    let (body, offered) = memory::split_off(source);
    let mut document: DocumentMut =
        body.parse().map_err(|error: toml_edit::TomlError| anyhow!("{}", error.message()))?;

    // What each discovered component is called in the map, unless it has been removed.
    let mut names = names_in_map(&mut document, inventory);
    let is_new =
        |component: &&Component| !names.contains_key(&component.name) && !offered.contains(&hash(&component.name, ""));
    let new = Vec::from_iter(inventory.components.iter().filter(is_new));
    let mut added = Vec::from_iter(new.iter().map(|component| component.name.clone()));
    let mut tables = HashMap::<String, _>::from_iter(
        components(&mut document).into_iter().filter_map(|it| Some((name_of(it)?, it))),
    );
    let is_missing = |name: &&String| offered.contains(&hash(name, "")) && names.values().all(|found| found != *name);
    let missing = Vec::from_iter(BTreeSet::from_iter(tables.keys().filter(is_missing).cloned()));
    let new_place = |component: &Component| {
        let name = names.get(&component.name)?;
        Some(format!("{name} (now {})", new_address(component, *tables.get_mut(name)?)?))
    };
    let moved = inventory.components.iter().filter_map(new_place).collect();
    names.extend(added.iter().map(|name| (name.clone(), name.clone())));

    for component in &inventory.components {
        let Some((own_name, table)) = names.get(&component.name).and_then(|name| Some((name, tables.get_mut(name)?)))
        else {
            continue;
        };
        let linked = BTreeSet::from_iter(
            LINKS
                .iter()
                .filter_map(|key| table.get(key)?.as_array())
                .flatten()
                .filter_map(Value::as_str)
                .map(str::to_owned),
        );
        let lacking = |other: &String| {
            let name = names.get(other).filter(|name| *name != own_name && !linked.contains(*name))?;
            (!offered.contains(&hash(&component.name, other))).then(|| name.clone())
        };
        let needs = IndexMap::from_iter(
            component.needs.iter().filter_map(|(other, reason)| Some((lacking(other)?, reason.clone()))),
        );
        let replicas = Vec::from_iter(component.replicas.iter().filter_map(lacking));
        added.extend(needs.keys().chain(&replicas).map(|other| format!("{own_name} → {other}")));
        extend_list(*table, "needs", needs.keys(), &write::origins(&needs));
        extend_list(*table, "replicas", replicas.iter(), "");
    }
    let new_tables = new.iter().map(|component| format!("\n{}", write::table(&renamed(component, &names))));
    let text = append(document, &String::from_iter(new_tables))?;
    let text = format!("{}\n\n{}", text.trim_end(), memory::lines(&offered | &offers(inventory)));
    Ok(Merged { text, added, moved, missing })
}

/// Where `component` was found, if the checks in its `table` go to other addresses only.
fn new_address(component: &Component, table: &mut dyn TableLike) -> Option<String> {
    let address_of = |check: &dyn TableLike| place_of(check).filter(|place| place.contains(':'));
    let found = component.checks.iter().find_map(|check| address_of(&check.0))?;
    let checks = table.get_mut("checks").map(tables_in).unwrap_or_default();
    let written = Vec::from_iter(checks.into_iter().filter_map(|check| address_of(check)));
    (!written.is_empty() && !written.contains(&found)).then_some(found)
}

fn names_in_map(document: &mut DocumentMut, inventory: &Inventory) -> HashMap<String, String> {
    let mut by_place = HashMap::new();
    let mut names = BTreeSet::new();
    for table in components(document) {
        let Some(name) = name_of(table) else { continue };
        let checks = table.get_mut("checks").map(tables_in).unwrap_or_default();
        by_place.extend(checks.into_iter().filter_map(|check| Some((place_of(check)?, name.clone()))));
        names.insert(name);
    }
    // An entry that has the name of something discovered is that, even if its port has gone to another.
    let discovered = BTreeSet::from_iter(inventory.components.iter().map(|component| &component.name));
    by_place.retain(|_, name| !discovered.contains(name));
    let name_in_map = |component: &Component| {
        let by_check = || component.checks.iter().find_map(|check| by_place.get(&place_of(&check.0)?));
        Some((component.name.clone(), names.get(&component.name).or_else(by_check)?.clone()))
    };
    inventory.components.iter().filter_map(name_in_map).collect()
}

/// Of a URL only the host and port count, so that another page of the same server is the same place.
fn place_of(check: &dyn TableLike) -> Option<String> {
    let part = |key: &&str| {
        let value = check.get(key)?.as_value()?;
        let text = value
            .as_str()
            .map_or_else(|| value.as_integer().map(|number| number.to_string()), |text| Some(text.to_owned()))?;
        let place = text.split('/').nth(2).unwrap_or(&text).replace("localhost", "127.0.0.1");
        let server = check.get("kind").and_then(Item::as_str).and_then(Server::of_program);
        Some(match server {
            Some(server) if *key == "address" && !place.contains(':') => format!("{place}:{}", server.port),
            _ => place,
        })
    };
    Some(Vec::from_iter(PLACES.iter().filter_map(part)).join(" ")).filter(|place| !place.is_empty())
}

fn renamed(component: &Component, names: &HashMap<String, String>) -> Component {
    let needs = component.needs.iter().filter_map(|(other, reason)| Some((names.get(other)?.clone(), reason.clone())));
    let replicas = component.replicas.iter().filter_map(|other| names.get(other).cloned());
    Component { needs: needs.collect(), replicas: replicas.collect(), ..component.clone() }
}

fn extend_list<'a>(
    table: &mut dyn TableLike,
    key: &str,
    names: impl ExactSizeIterator<Item = &'a String>,
    comments: &str,
) {
    if names.len() == 0 {
        return;
    }
    let Some(list) = table.entry(key).or_insert(Item::Value(Array::new().into())).as_array_mut() else { return };
    names.for_each(|name| list.push(name));
    if let Some(mut key) = table.key_mut(key) {
        let before = key.leaf_decor().prefix().and_then(|prefix| prefix.as_str()).unwrap_or("").to_owned();
        key.leaf_decor_mut().set_prefix(before + comments);
    }
}

/// `tables` are in the usual form. A map that lists its components in one array gets them in that form.
fn append(mut document: DocumentMut, tables: &str) -> Result<String> {
    let Some(list) = document.get_mut("components").and_then(Item::as_array_mut) else {
        return Ok(format!("{}\n{tables}", document.to_string().trim_end()));
    };
    let new: DocumentMut = tables.parse()?;
    for table in new.get("components").and_then(Item::as_array_of_tables).into_iter().flatten() {
        list.push_formatted(Value::from(table.clone().into_inline_table()).decorated("\n  ", ""));
    }
    Ok(document.to_string())
}

fn components(document: &mut DocumentMut) -> Vec<&mut dyn TableLike> {
    document.get_mut("components").map(tables_in).unwrap_or_default()
}

/// TOML has two ways to write a list of tables.
fn tables_in(item: &mut Item) -> Vec<&mut dyn TableLike> {
    match item {
        Item::ArrayOfTables(tables) => tables.iter_mut().map(|table| table as &mut dyn TableLike).collect(),
        Item::Value(Value::Array(list)) => {
            list.iter_mut().filter_map(Value::as_inline_table_mut).map(|table| table as &mut dyn TableLike).collect()
        }
        _ => Vec::new(),
    }
}

fn name_of(table: &dyn TableLike) -> Option<String> {
    table.get("name")?.as_str().map(str::to_owned)
}
