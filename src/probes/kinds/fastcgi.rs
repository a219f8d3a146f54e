//! `fastcgi`: has PHP-FPM or another FastCGI server run a script, and reads the answer as `http` does.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use base64::prelude::*;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::header::LOCATION;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::Deserialize;
use url::{Position, Url};

use super::login::fixed_text;
use super::page::{Read, Reader};
use super::{Contact, Definition, Job, Kind, Proof, RunResult, Shared, Yield};
use crate::common::secret;
use crate::common::template::Template;
use crate::probes::escape;
use crate::probes::net::body::Body;
use crate::probes::net::web::Answer;
use crate::probes::net::wire::Wire;
use crate::probes::net::{self, Failure, Route, Via, headers, http1, redirect, tls};

pub(super) const DEFINITION: Definition = Definition {
    name: "fastcgi",
    build: |keys| Ok(Arc::new(FastCgi::new(keys)?)),
    proof: |keys| Proof::over_network(Contact::Request, keys),
};

const PORT: u16 = 9000;
const VERSION: u8 = 1;
/// The types of record.
const BEGIN: u8 = 1;
const END: u8 = 3;
const PARAMETERS: u8 = 4;
const INPUT: u8 = 5;
const OUTPUT: u8 = 6;
const ERRORS: u8 = 7;
/// Asks for an answer to a request, and for the connection to be closed after it.
const AS_RESPONDER: [u8; 8] = [0, 1, 0, 0, 0, 0, 0, 0];
/// As much as web servers allow for the headers of an answer.
const LONGEST_HEAD: usize = 64 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    address: Option<Template>,
    unix_socket: Option<PathBuf>,
    /// The file to run, as the server sees it.
    script: String,
    path: Option<String>,
    user: Option<String>,
    password_file: Option<PathBuf>,
    tls: Option<bool>,
}

struct FastCgi {
    keys: Keys,
    /// The path, as part of a URL, so that its placeholders are escaped as in one.
    url: Template,
    headers: headers::Keys,
    tls: Option<tls::Keys>,
    reader: Reader,
}

impl FastCgi {
    fn new(table: toml::Table) -> Result<Self> {
        let mut shared = Shared::from(table);
        let headers = shared.headers()?;
        let tls = shared.tls()?;
        let reader = shared.reader()?;
        let keys: Keys = shared.rest()?;
        ensure!(keys.address.is_some() != keys.unix_socket.is_some(), "give either `address` or `unix_socket`");
        ensure!(keys.user.is_some() == keys.password_file.is_some(), "`user` and `password_file` go together");
        fixed_text("script", &keys.script)?;
        keys.password_file.iter().try_for_each(|path| secret::read_password(path).map(drop))?;
        let name = format!("/{}", keys.script.rsplit('/').next().unwrap_or(""));
        let path = keys.path.as_ref().unwrap_or(&name);
        ensure!(path.starts_with('/'), "`path` must start with /");
        let url = format!("http://localhost{path}").parse().map_err(anyhow::Error::msg)?;
        let read = if reader.read == Read::CertificateDays { net::Read::CertificateDays } else { net::Read::Outcome };
        Ok(Self { tls: tls.if_wanted(keys.tls, read), keys, url, headers, reader })
    }

    fn route(&self, job: &Job) -> Result<Route<'_>, String> {
        let (host, port) = match &self.keys.address {
            Some(address) => escape::address_or(address, PORT, job)?,
            None => ("localhost".to_owned(), PORT),
        };
        let tls = self.tls.as_ref().map(|keys| keys.prepare(&host, None, &[], job)).transpose()?;
        Ok(Route { host, port, via: self.keys.unix_socket.as_deref().map_or(Via::Network, Via::Socket), tls })
    }

    /// What a web server would pass on of a GET.
    fn parameters(&self, url: &Url, job: &Job) -> Result<Vec<u8>, String> {
        let (directory, name) = self.keys.script.rsplit_once('/').unwrap_or(("", &self.keys.script));
        // What has no extension is no file, but a page of the server's own, like PHP-FPM's ping.
        let name = if name.contains('.') { format!("/{name}") } else { self.keys.script.clone() };
        let mut headers = HeaderMap::from_iter([(http::header::HOST, HeaderValue::from_static("localhost"))]);
        if let Some((user, path)) = self.keys.user.as_ref().zip(self.keys.password_file.as_ref()) {
            let password = secret::read_password(path).map_err(|error| error.to_string())?;
            let login = BASE64_STANDARD.encode(format!("{user}:{}", password.expose()));
            [password, (*login).into()].iter().for_each(|secret| job.conceal(secret));
            headers.extend(format!("Basic {login}").parse().ok().map(|value| (http::header::AUTHORIZATION, value)));
        }
        headers.extend(self.headers.render(job)?);
        let own = [
            ("GATEWAY_INTERFACE", "CGI/1.1"),
            ("SERVER_PROTOCOL", "HTTP/1.1"),
            ("SERVER_NAME", "localhost"),
            ("SERVER_PORT", "80"),
            ("REMOTE_ADDR", "127.0.0.1"),
            ("REDIRECT_STATUS", "200"),
            ("REQUEST_METHOD", "GET"),
            ("DOCUMENT_ROOT", directory),
            ("SCRIPT_FILENAME", &self.keys.script),
            ("SCRIPT_NAME", &name),
            ("REQUEST_URI", &url[Position::BeforePath..Position::AfterQuery]),
            ("QUERY_STRING", url.query().unwrap_or("")),
        ];
        let mut bytes = Vec::from_iter(own.into_iter().flat_map(|(name, value)| pair(name, value.as_bytes())));
        for (name, value) in &headers {
            bytes.extend(pair(&format!("HTTP_{}", name.as_str().to_uppercase().replace('-', "_")), value.as_bytes()));
        }
        Ok(bytes)
    }

    async fn fetch(&self, route: &Route<'_>, job: &Job<'_>) -> Result<Answer, Failure> {
        let url = escape::url(&self.url, job)?;
        let mut request = record(BEGIN, &AS_RESPONDER);
        request.extend(self.parameters(&url, job)?.chunks(u16::MAX.into()).flat_map(|part| record(PARAMETERS, part)));
        request.extend([record(PARAMETERS, &[]), record(INPUT, &[])].concat());
        let mut wire = Wire::new(route.open(job).await?);
        wire.send(&request).await?;
        let account = wire.account();
        let answer = match read_answer(wire, job).await {
            Err(Failure::Refused(complaint)) => {
                let account = account.lock().clone();
                return Err(route.blame(account, complaint, job).await);
            }
            answer => answer?,
        };
        if let Some(next) = redirect::destination(&answer, &url).filter(|_| !self.reader.lists(answer.status)) {
            redirect::note_if_login(&url, &next, job);
        }
        Ok(answer)
    }
}

