//! `promql`: one number from a Prometheus instant query.
//!
//! Prometheus is not the target. When it is slow or down, that is an error and never a reading.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use async_trait::async_trait;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value as Json;
use url::Url;

use super::{Contact, Definition, Job, Kind, Proof, RunResult, Shared, Yield, number};
use crate::common::template::Template;
use crate::common::text;
use crate::common::value::Value;
use crate::probes::escape;
use crate::probes::net::body::MAX_BODY;
use crate::probes::net::web::Request;
use crate::probes::net::{Failure, Proxy, headers, http1, tls};

pub(super) const DEFINITION: Definition = Definition {
    name: "promql",
    build: |keys| Ok(Arc::new(Promql::new(keys)?)),
    proof: |_| Proof::of(Contact::Sample),
};

const ENDPOINT: &str = "/api/v1/query";
/// Incidents whose last query is remembered. The model's `min_interval` is the first defence.
const REMEMBERED: usize = 4_096;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    url: Url,
    query: Template,
    /// The reading when no series matches. Without it, that is an error.
    empty: Option<f64>,
    #[serde(default, with = "humantime_serde")]
    scrape_interval: Option<Duration>,
    proxy: Option<Proxy>,
}

pub struct Promql {
    keys: Keys,
    interval: Duration,
    headers: headers::Keys,
    tls: tls::Keys,
    /// The incidents that have had the current sample, oldest first.
    served: Mutex<VecDeque<(Instant, String)>>,
}

impl Promql {
    pub fn new(table: toml::Table) -> Result<Self> {
        let mut shared = Shared::from(table);
        let headers = shared.headers()?;
        let tls = shared.tls()?;
        let mut keys: Keys = shared.rest()?;
        ensure!(matches!(keys.url.scheme(), "http" | "https"), "`url` must start with http:// or https://");
        let is_quoted = |before: &String| escape::open_string(before).is_some();
        ensure!(
            keys.query.contexts().iter().all(is_quoted),
            "each placeholder in `query` must be between quotes, like {{job=\"{{{{labels.job}}}}\"}}"
        );
        let base = keys.url.path().trim_end_matches('/');
        let path = format!("{}{ENDPOINT}", base.strip_suffix(ENDPOINT).unwrap_or(base));
        keys.url.set_path(&path);
        let interval = keys.scrape_interval.unwrap_or(Duration::from_secs(15));
        Ok(Self { keys, interval, headers, tls, served: Mutex::default() })
    }

    fn request(&self, job: &Job) -> Result<Request<'_>, String> {
        let mut url = self.keys.url.clone();
        url.query_pairs_mut().append_pair("query", &escape::promql(&self.keys.query, job)?);
        let method = http::Method::GET;
        let headers = self.headers.render(job)?;
        let proxy = self.keys.proxy.as_ref();
        Ok(Request { url, method, headers, body: None, tls: &self.tls, proxy, socket: None, is_http2: false })
    }

    async fn query(&self, job: &Job<'_>) -> RunResult {
        let request = self.request(job)?;
        let inherited = if request.proxy.is_none() { Proxy::from_environment(&request.url)? } else { None };
        let request = Request { proxy: request.proxy.or(inherited.as_ref()), ..request };
        let unreachable = |failure: Failure| format!("cannot query Prometheus: {failure}");
        let mut answer = request.send(&job.aside()).await.map_err(unreachable)?;
        answer.body.fill(MAX_BODY).await.map_err(unreachable)?;
        let body = answer.body.text().map_err(unreachable)?;
        if body.is_full {
            return Err("the result is too large; aggregate it, for example with max()".to_owned());
        }
        let reply = serde_json::from_str::<Json>(&body.text).ok().filter(|reply| reply["status"].is_string());
        let reply = reply.ok_or_else(|| {
            format!("Prometheus answered {}: {}", http1::status(answer.status), job.quote(body.text.as_bytes()))
        })?;
        let value = sample(&reply, self.keys.empty)?;
        if reply["data"]["result"].as_array().is_some_and(Vec::is_empty) {
            job.note("no series matches");
        }
        Ok(value)
    }

    fn has_served(&self, incident: &str) -> bool {
        let mut served = self.served.lock();
        while served.front().is_some_and(|(at, _)| at.elapsed() >= self.interval || served.len() >= REMEMBERED) {
            served.pop_front();
        }
        !incident.is_empty() && served.iter().any(|(_, other)| other == incident)
    }
}

fn sample(reply: &Json, empty: Option<f64>) -> RunResult {
    if reply["status"] != "success" {
        return Err(format!(
            "Prometheus refused the query: {}",
            text::clip(reply["error"].as_str().unwrap_or("no reason given"), 200)
        ));
    }
    // Some versions list their remarks on style here too, which leave the result whole.
    let mut warnings = reply["warnings"].as_array().into_iter().flatten().filter_map(Json::as_str);
    if let Some(warning) = warnings.find(|warning| !warning.starts_with("PromQL info")) {
        return Err(format!("the result may be partial: {}", text::clip(warning, 200)));
    }
    if reply["isPartial"] == true {
        return Err("the result is partial: some of the store did not answer".into());
    }
    let result = &reply["data"]["result"];
    let pair = match (reply["data"]["resultType"].as_str(), result.as_array().map(Vec::as_slice)) {
        (Some("scalar"), _) => result,
        (Some("vector"), Some([])) => {
            return empty
                .map(Value::Number)
                .ok_or_else(|| "no series matches; set `empty` if that has a meaning".into());
        }
        (Some("vector"), Some([series])) if series.get("histogram").is_some() => {
            return Err("it is a native histogram; take a number from it, as histogram_quantile() does".into());
        }
        (Some("vector"), Some([series])) => &series["value"],
        (Some("vector"), Some(many)) => {
            return Err(format!("{} series match; aggregate them, for example with max()", many.len()));
        }
        (kind, _) => {
            return Err(format!("the query gives a {}, and not one number", text::clip(kind.unwrap_or("blank"), 20)));
        }
    };
    number(pair[1].as_str().unwrap_or(""))
}

#[async_trait]
impl Kind for Promql {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let answered = tokio::time::timeout(job.time_left().mul_f64(0.95), self.query(job)).await;
        let value =
            answered.map_err(|_| "Prometheus did not answer in time, which says nothing about the target")??;
        if self.has_served(job.incident) {
            return Err("there is no new sample yet; give the probe a `min_interval` of one scrape interval".into());
        }
        self.served.lock().push_back((Instant::now(), job.incident.to_owned()));
        Ok(value)
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        self.request(job)?.route(None, job).map(drop)
    }

    fn yields(&self, _: &str) -> Yield {
        Yield::Number
    }

    fn follows_input(&self) -> bool {
        self.headers.templates().chain(self.tls.templates()).chain([&self.keys.query]).any(Template::has_placeholder)
    }

    fn fresh_after(&self) -> Option<Duration> {
        Some(self.interval)
    }
}
