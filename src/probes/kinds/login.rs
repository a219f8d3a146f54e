//! What the kinds for databases, caches and queues share: their keys, their readings, and how a visit is judged.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Contact, Job, Kind, Proof, RunResult, Shared, Written, Yield, number};
use crate::common::secret::{self, Secret};
use crate::common::template::Template;
use crate::probes::escape;
use crate::probes::net::wire::Wire;
use crate::probes::net::{BAD_CERTIFICATE, Failure, REFUSED, Read, Route, Via, tls};

/// Who a probe without credentials says that it is. No real account should have this name, lest it be locked.
pub const STRANGER: &str = "probewise_stranger";
const KEYS: &[&str] = &["address", "unix_socket", "user", "password_file", "tls", "read"];
const OK: &str = "ok";
const DENIED: &str = "denied";
const FAILED: &str = "failed";
const READ_ONLY: &str = "read_only";

/// One server's protocol. The type itself holds the keys that only this kind has.
#[async_trait]
pub trait Protocol: DeserializeOwned + Send + Sync + 'static {
    /// For an `address` without one.
    const PORT: u16;
    /// Whether the protocol asks for TLS in its own words, and does not start with it.
    const NEGOTIATES_TLS: bool = false;

    /// Refuses keys that do not go together.
    fn check(&self, keys: &Keys) -> Result<()>;

    /// Whether its reply may hold a number, and whether it may be that the server takes no writes.
    fn gives_number(&self) -> bool {
        false
    }

    fn minds_writes(&self) -> bool {
        false
    }

    fn template(&self) -> Option<&Template> {
        None
    }

    async fn converse(&self, wire: Wire, visit: &Visit<'_>) -> Result<Reply, Failure>;
}

/// What the server said. All but the first are in its own words.
#[derive(Debug, PartialEq)]
pub enum Reply {
    /// With the value that the user's query or command gave, if any.
    Fine(Option<String>),
    /// It turned away a probe that has no credentials, and so has shown that it answers.
    TurnedAway,
    Denied(String),
    Failed(String),
    ReadOnly(String),
}

#[derive(Deserialize)]
pub struct Keys {
    address: Option<Template>,
    unix_socket: Option<PathBuf>,
    pub user: Option<String>,
    pub password_file: Option<PathBuf>,
    tls: Option<bool>,
    #[serde(default)]
    read: Read,
}

/// One run of the probe.
pub struct Visit<'a> {
    pub route: Route<'a>,
    pub user: Option<&'a str>,
    pub password: Option<Secret>,
    pub job: &'a Job<'a>,
}

struct Login<P> {
    protocol: P,
    keys: Keys,
    tls: Option<tls::Keys>,
}

pub fn build<P: Protocol>(table: toml::Table) -> Result<Arc<dyn Kind>> {
    let mut shared = Shared::from(table);
    let tls = shared.tls()?;
    let keys: Keys = shared.take(KEYS)?;
    let protocol: P = shared.rest()?;
    ensure!(keys.address.is_some() != keys.unix_socket.is_some(), "give either `address` or `unix_socket`");
    ensure!(keys.read != Read::Number || protocol.gives_number(), "there is no query or command to give a number");
    keys.user.iter().try_for_each(|user| fixed_text("user", user))?;
    keys.unix_socket.iter().try_for_each(|path| fixed_text("unix_socket", &path.to_string_lossy()))?;
    keys.password_file.iter().try_for_each(|path| secret::read_password(path).map(drop))?;
    protocol.check(&keys)?;
    Ok(Arc::new(Login { tls: tls.if_wanted(keys.tls, keys.read), protocol, keys }))
}

/// `must_get_in` says that the probe fails if it is turned away.
pub fn proof(must_get_in: bool, keys: Written) -> Proof {
    Proof::over_network(if must_get_in { Contact::Request } else { Contact::Handshake }, keys)
}