/// Reads the headers. The body is read only if it is wanted.
async fn read_answer(mut wire: Wire, job: &Job<'_>) -> Result<Answer, Failure> {
    if wire.peek().await? != VERSION {
        return Err(wire.foreign("FastCGI", job));
    }
    let mut output = Vec::new();
    let mut complaint = None;
    let body_starts = loop {
        match next_record(&mut wire).await? {
            (OUTPUT, content) if output.len() < LONGEST_HEAD => output.extend(content),
            (ERRORS, content) => _ = complaint.get_or_insert_with(|| job.quote(&content)),
            _ => return Err(Failure::Refused(complaint.unwrap_or_else(|| "the script gave no headers".to_owned()))),
        }
        let end_of = |ending: &[u8]| Some(output.windows(ending.len()).position(|it| it == ending)? + ending.len());
        if let Some(end) = end_of(b"\n\r\n").into_iter().chain(end_of(b"\n\n")).min() {
            break end;
        }
    };
    let start = Bytes::from(output.split_off(body_starts));
    let (status, headers) = parse_head(&output);
    if let Some(complaint) = complaint.filter(|_| !status.is_success()) {
        job.note(&format!("{}: {complaint}", http1::status(status)));
    }
    let rest = stream::try_unfold(wire, async |mut wire| {
        Ok(match next_record(&mut wire).await? {
            (END, _) => None,
            (OUTPUT, content) => Some((content.into(), wire)),
            _ => Some((Bytes::new(), wire)),
        })
    });
    let body = Body::new(stream::iter([Ok(start)]).chain(rest).boxed(), &headers);
    Ok(Answer { status, headers, body, is_from_proxy: false })
}

/// The status is one of the headers, and has a default.
fn parse_head(head: &[u8]) -> (StatusCode, HeaderMap) {
    let mut headers = HeaderMap::new();
    for (name, value) in String::from_utf8_lossy(head).lines().filter_map(|line| line.split_once(':')) {
        if let (Ok(name), Ok(value)) = (name.parse::<HeaderName>(), HeaderValue::from_str(value.trim())) {
            headers.try_append(name, value).ok();
        }
    }
    let stated = headers.get("status").and_then(|status| StatusCode::from_bytes(status.as_bytes().get(..3)?).ok());
    (stated.unwrap_or(if headers.contains_key(LOCATION) { StatusCode::FOUND } else { StatusCode::OK }), headers)
}

/// A record's type and content.
async fn next_record(wire: &mut Wire) -> Result<(u8, Vec<u8>), Failure> {
    let [_version, kind, _, _, high, low, padding, _] = wire.array().await?;
    let content = wire.bytes(u16::from_be_bytes([high, low]).into()).await?;
    wire.bytes(padding.into()).await?;
    Ok((kind, content))
}

/// Of request number 1, and without padding.
fn record(kind: u8, content: &[u8]) -> Vec<u8> {
    let [high, low] = (content.len() as u16).to_be_bytes();
    [&[VERSION, kind, 0, 1, high, low, 0, 0], content].concat()
}

/// Both lengths in their long form, which the first bit marks, and then both texts.
fn pair(name: &str, value: &[u8]) -> Vec<u8> {
    let length = |text: &[u8]| (text.len() as u32 | 1 << 31).to_be_bytes();
    [&length(name.as_bytes()), &length(value), name.as_bytes(), value].concat()
}

#[async_trait]
impl Kind for FastCgi {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let route = self.route(job)?;
        if self.reader.read == Read::CertificateDays {
            return route.certificate_days(job).await;
        }
        self.reader.reading(self.fetch(&route, job).await, job).await
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        tls::check_switch(self.keys.tls, self.tls.as_ref())?;
        self.route(job)?;
        self.parameters(&escape::url(&self.url, job)?, job).map(drop)
    }

    fn yields(&self, _: &str) -> Yield {
        self.reader.yields(self.tls.is_some())
    }

    fn follows_input(&self) -> bool {
        let shared = self.headers.templates().chain(self.tls.iter().flat_map(tls::Keys::templates));
        shared.chain(&self.keys.address).chain([&self.url]).any(Template::has_placeholder)
    }
}
