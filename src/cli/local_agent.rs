//! An agent in the same process as its engine, with no socket between.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::task::JoinSet;

use crate::agent::AgentFile;
use crate::engine::{AgentInfo, Engine, EngineError, Order, Session};
use crate::model::Remarks;
use crate::store::Timestamp;

/// Connects `agent`, and returns its work, which ends when the engine lets it go.
pub async fn connect(engine: &Engine, agent: AgentFile) -> Result<impl Future<Output = ()> + use<>, EngineError> {
    connect_until(engine, agent, std::future::pending()).await
}

/// The same, and it leaves once `leaving` is ready.
pub async fn connect_until<F: Future<Output = ()>>(
    engine: &Engine,
    agent: AgentFile,
    leaving: F,
) -> Result<impl Future<Output = ()> + use<F>, EngineError> {
    let (session, mut orders) = engine.connect(introduce(&agent)).await?;
    let agent = Arc::new(agent);
    let session = Arc::new(session);
    Ok(async move {
        let mut probes = JoinSet::new();
        let mut leaving = std::pin::pin!(leaving);
        while let Some(order) = tokio::select! { order = orders.recv() => order, () = &mut leaving => None } {
            while probes.try_join_next().is_some() {}
            probes.spawn(carry_out(order, agent.clone(), session.clone()));
        }
        probes.shutdown().await;
        if let Some(session) = Arc::into_inner(session) {
            session.close().await;
        }
    })
}

fn introduce(agent: &AgentFile) -> AgentInfo {
    AgentInfo {
        name: agent.name.clone(),
        probes: agent.probes.keys().cloned().collect(),
        targets: BTreeSet::new(),
        max_in_flight: agent.max_in_flight,
        follows_map: agent.is_map,
        address: String::new(),
        identity: String::new(),
        connected_at: Timestamp::now(),
    }
}

/// A probe that is no longer wanted is left to end by itself, which it does within its timeout.
async fn carry_out(order: Order, agent: Arc<AgentFile>, session: Arc<Session>) {
    let Order::Probe(order) = order else { return };
    let incident = order.incident_name();
    match agent.run_against(order.baseline, &order.probe, &incident, &order.subject, Some(order.timeout)).await {
        Ok((value, remarks)) => session.report(order.request, Ok(value), remarks).await,
        Err(error) => session.report(order.request, Err(error), Remarks::default()).await,
    }
}
