//! `http`: a request's status, latency, or something in its body.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use async_trait::async_trait;
use http::Method;
use regex::Regex;
use serde::Deserialize;
use serde_json::Value as Json;

use super::{Contact, Definition, Job, Kind, Outcome, Pattern, Proof, Shared, Yield, category, number};
use crate::probes::escape;
use crate::probes::net::body::{Body, MAX_BODY};
use crate::probes::net::web::{Answer, Request};
use crate::probes::net::{BAD_CERTIFICATE, Failure, Proxy, REFUSED, headers, hints, http1, redirect, tls};
use crate::template::Template;
use crate::value::Value;

pub(super) const DEFINITION: Definition = Definition {
    name: "http",
    build: |keys| Ok(Arc::new(Http::new(keys)?)),
    proof: |keys| Proof::over_network(Contact::Request, keys),
};

/// How much of a body `seconds` waits for, so that a download is not timed whole.
const TIMED_BODY: usize = 1 << 20;

/// The least time between two searches of a body that is still coming.
const GATHER: Duration = Duration::from_millis(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    url: Template,
    method: Option<String>,
    body: Option<String>,
    proxy: Option<Proxy>,
    unix_socket: Option<PathBuf>,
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
    CertificateDays,
}

pub struct Http {
    keys: Keys,
    headers: headers::Keys,
    tls: tls::Keys,
    method: Method,
    is_plain: bool,
}

impl Http {
    pub fn new(table: toml::Table) -> Result<Self> {
        let mut shared = Shared::from(table);
        let (headers, tls) = (shared.headers()?, shared.tls()?);
        let keys: Keys = shared.rest()?;
        let start =
            keys.url.contexts().into_iter().next().unwrap_or_else(|| keys.url.literal().unwrap_or("").to_owned());
        let is_plain = start.starts_with("http://");
        ensure!(
            start.is_empty() || is_plain || start.starts_with("https://"),
            "`url` must start with http:// or https://"
        );
        ensure!(!is_plain || keys.read != Read::CertificateDays, "`certificate_days` needs an https:// URL");
        ensure!(keys.proxy.is_none() || keys.unix_socket.is_none(), "`proxy` and `unix_socket` exclude each other");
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
        let is_fixed = |path: &PathBuf| !path.to_string_lossy().contains("{{");
        ensure!(keys.unix_socket.iter().all(is_fixed), "`unix_socket` cannot hold a placeholder");
        let method = keys.method.as_deref().unwrap_or("GET").to_uppercase().parse()?;
        Ok(Self { keys, headers, tls, method, is_plain })
    }

    fn request(&self, job: &Job) -> Result<Request<'_>, String> {
        if self.method == Method::HEAD && (self.keys.pattern.is_some() || self.keys.pointer.is_some()) {
            return Err("the answer to HEAD has no body to read".to_owned());
        }
        Ok(Request {
            url: escape::url(&self.keys.url, job)?,
            method: self.method.clone(),
            headers: self.headers.render(job)?,
            body: self.keys.body.as_deref(),
            tls: &self.tls,
            proxy: self.keys.proxy.as_ref(),
            socket: self.keys.unix_socket.as_deref(),
        })
    }

    async fn measure(&self, request: &Request<'_>, job: &Job<'_>) -> Result<Value, Failure> {
        let Answer { status, headers, mut body } = if self.keys.follow_redirects {
            redirect::follow(request, !self.keys.url.has_placeholder(), job).await?
        } else {
            request.send(job).await?
        };
        hints::pass_on(status, &headers, job);
        if !status.is_success() {
            job.note_at_least(&http1::status(status));
        }
        Ok(match (self.keys.read, &self.keys.pattern) {
            (_, Some(Pattern(pattern))) => Value::Number(search(pattern, body, job).await?.into()),
            // A status outside the classes is a server's fault too.
            (Read::Outcome, _) if !(200..600).contains(&status.as_u16()) => Value::Category("5xx".into()),
            (Read::Outcome, _) => Value::Category(format!("{}xx", status.as_u16() / 100).into()),
            (Read::Success, _) => Value::Number(status.is_success().into()),
            (Read::Status, _) => Value::Number(status.as_u16().into()),
            (Read::Seconds, _) => {
                body.fill(TIMED_BODY).await?;
                Value::Number(job.time_at_target().as_secs_f64())
            }
            _ => {
                body.fill(MAX_BODY).await?;
                job.leave_target();
                let value = body.text().and_then(|body| match self.pick(&body.text, job) {
                    Err(_) if body.is_full => Err(too_long()),
                    picked => Ok(picked.map_err(|why| format!("{why} (status {})", http1::status(status)))?),
                });
                // An error page in place of the value is the target's doing.
                value
                    .map_err(|why| if status.as_u16() >= 500 { Failure::Refused(http1::status(status)) } else { why })?
            }
        })
    }

    fn pick(&self, body: &str, job: &Job) -> Outcome {
        let json: Json = serde_json::from_str(body)
            .map_err(|_| format!("the body is not JSON, but {}", job.quote(body.as_bytes())))?;
        let pointer = self.keys.pointer.as_deref().unwrap_or("");
        match (json.pointer(pointer), self.keys.read) {
            (Some(Json::Bool(flag)), Read::JsonNumber) => Ok(Value::Number(f64::from(*flag))),
            (Some(Json::String(text)), Read::JsonNumber) => number(text),
            (Some(Json::Number(x)), Read::JsonNumber) => number(&x.to_string()),
            (Some(Json::String(text)), _) => category(text),
            (Some(value @ (Json::Bool(_) | Json::Number(_))), _) => category(&value.to_string()),
            _ => Err(format!("there is no plain value at `{pointer}` in {}", job.quote(json.to_string().as_bytes()))),
        }
    }
}

