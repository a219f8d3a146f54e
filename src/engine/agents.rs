//! An agent's connection, as the API sees it.

use std::sync::atomic::Ordering;

use tokio::sync::{OwnedSemaphorePermit, mpsc};

use super::actor::Actor;
use super::core::{AgentId, AgentInfo, AgentStatus, Answer, Hello, Input, Order, RequestId};
use super::{Engine, EngineError};
use crate::model::{Remarks, Value};

/// Indexing more targets than this is worth another thread.
const FEW_TARGETS: usize = 100;

/// One connected agent. Call [`Session::close`] when its stream ends.
pub struct Session {
    pub id: AgentId,
    actor: Actor,
    _place: OwnedSemaphorePermit,
}

/// What an agent says of one request.
pub struct Report {
    pub request: RequestId,
    pub result: Result<Value, String>,
    pub remarks: Remarks,
}

impl Report {
    /// More would let one agent hold up the others for longer, and save little.
    pub const AT_ONCE: usize = 32;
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
    pub async fn report(&self, request: RequestId, result: Result<Value, String>, remarks: Remarks) {
        self.report_all(vec![Report { request, result, remarks }]).await;
    }

    /// Takes up to [`Report::AT_ONCE`]. They mostly free the agent's places together, so its next requests share a write.
    pub async fn report_all(&self, reports: Vec<Report>) {
        let answer =
            |Report { request, result, remarks }| Input::Answer(Answer { agent: self.id, request, result, remarks });
        self.actor.send_together(reports.into_iter().map(answer)).await;
    }

    /// Hands the agent's work to others.
    pub async fn close(self) {
        tracing::info!(agent = self.id.0, "agent disconnected");
        self.actor.send(Input::AgentLeft(self.id)).await;
    }
}
