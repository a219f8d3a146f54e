//! Tells the world how incidents ended. Notices are stored with the ending, in one transaction, and
//! removed once delivered, so each arrives at least once.

mod gather;
mod message;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use metrics::counter;
use serde::Deserialize;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use url::Url;

use crate::engine::{Engine, EngineError, Subscription};
use crate::report;
use crate::secret::{self, Secret};
use crate::store::{Notice, State};
use crate::{text, tls};
use gather::{Gathering, Waiting};

const TIMEOUT: Duration = Duration::from_secs(10);
/// A notice that was claimed by a daemon that then died is due again after this.
const HOLD: Duration = Duration::from_secs(12);
const BATCH: usize = 32;
/// Retries start at 1 s and double up to this. With [`MAX_ATTEMPTS`] they go on for about a day.
const LONGEST_RETRY: Duration = Duration::from_secs(300);
const MAX_ATTEMPTS: u32 = 300;
/// The alerts of one outage come seconds apart, and so do their verdicts.
const GROUP_WAIT: Duration = Duration::from_secs(3);
const LONGEST_GROUP_WAIT: Duration = Duration::from_secs(60);

/// One `[[notify]]` entry.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SinkSettings {
    /// Stored notices refer to it. The default is the kind.
    name: Option<String>,
    kind: Kind,
    url: Option<String>,
    /// For a URL that is itself a secret, as Slack's are.
    url_file: Option<PathBuf>,
    token_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
    states: Option<Vec<State>>,
    /// For Slack: how long the ending of an alert waits for others like it.
    #[serde(default, with = "humantime_serde")]
    group_wait: Option<Duration>,
    #[serde(default)]
    pub models: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Webhook,
    Slack,
    Alertmanager,
}

pub struct Sink {
    pub name: Arc<str>,
    settings: SinkSettings,
    url: Url,
    token: Option<Secret>,
    client: reqwest::Client,
    wake: Arc<Notify>,
}

#[derive(Debug, thiserror::Error)]
#[error("notify `{sink}`: {problem}")]
pub struct SinkError {
    sink: Arc<str>,
    problem: String,
}

impl Sink {
    pub fn new(settings: &SinkSettings) -> Result<Self, SinkError> {
        let name: Arc<str> =
            settings.name.clone().unwrap_or_else(|| format!("{:?}", settings.kind).to_lowercase()).into();
        let refuse = |problem: &dyn std::fmt::Display| SinkError { sink: name.clone(), problem: problem.to_string() };
        crate::model::check_name(&name).map_err(|why| refuse(&format!("the name {why}")))?;
        let url = match (&settings.url, &settings.url_file) {
            (Some(url), None) => Url::parse(url),
            (None, Some(path)) => Url::parse(secret::read(path).map_err(|error| refuse(&error))?.expose()),
            _ => return Err(refuse(&"give either `url` or `url_file`")),
        };
        let url = url.ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url = url.ok_or_else(|| refuse(&"the URL must be a valid one that starts with http:// or https://"))?;
        if settings.kind == Kind::Alertmanager && !url.path().ends_with("/api/v2/alerts") {
            url.set_path(&format!("{}/api/v2/alerts", url.path().trim_end_matches('/')));
        }
        if settings.states.iter().flatten().any(|&state| state == State::Running) {
            return Err(refuse(&"only endings are notified, so `states` cannot hold `running`"));
        }
        if settings.group_wait.is_some_and(|wait| settings.kind != Kind::Slack || wait > LONGEST_GROUP_WAIT) {
            return Err(refuse(&"`group_wait` is only for Slack, and is at most 1m"));
        }
        let trust = tls::ClientFiles { ca_file: settings.ca_file.clone(), ..Default::default() };
        let client = trust
            .http_client()
            .map_err(|error| refuse(&error))?
            .timeout(TIMEOUT)
            .build()
            .map_err(|error| refuse(&error))?;
        let token = settings.token_file.as_deref().map(secret::read).transpose().map_err(|error| refuse(&error))?;
        Ok(Self { name, settings: settings.clone(), url, token, client, wake: Arc::default() })
    }

