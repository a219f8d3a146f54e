//! `POST /v1/alertmanager`: firing alerts open incidents, and resolved ones cancel them.

mod episode;
mod payload;
mod route;

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use http::StatusCode;
use metrics::counter;

pub use route::Route;

use super::Api;
use crate::common::throttle::Throttle;
use crate::engine::{EngineError, OpenRequest};
use crate::report::view::OWN_ALERT_LABEL;
use crate::store::{Filter, StoreError};
use payload::{Alert, Group};

/// Alerts handled at once, so that a group shares its commits.
const CONCURRENCY: usize = 256;

/// What became of one alert.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Fate {
    Opened,
    Repeated,
    Resolved,
    Unrouted,
    /// One of our own verdicts, come back.
    Own,
    Invalid,
    /// Worth sending again.
    Refused,
}

const FATES: [&str; 7] = ["opened", "repeated", "resolved", "unrouted", "own", "invalid", "refused"];

/// Why a whole group was lost.
const LOSSES: [&str; 2] = ["too_large", "unreadable"];

/// What an alert calls for.
enum Deed {
    Open(Box<OpenRequest>),
    Cancel,
}

/// Exports the counters from 0.
pub fn register_metrics() {
    FATES.into_iter().chain(["truncated"]).for_each(|fate| count(fate, 0));
    LOSSES.into_iter().for_each(|reason| count_loss(reason, 0));
}

fn count(fate: &'static str, alerts: u64) {
    counter!("probewise_alerts_total", "outcome" => fate).increment(alerts);
}

fn count_loss(reason: &'static str, groups: u64) {
    counter!("probewise_alert_groups_lost_total", "reason" => reason).increment(groups);
}

pub async fn receive(State(api): State<Arc<Api>>, group: Result<Json<Group>, JsonRejection>) -> Response {
    let group = match group {
        Ok(Json(group)) => group,
        Err(rejection) => return lose(&rejection),
    };
    let mut fates = Vec::new();
    for alerts in group.alerts.chunks(CONCURRENCY) {
        fates.extend(handle(&api, alerts).await);
    }
    static TRUNCATIONS: Throttle = Throttle::new();
    if group.truncated > 0 && TRUNCATIONS.allows() {
        tracing::warn!(alerts = group.truncated, "Alertmanager left alerts out of a group; see its `max_alerts`");
    }
    let mut tally = serde_json::Map::new();
    let counts = (0..FATES.len()).map(|index| fates.iter().filter(|&&fate| fate as usize == index).count() as u64);
    for (name, alerts) in FATES.into_iter().zip(counts).chain([("truncated", group.truncated.min(1 << 32))]) {
        count(name, alerts);
        tally.insert(name.to_owned(), alerts.into());
    }
    // Alertmanager retries 5xx only. Keys make the repeat harmless for the alerts that got through.
    let status = if fates.contains(&Fate::Refused) { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK };
    (status, Json(tally)).into_response()
}

/// Alertmanager sends such a group again at its next `group_interval`, with the same result. This is the only trace of it.
fn lose(rejection: &JsonRejection) -> Response {
    let (reason, status, why) = match rejection.status() {
        status @ StatusCode::PAYLOAD_TOO_LARGE => {
            let why =
                "the group is too large; have Alertmanager group by more labels, or raise `limits.max_message_bytes`";
            (LOSSES[0], status, why.to_owned())
        }
        StatusCode::UNPROCESSABLE_ENTITY => (LOSSES[1], StatusCode::BAD_REQUEST, rejection.body_text()),
        status => (LOSSES[1], status, rejection.body_text()),
    };
    count_loss(reason, 1);
    static LOST: Throttle = Throttle::new();
    if LOST.allows() {
        tracing::warn!(why = ?crate::common::text::clip(&why, 300), "a group of alerts was lost");
    }
    (status, why).into_response()
}

/// The fates are in no order.
async fn handle(api: &Api, alerts: &[Alert]) -> Vec<Fate> {
    let mut fates = Vec::new();
    let mut wanted = Vec::new();
    let mut deeds = Vec::new();
    for alert in alerts {
        match deed(api, alert) {
            Ok(deed) => {
                wanted.push(alert);
                deeds.push(deed);
            }
            Err(fate) => fates.push(fate),
        }
    }
    let keys = match episode::keys(api.engine.store(), &wanted).await {
        Ok(keys) => keys,
        // One alert that the store will not take must not cost the others theirs.
        Err(StoreError::Rejected(_)) if alerts.len() > 1 => {
            return join_all(alerts.chunks(1).map(|one| Box::pin(handle(api, one)))).await.concat();
        }
        Err(error) => {
            fates.extend(wanted.iter().map(|alert| fate_of(alert, error.clone().into())));
            return fates;
        }
    };
    let doing = wanted.into_iter().zip(deeds).zip(keys).map(async |((alert, deed), key)| {
        carry_out(api, deed, key).await.unwrap_or_else(|error| fate_of(alert, error))
    });
    fates.extend(join_all(doing).await);
    fates
}

/// An alert that calls for nothing has met its fate already.
fn deed(api: &Api, alert: &Alert) -> Result<Deed, Fate> {
    let invalid = |why: String| fate_of(alert, EngineError::Invalid(why));
    if alert.labels.contains_key(OWN_ALERT_LABEL) {
        return Err(Fate::Own);
    }
    alert.check().map_err(|why| invalid(why.into()))?;
    if !alert.is_firing() {
        return Ok(Deed::Cancel);
    }
    let routes = api.routes.load();
    let route = routes.iter().find(|route| route.matches(alert)).ok_or(Fate::Unrouted)?;
    let is_map = api.engine.models().get(&*route.model).is_some_and(|loaded| loaded.model().as_map().is_some());
    Ok(Deed::Open(Box::new(route.request(alert, is_map).map_err(invalid)?)))
}

async fn carry_out(api: &Api, deed: Deed, key: String) -> Result<Fate, EngineError> {
    let key = Some(key);
    if let Deed::Open(request) = deed {
        let (_, created) = api.engine.open(OpenRequest { key, ..*request }).await?;
        return Ok(if created { Fate::Opened } else { Fate::Repeated });
    }
    let Some(mut incident) = api.engine.list(&Filter { key, ..Filter::default() }, None, 1).await?.pop() else {
        return Ok(Fate::Resolved);
    };
    if incident.is_running() {
        incident = api.engine.cancel(incident.id, "its alert was resolved").await?.into();
    }
    // The alert for its verdict ends too.
    api.engine.remind(&incident).await?;
    Ok(Fate::Resolved)
}

fn fate_of(alert: &Alert, error: EngineError) -> Fate {
    match error {
        // The routes have changed since its first delivery.
        EngineError::KeyTaken(_) => Fate::Repeated,
        EngineError::Overloaded { .. } | EngineError::Stopping => Fate::Refused,
        EngineError::Store(error) if !matches!(error, StoreError::Rejected(_)) => Fate::Refused,
        _ => {
            tracing::warn!(alert = alert.name(), error = error.to_string(), "an alert cannot open an incident");
            Fate::Invalid
        }
    }
}
