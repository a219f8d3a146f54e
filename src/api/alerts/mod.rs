//! `POST /v1/alertmanager`: firing alerts open incidents, and resolved ones cancel them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use http::StatusCode;
use metrics::counter;
use serde::Deserialize;
use wildmatch::WildMatch;

use super::Api;
use crate::engine::{EngineError, OpenRequest};
use crate::model::Model;
use crate::report::view::OWN_ALERT_LABEL;
use crate::store::{self, Filter};
use crate::subject::Subject;
use crate::template::{Template, Values};
use crate::text::clip;

/// Alerts handled at once, so that a group shares its commits.
const CONCURRENCY: usize = 256;
/// In bytes. A longer summary is cut, and a longer link left out.
const MAX_SUMMARY: usize = 500;
const MAX_LINK: usize = 2_000;

/// One `[[routes]]` entry. The first that matches an alert takes it.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    /// A glob for each label. A label that is absent counts as empty.
    #[serde(default, rename = "match")]
    matchers: BTreeMap<String, String>,
    pub model: String,
    /// Without it, the label `instance`. A map may need none.
    target: Option<Template>,
    /// In a map: the component that alerted.
    component: Option<Template>,
    /// The labels to pass on. Without it, all are.
    labels: Option<Vec<String>>,
    delta: Option<f64>,
    budget: Option<f64>,
    #[serde(default, with = "humantime_serde")]
    timeout: Option<Duration>,
}

fn instance() -> Template {
    "{{labels.instance}}".parse().expect("this is a valid template")
}

/// Alertmanager's version 4 payload. Fields that are not named here are ignored.
#[derive(Deserialize)]
pub struct Group {
    alerts: Vec<Alert>,
    #[serde(default, rename = "truncatedAlerts")]
    truncated: u64,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct Alert {
    status: String,
    labels: BTreeMap<String, String>,
    annotations: Option<BTreeMap<String, String>>,
    #[serde(rename = "generatorURL")]
    generator_url: Option<String>,
    #[serde(rename = "startsAt")]
    starts_at: String,
    fingerprint: String,
}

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

/// Exports the counters from 0.
pub fn register_metrics() {
    FATES.into_iter().chain(["truncated"]).for_each(|fate| count(fate, 0));
}

fn count(fate: &'static str, alerts: u64) {
    counter!("probewise_alerts_total", "outcome" => fate).increment(alerts);
}

pub async fn receive(State(api): State<Arc<Api>>, group: Result<Json<Group>, JsonRejection>) -> Response {
    let group = match group {
        Ok(Json(group)) => group,
        Err(JsonRejection::JsonDataError(error)) => {
            return (StatusCode::BAD_REQUEST, error.body_text()).into_response();
        }
        Err(rejection) => return rejection.into_response(),
    };
    let handling = stream::iter(group.alerts).map(|alert| handle(api.clone(), alert));
    let fates: Vec<Fate> = handling.buffered(CONCURRENCY).collect().await;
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

async fn handle(api: Arc<Api>, alert: Alert) -> Fate {
    if alert.labels.contains_key(OWN_ALERT_LABEL) {
        return Fate::Own;
    }
    let result = match alert.status.as_str() {
        _ if alert.fingerprint.is_empty() => Err(EngineError::Invalid("it has no fingerprint".into())),
        "firing" => fire(&api, &alert).await,
        "resolved" => resolve(&api, &alert).await,
        _ => Err(EngineError::Invalid("its status is neither firing nor resolved".into())),
    };
    result.unwrap_or_else(|error| match error {
        // The routes have changed since its first delivery.
        EngineError::KeyTaken(_) => Fate::Repeated,
        EngineError::Overloaded { .. } | EngineError::Stopping | EngineError::Store(_) => Fate::Refused,
        _ => {
            let name = alert.labels.get("alertname").map(|name| clip(name, 200));
            tracing::warn!(alert = name, error = error.to_string(), "an alert cannot open an incident");
            Fate::Invalid
        }
    })
}

async fn fire(api: &Api, alert: &Alert) -> Result<Fate, EngineError> {
    let routes = api.routes.load_full();
    let Some(route) = routes.iter().find(|route| route.matches(&alert.labels)) else { return Ok(Fate::Unrouted) };
    let values = Values { target: "", labels: &alert.labels };
    // A target is only ever data here. Agents escape it for wherever they put it.
    let render = |template: &Template| template.render(values, |_, value| Ok(value.to_owned()));
    let is_map = || api.engine.models().get(&*route.model).is_some_and(|loaded| loaded.model().map.is_some());
    let target = match &route.target {
        Some(template) => render(template),
        None => render(&instance()).or_else(|why| if is_map() { Ok(String::new()) } else { Err(why) }),
    };
    let (target, component) =
        (target.map_err(EngineError::Invalid)?, route.component.as_ref().and_then(|c| render(c).ok()));
    let mut labels = alert.labels.clone();
    labels.retain(|name, _| route.labels.as_ref().is_none_or(|kept| kept.contains(name)));
    let (subject, key) = (Subject { target, labels }, Some(alert.key()));
    let request = OpenRequest { subject, key, component, alert: Some(alert.to_keep()), ..route.request() };
    let (_, created) = api.engine.open(request).await?;
    Ok(if created { Fate::Opened } else { Fate::Repeated })
}

async fn resolve(api: &Api, alert: &Alert) -> Result<Fate, EngineError> {
    let filter = Filter { key: Some(alert.key()), ..Filter::default() };
    if let Some(record) = api.engine.list(&filter, None, 1).await?.pop().filter(|record| record.is_running()) {
        api.engine.cancel(record.id, "its alert was resolved").await?;
    }
    Ok(Fate::Resolved)
}

impl Alert {
    /// Identifies one occurrence of an alert, however often it is delivered.
    fn key(&self) -> String {
        format!("alertmanager/{}/{}", self.fingerprint, self.starts_at)
    }

    /// What an incident shows of its alert. Every stored version carries it, so it is kept short.
    fn to_keep(&self) -> store::Alert {
        let summary =
            ["summary", "description", "message"].into_iter().find_map(|key| self.annotations.as_ref()?.get(key));
        let link = self.generator_url.as_ref().filter(|link| link.len() <= MAX_LINK);
        store::Alert {
            name: clip(self.labels.get("alertname").map_or("", String::as_str), 200).to_owned(),
            summary: clip(summary.map_or("", |summary| summary.trim()), MAX_SUMMARY).to_owned(),
            link: link.cloned().unwrap_or_default(),
        }
    }
}

impl Route {
    pub fn check(&self, model: &Model) -> Result<(), String> {
        if self.target.iter().chain(&self.component).any(Template::uses_target) {
            return Err("a route's target and component can only use {{labels.NAME}}".to_owned());
        }
        if let Some(component) = self.component.as_ref().filter(|it| it.literal().is_some() || model.map.is_none()) {
            model.component(component.literal().unwrap_or(""))?;
        }
        if let Some(glob) = self.matchers.values().find(|glob| glob.contains('|')) {
            return Err(format!(
                "`match` takes globs, and `{glob}` looks like a regular expression; write a route for each case"
            ));
        }
        self.request().check()
    }

    fn request(&self) -> OpenRequest {
        OpenRequest {
            model: self.model.clone(),
            delta: self.delta,
            budget: self.budget,
            timeout: self.timeout,
            ..OpenRequest::default()
        }
    }

    fn matches(&self, labels: &BTreeMap<String, String>) -> bool {
        self.matchers
            .iter()
            .all(|(name, glob)| WildMatch::new(glob).matches(labels.get(name).map_or("", String::as_str)))
    }
}
