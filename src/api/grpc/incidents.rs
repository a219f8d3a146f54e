//! `IncidentService`.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, Stream, StreamExt, stream};
use tonic::{Request, Response, Status};
use uuid::Uuid;

use super::paging::{fit, page};
use super::{Replies, Service};
use crate::api::Api;
use crate::api::convert::{self, filled};
use crate::api::gate::Caller;
use crate::common::subject::Subject;
use crate::common::text::clip;
use crate::engine::{EngineError, OpenRequest};
use crate::protocol::incident_service_server::IncidentService;
use crate::protocol::watch_incidents_request::Selector;
use crate::protocol::*;
use crate::report;
use crate::store::Summary;

type Reply<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl IncidentService for Service {
    async fn open_incident(&self, request: Request<OpenIncidentRequest>) -> Reply<OpenIncidentResponse> {
        let request = request.into_inner();
        let request = OpenRequest {
            model: request.model,
            subject: Subject { target: request.target, labels: request.labels },
            key: filled(request.key),
            delta: request.delta,
            budget: request.budget,
            // A negative timeout gets the same message as one of zero.
            timeout: request.timeout.map(|timeout| timeout.try_into().unwrap_or(Duration::ZERO)),
            policy: filled(request.policy).map(|name| name.parse()).transpose().map_err(Status::invalid_argument)?,
            seed: request.seed,
            alert: None,
            thread: None,
            previous: None,
            component: filled(request.component),
        };
        let (record, created) = self.0.engine.open(request).await?;
        Ok(Response::new(OpenIncidentResponse { incident: Some(report::incident(&record)), created }))
    }

    async fn get_incident(&self, request: Request<GetIncidentRequest>) -> Reply<GetIncidentResponse> {
        let record = self.0.engine.get(id(&request.get_ref().id)?).await?;
        let report = report::in_full(&self.0.engine.explain(record).await?);
        Ok(Response::new(fit(report, request.get_ref().first_reading)))
    }

    async fn list_incidents(&self, request: Request<ListIncidentsRequest>) -> Reply<ListIncidentsResponse> {
        let request = request.into_inner();
        let size = if request.page_size == 0 { 100 } else { request.page_size.min(1_000) as usize };
        let before = filled(request.page_token).map(|token| token.parse()).transpose();
        let before = before.map_err(|_| Status::invalid_argument("the page token is not one that was given out"))?;
        let records =
            self.0.engine.list(&convert::filter(request.filter.unwrap_or_default())?, before, size + 1).await?;
        let (incidents, more) = page(records.iter().map(report::incident), size);
        let next_page_token = incidents.last().filter(|_| more).map(|last| last.id.clone()).unwrap_or_default();
        Ok(Response::new(ListIncidentsResponse { incidents, next_page_token }))
    }

    type WatchIncidentsStream = Replies<WatchIncidentsResponse>;

    async fn watch_incidents(&self, request: Request<WatchIncidentsRequest>) -> Reply<Self::WatchIncidentsStream> {
        let api = self.0.clone();
        let caller = Caller::of(&request)?;
        let filter = match request.into_inner().selector {
            Some(Selector::Id(text)) => {
                let watch = api.engine.watch_incident(id(&text)?).await?;
                let records = stream::unfold(watch, async |mut watch| Some((Ok(watch.next().await?), watch)));
                return Ok(Response::new(until_dismissed(records, api, caller)));
            }
            Some(Selector::Filter(filter)) => filter,
            None => IncidentFilter::default(),
        };
        let watch = api.engine.watch_filter(convert::filter(filter)?)?;
        let records = stream::unfold(watch, async |mut watch| Some((watch.next().await, watch)));
        Ok(Response::new(until_dismissed(records, api, caller)))
    }

    async fn cancel_incident(&self, request: Request<CancelIncidentRequest>) -> Reply<CancelIncidentResponse> {
        let record = self.0.engine.cancel(id(&request.get_ref().id)?, "cancelled on request").await?;
        Ok(Response::new(CancelIncidentResponse { incident: Some(report::incident(&record.into())) }))
    }

    async fn mute_component(
        &self,
        request: Request<MuteComponentRequest>,
    ) -> Result<Response<MuteComponentResponse>, Status> {
        let MuteComponentRequest { model, component, length } = request.into_inner();
        let length = length.and_then(|length| length.try_into().ok());
        let length = length.ok_or_else(|| Status::invalid_argument("a mute needs a length that is not negative"))?;
        self.0.engine.mute(&model, &component, length).await?;
        tracing::info!(model, component, length = %humantime::format_duration(length), "a component was muted");
        let mute =
            |mute: crate::store::Mute| Mute { component: mute.component.to_string(), until: Some(mute.until.into()) };
        Ok(Response::new(MuteComponentResponse {
            mutes: self.0.engine.mutes_of(&model).into_iter().map(mute).collect(),
        }))
    }

    async fn confirm_incident(&self, request: Request<ConfirmIncidentRequest>) -> Reply<ConfirmIncidentResponse> {
        let request = request.into_inner();
        let causes: Vec<String> = filled(request.cause).into_iter().chain(request.causes).collect();
        let record = self.0.engine.confirm(id(&request.id)?, &causes, request.new_cause).await?;
        Ok(Response::new(ConfirmIncidentResponse { incident: Some(report::incident(&record.into())) }))
    }
}

/// Ids are opaque to clients, so one that is malformed is simply not found.
fn id(text: &str) -> Result<Uuid, Status> {
    text.parse().map_err(|_| Status::not_found(format!("no incident has the id `{}`", clip(text, 64))))
}

/// Ends `records` at once if the caller's rights are revoked, and at shutdown when none is ready.
fn until_dismissed(
    records: impl Stream<Item = Result<Summary, EngineError>> + Send + 'static,
    api: Arc<Api>,
    caller: Caller,
) -> Replies<WatchIncidentsResponse> {
    let closing = api.closing.clone().cancelled_owned().boxed();
    let revoked = async move { caller.revoked(&api).await }.boxed();
    let replies = stream::unfold(Some((records.boxed(), revoked, closing)), async |state| {
        let (mut records, mut revoked, mut closing) = state?;
        tokio::select! {
            biased;
            status = &mut revoked => Some((Err(status), None)),
            record = records.next() => Some((reply(record?), Some((records, revoked, closing)))),
            () = &mut closing => Some((Err(EngineError::Stopping.into()), None)),
        }
    });
    replies.boxed()
}

fn reply(record: Result<Summary, EngineError>) -> Result<WatchIncidentsResponse, Status> {
    Ok(WatchIncidentsResponse { incident: Some(report::incident(&record?)) })
}