/// Whether the body matches, as soon as that is known.
async fn search(pattern: &Regex, mut body: Body, job: &Job<'_>) -> Result<bool, Failure> {
    let looks_ahead = ["$", r"\z", r"\b", r"\B", r"\>"].iter().any(|anchor| pattern.as_str().contains(anchor));
    let mut gather = GATHER;
    loop {
        let progress = body.more(gather).await;
        job.leave_target();
        let (started, seen, pattern) = (Instant::now(), body.text()?, pattern.clone());
        let searched = tokio::task::spawn_blocking(move || (pattern.shortest_match(&seen.text), seen));
        let (end, seen) = searched.await.map_err(|error| error.to_string())?;
        // Each search starts afresh, so they are kept to a fifth of the time.
        gather = GATHER.max(started.elapsed() * 4);
        match end {
            Some(end) if seen.is_whole || end < seen.text.len() || !looks_ahead => return Ok(true),
            _ if seen.is_full => return Err(too_long()),
            _ if seen.is_whole => {
                job.note_at_least("no match");
                return Ok(false);
            }
            _ => progress?,
        }
        job.reach_target();
    }
}

fn too_long() -> Failure {
    Failure::Ours(format!("the body goes on past the {} MiB that are read", MAX_BODY >> 20))
}

#[async_trait]
impl Kind for Http {
    async fn run(&self, job: &Job<'_>) -> Outcome {
        let request = self.request(job)?;
        if self.keys.read == Read::CertificateDays {
            return request.route(request.own_proxy().as_ref(), job)?.certificate_days(job).await;
        }
        self.measure(&request, job).await.or_else(|failure| {
            failure.read(job, |outcome| match self.keys.read {
                Read::Outcome => Value::Category(outcome.into()),
                Read::Success | Read::Status | Read::Match => Value::Number(0.0),
                _ => Value::TimedOut,
            })
        })
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        self.request(job)?.route(None, job).map(drop)
    }

    fn yields(&self, _: &str) -> Yield {
        match self.keys.read {
            Read::Outcome => {
                let over_tls = (!self.is_plain || self.keys.follow_redirects).then_some(BAD_CERTIFICATE);
                Yield::Categories(["2xx", "3xx", "4xx", "5xx", REFUSED].into_iter().chain(over_tls).collect())
            }
            Read::Success | Read::Match => Yield::Flag,
            Read::Seconds => Yield::Seconds,
            Read::Status | Read::JsonNumber | Read::CertificateDays => Yield::Number,
            Read::JsonCategory => Yield::AnyCategory,
        }
    }

    fn follows_input(&self) -> bool {
        self.headers.templates().chain(self.tls.templates()).chain([&self.keys.url]).any(Template::has_placeholder)
    }
}
