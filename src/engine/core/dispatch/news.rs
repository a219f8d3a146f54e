//! What the dispatcher hears from agents, and what it has to report.

use std::sync::Arc;
use std::time::Duration;

use super::requests::Sharers;
use crate::engine::core::keys::{AgentId, IncidentKey, RequestId};
use crate::incident::Seconds;
use crate::model::{Reading, Remarks, Value};

/// An agent's value or error.
pub struct Answer {
    pub agent: AgentId,
    pub request: RequestId,
    pub result: Result<Value, String>,
    pub remarks: Remarks,
}

pub enum News {
    Sent {
        agent: AgentId,
        request: RequestId,
        probe: usize,
        timeout: Duration,
        start_within: Duration,
        sharers: Sharers,
    },
    /// `took` is the time at the agent, unless that says nothing of the probe.
    Settled {
        probe: usize,
        took: Option<Seconds>,
        fate: Fate,
        sharers: Sharers,
    },
    /// A request that an agent has is no longer wanted.
    Cancelled(AgentId, RequestId),
    OfferGrew(IncidentKey),
    /// An answer was not wanted.
    Discarded,
}

pub enum Fate {
    Read {
        reading: Reading,
        value: Value,
        note: Option<Arc<str>>,
        /// The time at the target, if the agent says.
        took: Option<Duration>,
    },
    /// Its incidents learn nothing about their target.
    Failed { kind: FailureKind, error: Arc<str> },
    /// Nobody serves it any more, or it has begun to rest.
    Unsent,
    /// Its server has asked to be left alone for longer than an incident waits.
    Barred(Arc<str>),
}

/// Why a probe that was sent gave no reading.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FailureKind {
    /// The agent reported that it could not run the probe.
    Error,
    /// The agent reported something that the model cannot take as a reading.
    Unusable,
    /// The agent said nothing in time.
    Silence,
    AgentLost,
}
