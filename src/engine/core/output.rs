//! What the core asks the world to do.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::{AgentId, RequestId, Slot};
use crate::engine::catalog::Loaded;
use crate::model::Policy;
use crate::policy::{GuideKey, Planner};
use crate::store::Record;
use crate::subject::Subject;

pub enum Output {
    Probe(AgentId, ProbeOrder),
    Cancel(AgentId, RequestId),
    /// Solve this off the runtime, then call [`Core::solved`](super::Core::solved).
    Solve(Problem),
    Save(Save),
}

pub struct ProbeOrder {
    pub request: RequestId,
    pub incident: Uuid,
    pub model: Arc<str>,
    pub probe: Arc<str>,
    pub subject: Arc<Subject>,
    pub timeout: Duration,
    /// A probe that starts later than this could be cancelled before its timeout.
    pub start_within: Duration,
}

pub struct Problem {
    pub loaded: Arc<Loaded>,
    pub(super) planner: Arc<Planner>,
    /// One guide that incidents wait for, or else all of a planner that is to replace their lane's.
    pub(super) key: Option<GuideKey>,
}

impl Problem {
    /// Blocks for as long as the LPs take.
    pub fn solve(&self) {
        let model = self.planner.model();
        match &self.key {
            Some(key) => self.planner.solve(key),
            None if model.policy == Policy::Adaptive => {}
            None => (0..model.hypotheses.len()).for_each(|leader| _ = self.planner.guide(model.policy, leader)),
        }
    }

    pub(super) fn name(&self) -> (usize, Option<GuideKey>) {
        (Arc::as_ptr(&self.planner).addr(), self.key.clone())
    }
}

/// A version of an incident for the store.
pub struct Save {
    pub record: Arc<Record>,
    pub loaded: Arc<Loaded>,
    pub slot: Slot,
}
