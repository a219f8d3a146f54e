//! What `http` and `fastcgi` read of an answer: its status, its time, or something in its body.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use regex::Regex;
use serde::Deserialize;
use serde_json::Value as Json;

use super::{Job, Pattern, RunResult, Yield, category, number};
use crate::common::value::{Qualifier, Value};
use crate::probes::net::body::{Body, MAX_BODY};
use crate::probes::net::web::Answer;
use crate::probes::net::{BAD_CERTIFICATE, Failure, REFUSED, hints, http1};

pub const KEYS: &[&str] = &["read", "pattern", "pointer", "statuses"];

/// How much of a body `seconds` waits for, so that a download is not timed whole.
const TIMED_BODY: usize = 1 << 20;

/// The least time between two searches of a body that is still coming.
const GATHER: Duration = Duration::from_millis(10);

#[derive(Deserialize)]
pub struct Reader {
    #[serde(default)]
    pub read: Read,
    pattern: Option<Pattern>,
    /// A JSON pointer, like `/queue/depth`.
    pointer: Option<String>,
    /// Those that are good. Without it, the 2xx are.
    statuses: Option<Vec<Statuses>>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a status like 200, or a class like \"4xx\"")]
enum Statuses {
    One(u16),
    Class(String),
}

impl Statuses {
    fn holds(&self, status: u16) -> bool {
        match self {
            Self::One(own) => *own == status,
            Self::Class(class) => *class == format!("{}xx", status / 100),
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Read {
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

impl Reader {
    pub fn check(&self) -> Result<()> {
        ensure!(
            (self.read == Read::Match) == self.pattern.is_some(),
            "`read = \"match\"` needs `pattern`, and no other reading takes one"
        );
        let reads_json = matches!(self.read, Read::JsonNumber | Read::JsonCategory);
        ensure!(reads_json == self.pointer.is_some(), "a JSON reading needs `pointer`, and no other reading takes one");
        ensure!(
            self.pointer.as_ref().is_none_or(|p| p.is_empty() || p.starts_with('/')),
            "`pointer` must be a JSON pointer, like /queue/depth"
        );
        let are_valid = |list: &Vec<Statuses>| {
            !list.is_empty() && list.iter().all(|it| (100..1_000).any(|status| it.holds(status)))
        };
        ensure!(
            self.statuses.iter().all(are_valid),
            "`statuses` is a list of statuses or classes, like [\"2xx\", 401]"
        );
        Ok(())
    }

    pub fn needs_body(&self) -> bool {
        self.pattern.is_some() || self.pointer.is_some()
    }

    pub fn lists(&self, status: http::StatusCode) -> bool {
        self.statuses.as_ref().is_some_and(|statuses| statuses.iter().any(|it| it.holds(status.as_u16())))
    }

    pub fn yields(&self, may_use_tls: bool) -> Yield {
        match self.read {
            Read::Outcome => {
                let answers: &[&str] =
                    if self.statuses.is_some() { &["ok", "mismatch"] } else { &["2xx", "3xx", "4xx", "5xx"] };
                Yield::Categories([answers, &[REFUSED], may_use_tls.then_some(BAD_CERTIFICATE).as_slice()].concat())
            }
            Read::Success | Read::Match => Yield::Flag,
            Read::Seconds => Yield::Seconds,
            Read::Status | Read::JsonNumber | Read::CertificateDays => Yield::Number,
            Read::JsonCategory => Yield::AnyCategory,
        }
    }

    /// The reading for an answer, or for the lack of one.
    pub async fn reading(&self, answer: Result<Answer, Failure>, job: &Job<'_>) -> RunResult {
        async { self.measure(answer?, job).await }.await.or_else(|failure| {
            failure.read(job, |outcome| match self.read {
                Read::Outcome => Value::Category(outcome.into()),
                Read::Success | Read::Status | Read::Match => Value::Number(0.0),
                _ => Value::TimedOut,
            })
        })
    }

    async fn measure(&self, answer: Answer, job: &Job<'_>) -> Result<Value, Failure> {
        let Answer { status, headers, mut body, is_from_proxy } = answer;
        if status.is_redirection() {
            job.qualify(Qualifier::Redirected);
        }
        hints::pass_on(status, &headers, job);
        // Being told to slow down is never good, or the probing would keep its pace.
        let is_listed = self.lists(status) && status != http::StatusCode::TOO_MANY_REQUESTS;
        let is_good = if self.statuses.is_some() { is_listed } else { status.is_success() };
        if !is_good {
            job.note_at_least(&http1::status(status));
        }
        Ok(match (self.read, &self.pattern) {
            (Read::Outcome, _) if self.statuses.is_some() => {
                Value::Category(if is_good { "ok" } else { "mismatch" }.into())
            }
            // A status outside the classes is a server's fault too.
            (Read::Outcome, _) if !(200..600).contains(&status.as_u16()) => Value::Category("5xx".into()),
            (Read::Outcome, _) => Value::Category(format!("{}xx", status.as_u16() / 100).into()),
            (Read::Success, _) => Value::Number(is_good.into()),
            (Read::Status, _) => Value::Number(status.as_u16().into()),
            // The rest would be readings of a page that is not the one wanted.
            _ if is_from_proxy && !is_good && (self.read == Read::Seconds || has_no_content_of_its_own(&headers)) => {
                return Err(Failure::Refused(format!("the proxy says {}", http1::status(status))));
            }
            _ if self.statuses.is_some() && !is_good => return Err(Failure::Refused(http1::status(status))),
            (_, Some(Pattern(pattern))) => Value::Number(search(pattern, body, job).await?.into()),
            (Read::Seconds, _) => {
                if status.is_server_error() && !is_good {
                    job.note_timed_failure();
                }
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

    fn pick(&self, body: &str, job: &Job) -> RunResult {
        let json: Json = serde_json::from_str(body)
            .map_err(|_| format!("the body is not JSON, but {}", job.quote(body.as_bytes())))?;
        let pointer = self.pointer.as_deref().unwrap_or("");
        match (json.pointer(pointer), self.read) {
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
        let started = Instant::now();
        let seen = body.text()?;
        let pattern = pattern.clone();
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

/// Whether an error page is one that a proxy could have written. A health page in JSON is the target's.
fn has_no_content_of_its_own(headers: &http::HeaderMap) -> bool {
    headers.get(http::header::CONTENT_TYPE).is_none_or(|kind| kind.as_bytes().starts_with(b"text/html"))
}

fn too_long() -> Failure {
    Failure::Ours(format!("the body goes on past the {} MiB that are read", MAX_BODY >> 20))
}
