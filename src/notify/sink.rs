//! One `[[notify]]` entry, checked and ready to run.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ring::digest::{SHA256, digest};
use serde::Deserialize;
use tokio_util::sync::CancellationToken;
use url::Url;

use super::courier::{Courier, Pace, TIMEOUT};
use super::post::{Endpoint, Kind, Poster};
use crate::engine::{Engine, Subscription};
use crate::store::State;
use crate::{secret, text, tls};

/// Slack allows a webhook one message a second.
const SLACK_GAP: Duration = Duration::from_secs(1);
/// The alerts of one outage come seconds apart, and so do their verdicts.
const GROUP_WAIT: Duration = Duration::from_secs(3);
const LONGEST_GROUP_WAIT: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SinkSettings {
    /// Stored notices refer to it. The default is the kind.
    name: Option<String>,
    kind: Kind,
    url: Option<Urls>,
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

#[derive(Debug, Clone, Deserialize)]
#[serde(untagged, expecting = "a URL, or a list of them")]
enum Urls {
    One(String),
    Several(Vec<String>),
}

pub struct Sink {
    pub name: Arc<str>,
    subscription: Subscription,
    endpoint: Endpoint,
    pace: Pace,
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
        let urls = urls(settings).map_err(|why| refuse(&why))?;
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
        let kind = settings.kind;
        let subscription = Subscription {
            sink: name.clone(),
            receiver: text::hex(&digest(&SHA256, format!("{kind:?} {}", urls[0]).as_bytes()).as_ref()[..4]),
            states: settings.states.clone().unwrap_or(vec![State::Decided, State::Inconclusive]),
            models: settings.models.clone(),
            wake: Arc::default(),
        };
        let pace = match kind {
            Kind::Slack => Pace { group_wait: settings.group_wait.unwrap_or(GROUP_WAIT), gap: SLACK_GAP },
            Kind::Webhook | Kind::Alertmanager => Pace::default(),
        };
        Ok(Self { name, subscription, endpoint: Endpoint { kind, urls, token, client }, pace })
    }

    pub fn subscription(&self) -> Subscription {
        self.subscription.clone()
    }

    /// Each sink has its own task, so a dead one delays no other.
    pub async fn run(self, engine: Arc<Engine>, public_url: Url, stopped: CancellationToken) {
        let poster = Poster { endpoint: self.endpoint, engine: engine.clone(), public_url };
        Courier::new(engine, self.subscription, poster, self.pace).run(stopped).await;
    }
}

/// Where to post. There is at least one.
fn urls(settings: &SinkSettings) -> Result<Vec<Url>, String> {
    let texts = match (&settings.url, &settings.url_file) {
        (Some(Urls::One(url)), None) => vec![url.clone()],
        (Some(Urls::Several(urls)), None) if urls.is_empty() => return Err("`url` is an empty list".into()),
        (Some(Urls::Several(urls)), None) => urls.clone(),
        (None, Some(path)) => vec![secret::read(path).map_err(|error| error.to_string())?.expose().to_owned()],
        _ => return Err("give either `url` or `url_file`".into()),
    };
    if texts.len() > 1 && settings.kind != Kind::Alertmanager {
        return Err("only an Alertmanager cluster has several URLs; write a [[notify]] entry for each".into());
    }
    let parse = |text: &String| {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut url = url.ok_or("the URL must be a valid one that starts with http:// or https://")?;
        if settings.kind == Kind::Alertmanager && !url.path().ends_with("/api/v2/alerts") {
            url.set_path(&format!("{}/api/v2/alerts", url.path().trim_end_matches('/')));
        }
        Ok(url)
    };
    texts.iter().map(parse).collect()
}
