//! Posts an ending over HTTP.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use http::StatusCode;
use http::header::RETRY_AFTER;
use serde::Deserialize;
use url::Url;

use super::courier::{Receiver, Undelivered};
use super::gather::Waiting;
use super::message::News;
use crate::engine::{Engine, EngineError};
use crate::protocol::GetIncidentResponse;
use crate::secret::Secret;
use crate::store::{Record, StoreError};
use crate::{report, retry_after, text};

/// After a 429 that does not say for how long.
const DEFAULT_SILENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Webhook,
    Slack,
    Alertmanager,
}

pub struct Endpoint {
    pub kind: Kind,
    /// The members of a cluster each get every message.
    pub urls: Vec<Url>,
    pub token: Option<Secret>,
    pub client: reqwest::Client,
}

pub struct Poster {
    pub endpoint: Endpoint,
    pub engine: Arc<Engine>,
    pub public_url: Url,
}

impl Receiver for Poster {
    async fn deliver(&self, ending: Arc<Record>, alike: &[Waiting]) -> Result<(), Undelivered> {
        let link = format!("{}/incidents/{}", self.public_url.as_str().trim_end_matches('/'), ending.id);
        let mut report = match self.engine.explain(ending.clone()).await {
            Ok(explained) => report::in_full(&explained),
            // The ending is worth telling even without its evidence.
            Err(EngineError::Store(StoreError::UnreadableModel(_))) => GetIncidentResponse::default(),
            Err(error) => return Err(Undelivered::Failed(error.to_string())),
        };
        let incident = report.incident.take().unwrap_or_else(|| report::incident(&ending.into()));
        let news = News { incident: &incident, report: &report, link: &link };
        let body = match self.endpoint.kind {
            Kind::Webhook => news.webhook(),
            Kind::Slack => news.slack(alike),
            Kind::Alertmanager => news.alert(),
        };
        let results = join_all(self.endpoint.urls.iter().map(|url| self.endpoint.post(url, &body))).await;
        let some_took_it = results.iter().any(Result::is_ok);
        match results.into_iter().zip(1..).find_map(|(result, member)| Some((result.err()?, member))) {
            Some((error, member)) if some_took_it => Err(Undelivered::Partly(format!("at URL {member}: {error}"))),
            Some((error, _)) => Err(error),
            None => Ok(()),
        }
    }
}

impl Endpoint {
    async fn post(&self, url: &Url, body: &serde_json::Value) -> Result<(), Undelivered> {
        let mut request = self.client.post(url.clone()).json(body);
        if let Some(token) = &self.token {
            request = request.bearer_auth(token.expose());
        }
        // The URL may be a secret, so it is kept out of the error.
        let response = request.send().await.map_err(|error| Undelivered::Failed(text::causes(&error.without_url())))?;
        let (status, asked) = (response.status(), response.headers().get(RETRY_AFTER));
        let silence = asked.and_then(|value| retry_after::parse(value.to_str().ok()?, SystemTime::now()));
        let words = format!("the receiver answered {status}");
        match silence.or((status == StatusCode::TOO_MANY_REQUESTS).then_some(DEFAULT_SILENCE)) {
            _ if status.is_success() => Ok(()),
            Some(silence) => Err(Undelivered::Busy(words, silence)),
            None => Err(Undelivered::Failed(words)),
        }
    }
}