    pub fn subscription(&self) -> Subscription {
        Subscription {
            sink: self.name.clone(),
            states: self.settings.states.clone().unwrap_or(vec![State::Decided, State::Inconclusive]),
            models: self.settings.models.clone(),
            wake: self.wake.clone(),
        }
    }

    /// Delivers this sink's notices, and once the engine has `stopped`, those that are due. Each sink
    /// has its own task, so a dead one delays no other.
    pub async fn run(self, engine: Arc<Engine>, public_url: Url, stopped: CancellationToken) {
        ["delivered", "failed", "dropped"].into_iter().for_each(|outcome| self.count(outcome, 0));
        let wait = if self.settings.kind == Kind::Slack {
            self.settings.group_wait.unwrap_or(GROUP_WAIT)
        } else {
            Duration::ZERO
        };
        let mut gathering = Gathering::new(wait);
        loop {
            let (is_last, hold) = (stopped.is_cancelled(), HOLD + gathering.longest());
            let notices = engine.store().claim_notices(&self.name, BATCH, hold).await.unwrap_or_default();
            let (is_drained, mut due) = (notices.len() < BATCH, Vec::new());
            for notice in notices {
                let record = if wait.is_zero() { None } else { engine.get(notice.incident).await.ok() };
                let alone = match record {
                    Some(record) => gathering.add(notice, &record, Instant::now()),
                    None => Some(notice),
                };
                due.extend(alone.map(|notice| vec![Waiting { notice, alert: String::new(), target: String::new() }]));
            }
            due.extend(gathering.take(Instant::now(), is_last && is_drained));
            join_all(due.iter().map(|group| self.attempt(&engine, group, &public_url))).await;
            if is_drained {
                if is_last {
                    return;
                }
                let _ = tokio::time::timeout(Duration::from_secs(1), stopped.run_until_cancelled(self.wake.notified()))
                    .await;
            }
        }
    }

    /// Sends one message for `group`, which is not empty.
    async fn attempt(&self, engine: &Engine, group: &[Waiting], public_url: &Url) {
        let delivered = self.deliver(engine, group, public_url).await;
        if let Err(error) = &delivered {
            let Notice { incident, attempts, .. } = &group[0].notice;
            let gives_up = *attempts >= MAX_ATTEMPTS;
            tracing::warn!(sink = &*self.name, %incident, attempt = attempts, gives_up, error, "a notification failed");
        }
        let jitter = rand::random_range(0.75..1.0);
        for Waiting { notice, .. } in group {
            let wait = Duration::from_secs(1 << notice.attempts.saturating_sub(1).min(16)).min(LONGEST_RETRY);
            let (outcome, retry_in) = match delivered {
                Ok(()) => ("delivered", None),
                Err(_) if notice.attempts >= MAX_ATTEMPTS => ("dropped", None),
                Err(_) => ("failed", Some(wait.mul_f64(jitter))),
            };
            self.count(outcome, 1);
            // If this fails, the notice comes up again when its hold ends.
            let _ = engine.store().settle_notice(notice, retry_in).await;
        }
    }

    async fn deliver(&self, engine: &Engine, group: &[Waiting], public_url: &Url) -> Result<(), String> {
        let id = group[0].notice.incident;
        let explain = async { engine.explain(engine.get(id).await?).await };
        let report = report::in_full(&explain.await.map_err(|error: EngineError| error.to_string())?);
        let link = format!("{}/incidents/{id}", public_url.as_str().trim_end_matches('/'));
        let news =
            message::News { incident: &report.incident.clone().unwrap_or_default(), report: &report, link: &link };
        let body = match self.settings.kind {
            Kind::Webhook => news.webhook(),
            Kind::Slack => news.slack(group),
            Kind::Alertmanager => news.alert(),
        };
        let mut request = self.client.post(self.url.clone()).json(&body);
        if let Some(token) = &self.token {
            request = request.bearer_auth(token.expose());
        }
        // The URL may be a secret, so it is kept out of the error.
        match request.send().await.map_err(|error| text::causes(&error.without_url()))?.status() {
            status if status.is_success() => Ok(()),
            status => Err(format!("the receiver answered {status}")),
        }
    }

    fn count(&self, outcome: &'static str, notices: u64) {
        counter!("probewise_notifications_total", "sink" => self.name.clone(), "outcome" => outcome).increment(notices);
    }
}
