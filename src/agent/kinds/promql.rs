//! `promql`: one number from a Prometheus instant query.
//!
//! Prometheus is not the target. When it is slow or down, that is an error and never a reading.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use async_trait::async_trait;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value as Json;
use url::Url;

use super::{Job, Kind, Outcome, Yield, number};
use crate::agent::{escape, net};
use crate::model::Value;
use crate::template::Template;
use crate::{secret, text, tls};

const MAX_BODY: usize = 1 << 20;
/// Incidents whose last query is remembered. The model's `min_interval` is the first defence.
const REMEMBERED: usize = 4_096;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    url: Url,
    query: Template,
    /// The reading when no series matches. Without it, that is an error.
    empty: Option<f64>,
    #[serde(default, with = "humantime_serde")]
    scrape_interval: Option<Duration>,
    token_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
}

pub struct Promql {
    keys: Keys,
    interval: Duration,
    client: reqwest::Client,
    /// The incidents that have had the current sample, oldest first.
    served: Mutex<VecDeque<(Instant, String)>>,
}

impl Promql {
    pub fn new(keys: Keys) -> Result<Self> {
        ensure!(matches!(keys.url.scheme(), "http" | "https"), "`url` must start with http:// or https://");
        let is_quoted = |before: &String| escape::open_string(before).is_some();
        ensure!(
            keys.query.contexts().iter().all(is_quoted),
            "each placeholder in `query` must be between quotes, like {{job=\"{{{{labels.job}}}}\"}}"
        );
        keys.token_file.as_deref().map(secret::read).transpose()?;
        let client = tls::ClientFiles { ca_file: keys.ca_file.clone(), ..Default::default() }.http_client()?.build()?;
        Ok(Self {
            interval: keys.scrape_interval.unwrap_or(Duration::from_secs(15)),
            keys,
            client,
            served: Mutex::default(),
        })
    }

    async fn query(&self, query: &str) -> Outcome {
        let endpoint = format!("{}/api/v1/query", self.keys.url.as_str().trim_end_matches('/'));
        let mut request = self.client.get(endpoint).query(&[("query", query)]);
        if let Some(path) = &self.keys.token_file {
            request = request.bearer_auth(secret::read(path).map_err(|error| error.to_string())?.expose());
        }
        let unreachable =
            |error: reqwest::Error| format!("cannot query Prometheus: {}", text::causes(&error.without_url()));
        let response = request.send().await.map_err(unreachable)?;
        let status = response.status();
        let body = net::body(response, MAX_BODY).await.map_err(unreachable)?;
        let reply = serde_json::from_slice(&body)
            .map_err(|_| format!("Prometheus answered {status}, and not with JSON of at most 1 MiB"))?;
        sample(&reply, self.keys.empty)
    }

    fn has_served(&self, incident: &str) -> bool {
        let mut served = self.served.lock();
        while served.front().is_some_and(|(at, _)| at.elapsed() >= self.interval || served.len() >= REMEMBERED) {
            served.pop_front();
        }
        !incident.is_empty() && served.iter().any(|(_, other)| other == incident)
    }
}

fn sample(reply: &Json, empty: Option<f64>) -> Outcome {
    if reply["status"] != "success" {
        return Err(format!(
            "Prometheus refused the query: {}",
            text::clip(reply["error"].as_str().unwrap_or("no reason given"), 200)
        ));
    }
    let result = &reply["data"]["result"];
    let pair = match (reply["data"]["resultType"].as_str(), result.as_array().map(Vec::as_slice)) {
        (Some("scalar"), _) => result,
        (Some("vector"), Some([])) => {
            return empty
                .map(Value::Number)
                .ok_or_else(|| "no series matches; set `empty` if that has a meaning".into());
        }
        (Some("vector"), Some([series])) => &series["value"],
        (Some("vector"), Some(many)) => {
            return Err(format!("{} series match; aggregate them, for example with max()", many.len()));
        }
        _ => return Err("the query must give a scalar or an instant vector".into()),
    };
    number(pair[1].as_str().unwrap_or(""))
}

#[async_trait]
impl Kind for Promql {
    async fn run(&self, job: &Job<'_>) -> Outcome {
        let value = self.query(&escape::promql(&self.keys.query, job)?).await?;
        if self.has_served(job.incident) {
            return Err("there is no new sample yet; give the probe a `min_interval` of one scrape interval".into());
        }
        self.served.lock().push_back((Instant::now(), job.incident.to_owned()));
        Ok(value)
    }

    fn yields(&self, _: &str) -> Yield {
        Yield::Number
    }

    fn follows_input(&self) -> bool {
        self.keys.query.literal().is_none()
    }

    fn fresh_after(&self) -> Option<Duration> {
        Some(self.interval)
    }
}
