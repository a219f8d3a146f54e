//! An agent's connection, as the API sees it.

use std::sync::atomic::Ordering;

use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::actor::{Actor, Order};
use super::core::{AgentId, AgentInfo, AgentStatus, RequestId};
use super::{Engine, EngineError, Limit};
use crate::model::Value;

/// One connected agent. Call [`Session::close`] when its stream ends.
pub struct Session {
    pub id: AgentId,
    actor: Actor,
    _place: OwnedSemaphorePermit,
}

impl Engine {
    /// Registers an agent. Its orders end when the engine drops it.
    pub async fn connect(&self, info: AgentInfo) -> Result<(Session, mpsc::Receiver<Order>), EngineError> {
        let _place = self.agents.clone().try_acquire_owned().map_err(|_| self.refuse(Limit::Agents))?;
        let id = self.last_agent.fetch_add(1, Ordering::Relaxed) + 1;
        // Room for several rounds of cancelling and replacing everything that it has in flight.
        let (orders, receiver) = mpsc::channel(4 * info.max_in_flight + 1_024);
        tracing::info!(agent = id, name = ?info.name, address = info.address, probes = info.probes.len(), "agent connected");
        self.actor.joined(id, info, orders).await;
        Ok((Session { id, actor: self.actor.clone(), _place }, receiver))
    }

    /// Agents with ids above `after`, in order.
    pub async fn agents(&self, after: AgentId, limit: usize) -> Result<Vec<AgentStatus>, EngineError> {
        Ok(self.actor.ask(move |core| core.agents(after, limit)).await?)
    }
}

impl Session {
    pub async fn report(&self, request: RequestId, result: Result<Value, String>, note: String) {
        self.actor.result(self.id, request, result, note).await;
    }

    /// Hands the agent's work to others.
    pub async fn close(self) {
        tracing::info!(agent = self.id, "agent disconnected");
        self.actor.left(self.id).await;
    }
}
