//! What goes into the core, and what comes out.
//!
//! `T` is a tag that the caller gives each incident. It comes back with all that is said of that
//! incident, and is dropped with it.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::diagnosis::Diagnosis;
use super::dispatch::{Answer, FailureKind, Hello};
use super::job::{Done, Job};
use super::keys::{AgentId, ModelId, RequestId};
use super::samples::{Sample, SampleRequest};
use crate::common::subject::Subject;
use crate::common::value::Baseline;
use crate::incident::Seconds;
use crate::store::Record;

pub enum Input<T> {
    /// Runs an incident that is in the store, new or adopted.
    Start {
        diagnosis: Box<Diagnosis>,
        model: ModelId,
        age: Seconds,
        tag: T,
    },
    Cancel {
        id: Uuid,
        detail: &'static str,
    },
    /// Drops an incident of at most this epoch without a word: it has ended or moved elsewhere.
    Abandon {
        id: Uuid,
        up_to_epoch: i64,
    },
    /// Saves and drops every incident, and starts no more. With a `detail`, they are cancelled.
    Stop {
        detail: Option<&'static str>,
    },
    Sample(SampleRequest),
    /// What the rounds of a map have learned, by check. It replaces what any version of that map had.
    Baselines {
        name: Arc<str>,
        model: ModelId,
        baselines: Vec<Option<Baseline>>,
    },
    AgentJoined(AgentId, Box<Hello>),
    AgentLeft(AgentId),
    Answer(Answer),
    Done(Done),
}

pub enum Output<T> {
    Order(AgentId, Order),
    /// Run this on another thread, and hand back what it returns.
    Job(Job),
    /// A version of an incident for the store.
    Save(Arc<Record>, T),
    Measured(Measure, T),
    Sampled(u64, Sample),
    /// A result was late, repeated, unknown or from the wrong agent.
    Discarded,
}

/// What the daemon has to say to an agent.
pub enum Order {
    /// In a box, since each agent's queue keeps room for 32 orders even while it is empty.
    Probe(Box<ProbeOrder>),
    Cancel(RequestId),
}

pub struct ProbeOrder {
    pub request: RequestId,
    /// `None` for a sample.
    pub incident: Option<Uuid>,
    pub model: Arc<str>,
    pub probe: Arc<str>,
    pub subject: Arc<Subject>,
    pub timeout: Duration,
    /// A probe that starts later than this could be cancelled before its timeout.
    pub start_within: Duration,
    pub baseline: Option<Baseline>,
}

impl ProbeOrder {
    /// Empty for a sample.
    pub fn incident_name(&self) -> String {
        self.incident.map(|id| id.to_string()).unwrap_or_default()
    }
}

/// Something worth counting about the model of the tagged incident.
pub enum Measure {
    Sent { probe: usize, sharers: usize },
    Took { probe: usize, seconds: Seconds },
    Failed { probe: usize, kind: FailureKind },
    LearnedCosts(Vec<f64>),
}

/// How much work the core has.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Load {
    pub agents: usize,
    /// Requests that wait to be sent, and requests at agents.
    pub queued: usize,
    pub in_flight: usize,
    /// Incidents that are choosing a probe on another thread.
    pub deciding: usize,
}
