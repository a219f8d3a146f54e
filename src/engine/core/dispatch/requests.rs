//! Executions of probes, each wanted by one incident or shared by several.
//!
//! An incident only ever joins a request that has not been sent. Those that are in flight at a given
//! moment are mostly the slow ones, so joining them would overstate timeouts and high latencies.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::paces::Errand;
use super::queues::Places;
use super::subjects::SubjectKey;
use crate::engine::core::keys::{AgentId, IncidentKey, ModelId, RequestId};
use crate::engine::core::time::{Alarm, Micros};
use crate::incident::Ticket;

/// Keeps the search for one sharer short. A larger storm just takes several requests.
const MAX_SHARERS: usize = 1_024;

pub type Sharers = SmallVec<[(IncidentKey, Ticket); 1]>;
pub type RequestIds = SmallVec<[RequestId; 2]>;

/// Requests with equal questions would measure the same thing.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Question {
    pub model: ModelId,
    pub probe: usize,
    pub scope: Scope,
}

/// What the incidents that ask one question have in common.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Scope {
    Subject(SubjectKey),
    /// For a map's check.
    Errand(Arc<Errand>),
}

pub struct Request {
    pub question: Question,
    /// Never empty.
    pub sharers: Sharers,
    pub stage: Stage,
    /// Ends the gathering, the wait for an agent that has not just failed, or the wait for an answer.
    pub alarm: Alarm<RequestId>,
}

pub enum Stage {
    /// To be sent or queued next.
    Unplaced,
    /// Gathering sharers while an equal request is in flight, or until its errand may be run again.
    Gathering,
    Queued(Places),
    InFlight {
        agent: AgentId,
        sent_at: Micros,
    },
}

#[derive(Default)]
pub struct Requests {
    all: FxHashMap<RequestId, Request>,
    shareable: FxHashMap<Question, RequestIds>,
    newest: RequestId,
}

impl Requests {
    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn get(&self, id: RequestId) -> Option<&Request> {
        self.all.get(&id)
    }

    /// The shareable requests that ask `question`.
    pub fn asking(&self, question: &Question) -> RequestIds {
        self.shareable.get(question).cloned().unwrap_or_default()
    }

    pub fn create(&mut self, question: Question, sharer: (IncidentKey, Ticket), is_shareable: bool) -> RequestId {
        self.newest.0 += 1;
        if is_shareable {
            self.shareable.entry(question.clone()).or_default().push(self.newest);
        }
        let request = Request { question, sharers: smallvec![sharer], stage: Stage::Unplaced, alarm: Alarm::UNSET };
        self.all.insert(self.newest, request);
        self.newest
    }

    pub fn remove(&mut self, id: RequestId) -> Request {
        let request = self.all.remove(&id).expect("only live requests are removed");
        if let Some(equal) = self.shareable.get_mut(&request.question) {
            equal.retain(|other| *other != id);
            if equal.is_empty() {
                self.shareable.remove(&request.question);
            }
        }
        request
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.all.is_empty() && self.shareable.is_empty()
    }
}

impl Request {
    pub fn agent(&self) -> Option<AgentId> {
        if let Stage::InFlight { agent, .. } = self.stage { Some(agent) } else { None }
    }

    pub fn errand(&self) -> Option<&Arc<Errand>> {
        if let Scope::Errand(errand) = &self.question.scope { Some(errand) } else { None }
    }

    /// Whether it counts against its incidents' target. If not, they may each have another.
    pub fn goes_to_target(&self) -> bool {
        self.errand().is_none_or(|errand| !errand.subject.target.is_empty())
    }

    pub fn can_be_joined(&self) -> bool {
        self.agent().is_none() && self.sharers.len() < MAX_SHARERS
    }
}

impl Index<RequestId> for Requests {
    type Output = Request;

    fn index(&self, id: RequestId) -> &Request {
        &self.all[&id]
    }
}

impl IndexMut<RequestId> for Requests {
    fn index_mut(&mut self, id: RequestId) -> &mut Request {
        self.all.get_mut(&id).expect("only live requests are indexed")
    }
}
