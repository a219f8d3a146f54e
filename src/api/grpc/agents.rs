//! `AgentService`: one stream per agent.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{Replies, Service};
use crate::api::Api;
use crate::api::gate::Caller;
use crate::common::throttle::Throttle;
use crate::engine::{AgentInfo, EngineError, Order, Report, RequestId, Session};
use crate::model::Remarks;
use crate::model::{Value, check_name};
use crate::protocol;
use crate::protocol::agent_service_server::AgentService;
use crate::protocol::probe_result::Outcome;
use crate::protocol::{
    Cancel, Hello, ProbeRequest, ProbeResult, Welcome, WorkRequest, WorkResponse, work_request, work_response,
};
use crate::store::Timestamp;

/// An agent says hello at once. A stream that stays silent must not hold its place for long.
const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// For an agent that names no limit: few enough for a small script with a thread for each probe.
const DEFAULT_IN_FLIGHT: usize = 16;
/// Bounds the memory of one agent's queue, whatever it asks for.
const MAX_IN_FLIGHT: usize = 16_384;
/// Probes, and targets, in one hello.
const MAX_NAMES: usize = 10_000;

#[tonic::async_trait]
impl AgentService for Service {
    type WorkStream = Replies<WorkResponse>;

    /// Replies at once: some clients cannot send their hello until they have our headers.
    async fn work(&self, request: Request<Streaming<WorkRequest>>) -> Result<Response<Self::WorkStream>, Status> {
        let (started, start) = oneshot::channel();
        let (ended, mut end) = oneshot::channel();
        tokio::spawn(read(self.0.clone(), Caller::of(&request)?, request.into_inner(), started, ended));

        let replies = stream::once(start).filter_map(async |start| start.ok()).flat_map(|(welcome, orders)| {
            stream::iter([work_response::Message::Welcome(welcome)]).chain(ReceiverStream::new(orders).map(message))
        });
        let ending = stream::once(async move {
            end.try_recv()
                .unwrap_or_else(|_| Err(Status::unavailable("the agent fell too far behind in reading its stream")))
        });
        let replies = replies.map(|message| Ok(WorkResponse { message: Some(message) }));
        Ok(Response::new(replies.chain(ending.filter_map(async |ending| ending.err().map(Err))).boxed()))
    }
}

/// Reads an agent's side of the stream. Why it ended is sent before the replies are let run dry.
async fn read(
    api: Arc<Api>,
    caller: Caller,
    mut messages: Streaming<WorkRequest>,
    started: oneshot::Sender<(Welcome, mpsc::Receiver<Order>)>,
    mut ended: oneshot::Sender<Result<(), Status>>,
) {
    let mut started = Some(started);
    let mut session = None;
    let work = async {
        let info = admit(hello(&mut messages).await?, &caller)?;
        let max_in_flight = info.max_in_flight as u32;
        let (connected, orders) = api.engine.connect(info).await?;
        let welcome = Welcome {
            connection_id: connected.id.0,
            server_version: env!("CARGO_PKG_VERSION").to_owned(),
            max_in_flight,
        };
        started.take().map(|started| started.send((welcome, orders)));
        results(&mut messages, session.insert(connected)).await
    };
    let ending = tokio::select! {
        biased; status = caller.revoked(&api) => Err(status), () = api.closing.cancelled() => Err(EngineError::Stopping.into()), ending = work => ending,
        () = ended.closed() => Ok(()),
    };
    static REFUSALS: Throttle = Throttle::new();
    if let (Err(status), None) = (&ending, &session)
        && REFUSALS.allows()
    {
        tracing::warn!(address = %caller.address, why = ?status.message(), "an agent was turned away");
    }
    let _ = ended.send(ending);
    if let Some(session) = session {
        session.close().await;
    }
}

async fn hello(messages: &mut Streaming<WorkRequest>) -> Result<Hello, Status> {
    let first = tokio::time::timeout(HELLO_TIMEOUT, messages.message()).await;
    match first.map_err(|_| Status::deadline_exceeded("no hello came within 10 s"))?? {
        Some(WorkRequest { message: Some(work_request::Message::Hello(hello)) }) => Ok(hello),
        _ => Err(Status::invalid_argument("the first message must be a hello")),
    }
}

