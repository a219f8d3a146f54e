//! Read-only pages, rendered here. Links are relative, so a proxy may serve them under any path.

mod diagram;
mod map;
mod plot;
mod words;

use std::sync::Arc;

use askama::Template;
use axum::Router;
use axum::extract::{Path, Query, State};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use http::{StatusCode, header};
use serde::Deserialize;

use super::Api;
use super::convert::filled;
use crate::common::text::{chance, number};
use crate::engine::EngineError;
use crate::protocol::{Calibration, Incident, Reading};
use crate::report::brief::{self, Section, Tone};
use crate::report::{self, outage, verdict, view};
use crate::store::{self, Filter};
use diagram::Diagram;
use map::{MapPage, Summary};
use plot::Plot;
use words::{class, moment};

/// The incidents in one page of the list: about two screens.
const PAGE: usize = 50;

pub fn router() -> Router<Arc<Api>> {
    let file = |kind: &'static str, text: &'static str| get(async move || ([(header::CONTENT_TYPE, kind)], text));
    Router::new()
        .route("/", get(list))
        .route("/incidents/{id}", get(incident))
        .route("/maps/{name}", get(map))
        .fallback(async || (StatusCode::NOT_FOUND, "There is no such page. Incidents are listed at /.\n"))
        .route("/static/style.css", file("text/css", include_str!("style.css")))
        .route("/static/refresh.js", file("text/javascript", include_str!("refresh.js")))
        .route("/static/icon.svg", file("image/svg+xml", include_str!("icon.svg")))
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Form {
    model: String,
    target: String,
    state: String,
    cause: String,
    before: String,
}

#[derive(Template)]
#[template(path = "list.html", config = "src/api/pages/askama.toml")]
struct ListPage {
    root: &'static str,
    form: Form,
    models: Vec<String>,
    maps: Vec<Summary>,
    incidents: Vec<Incident>,
    /// The id at which the next page starts.
    older: Option<String>,
}

#[derive(Template)]
#[template(path = "incident.html", config = "src/api/pages/askama.toml")]
struct IncidentPage {
    root: &'static str,
    incident: Incident,
    is_live: bool,
    has_map_page: bool,
    tone: Tone,
    caution: Option<&'static str>,
    telling_reading: Option<String>,
    sections: Vec<Section>,
    readings: Vec<Reading>,
    diagram: Option<Diagram>,
    plot: Option<Plot>,
}

#[derive(Template)]
#[template(path = "problem.html", config = "src/api/pages/askama.toml")]
struct ProblemPage {
    root: &'static str,
    message: String,
}

async fn list(State(api): State<Arc<Api>>, Query(form): Query<Form>) -> Response {
    let page = async {
        let Form { model, target, state, cause, before } = form.clone();
        let known = store::State::ALL.into_iter().find(|known| known.name() == state);
        if known.is_none() && !state.is_empty() {
            return Err(EngineError::Invalid(format!("unknown state `{state}`")));
        }
        let filter = Filter {
            model: filled(model),
            target: filled(target),
            state: known,
            cause: filled(cause),
            ..Filter::default()
        };
        let records = api.engine.list(&filter, before.parse().ok(), PAGE + 1).await?;
        let models = api.engine.models();
        let mut maps = Vec::new();
        for (name, _) in models.iter().filter(|(_, loaded)| loaded.model().as_map().is_some()).take(PAGE) {
            maps.push(Summary::of(&api.monitor.overview(name).await?));
        }
        Ok(ListPage {
            maps,
            root: "./",
            form,
            models: models.keys().map(|name| name.to_string()).collect(),
            incidents: records.iter().take(PAGE).map(report::incident).collect(),
            older: (records.len() > PAGE).then(|| records[PAGE - 1].id.to_string()),
        })
    };
    respond("./", page.await)
}

async fn incident(State(api): State<Arc<Api>>, Path(id): Path<String>) -> Response {
    let page = async {
        let record = api.engine.get(id.parse().unwrap_or_default()).await?;
        let is_live = record.is_running() || record.is_followed();
        let has_map_page = api.engine.loaded(&record.model).is_ok_and(|loaded| loaded.model().as_map().is_some());
        let explained = api.engine.explain(record).await?;
        let report = report::in_full(&explained);
        let incident = report.incident.unwrap_or_default();
        Ok(IncidentPage {
            root: "../",
            is_live,
            has_map_page,
            tone: Tone::of(&incident),
            caution: brief::caution(&incident, &report.findings),
            telling_reading: brief::telling_reading(&incident, &report.findings),
            sections: brief::sections(&incident, &report.findings),
            incident,
            readings: report.readings,
            diagram: Diagram::new(&report.components),
            plot: tokio::task::spawn_blocking(move || Plot::new(&explained))
                .await
                .map_err(|_| EngineError::Stopping)?,
        })
    };
    respond("../", page.await)
}

async fn map(State(api): State<Arc<Api>>, Path(name): Path<String>) -> Response {
    respond("../", MapPage::new(&api, &name).await)
}

fn respond(root: &'static str, page: Result<impl Template, EngineError>) -> Response {
    let problem = |status, message| (status, ProblemPage { root, message }.render());
    let (status, html) = match page {
        Ok(page) => (StatusCode::OK, page.render()),
        Err(EngineError::UnknownIncident(_)) => problem(
            StatusCode::NOT_FOUND,
            "There is no such incident. It may be older than the store's retention.".to_owned(),
        ),
        Err(error @ EngineError::UnknownModel { .. }) => problem(StatusCode::NOT_FOUND, error.to_string()),
        Err(EngineError::Invalid(why)) => problem(StatusCode::BAD_REQUEST, why),
        Err(error) => problem(StatusCode::SERVICE_UNAVAILABLE, error.to_string()),
    };
    html.map_or(StatusCode::INTERNAL_SERVER_ERROR.into_response(), |html| (status, Html(html)).into_response())
}
