//! An incident as it is stored. The JSON form of [`Record`] is part of the store's format: a field
//! may be added with a default, but none may change its name or meaning.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use thin_vec::ThinVec;
use uuid::Uuid;

use super::follow_up::{FailingCheck, LazyFollowUp, OutageStart, Thread};
use super::timestamp::Timestamp;
use crate::common::subject::Subject;
use crate::incident::{Reason, Seconds, Terms};
use crate::model::map::{self, How};
use crate::model::{Causes, Model, Promise, Qualifier, Value};

/// A daemon may hold several copies of 100,000 of these, so a list that is usually empty is a `ThinVec`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// A version 7 UUID, so ids sort by the time of opening.
    pub id: Uuid,
    pub model: Arc<str>,
    /// Names the model's text as it was when the incident opened.
    pub fingerprint: Arc<str>,
    pub cost_unit: Arc<str>,
    pub subject: Arc<Subject>,
    pub key: Option<Arc<str>>,
    pub terms: Terms,
    pub promise: Promise,
    /// Why a calibration no longer held when it opened.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub drift: Option<Drift>,
    pub opened_at: Timestamp,
    pub ended_at: Option<Timestamp>,
    /// The model's `unlisted`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unlisted: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alert: Option<Arc<Alert>>,
    /// See [`is_of_map`](Self::is_of_map).
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_map: bool,
    /// Set if the daemon opened it by itself. Incidents of one map and thread tell of the same outage.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub thread: Option<Thread>,
    /// The incident of that thread after which it was opened.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous: Option<Uuid>,
    /// The components that were muted when it opened.
    #[serde(default, skip_serializing_if = "ThinVec::is_empty")]
    pub muted: ThinVec<Arc<str>>,

    pub state: State,
    /// The first cause that is named, and then the others.
    pub verdict: Option<Verdict>,
    #[serde(default, skip_serializing_if = "ThinVec::is_empty")]
    pub further: ThinVec<Verdict>,
    /// These two are for a map. Suspects come likeliest first.
    #[serde(default, skip_serializing_if = "ThinVec::is_empty")]
    pub suspects: ThinVec<Suspect>,
    #[serde(default, skip_serializing_if = "ThinVec::is_empty")]
    pub map_mistakes: ThinVec<String>,
    /// In a map: the checks that had shown a fault by the end.
    #[serde(default, skip_serializing_if = "ThinVec::is_empty")]
    pub failing: ThinVec<FailingCheck>,
    /// Whether the components in `muted` account for those.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_muted: bool,
    pub reason: Option<Reason>,
    pub detail: String,
    pub confirmed: Option<Arc<str>>,
    #[serde(default, skip_serializing_if = "ThinVec::is_empty")]
    pub also_confirmed: ThinVec<Arc<str>>,

    pub doubt: f64,
    pub ranking: Vec<(Arc<str>, f64)>,
    pub paid_cost: f64,
    pub probes_sent: u32,
    pub readings: Vec<StoredReading>,
    pub failures: Vec<Failure>,
    /// Probes that an open model's claim leaves out, since they could not be read.
    #[serde(default, skip_serializing_if = "ThinVec::is_empty")]
    pub unreadable: ThinVec<Arc<str>>,
    /// These two are filled in at the end, for lists. The second may be cut short.
    #[serde(default, skip_serializing_if = "ThinVec::is_empty")]
    pub unexplained: ThinVec<Arc<str>>,
    #[serde(default, skip_serializing_if = "ThinVec::is_empty")]
    pub not_read: ThinVec<Arc<str>>,

    /// Rises with each change of owner and fences the writes of earlier ones. Kept in a column.
    #[serde(skip)]
    pub epoch: i64,
    /// What has happened since the ending. It has a column too, so that the ending never changes.
    #[serde(skip)]
    pub follow_up: LazyFollowUp,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// So many of a model's latest confirmed verdicts were wrong, which is more than chance allows.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Drift {
    pub wrong: u32,
    pub of: u32,
}

