//! `webhook`: posts the incident as JSON, or a body from a template.

use std::collections::BTreeMap;
use std::path::PathBuf;

use async_trait::async_trait;
use http::{HeaderName, HeaderValue};
use serde::Deserialize;
use serde_json::Value as Json;

use super::{Channel, Definition, OwnKeys, checked_length, split_keys};
use crate::common::secret::{self, Secret};
use crate::model::AND;
use crate::notify::courier::Undelivered;
use crate::notify::http::{Body, Endpoint};
use crate::notify::news::News;
use crate::notify::plain;
use crate::notify::template::Template;
use crate::report::{brief, view};

pub(super) const DEFINITION: Definition = Definition { name: "webhook", build };

const PLACEHOLDERS: [&str; 12] =
    ["title", "text", "link", "event", "action", "outage", "incident", "model", "target", "state", "causes", "token"];
/// These fit the strictest of the common receivers: Pushover's titles, and Discord's texts.
const TITLE_LENGTH: usize = 250;
const TEXT_LENGTH: usize = 2_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    body: Option<String>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    #[serde(default)]
    header_files: BTreeMap<String, PathBuf>,
    max_length: Option<usize>,
}

struct Webhook {
    endpoint: Endpoint,
    template: Option<Template>,
    max_length: usize,
}

fn build(keys: OwnKeys) -> Result<Box<dyn Channel>, String> {
    let (http, keys): (_, Keys) = split_keys(keys)?;
    let mut endpoint = http.one_endpoint()?;
    let mut headers = keys.headers;
    for (name, path) in keys.header_files {
        headers.insert(name, secret::read(&path).map_err(|error| error.to_string())?.expose().to_owned());
    }
    for (name, value) in headers {
        if value.contains("{{") {
            return Err(format!("the header `{name}` cannot hold a placeholder"));
        }
        let header = name.parse::<HeaderName>().ok().zip(HeaderValue::from_str(&value).ok());
        endpoint.headers.extend([header.ok_or_else(|| format!("the header `{name}` is not valid"))?]);
    }
    if keys.body.as_deref().is_some_and(|body| Template::uses(body, "token")) {
        endpoint.token.as_ref().ok_or("`{{token}}` needs a `token_file`")?;
        endpoint.sends_token_as_bearer = false;
    }
    let template = keys.body.map(|body| Template::parse(&body, &PLACEHOLDERS)).transpose()?;
    Ok(Box::new(Webhook { endpoint, template, max_length: checked_length(keys.max_length, TEXT_LENGTH)? }))
}

#[async_trait]
impl Channel for Webhook {
    async fn send(&self, news: &News) -> Result<(), Undelivered> {
        let body = match &self.template {
            Some(template) => template.fill(&|name| self.value_of(name, news)),
            None => Body::Json(whole(news)),
        };
        self.endpoint.post(&body).await
    }

    fn receiver(&self) -> String {
        self.endpoint.receiver("Webhook")
    }
}

impl Webhook {
    /// `name` is one of the [`PLACEHOLDERS`].
    fn value_of(&self, name: &str, news: &News) -> String {
        let incident = &news.incident;
        match name {
            "title" => plain::shortened(&plain::title(news), TITLE_LENGTH),
            "text" => {
                let lines = [vec![plain::title(news)], plain::details(news)].concat();
                plain::fitted(&lines, std::slice::from_ref(&news.link), self.max_length)
            }
            "link" => news.link.clone(),
            "event" => event(news).to_owned(),
            "action" => if news.is_recovery() || incident.all_clear { "resolve" } else { "trigger" }.to_owned(),
            "outage" => news.outage_id().to_owned(),
            "incident" => incident.id.clone(),
            "model" => incident.model.clone(),
            "target" => incident.target.clone(),
            "state" => view::state(incident),
            "causes" => plain::shortened(&incident.causes.join(AND), TITLE_LENGTH),
            "token" => self.endpoint.token.as_ref().map_or("", Secret::expose).to_owned(),
            _ => String::new(),
        }
    }
}

fn event(news: &News) -> &'static str {
    match news.incident.recovered_at {
        _ if !news.is_recovery() => "ended",
        Some(_) => "recovered",
        None => "given_up",
    }
}

fn whole(news: &News) -> Json {
    let mut body = view::incident_json(&news.incident);
    body["event"] = event(news).into();
    body["findings"] = view::findings_json(&news.report.findings);
    body["evidence"] = view::key_evidence(&news.report).into_iter().map(view::reading_json).collect();
    body["assumes"] = brief::assumption(&news.incident).into();
    body["confirm"] = brief::confirm_command(&news.incident).into();
    body["link"] = news.link.clone().into();
    body
}
