//! What a probe reports.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::common::text;

/// A probe's report as agents, stores and histories spell it. It means nothing to a model until
/// `Model::accept` has turned it into a `Reading`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Value {
    Number(f64),
    Category(Arc<str>),
    TimedOut,
}

impl Value {
    /// For people. A refusal may count as a timeout, but is not called one.
    pub fn with_note(&self, note: &str) -> String {
        match self {
            _ if note.is_empty() => self.to_string(),
            Self::TimedOut => format!("no answer ({note})"),
            _ => format!("{self} ({note})"),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(x) => f.write_str(&text::number(*x)),
            Self::Category(name) => f.write_str(name),
            Self::TimedOut => f.write_str("timed out"),
        }
    }
}

/// What an agent says beside a value.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Remarks {
    /// A few words for people. They are never evidence.
    pub note: String,
    pub qualifier: Option<Qualifier>,
    /// How long the target asked to be left alone.
    pub retry_after: Option<Duration>,
    /// For a map's check: how long the target took.
    pub took: Option<Duration>,
}

/// What a map's rounds have learned of a check's time.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Baseline {
    pub usual: Duration,
    pub slow_after: Duration,
}

/// What `passed` or `failed` leaves unsaid of a map's check. Other models ignore it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Qualifier {
    /// It failed in a way that nothing behind the target can cause, like a refused connection.
    OwnFault,
    /// It failed because the target gets too many requests.
    RateLimited,
    /// It passed, and a cache gave the answer.
    Cached,
    /// It passed and took long, but the agent's host was too busy to tell whose time that was.
    HostBusy,
    /// It passed on a redirect that was not followed. Servers send those before they do any work.
    Redirected,
    /// It passed, but could only see that its target is there.
    OnlyPresent,
}

/// Checks the name of a model, hypothesis, probe, category or agent.
pub fn check_name(name: &str) -> Result<(), &'static str> {
    match name {
        "" => Err("is empty"),
        _ if name.len() > 200 => Err("is longer than 200 bytes"),
        _ if name.contains(char::is_control) => Err("holds a control character"),
        _ if name.trim() != name => Err("starts or ends with a space"),
        _ => Ok(()),
    }
}