impl fmt::Display for Drift {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of its last {} confirmed verdicts were wrong", self.wrong, self.of)
    }
}

/// The alert that opened an incident.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Alert {
    pub name: String,
    pub summary: String,
    pub link: String,
    /// Alertmanager's name for it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub fingerprint: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Running,
    Decided,
    Inconclusive,
    Cancelled,
}

impl State {
    pub const ALL: [Self; 4] = [Self::Running, Self::Decided, Self::Inconclusive, Self::Cancelled];

    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Decided => "decided",
            Self::Inconclusive => "inconclusive",
            Self::Cancelled => "cancelled",
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    pub cause: Arc<str>,
    pub description: Arc<str>,
    pub runbook: Arc<str>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub all_clear: bool,
    /// The rest is for a map's components.
    #[serde(default, skip_serializing_if = "is_default")]
    pub how: Option<How>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub remarks: String,
    /// The group that it is a replica of, if all of that group fail alike.
    #[serde(default, skip_serializing_if = "is_default")]
    pub group: Option<Arc<str>>,
    /// What it depends on, if the fault may be in its way to those.
    #[serde(default, skip_serializing_if = "is_default")]
    pub way_to: Vec<Arc<str>>,
}

/// A component that may be at fault.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Suspect {
    pub component: Arc<str>,
    /// Why the checks could not settle it.
    pub reason: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredReading {
    pub probe: Arc<str>,
    pub value: Value,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<Arc<str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub qualifier: Option<Qualifier>,
    pub at: Seconds,
    pub paid: f64,
    /// Whether a map's check ran with no other beside it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub alone: bool,
}

/// The attempts at one probe that gave no reading.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub probe: Arc<str>,
    pub count: u32,
    pub last_error: Arc<str>,
}

impl Record {
    pub fn is_running(&self) -> bool {
        self.state == State::Running
    }

    /// Whether its model is a map. The first maps' incidents do not say so, but all have one `unlisted`.
    pub fn is_of_map(&self) -> bool {
        self.is_map || self.unlisted == map::UNLISTED
    }

    /// Whether it has ended with something to recover from.
    pub fn is_outage(&self) -> bool {
        !self.failing.is_empty() || self.thread == Some(Thread::Agents)
    }

    pub fn is_followed(&self) -> bool {
        self.is_outage() && self.follow_up.closure.is_none()
    }

    pub fn outage_start(&self) -> OutageStart {
        self.follow_up.outage.unwrap_or(OutageStart { incident: self.id, at: self.opened_at })
    }

    /// Whether sinks have been told of its ending, or will be as soon as there is one.
    pub fn is_announced(&self) -> bool {
        !self.is_held_back() || self.follow_up.announced_at.is_some()
    }

    /// Whether sinks are not told when it ends. Whoever follows it tells them later, if at all.
    pub fn is_held_back(&self) -> bool {
        self.thread.is_some() || self.is_muted
    }

    /// Whether each fault that it found is in a component for which `is_meant` holds, or may be in such a suspect.
    pub fn is_due_to(&self, model: &Model, is_meant: impl Fn(&str) -> bool) -> bool {
        let is_beneath = |upper: &str, lower: &str| {
            let [upper, lower] = [upper, lower].map(|name| model.component(name).ok());
            model
                .as_map()
                .zip(upper.zip(lower))
                .is_some_and(|(map, (upper, lower))| map.beneath_or_used(upper).contains(lower))
        };
        let is_accounted_for = |root: &FailingCheck| {
            let is_cause = self.causes().any(|cause| *cause == *root.component);
            let mut meant = self.suspects.iter().filter(|suspect| is_meant(&suspect.component));
            is_meant(&root.component)
                || !is_cause && meant.any(|suspect| is_beneath(&root.component, &suspect.component))
        };
        !self.failing.is_empty() && self.failing.iter().filter(|failing| failing.is_root).all(is_accounted_for)
    }

    /// An incident that someone else has opened starts a thread of its own.
    pub fn thread(&self) -> Thread {
        self.thread.unwrap_or(Thread::After(self.id))
    }

