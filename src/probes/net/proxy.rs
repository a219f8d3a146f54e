//! An HTTP proxy. It is part of the agent's side: only what it says about the target is a reading.

use base64::prelude::*;
use http::header::{HOST, MAX_FORWARDS, PROXY_AUTHORIZATION, SERVER};
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use hyper_util::client::proxy::matcher::Matcher;
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use url::Url;

use super::link::{Link, Stream};
use super::{Failure, http1, tls};
use crate::common::text;
use crate::probes::job::Job;

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Proxy {
    host: String,
    port: u16,
    is_tls: bool,
    pub authorization: Option<HeaderValue>,
}

impl TryFrom<String> for Proxy {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let url = Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && !text.contains("{{"));
        let url = url.ok_or("a proxy is a URL like http://proxy:3128, without placeholders")?;
        let (host, port) = http1::address(&url);
        Ok(Self { host, port, is_tls: url.scheme() == "https", authorization: basic_authorization(&url) })
    }
}

/// The header for a user and password in a URL.
pub fn basic_authorization(url: &Url) -> Option<HeaderValue> {
    if url.username().is_empty() && url.password().is_none() {
        return None;
    }
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or(""));
    format!("Basic {}", BASE64_STANDARD.encode(Vec::from_iter(percent_decode_str(&pair)))).try_into().ok()
}

impl Proxy {
    /// The proxy that `http_proxy`, `https_proxy` and `no_proxy` choose for `url`.
    pub fn from_environment(url: &Url) -> Result<Option<Self>, String> {
        let origin = url.origin().ascii_serialization().parse().ok();
        let Some(chosen) = origin.and_then(|origin| Matcher::from_env().intercept(&origin)) else { return Ok(None) };
        let proxy = Self::try_from(chosen.uri().to_string()).map_err(|why| format!("in the environment, {why}"))?;
        Ok(Some(Self { authorization: chosen.basic_auth().cloned(), ..proxy }))
    }

    pub(super) async fn connect(&self, job: &Job<'_>) -> Result<Box<dyn Stream>, Failure> {
        job.leave_target();
        let connect = async {
            let aside = job.aside();
            let stream = Box::new(super::connect(super::resolve(&self.host, self.port, &aside).await?, &aside).await?);
            Ok::<Box<dyn Stream>, _>(match self.is_tls {
                true => Box::new(tls::Keys::default().handshake(&self.host, None, &[])?.run(stream).await?),
                false => stream,
            })
        };
        let stream = connect.await.map_err(|failure| self.failed(&failure))?;
        job.reach_target();
        Ok(stream)
    }

    /// A proxy that waits for its target looks like one that hangs. So when half the time has gone, it is asked
    /// something that it can answer by itself. This ends only if it does not.
    pub(super) async fn found_hung(&self, job: &Job<'_>) -> Failure {
        tokio::time::sleep(job.time_left() / 2).await;
        let ask = async {
            let request = Request::options("*").header(HOST, http1::authority(&self.host, self.port));
            let request = request.header(MAX_FORWARDS, 0).body(String::new()).map_err(|error| error.to_string())?;
            // Even hanging up shows that it is awake.
            let _ = http1::send(Link::new(self.connect(&job.aside()).await?), request).await;
            Ok(())
        };
        match tokio::time::timeout(job.time_left().mul_f64(0.8), ask).await {
            Ok(Ok(())) => std::future::pending().await,
            Ok(Err(failure)) => failure,
            Err(_) => self.failed(&Failure::TimedOut),
        }
    }

    pub(super) async fn tunnel(&self, host: &str, port: u16, job: &Job<'_>) -> Result<Box<dyn Stream>, Failure> {
        let authority = http1::authority(host, port);
        let mut request = Request::connect(&authority).header(HOST, &authority);
        if let Some(authorization) = &self.authorization {
            request = request.header(PROXY_AUTHORIZATION, authorization);
        }
        let request = request.body(String::new()).map_err(|error| error.to_string())?;
        let broken = |error: hyper::Error| self.failed(&Failure::Refused(text::causes(&error)));
        let (response, _driver) = http1::send(Link::new(self.connect(job).await?), request).await.map_err(broken)?;
        match response.status().as_u16() {
            200..300 => Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await.map_err(broken)?))),
            // Squid says 503 of a target that it cannot reach, tinyproxy 500, and most others 502 or 504.
            500 | 502..=504 => Err(Failure::Refused(format!("the proxy says {}", http1::status(response.status())))),
            _ => Err(self.failed(&Failure::Refused(http1::status(response.status())))),
        }
    }

    /// Whether an answer that a proxy has relayed is rather its own, about a target that it cannot reach.
    pub(super) fn says_unreachable(status: StatusCode, headers: &HeaderMap) -> bool {
        let server = headers.get(SERVER).and_then(|name| name.to_str().ok()).unwrap_or("");
        let is_signed = ["x-squid-error", "proxy-status"].iter().any(|name| headers.contains_key(*name));
        matches!(status.as_u16(), 502..=504)
            || status.is_server_error() && (is_signed || server.starts_with("tinyproxy"))
    }

    pub(super) fn failed(&self, failure: &Failure) -> Failure {
        Failure::Ours(format!("cannot use the proxy {}: {failure}", http1::authority(&self.host, self.port)))
    }
}
