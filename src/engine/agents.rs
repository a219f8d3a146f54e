//! An agent's connection, as the API sees it.

use std::sync::atomic::Ordering;

use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::actor::Actor;
use super::core::{AgentId, AgentInfo, AgentStatus, Answer, Hello, Input, Order, RequestId};
use super::{Engine, EngineError};
use crate::model::Value;

/// Indexing more targets than this is worth another thread.
const FEW_TARGETS: usize = 100;

/// One connected agent. Call [`Session::close`] when its stream ends.
pub struct Session {
    pub id: AgentId,
    actor: Actor,
    _place: OwnedSemaphorePermit,
}

impl Engine {
    /// Registers an agent. Its orders end when the engine drops it.
    pub async fn connect(&self, info: AgentInfo) -> Result<(Session, mpsc::Receiver<Order>), EngineError> {
        let _place = self.admission.agent()?;
        let id = AgentId(self.last_agent.fetch_add(1, Ordering::Relaxed) + 1);
        // Room for several rounds of cancelling and replacing everything that it has in flight.
        let (orders, receiver) = mpsc::channel(4 * info.max_in_flight + 1_024);
        tracing::info!(agent = id.0, name = ?info.name, address = info.address, probes = info.probes.len(), "agent connected");
        let is_quick = info.targets.len() <= FEW_TARGETS;
        let hello = if is_quick { Hello::new(info) } else { self.host.compute(|| Hello::new(info)).await? };
        self.actor.join(id, hello, orders).await;
        Ok((Session { id, actor: self.actor.clone(), _place }, receiver))
    }

    /// Agents with ids above `after`, in order.
    pub async fn agents(&self, after: AgentId, limit: usize) -> Result<Vec<AgentStatus>, EngineError> {
        self.actor.agents(after, limit).await
    }
}

impl Session {
    pub async fn report(&self, request: RequestId, result: Result<Value, String>, note: String) {
        self.actor.send(Input::Answer(Answer { agent: self.id, request, result, note })).await;
    }

    /// Hands the agent's work to others.
    pub async fn close(self) {
        tracing::info!(agent = self.id.0, "agent disconnected");
        self.actor.send(Input::AgentLeft(self.id)).await;
    }
}