    pub fn is_suspect(&self, component: &str) -> bool {
        self.suspects.iter().any(|suspect| *suspect.component == *component)
    }

    pub fn cause(&self) -> Option<&str> {
        self.verdict.as_ref().map(|verdict| &*verdict.cause)
    }

    pub fn verdicts(&self) -> impl Iterator<Item = &Verdict> {
        self.verdict.iter().chain(&self.further)
    }

    pub fn causes(&self) -> impl Iterator<Item = &str> {
        self.verdicts().map(|verdict| &*verdict.cause)
    }

    pub fn confirmed_causes(&self) -> impl Iterator<Item = &str> {
        self.confirmed.iter().chain(&self.also_confirmed).map(|cause| &**cause)
    }

    /// Whether it names a cause, or gives an all-clear that no suspect stands against.
    pub fn has_firm_verdict(&self) -> bool {
        self.verdict.as_ref().is_some_and(|verdict| !verdict.all_clear || self.suspects.is_empty())
    }

    /// Whether every confirmed cause was named or suspected.
    pub fn held_the_truth(&self) -> bool {
        self.confirmed_causes().all(|found| self.is_suspect(found) || self.causes().any(|cause| cause == found))
    }

    /// Whether the causes that were confirmed make the verdict a right one. It need not name one that it suspected.
    pub fn is_borne_out(&self, model: &Model) -> bool {
        let named: Option<Causes> = self.causes().map(|name| model.hypothesis(name)).collect();
        let counts = |name: &&str| !self.is_suspect(name);
        let present: Option<Causes> =
            self.confirmed_causes().filter(counts).map(|name| model.hypothesis(name)).collect();
        let was_readable = |probe: usize| !self.unreadable.contains(&model.probes[probe].name);
        named.zip(present).is_some_and(|(named, present)| model.bears_out(&named, &present, was_readable))
    }

    /// Why a probe that has no reading has none, unless it was simply never asked.
    pub fn why_unreadable(&self, probe: &str) -> Option<&str> {
        let failure = self.failures.iter().find(|failure| *failure.probe == *probe);
        let is_unreadable = || self.unreadable.iter().any(|other| **other == *probe);
        failure.map(|failure| &*failure.last_error).or_else(|| is_unreadable().then_some("no agent could run it"))
    }

    /// The time from opening to ending.
    pub fn latency(&self) -> Option<Seconds> {
        self.ended_at.map(|ended_at| ended_at.since(self.opened_at))
    }

    /// The same without the notes and errors that agents wrote, for a store that refuses those.
    pub fn without_quotes(&self) -> Self {
        let mut plain = self.clone();
        plain.readings.iter_mut().for_each(|reading| reading.note = None);
        plain.failures.iter_mut().for_each(|failure| failure.last_error = "(the store refused this text)".into());
        plain
    }
}

/// Selects incidents. Whatever is set must match.
#[derive(Debug, Clone, Default)]
pub struct Filter {
    pub model: Option<String>,
    pub target: Option<String>,
    pub state: Option<State>,
    pub cause: Option<String>,
    pub key: Option<String>,
    /// Running, or ended at or after this time.
    pub active_since: Option<Timestamp>,
    pub confirmed: bool,
    /// See [`Record::is_followed`].
    pub followed: bool,
}

impl Filter {
    pub fn matches(&self, record: &Record) -> bool {
        let is = |wanted: &Option<String>, actual: Option<&str>| wanted.is_none() || wanted.as_deref() == actual;
        is(&self.model, Some(&record.model))
            && is(&self.target, Some(&record.subject.target))
            && self.cause.as_deref().is_none_or(|wanted| record.causes().any(|cause| cause == wanted))
            && is(&self.key, record.key.as_deref())
            && self.state.is_none_or(|state| state == record.state)
            && record.ended_at.is_none_or(|ended_at| Some(ended_at) >= self.active_since)
            && (!self.confirmed || record.confirmed.is_some())
            && (!self.followed || record.is_followed())
    }
}
