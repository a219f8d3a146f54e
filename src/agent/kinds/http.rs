//! `http`: a request's status, latency, or something in its body.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use reqwest::header::{HeaderMap, HeaderName, HeaderValue, LOCATION};
use reqwest::{Client, Method, Response};
use serde::Deserialize;
use serde_json::Value as Json;
use url::Url;

use super::{Job, Kind, Outcome, Pattern, Yield, category, number};
use crate::agent::escape;
use crate::agent::net::{self, REFUSED};
use crate::model::Value;
use crate::template::Template;
use crate::{secret, text, tls};

const OUTCOMES: &[&str] = &["2xx", "3xx", "4xx", "5xx", REFUSED];
const MAX_BODY: usize = 1 << 20;
const MAX_REDIRECTS: usize = 5;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    url: Template,
    method: Option<String>,
    #[serde(default)]
    headers: BTreeMap<String, Template>,
    body: Option<String>,
    token_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
    #[serde(default)]
    follow_redirects: bool,
    #[serde(default)]
    read: Read,
    pattern: Option<Pattern>,
    /// A JSON pointer, like `/queue/depth`.
    pointer: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Read {
    #[default]
    Outcome,
    Success,
    Status,
    Seconds,
    Match,
    JsonNumber,
    JsonCategory,
}

pub struct Http {
    keys: Keys,
    method: Method,
    client: Client,
}

enum Failure {
    Refused(&'static str),
    Ours(String),
}

impl From<String> for Failure {
    fn from(error: String) -> Self {
        Self::Ours(error)
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        match net::refusal(&error) {
            Some(how) => Self::Refused(how),
            None => Self::Ours(tls::explain(&text::causes(&error.without_url()))),
        }
    }
}

impl Http {
    pub fn new(keys: Keys) -> Result<Self> {
        let start =
            keys.url.contexts().into_iter().next().unwrap_or_else(|| keys.url.literal().unwrap_or("").to_owned());
        ensure!(
            start.is_empty() || start.starts_with("http://") || start.starts_with("https://"),
            "`url` must start with http:// or https://"
        );
        ensure!(
            (keys.read == Read::Match) == keys.pattern.is_some(),
            "`read = \"match\"` needs `pattern`, and no other reading takes one"
        );
        let reads_json = matches!(keys.read, Read::JsonNumber | Read::JsonCategory);
        ensure!(reads_json == keys.pointer.is_some(), "a JSON reading needs `pointer`, and no other reading takes one");
        ensure!(
            keys.pointer.as_ref().is_none_or(|p| p.is_empty() || p.starts_with('/')),
            "`pointer` must be a JSON pointer, like /queue/depth"
        );
        keys.headers
            .keys()
            .try_for_each(|name| name.parse::<HeaderName>().map(drop).with_context(|| format!("`{name}`")))?;
        keys.token_file.as_deref().map(secret::read).transpose()?;
        let method = keys.method.as_deref().unwrap_or("GET").to_uppercase().parse()?;
        // Each reading makes its own connection, straight to the target, so that all are alike.
        let trust = tls::ClientFiles { ca_file: keys.ca_file.clone(), ..Default::default() };
        let client = trust.http_client()?.no_proxy().pool_max_idle_per_host(0).build()?;
        Ok(Self { keys, method, client })
    }

    fn headers(&self, job: &Job) -> Result<HeaderMap, String> {
        let mut pairs = Vec::new();
        for (name, value) in &self.keys.headers {
            pairs.push((name.as_str(), escape::line(value, job)?));
        }
        if let Some(path) = &self.keys.token_file {
            pairs.push((
                "authorization",
                format!("Bearer {}", secret::read(path).map_err(|error| error.to_string())?.expose()),
            ));
        }
        let header = |(name, value): (&str, String)| {
            let pair = name.parse::<HeaderName>().ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            pair.ok_or_else(|| format!("the header `{name}` is not valid"))
        };
        pairs.into_iter().map(header).collect()
    }

