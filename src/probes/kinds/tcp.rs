//! `tcp`: whether a port accepts a connection, and optionally what it answers.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use data_encoding::HEXLOWER_PERMISSIVE;
use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::expect::{Expect, Progress};
use super::{Contact, Definition, Job, Kind, Outcome, Proof, Shared, Written, Yield};
use crate::probes::escape;
use crate::probes::net::{self, BAD_CERTIFICATE, Failure, Link, REFUSED, Read, Route, Via, tls};
use crate::template::Template;

pub(super) const DEFINITION: Definition =
    Definition { name: "tcp", build: |keys| Ok(Arc::new(Tcp::new(keys)?)), proof };

const MAX_REPLY: usize = 16 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    address: Template,
    tls: Option<bool>,
    send: Option<Template>,
    send_hex: Option<String>,
    expect: Option<Expect>,
    #[serde(default)]
    read: Read,
}

pub struct Tcp {
    keys: Keys,
    tls: Option<tls::Keys>,
    binary: Vec<u8>,
}

impl Tcp {
    pub fn new(table: toml::Table) -> Result<Self> {
        let mut shared = Shared::from(table);
        let (tls, keys): (_, Keys) = (shared.tls()?, shared.rest()?);
        ensure!(keys.send.is_none() || keys.send_hex.is_none(), "`send` and `send_hex` exclude each other");
        let digits: String = keys.send_hex.iter().flat_map(|text| text.split_whitespace()).collect();
        let binary = HEXLOWER_PERMISSIVE.decode(digits.as_bytes()).ok();
        let binary = binary.context("`send_hex` takes pairs of hexadecimal digits, like \"0d 0a\"")?;
        let tls = tls.if_wanted(keys.tls, keys.read);
        Ok(Self { keys, tls, binary })
    }

    fn prepare(&self, job: &Job) -> Result<(Route<'static>, Vec<u8>), String> {
        let (host, port) = escape::address(&self.keys.address, job)?;
        let tls = self.tls.as_ref().map(|keys| keys.prepare(&host, None, &[], job)).transpose()?;
        let text = self.keys.send.as_ref().map(|text| escape::line(text, job)).transpose()?;
        Ok((Route { host, port, via: Via::Network, tls }, text.map_or_else(|| self.binary.clone(), String::into_bytes)))
    }

    async fn converse(&self, route: &Route<'_>, greeting: &[u8], job: &Job<'_>) -> Result<&'static str, Failure> {
        let mut link = route.open(job).await?;
        link.write_all(greeting).await?;
        link.flush().await?;
        let Some(expect) = &self.keys.expect else {
            return route.objection(&mut link, job).await.map_or(Ok("ok"), Err);
        };
        let Some(reply) = listen(&mut link, expect, job).await else { return Ok("ok") };
        if reply.is_empty() {
            let account = link.account().lock().clone();
            return Err(route.blame(account, String::new(), job).await);
        }
        if reply.starts_with(net::TLS_ALERT) && route.lacks_tls(job).await {
            return Err(Route::wants_tls());
        }
        if reply.starts_with(b"HTTP/1.")
            && reply.get(8..12).is_some_and(|status| status == b" 400")
            && let Some(ours) = route.explain_bad_request(&String::from_utf8_lossy(&reply), job).await
        {
            return Err(ours);
        }
        job.note(&job.quote(&reply));
        Ok("mismatch")
    }
}

fn proof(keys: Written) -> Proof {
    let contact = match (keys.has("expect"), keys.has("send") || keys.has("send_hex")) {
        (false, _) => Contact::Connection,
        (true, false) => Contact::Greeting,
        (true, true) => Contact::Request,
    };
    Proof::over_network(contact, keys)
}

/// Reads until the reply is as expected, or else returns it once it is known not to be.
async fn listen(link: &mut Link, expect: &Expect, job: &Job<'_>) -> Option<Vec<u8>> {
    let (mut reply, mut patience) = (Vec::new(), Duration::MAX);
    while reply.len() <= MAX_REPLY
        && let Ok(Ok(1..)) = tokio::time::timeout(patience, link.read_buf(&mut reply)).await
    {
        // Just before the time runs out, so that a wrong answer does not read as none.
        let nearly_all = job.time_left().mul_f64(0.9);
        patience = match expect.judge(&reply) {
            Progress::Matched => return None,
            Progress::Hopeless => break,
            Progress::Begun => Duration::MAX,
            Progress::Open => nearly_all,
        };
    }
    Some(reply)
}

#[async_trait]
impl Kind for Tcp {
    async fn run(&self, job: &Job<'_>) -> Outcome {
        let (route, greeting) = self.prepare(job)?;
        match self.keys.read {
            Read::CertificateDays => route.certificate_days(job).await,
            read => read.value("ok", self.converse(&route, &greeting, job).await, job),
        }
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        tls::check_switch(self.keys.tls, self.tls.as_ref())?;
        self.prepare(job).map(drop)
    }

    fn yields(&self, _: &str) -> Yield {
        let more = [self.keys.expect.as_ref().map(|_| "mismatch"), self.tls.as_ref().map(|_| BAD_CERTIFICATE)];
        self.keys.read.yields(["ok", REFUSED].into_iter().chain(more.into_iter().flatten()).collect())
    }

    fn follows_input(&self) -> bool {
        let own = self.keys.send.iter().chain([&self.keys.address]);
        own.chain(self.tls.iter().flat_map(tls::Keys::templates)).any(Template::has_placeholder)
    }
}
