//! `http`: a request's status, latency, or something in its body.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use http::Method;
use serde::Deserialize;

use super::page::{Read, Reader};
use super::{Contact, Definition, Job, Kind, Proof, RunResult, Shared, Yield};
use crate::common::template::Template;
use crate::probes::escape;
use crate::probes::net::web::{Answer, Request};
use crate::probes::net::{Failure, Proxy, headers, redirect, tls};

pub(super) const DEFINITION: Definition = Definition {
    name: "http",
    build: |keys| Ok(Arc::new(Http::new(keys)?)),
    proof: |keys| Proof::over_network(Contact::Request, keys),
};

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
    http2: bool,
}

pub struct Http {
    keys: Keys,
    headers: headers::Keys,
    tls: tls::Keys,
    reader: Reader,
    method: Method,
    is_plain: bool,
}

impl Http {
    pub fn new(table: toml::Table) -> Result<Self> {
        let mut shared = Shared::from(table);
        let headers = shared.headers()?;
        let tls = shared.tls()?;
        let reader = shared.reader()?;
        let keys: Keys = shared.rest()?;
        let start =
            keys.url.contexts().into_iter().next().unwrap_or_else(|| keys.url.literal().unwrap_or("").to_owned());
        let is_plain = start.starts_with("http://");
        ensure!(
            start.is_empty() || is_plain || start.starts_with("https://"),
            "`url` must start with http:// or https://"
        );
        ensure!(!is_plain || reader.read != Read::CertificateDays, "`certificate_days` needs an https:// URL");
        ensure!(keys.proxy.is_none() || keys.unix_socket.is_none(), "`proxy` and `unix_socket` exclude each other");
        let is_fixed = |path: &PathBuf| !path.to_string_lossy().contains("{{");
        ensure!(keys.unix_socket.iter().all(is_fixed), "`unix_socket` cannot hold a placeholder");
        let method = keys.method.as_deref().unwrap_or("GET").to_uppercase().parse()?;
        Ok(Self { keys, headers, tls, reader, method, is_plain })
    }

    fn request(&self, job: &Job) -> Result<Request<'_>, String> {
        if self.method == Method::HEAD && self.reader.needs_body() {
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
            is_http2: self.keys.http2,
        })
    }

    async fn fetch(&self, request: &Request<'_>, job: &Job<'_>) -> Result<Answer, Failure> {
        if self.keys.follow_redirects {
            return redirect::follow(request, !self.keys.url.has_placeholder(), job).await;
        }
        let answer = request.send(job).await?;
        if let Some(next) =
            redirect::destination(&answer, &request.site()).filter(|_| !self.reader.lists(answer.status))
        {
            redirect::note_if_login(&request.site(), &next, job);
        }
        Ok(answer)
    }
}

#[async_trait]
impl Kind for Http {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let request = self.request(job)?;
        if self.reader.read == Read::CertificateDays {
            return request.route(request.own_proxy().as_ref(), job)?.certificate_days(job).await;
        }
        self.reader.reading(self.fetch(&request, job).await, job).await
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        self.request(job)?.route(None, job).map(drop)
    }

    fn yields(&self, _: &str) -> Yield {
        self.reader.yields(!self.is_plain || self.keys.follow_redirects)
    }

    fn follows_input(&self) -> bool {
        self.headers.templates().chain(self.tls.templates()).chain([&self.keys.url]).any(Template::has_placeholder)
    }
}
