//! The HTTP port: health, metrics, the Alertmanager webhook and the pages.

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use http::{HeaderValue, StatusCode, header};

use super::{Api, alerts, component_metrics, gate, pages};
use crate::engine::EngineError;
use crate::store::StoreError;

/// Alertmanager sends a whole group at once, and cannot split one that is refused for its size.
const WEBHOOK_FACTOR: usize = 8;

pub fn router(api: &Arc<Api>) -> Router {
    alerts::register_metrics();
    metrics::counter!("probewise_access_denied_total").increment(0);
    let body_limit = DefaultBodyLimit::max(WEBHOOK_FACTOR * api.max_message_bytes);
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape))
        .route("/v1/alertmanager", post(alerts::receive).layer(body_limit))
        .merge(pages::router())
        .layer(from_fn_with_state(api.clone(), gate::check))
        .layer(map_response(harden))
        .with_state(api.clone())
}

async fn ready(State(api): State<Arc<Api>>) -> (StatusCode, String) {
    match api.engine.readiness() {
        Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
        // Anyone may ask, and a database's own words are not for anyone.
        Err(EngineError::Store(StoreError::Unavailable(_) | StoreError::Unsure(_) | StoreError::Rejected(_))) => {
            (StatusCode::SERVICE_UNAVAILABLE, "the store is unavailable; the log says why\n".to_owned())
        }
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
    }
}

async fn scrape(State(api): State<Arc<Api>>) -> Response {
    api.engine.refresh_metrics();
    match tokio::task::spawn_blocking(move || (api.scrape)() + &component_metrics::render(&api.monitor.own_overviews()))
        .await
    {
        Ok(text) => ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

/// A second line of defence behind the templates' escaping: no inline or foreign script can run.
async fn harden(mut response: Response) -> Response {
    const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                          img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
