//! What a map knows of one check. What the check runs is the agent's business.

use std::collections::BTreeSet;

use toml::de::{DeTable, DeValue};

use crate::common::subject::Subject;
use crate::common::template::Template;
use crate::probes::proof::Contact;

#[derive(Debug, Clone)]
pub struct Check {
    pub component: usize,
    /// Whether the file says `deep`. See [`is_deep`](Self::is_deep).
    pub is_marked_deep: bool,
    /// Whether something stands before its component that may refuse connections for it.
    pub is_via_proxy: bool,
    pub contact: Contact,
    /// Whether it starts a program, which takes longer than a request.
    pub runs_program: bool,
    /// Why a server may lock out a host that repeats it, and what to do instead.
    pub hazard: Option<&'static str>,
    /// In seconds: what it takes when all is well, or 0 if that is not known, and what counts as slow.
    pub usual: f64,
    pub slow: f64,
    /// Whether the file says what is slow, so that nothing learned overrides it.
    pub states_slow: bool,
    /// Where its baseline was taken, if it has one.
    pub site: Option<Site>,
    /// Identifies what it runs, so that a baseline of something else is not used.
    pub digest: String,
    pub inputs: Inputs,
    /// The host and port that it goes to, as far as the file says.
    pub server: Option<String>,
    /// Where the file has it.
    pub line: usize,
}

/// The target and labels of a baseline. A check with placeholders may take another time at another site.
#[derive(Debug, Clone)]
pub struct Site {
    pub target: String,
    pub labels: Vec<(String, String)>,
    pub slow_elsewhere: f64,
}

/// The parts of an incident that a check's placeholders stand for. Incidents that agree on them make the same request.
#[derive(Debug, Clone, Default)]
pub struct Inputs {
    has_target: bool,
    labels: BTreeSet<String>,
}

impl Check {
    /// Whether it passes only if all that its component needs works. A bare connection cannot, whatever the file says.
    pub fn is_deep(&self) -> bool {
        self.is_marked_deep && self.contact.can_be_deep()
    }

    pub fn has_placeholder(&self) -> bool {
        self.inputs.has_target || !self.inputs.labels.is_empty()
    }

    pub fn is_sampled(&self) -> bool {
        self.contact == Contact::Sample
    }

    /// Whether it breaks off a conversation, which some servers punish by locking the host out.
    pub fn hangs_up(&self) -> bool {
        matches!(self.contact, Contact::Connection | Contact::Greeting)
    }
}

/// See [`Check::server`].
pub(super) fn server(keys: &DeTable) -> Option<String> {
    let place = ["unix_socket", "address"].into_iter().find_map(|key| keys.get(key)?.get_ref().as_str());
    let authority = || keys.get("url")?.get_ref().as_str()?.split('/').nth(2)?.rsplit('@').next();
    place.or_else(authority).map(str::to_owned)
}

impl Inputs {
    /// `subject` without what no placeholder stands for.
    pub fn used_of(&self, subject: &Subject) -> Subject {
        let mut used = subject.clone();
        used.labels.retain(|name, _| self.labels.contains(name));
        if !self.has_target {
            used.target.clear();
        }
        used
    }

    pub(super) fn of(keys: &DeTable) -> Self {
        let mut inputs = Self::default();
        let mut values: Vec<&DeValue> = keys.values().map(|value| value.get_ref()).collect();
        while let Some(value) = values.pop() {
            match value {
                DeValue::Table(table) => values.extend(table.values().map(|value| value.get_ref())),
                DeValue::Array(list) => values.extend(list.iter().map(|value| value.get_ref())),
                DeValue::String(text) => {
                    let Ok(template) = text.parse::<Template>() else { continue };
                    inputs.has_target |= template.uses_target();
                    inputs.labels.extend(template.labels().map(str::to_owned));
                }
                _ => {}
            }
        }
        inputs
    }
}