fn admit(hello: Hello, caller: &Caller) -> Result<AgentInfo, Status> {
    let invalid = |what: &str, why: &str| Status::invalid_argument(format!("in the hello, {what} {why}"));
    check_name(&hello.name).map_err(|why| invalid("the name", why))?;
    if !(1..=MAX_NAMES).contains(&hello.probes.len()) || hello.targets.len() > MAX_NAMES {
        return Err(invalid("there must be", "from 1 to 10,000 probes and at most 10,000 targets"));
    }
    hello.probes.iter().try_for_each(|probe| check_name(probe)).map_err(|why| invalid("a probe's name", why))?;
    if hello.targets.iter().any(|target| target.len() > 1_024) {
        return Err(invalid("a target", "is longer than 1,024 bytes"));
    }
    let probes: BTreeSet<String> = hello.probes.into_iter().collect();
    let mut targets = hello.targets.into_iter().collect();
    if let Some(credential) = &caller.credential {
        credential.confine(&probes, &mut targets).map_err(Status::permission_denied)?;
    }
    Ok(AgentInfo {
        name: hello.name,
        probes,
        targets,
        max_in_flight: if hello.max_in_flight == 0 {
            DEFAULT_IN_FLIGHT
        } else {
            MAX_IN_FLIGHT.min(hello.max_in_flight as usize)
        },
        follows_map: hello.follows_map,
        address: caller.address.to_string(),
        identity: caller.credential.as_ref().map_or("", |credential| &credential.name).to_owned(),
        connected_at: Timestamp::now(),
    })
}

/// Passes on together the results that came together, up to the first message that is at fault.
async fn results(messages: &mut Streaming<WorkRequest>, session: &Session) -> Result<(), Status> {
    let mut arrivals = messages.ready_chunks(Report::AT_ONCE);
    while let Some(arrived) = arrivals.next().await {
        let mut reports = Vec::with_capacity(arrived.len());
        let ending = arrived.into_iter().try_for_each(|message| to_report(message?).map(|one| reports.extend(one)));
        session.report_all(reports).await;
        ending?;
    }
    Ok(())
}

fn to_report(request: WorkRequest) -> Result<Option<Report>, Status> {
    let ProbeResult { request_id, outcome, note, qualifier, retry_after, took } = match request.message {
        Some(work_request::Message::Result(result)) => result,
        Some(work_request::Message::Hello(_)) => return Err(Status::invalid_argument("a stream takes one hello")),
        // A kind of message from a later version.
        None => return Ok(None),
    };
    let result = match outcome {
        Some(Outcome::Number(x)) => Ok(Value::Number(x)),
        Some(Outcome::Category(name)) => Ok(Value::Category(name.into())),
        Some(Outcome::TimedOut(true)) => Ok(Value::TimedOut),
        Some(Outcome::Error(error)) => Err(error),
        Some(Outcome::TimedOut(false)) | None => Err("the agent's result had no outcome".to_owned()),
    };
    let [retry_after, took] = [retry_after, took].map(|duration| duration?.try_into().ok());
    let remarks = Remarks { note, qualifier: protocol::qualifier_of(qualifier), retry_after, took };
    Ok(Some(Report { request: RequestId(request_id), result, remarks }))
}

fn message(order: Order) -> work_response::Message {
    match order {
        Order::Cancel(RequestId(request_id)) => work_response::Message::Cancel(Cancel { request_id }),
        Order::Probe(order) => work_response::Message::Probe(ProbeRequest {
            request_id: order.request.0,
            incident_id: order.incident_name(),
            model: order.model.to_string(),
            probe: order.probe.to_string(),
            target: order.subject.target.clone(),
            labels: order.subject.labels.clone(),
            timeout: order.timeout.try_into().ok(),
            start_within: order.start_within.try_into().ok(),
            usual: order.baseline.and_then(|baseline| baseline.usual.try_into().ok()),
            slow_after: order.baseline.and_then(|baseline| baseline.slow_after.try_into().ok()),
        }),
    }
}
