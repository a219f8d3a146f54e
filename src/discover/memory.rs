//! A map ends with a short hash of each component and dependency that has ever been offered to it. One that is among
//! those and not in the map was removed on purpose.

use std::collections::BTreeSet;

use super::inventory::{Component, Inventory};
use crate::common::text;

const MEMORY_HEADING: &str =
    "# What discover has offered before. With these lines, it does not bring back what you remove.";
const MEMORY_LINE: &str = "# offered:";
/// Short enough to keep out of the way. A clash would only keep one item from being offered.
const HASH_BYTES: usize = 4;
/// What fits in a line of the map.
const HASHES_PER_LINE: usize = 12;

/// All that `inventory` would put in a map.
pub fn offers(inventory: &Inventory) -> BTreeSet<String> {
    let of = |component: &Component| {
        let links = component.needs.keys().chain(&component.replicas);
        Vec::from_iter(links.map(|other| hash(&component.name, other)).chain([hash(&component.name, "")]))
    };
    inventory.components.iter().flat_map(of).collect()
}

pub fn lines(offers: BTreeSet<String>) -> String {
    let offers = Vec::from_iter(offers);
    let lines = offers.chunks(HASHES_PER_LINE).map(|hashes| format!("{MEMORY_LINE} {}\n", hashes.join(" ")));
    format!("{MEMORY_HEADING}\n{}", String::from_iter(lines))
}

/// A map without its memory, and what that held.
pub fn split_off(source: &str) -> (String, BTreeSet<String>) {
    let is_memory = |line: &&str| line.starts_with(MEMORY_LINE) || line.trim_end() == MEMORY_HEADING;
    let remembered = source.lines().filter_map(|line| line.strip_prefix(MEMORY_LINE)).flat_map(str::split_whitespace);
    let body = source.split_inclusive('\n').filter(|line| !is_memory(line));
    (body.collect(), remembered.map(str::to_owned).collect())
}

/// Of a dependency, or of a component if the second name is empty.
pub fn hash(component: &str, other: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, format!("{component}\n{other}").as_bytes());
    text::hex(&digest.as_ref()[..HASH_BYTES])
}
