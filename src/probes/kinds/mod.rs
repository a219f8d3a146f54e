//! The kinds of probe, one to a file, behind one trait.

mod amqp;
mod container;
mod dns;
mod exec;
mod expect;
mod fastcgi;
mod grpc;
mod http;
mod icmp;
mod login;
mod memcached;
mod mysql;
mod page;
mod plugin;
mod postgres;
mod promql;
mod redis;
mod shared;
mod systemd;
mod tcp;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use regex::Regex;
use serde::Deserialize;

use shared::Shared;

use super::allow::Allowed;
use super::job::Job;
pub use super::outcome::Kind;
use super::outcome::{RunResult, Yield};
use super::proof::{Contact, Proof, Written};
use super::secrets;
use crate::common::subject::Subject;
use crate::common::value::Value;
use crate::common::{template, text};

/// Every kind. A new one is a file with a `DEFINITION`, which is named here.
const KINDS: &[Definition] = &[
    amqp::DEFINITION,
    container::DEFINITION,
    dns::DEFINITION,
    exec::DEFINITION,
    fastcgi::DEFINITION,
    grpc::DEFINITION,
    http::DEFINITION,
    icmp::DEFINITION,
    memcached::DEFINITION,
    mysql::DEFINITION,
    plugin::DEFINITION,
    postgres::DEFINITION,
    promql::DEFINITION,
    redis::DEFINITION,
    systemd::DEFINITION,
    tcp::DEFINITION,
];

struct Definition {
    name: &'static str,
    /// Takes the keys of a probe's entry, other than `name` and `kind`.
    build: fn(toml::Table) -> Result<Arc<dyn Kind>>,
    proof: fn(Written) -> Proof,
}

/// Builds a probe from the keys of its entry, other than `name` and `kind`.
pub fn build(kind: &str, keys: toml::Table) -> Result<Arc<dyn Kind>> {
    let Some(definition) = KINDS.iter().find(|definition| definition.name == kind) else {
        bail!("unknown kind `{kind}`; {}", text::suggest(kind, KINDS.iter().map(|definition| definition.name)))
    };
    let secrets = secrets::find(&keys);
    Ok(secrets::keep((definition.build)(keys)?, secrets))
}

/// What a pass proves. A kind that only a later agent knows is taken to make a request.
pub fn proof(kind: &str, keys: Written) -> Proof {
    let definition = KINDS.iter().find(|definition| definition.name == kind);
    let proof = definition.map_or(Proof::of(Contact::Request), |definition| (definition.proof)(keys));
    let on_mysqls_port = mysql::hazard_of_other_kind(keys).filter(|_| kind != mysql::DEFINITION.name);
    Proof { hazard: on_mysqls_port.or(proof.hazard), ..proof }
}

/// Why a probe would fail whatever the incident, if it would. Labels could hold anything, so what needs one passes.
pub fn certain_failure(kind: &dyn Kind) -> Option<String> {
    let allowed = Allowed::new(vec!["*".to_owned()]);
    let errors = ["host", "host:80", "https://host", "https://host:80", "80"].into_iter().map(|target| {
        let subject = Subject { target: target.to_owned(), ..Subject::default() };
        let error = kind.rehearse(&Job::new("", "", &subject, Duration::ZERO, &allowed)).err();
        error.filter(|error| !error.starts_with(template::NO_LABEL))
    });
    errors.collect::<Option<Vec<_>>>()?.into_iter().next()
}

/// A regular expression in an agent's file.
#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Pattern(Regex);

impl TryFrom<String> for Pattern {
    type Error = regex::Error;

    fn try_from(text: String) -> Result<Self, regex::Error> {
        Regex::new(&text).map(Self)
    }
}

/// Parses a reading strictly: `0,012` is an error, and never 0.
pub fn number(text: &str) -> RunResult {
    let number = text.trim().parse::<f64>().ok().filter(|number| number.is_finite());
    number
        .map(Value::Number)
        .ok_or_else(|| format!("`{}` is not a finite number", text::clip(text.trim(), 64).escape_debug()))
}

pub fn category(text: &str) -> RunResult {
    crate::common::value::check_name(text.trim())
        .map(|()| Value::Category(text.trim().into()))
        .map_err(|why| format!("the category {why}"))
}
