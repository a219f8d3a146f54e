//! `tcp`: whether a port accepts a connection, and optionally what it answers.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use data_encoding::HEXLOWER_PERMISSIVE;
use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::expect::{Expect, Progress};
use super::{Contact, Definition, Job, Kind, Proof, RunResult, Shared, Written, Yield, mysql, number};
use crate::common::template::Template;
use crate::probes::escape;
use crate::probes::net::wire::Wire;
use crate::probes::net::{self, Account, BAD_CERTIFICATE, Failure, Link, REFUSED, Read, Route, Via, tls};

pub(super) const DEFINITION: Definition =
    Definition { name: "tcp", build: |keys| Ok(Arc::new(Tcp::new(keys)?)), proof };

/// Room for any banner or page of statistics, and a bound for a server that never stops.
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

enum Heard {
    Expected(Vec<u8>),
    Other(Vec<u8>),
}

impl Tcp {
    pub fn new(table: toml::Table) -> Result<Self> {
        let mut shared = Shared::from(table);
        let tls = shared.tls()?;
        let keys: Keys = shared.rest()?;
        ensure!(keys.send.is_none() || keys.send_hex.is_none(), "`send` and `send_hex` exclude each other");
        ensure!(keys.read != Read::Number || keys.expect.is_some(), "a number needs `expect`, whose first group it is");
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

    async fn converse(&self, route: &Route<'_>, greeting: &[u8], job: &Job<'_>) -> Result<Heard, Failure> {
        let mut link = route.open(job).await?;
        link.write_all(greeting).await?;
        link.flush().await?;
        let mut reply = Vec::new();
        let Some(expect) = &self.keys.expect else {
            if let Some(objection) = route.objection(&mut link, job).await {
                return Err(objection);
            }
            job.leave_target();
            if route.port == mysql::PORT && greeting.is_empty() {
                let _ = tokio::time::timeout(job.time_left() / 4, link.read_buf(&mut reply)).await;
                leave_politely(link, &reply, job).await;
            }
            return Ok(Heard::Expected(reply));
        };
        let is_expected = listen(&mut link, expect, self.keys.read == Read::Number, &mut reply, job).await;
        if greeting.is_empty() && mysql::is_greeting(&reply) {
            job.leave_target();
            leave_politely(link, &reply, job).await;
        } else if !is_expected {
            let account = link.account().lock().clone();
            explain(route, account, &reply, job).await?;
        }
        Ok(if is_expected { Heard::Expected(reply) } else { Heard::Other(reply) })
    }
}

/// MySQL locks out a host that keeps hanging up on its greeting.
async fn leave_politely(link: Link, heard: &[u8], job: &Job<'_>) {
    if mysql::is_greeting(heard) {
        let _ = tokio::time::timeout(job.time_left() / 2, mysql::finish_as_stranger(Wire::new(link))).await;
    }
}

/// Fails if a reply that is not as expected is none at all, or is about the probe's own TLS settings.
async fn explain(route: &Route<'_>, account: Account, reply: &[u8], job: &Job<'_>) -> Result<(), Failure> {
    if reply.is_empty() {
        return Err(route.blame(account, String::new(), job).await);
    }
    if reply.starts_with(net::TLS_ALERT) && route.lacks_tls(job).await {
        return Err(Route::wants_tls());
    }
    if reply.starts_with(b"HTTP/1.") && reply.get(8..12).is_some_and(|status| status == b" 400") {
        return route.explain_bad_request(&String::from_utf8_lossy(reply), job).await.map_or(Ok(()), Err);
    }
    Ok(())
}

fn proof(keys: Written) -> Proof {
    let contact = match (keys.has("expect"), keys.has("send") || keys.has("send_hex")) {
        (false, _) => Contact::Connection,
        (true, false) => Contact::Greeting,
        (true, true) => Contact::Request,
    };
    let is_ssh = keys.text("expect").is_some_and(|expected| expected.contains("SSH"));
    let hazard = match contact {
        _ if keys.text("read") == Some("certificate_days") => None,
        Contact::Connection => Some("if it is MySQL, use the kind `mysql`; otherwise make it ask for something"),
        _ if is_ssh => Some("OpenSSH and fail2ban punish visits without a login; use `exec` with `ssh` and a key"),
        _ => None,
    };
    Proof { hazard, ..Proof::over_network(contact, keys) }
}

/// Reads until the reply is as expected, or is known not to be. A number must be known to have ended, too.
async fn listen(link: &mut Link, expect: &Expect, wants_number: bool, reply: &mut Vec<u8>, job: &Job<'_>) -> bool {
    let mut patience = Duration::MAX;
    while reply.len() <= MAX_REPLY
        && let Ok(Ok(1..)) = tokio::time::timeout(patience, link.read_buf(reply)).await
    {
        // Just before the time runs out, so that a wrong answer does not read as none.
        let nearly_all = job.time_left().mul_f64(0.9);
        patience = match expect.judge(reply) {
            Progress::Matched if wants_number && expect.capture(reply).is_some_and(|it| it.may_go_on) => nearly_all / 2,
            Progress::Matched => return true,
            Progress::Hopeless => break,
            Progress::Begun => Duration::MAX,
            Progress::Open => nearly_all,
        };
    }
    wants_number && expect.judge(reply) == Progress::Matched
}

#[async_trait]
impl Kind for Tcp {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let (route, greeting) = self.prepare(job)?;
        if self.keys.read == Read::CertificateDays {
            return route.certificate_days(job).await;
        }
        let outcome = match self.converse(&route, &greeting, job).await {
            Ok(Heard::Expected(reply)) if self.keys.read == Read::Number => {
                let found = self.keys.expect.as_ref().and_then(|expect| expect.capture(&reply));
                return number(&found.ok_or("`expect` matches, but not its first group")?.text);
            }
            Ok(Heard::Expected(_)) => Ok("ok"),
            Ok(Heard::Other(reply)) => {
                let is_long = reply.trim_ascii().contains(&b'\n');
                job.note(&format!(
                    "{}{}",
                    job.quote(&reply),
                    if is_long { " …, which `expect` does not match" } else { "" }
                ));
                Ok("mismatch")
            }
            Err(failure) => Err(failure),
        };
        self.keys.read.value("ok", outcome, job)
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
