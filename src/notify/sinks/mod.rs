//! The kinds of sink, one to a file, behind one trait.

mod alertmanager;
mod slack;
mod stdout;
mod webhook;

use async_trait::async_trait;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value as Json};

use super::courier::{Pace, Undelivered};
use super::http;
use super::news::News;
use crate::common::text;

/// Every kind. A new one is a file with a `DEFINITION`, which is named here.
const KINDS: &[Definition] = &[alertmanager::DEFINITION, slack::DEFINITION, stdout::DEFINITION, webhook::DEFINITION];

#[async_trait]
pub trait Channel: Send + Sync {
    /// Returns `Ok` only if the receiver has taken the message.
    async fn send(&self, news: &News) -> Result<(), Undelivered>;

    /// Stands for where messages go. Waiting notices follow it when a sink is renamed.
    fn receiver(&self) -> String;

    fn pace(&self) -> Pace {
        Pace::default()
    }

    /// Whether people read its messages. They hear of recoveries unless `states` says otherwise.
    fn is_for_people(&self) -> bool {
        false
    }

    /// Whether its receiver keeps an alert for each ending, which has to be renewed and ended.
    fn keeps_alerts(&self) -> bool {
        false
    }
}

/// The keys of a `[[notify]]` entry, other than those that all have.
pub type OwnKeys = Map<String, Json>;

struct Definition {
    name: &'static str,
    build: fn(OwnKeys) -> Result<Box<dyn Channel>, String>,
}

pub fn build(kind: &str, keys: OwnKeys) -> Result<Box<dyn Channel>, String> {
    let names = KINDS.iter().map(|definition| definition.name);
    let definition = KINDS.iter().find(|definition| definition.name == kind);
    (definition.ok_or_else(|| format!("unknown kind `{kind}`; {}", text::suggest(kind, names)))?.build)(keys)
}

/// Where to post, and the kind's own keys.
fn split_keys<T: DeserializeOwned>(mut keys: OwnKeys) -> Result<(http::Keys, T), String> {
    let shared = Map::from_iter(http::KEYS.iter().filter_map(|key| keys.remove_entry(*key)));
    let own = serde_json::from_value(keys.into()).map_err(|error| match error.to_string() {
        words if words.starts_with("unknown field") => format!("{words}, or `{}`", http::KEYS.join("`, `")),
        words => words,
    })?;
    Ok((serde_json::from_value(shared.into()).map_err(|error| error.to_string())?, own))
}

/// A `max_length` that leaves room for a headline and a link.
fn checked_length(max_length: Option<usize>, default: usize) -> Result<usize, String> {
    /// A shorter message has no room for both a cause and a link.
    const SHORTEST: usize = 200;
    Some(max_length.unwrap_or(default))
        .filter(|&length| length >= SHORTEST)
        .ok_or(format!("`max_length` is at least {SHORTEST}"))
}
