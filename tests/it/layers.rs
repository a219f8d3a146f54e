//! Imports point one way, as `docs/architecture.md` says.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use regex::Regex;

use crate::support::{read, repository};

type Module = Vec<String>;

/// Each module of the crate with its code, less comments and tests.
fn modules(directory: &Path, parent: &Module, found: &mut BTreeMap<Module, String>) {
    for path in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let module = if name == "mod" { parent.clone() } else { [parent.clone(), vec![name.clone()]].concat() };
        if name.contains("test") || ["simulation", "lib", "main"].contains(&&*name) {
            continue;
        } else if path.is_dir() {
            modules(&path, &module, found);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = read(path);
            let lines = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
            found.insert(module, lines.filter(|line| !line.trim_start().starts_with("//")).collect());
        }
    }
}

/// The paths in `code` that start with `crate` or `super`, from the crate's root.
fn imports(module: &Module, code: &str) -> Vec<Module> {
    let path = Regex::new(r"\b((?:crate|super)(?:::\w+)*)(?:::\{([^}]*)\})?").unwrap();
    let mut all = Vec::new();
    for found in path.captures_iter(code) {
        for item in found.get(2).map_or("", |list| list.as_str()).split(',') {
            let mut absolute = module.clone();
            for segment in found[1].split("::").chain(item.split("::")).filter_map(|s| s.split_whitespace().next()) {
                match segment {
                    "crate" => absolute.clear(),
                    "super" => _ = absolute.pop(),
                    name => absolute.push(name.to_owned()),
                }
            }
            all.push(absolute);
        }
    }
    all
}

/// The child of `parent` that `name` is, or that it is imported from.
fn child<'a>(all: &'a BTreeMap<Module, String>, parent: &[String], name: &str) -> Option<&'a Module> {
    let import = Regex::new(&format!(r"use (?:self::)?(\w+)::[^;]*\b{name}\b")).unwrap();
    let named = |name: &str| all.get_key_value(&[parent, &[name.to_owned()]].concat()).map(|(module, _)| module);
    named(name).or_else(|| import.captures_iter(all.get(parent)?).find_map(|found| named(&found[1])))
}

#[test]
fn imports_point_one_way() {
    let mut all = BTreeMap::new();
    modules(&repository("src"), &Vec::new(), &mut all);
    let mut edges = BTreeSet::new();
    let mut faults = BTreeSet::new();
    for (module, code) in &all {
        for import in imports(module, code) {
            let shared = module.iter().zip(&import).take_while(|(a, b)| a == b).count();
            if module.starts_with(&["engine".into(), "core".into()]) && shared == 1 {
                faults.insert(format!("{} uses the layer above it", module.join("::")));
            }
            if shared < module.len().min(import.len())
                && let Some(sibling) = child(&all, &module[..shared], &import[shared])
                && *sibling != module[..=shared]
            {
                edges.insert((module[..=shared].join("::"), sibling.join("::")));
            }
        }
        let is_effect = |word: &&str| code.contains(word);
        let effect = ["metrics::", "tokio::", "::now()"].into_iter().find(is_effect);
        faults.extend(effect.filter(|_| module.contains(&"core".into())).map(|word| format!("the core uses {word}")));
    }
    assert!(edges.contains(&("engine".into(), "store".into())), "the search finds nothing");

    let root = read(repository("src/lib.rs"));
    let place = |module: &str| root.find(&format!("mod {module};"));
    for (user, used) in &edges {
        if place(user) < place(used) || [("agent", "store"), ("notify", "api")].contains(&(user, used)) {
            faults.insert(format!("{user} uses {used}"));
        }
    }
    // What is left once every module that uses nothing, or that nothing uses, has gone, is a circle.
    for _ in 0..all.len() {
        let (users, used): (BTreeSet<_>, BTreeSet<_>) = edges.iter().cloned().unzip();
        edges.retain(|edge| used.contains(&edge.0) && users.contains(&edge.1));
    }
    faults.extend(edges.into_iter().map(|(user, used)| format!("in a circle, {user} uses {used}")));
    assert!(faults.is_empty(), "{faults:#?}");
}
