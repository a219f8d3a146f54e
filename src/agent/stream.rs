//! The agent's side of `AgentService.Work`, kept up for as long as the agent runs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use futures_util::future::join_all;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;

use super::AgentFile;
use crate::common::subject::Subject;
use crate::common::throttle::Throttle;
use crate::common::value::Baseline;
use crate::model::{Remarks, Value};
use crate::protocol::agent_service_client::AgentServiceClient;
use crate::protocol::probe_result::Outcome;
use crate::protocol::{self, Hello, ProbeRequest, ProbeResult, WorkRequest, work_request, work_response};

/// Short, since a daemon that restarts is back at once.
const FIRST_RETRY: Duration = Duration::from_millis(100);
/// Well below the daemon's `agent_wait`, so that incidents outlast a reconnection.
const LONGEST_RETRY: Duration = Duration::from_secs(4);
/// How long the daemon may take to accept a stream. One that takes longer is frozen or unreachable.
const GREETING: Duration = Duration::from_secs(15);

/// Serves every daemon in the file for ever. Dropping the future stops all probes.
pub async fn serve(agent: Arc<AgentFile>) {
    // One limit for all connections, since it is this machine that it protects.
    let places = Arc::new(Semaphore::new(agent.max_in_flight));
    join_all(agent.servers.iter().map(|server| keep_connected(&agent, server, &places))).await;
}

async fn keep_connected(agent: &Arc<AgentFile>, server: &str, places: &Arc<Semaphore>) {
    let mut retry = FIRST_RETRY;
    let mut last_error = String::new();
    loop {
        let started = Instant::now();
        let Err(error) = converse(agent, server, places).await;
        if started.elapsed() > 2 * GREETING {
            retry = FIRST_RETRY;
            last_error = String::new();
        }
        let error = format!("{error:#}");
        if error != last_error {
            tracing::warn!(server, error, "not connected; trying again until it works");
            last_error = error;
        }
        // The jitter keeps a fleet from coming back all at once.
        tokio::time::sleep(retry.mul_f64(rand::random_range(0.5..1.0))).await;
        retry = (2 * retry).min(LONGEST_RETRY);
    }
}

async fn converse(agent: &Arc<AgentFile>, server: &str, places: &Arc<Semaphore>) -> Result<std::convert::Infallible> {
    let (outbox, outgoing) = mpsc::channel(agent.max_in_flight + 1);
    let hello = Hello {
        name: agent.name.clone(),
        probes: agent.probes.keys().cloned().collect(),
        targets: agent.allowed.globs().to_vec(),
        max_in_flight: agent.max_in_flight as u32,
        follows_map: agent.is_map,
    };
    // Queued before the call is made, in case the server waits for it.
    outbox.send(WorkRequest { message: Some(work_request::Message::Hello(hello)) }).await?;
    let call = async {
        let mut client = AgentServiceClient::new(agent.credentials.connect(server).await?);
        client.work(ReceiverStream::new(outgoing)).await.map_err(refusal)
    };
    let mut orders = timeout(GREETING, call).await.map_err(|_| anyhow!("the daemon does not answer"))??.into_inner();

    let mut probes = JoinSet::new();
    let mut running: HashMap<u64, AbortHandle> = HashMap::new();
    loop {
        tokio::select! {
            Some(done) = probes.join_next() => { _ = done.map(|request| running.remove(&request)) }
            order = orders.message() => match order.map_err(refusal)?.map(|order| order.message) {
                None => bail!("the daemon ended the stream"),
                Some(Some(work_response::Message::Welcome(welcome))) => {
                    tracing::info!(server, connection = welcome.connection_id, probes = agent.probes.len(), "connected");
                }
                Some(Some(work_response::Message::Probe(request))) => {
                    if running.len() > 4 * agent.max_in_flight + 1_024 {
                        bail!("the daemon sends far more than `max_in_flight` requests");
                    }
                    let id = request.request_id;
                    running.insert(id, probes.spawn(answer(agent.clone(), request, places.clone(), outbox.clone())));
                }
                Some(Some(work_response::Message::Cancel(cancel))) => _ = running.remove(&cancel.request_id).inspect(AbortHandle::abort),
                Some(None) => {}
            },
        }
    }
}

fn refusal(status: tonic::Status) -> anyhow::Error {
    anyhow!("{} ({:?})", status.message(), status.code())
}

/// Runs one probe, sends its result, and returns the request's id.
async fn answer(
    agent: Arc<AgentFile>,
    request: ProbeRequest,
    places: Arc<Semaphore>,
    outbox: mpsc::Sender<WorkRequest>,
) -> u64 {
    let duration = |duration: Option<prost_types::Duration>| Duration::try_from(duration?).ok();
    let ProbeRequest { request_id, incident_id, probe, target, labels, .. } = request;
    let times = duration(request.usual).zip(duration(request.slow_after));
    let baseline = times.map(|(usual, slow_after)| Baseline { usual, slow_after });
    let result = match timeout(duration(request.start_within).unwrap_or(Duration::from_secs(1)), places.acquire()).await
    {
        Ok(_place) => {
            agent
                .run_against(baseline, &probe, &incident_id, &Subject { target, labels }, duration(request.timeout))
                .await
        }
        Err(_) => Err("the agent is busy with other daemons' probes".to_owned()),
    };
    tracing::debug!(probe, incident = incident_id, ?result, "probe ended");
    let (outcome, remarks) = match result {
        Ok((Value::Number(x), remarks)) => (Outcome::Number(x), remarks),
        Ok((Value::Category(name), remarks)) => (Outcome::Category(name.to_string()), remarks),
        Ok((Value::TimedOut, remarks)) => (Outcome::TimedOut(true), remarks),
        Err(error) => {
            static ERRORS: Throttle = Throttle::new();
            if ERRORS.allows() {
                tracing::warn!(probe, incident = incident_id, error, "a probe gave no reading");
            }
            (Outcome::Error(error), Remarks::default())
        }
    };
    let result = ProbeResult {
        request_id,
        outcome: Some(outcome),
        note: remarks.note,
        qualifier: protocol::qualifier_number(remarks.qualifier),
        retry_after: remarks.retry_after.and_then(|duration| duration.try_into().ok()),
        took: remarks.took.and_then(|duration| duration.try_into().ok()),
    };
    let _ = outbox.send(WorkRequest { message: Some(work_request::Message::Result(result)) }).await;
    request_id
}