    /// Redirects are followed here and not by the client, so that each obeys the allow-list.
    async fn fetch(&self, first: Url, headers: HeaderMap, job: &Job<'_>) -> Result<Response, Failure> {
        let request = self.client.request(self.method.clone(), first.clone()).headers(headers.clone());
        let mut response =
            self.keys.body.iter().fold(request, |request, body| request.body(body.clone())).send().await?;
        for _ in 0..if self.keys.follow_redirects { MAX_REDIRECTS } else { 0 } {
            let location = response.headers().get(LOCATION).filter(|_| response.status().is_redirection());
            let Some(next) = location.and_then(|to| response.url().join(to.to_str().ok()?).ok()) else { break };
            let stays = next.origin() == first.origin();
            if !stays && !job.allowed.reaches_url(&next) {
                let to = next.origin().ascii_serialization();
                return Err(format!("redirected to {to}, which is not among this agent's `targets`").into());
            }
            response =
                self.client.get(next).headers(if stays { headers.clone() } else { HeaderMap::new() }).send().await?;
        }
        Ok(response)
    }

    async fn measure(&self, job: &Job<'_>) -> Result<Value, Failure> {
        let (url, headers) = (escape::url(&self.keys.url, job)?, self.headers(job)?);
        // A resolver that hangs must not read as a slow target.
        net::resolve(url.host_str().unwrap_or("").trim_matches(['[', ']']), 0, job).await?;
        let started = Instant::now();
        let response = self.fetch(url, headers, job).await?;
        let status = response.status();
        if !status.is_success() {
            job.note(status.to_string().trim_end_matches(" <unknown status code>"));
        }
        let body = || net::body(response, MAX_BODY);
        Ok(match self.keys.read {
            Read::Outcome => Value::Category(format!("{}xx", status.as_u16() / 100).into()),
            Read::Success => Value::Number(status.is_success().into()),
            Read::Status => Value::Number(status.as_u16().into()),
            Read::Seconds => body().await.map(|_| Value::Number(started.elapsed().as_secs_f64()))?,
            Read::Match => {
                let bytes = body().await?;
                Value::Number(
                    self.keys.pattern.iter().any(|pattern| pattern.0.is_match(&String::from_utf8_lossy(&bytes))).into(),
                )
            }
            Read::JsonNumber | Read::JsonCategory => {
                self.pick(&body().await?).map_err(|why| format!("{why} (status {status})"))?
            }
        })
    }

    fn pick(&self, body: &[u8]) -> Outcome {
        let json: Json = serde_json::from_slice(body).map_err(|_| "the body is not JSON of at most 1 MiB")?;
        let pointer = self.keys.pointer.as_deref().unwrap_or("");
        match (json.pointer(pointer), self.keys.read) {
            (Some(Json::Bool(flag)), Read::JsonNumber) => Ok(Value::Number(f64::from(*flag))),
            (Some(Json::String(text)), Read::JsonNumber) => number(text),
            (Some(Json::Number(x)), Read::JsonNumber) => number(&x.to_string()),
            (Some(Json::String(text)), _) => category(text),
            (Some(value @ (Json::Bool(_) | Json::Number(_))), _) => category(&value.to_string()),
            _ => Err(format!("the body has no plain value at `{pointer}`")),
        }
    }
}

#[async_trait]
impl Kind for Http {
    async fn run(&self, job: &Job<'_>) -> Outcome {
        match self.measure(job).await {
            Ok(value) => return Ok(value),
            Err(Failure::Ours(error)) => return Err(error),
            Err(Failure::Refused(how)) => job.note(how),
        }
        Ok(match self.keys.read {
            Read::Outcome => Value::Category(REFUSED.into()),
            Read::Success | Read::Status | Read::Match => Value::Number(0.0),
            Read::Seconds | Read::JsonNumber | Read::JsonCategory => Value::TimedOut,
        })
    }

    fn yields(&self, _: &str) -> Yield {
        match self.keys.read {
            Read::Outcome => Yield::Categories(OUTCOMES),
            Read::Success | Read::Match => Yield::Flag,
            Read::Seconds => Yield::Seconds,
            Read::Status | Read::JsonNumber => Yield::Number,
            Read::JsonCategory => Yield::AnyCategory,
        }
    }

    fn follows_input(&self) -> bool {
        self.keys.headers.values().chain([&self.keys.url]).any(|template| template.literal().is_none())
    }
}