/// Refuses a placeholder in a key where it would be run as code, or cannot be made harmless.
pub fn fixed_text(key: &str, text: &str) -> Result<()> {
    let has_placeholder = text.parse::<Template>().is_ok_and(|template| template.has_placeholder());
    ensure!(!has_placeholder, "`{key}` cannot hold a placeholder");
    ensure!(!text.contains('\0'), "`{key}` cannot hold a NUL character");
    Ok(())
}

impl Visit<'_> {
    /// The reply for "access denied".
    pub fn denial(&self, words: String) -> Reply {
        if self.user.is_none() && self.password.is_none() { Reply::TurnedAway } else { Reply::Denied(words) }
    }

    /// Empty if there is none.
    pub fn password(&self) -> &str {
        self.password.as_ref().map_or("", Secret::expose)
    }
}

impl<P: Protocol> Login<P> {
    fn prepare<'a>(&'a self, job: &'a Job<'a>) -> Result<Visit<'a>, String> {
        let (host, port) = match &self.keys.address {
            Some(address) => escape::address_or(address, P::PORT, job)?,
            None => ("localhost".to_owned(), P::PORT),
        };
        let via = self.keys.unix_socket.as_deref().map_or(Via::Network, Via::Socket);
        let tls = self.tls.as_ref().map(|keys| keys.prepare(&host, None, &[], job)).transpose()?;
        let password =
            self.keys.password_file.as_deref().map(secret::read_password).transpose().map_err(|it| it.to_string())?;
        password.iter().for_each(|password| job.conceal(password));
        Ok(Visit { route: Route { host, port, via, tls }, user: self.keys.user.as_deref(), password, job })
    }

    async fn visit(&self, visit: &Visit<'_>) -> Result<Reply, Failure> {
        let Visit { route, job, .. } = visit;
        let link = if P::NEGOTIATES_TLS { route.open_plain(job).await? } else { route.open(job).await? };
        let account = link.account();
        match self.protocol.converse(Wire::new(link), visit).await {
            // It may be the probe's TLS settings that the server hung up on.
            Err(Failure::Refused(complaint)) if !P::NEGOTIATES_TLS => {
                let account = account.lock().clone();
                Err(route.blame(account, complaint, job).await)
            }
            result => result,
        }
    }
}

#[async_trait]
impl<P: Protocol> Kind for Login<P> {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let visit = self.prepare(job)?;
        let reply = self.visit(&visit).await;
        match self.keys.read {
            Read::CertificateDays => visit.route.days_after(reply.map(drop), job),
            read => reading(reply, read, job),
        }
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        tls::check_switch(self.keys.tls, self.tls.as_ref())?;
        self.prepare(job).map(drop)
    }

    fn yields(&self, _: &str) -> Yield {
        let optional = [self.protocol.minds_writes().then_some(READ_ONLY), self.tls.as_ref().map(|_| BAD_CERTIFICATE)];
        self.keys.read.yields([OK, DENIED, FAILED, REFUSED].into_iter().chain(optional.into_iter().flatten()).collect())
    }

    fn follows_input(&self) -> bool {
        let own = self.keys.address.iter().chain(self.protocol.template());
        own.chain(self.tls.iter().flat_map(tls::Keys::templates)).any(Template::has_placeholder)
    }
}

/// No error that a server reports is taken for its own fault, since a pooler or a proxy passes on those of its backend.
fn reading(reply: Result<Reply, Failure>, read: Read, job: &Job) -> RunResult {
    let (outcome, words) = match reply {
        Ok(Reply::Fine(value)) if read == Read::Number => {
            // That is how PostgreSQL writes true and false.
            return number(match value.as_deref().ok_or("the server gave no value to read")? {
                "t" => "1",
                "f" => "0",
                digits => digits,
            });
        }
        Ok(Reply::Fine(_)) => (OK, String::new()),
        Ok(Reply::TurnedAway) => (OK, "it answers, and wants credentials".to_owned()),
        Ok(Reply::Denied(words)) => (DENIED, words),
        Ok(Reply::Failed(words)) => (FAILED, words),
        Ok(Reply::ReadOnly(words)) => (READ_ONLY, words),
        Err(failure) => return read.value(OK, Err(failure), job),
    };
    job.note(&words);
    read.value(OK, Ok(outcome), job)
}
