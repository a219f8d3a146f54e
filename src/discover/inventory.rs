//! What a source has found, before it is written as a map. It holds names and addresses, and never a secret.

use indexmap::IndexMap;
use toml_edit::{InlineTable, Value};

#[derive(Default)]
pub struct Inventory {
    /// The map's name.
    pub name: String,
    /// What was looked at, like `compose.yaml`.
    pub source: String,
    pub components: Vec<Component>,
    /// What has no component, and why.
    pub left_out: Vec<(String, &'static str)>,
    /// What could not be seen, and what the map's user should know.
    pub remarks: Vec<String>,
}

#[derive(Default, Clone)]
pub struct Component {
    pub name: String,
    /// Each with where it came from.
    pub needs: IndexMap<String, String>,
    pub replicas: Vec<String>,
    pub checks: Vec<CheckKeys>,
    /// Whether some check asks its server something.
    pub is_asked: bool,
    pub comments: Vec<String>,
}

/// A check's keys, in their order.
#[derive(Clone)]
pub struct CheckKeys(pub InlineTable);

impl Component {
    pub fn new(name: &str) -> Self {
        Self { name: name.to_owned(), ..Self::default() }
    }

    /// The first reason that is given for a dependency is kept.
    pub fn need(&mut self, other: &str, reason: impl Into<String>) {
        if other != self.name {
            self.needs.entry(other.to_owned()).or_insert_with(|| reason.into());
        }
    }
}

impl CheckKeys {
    pub fn new(kind: &str) -> Self {
        Self(InlineTable::new()).with("kind", kind)
    }

    pub fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.0.insert(key, value.into());
        self
    }

    pub fn with_list(self, key: &str, words: &[&str]) -> Self {
        self.with(key, Value::from_iter(words.iter().copied()))
    }
}
