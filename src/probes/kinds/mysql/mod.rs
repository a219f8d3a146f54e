//! `mysql`: logs in to MySQL or MariaDB, and runs a query.
//!
//! These servers count the handshakes that a host breaks off, and after 100 they lock it out, with its applications.
//! So whatever goes wrong, the handshake is brought to an end, if need be as a stranger who is denied.

mod caution;
mod handshake;
mod packets;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use serde::Deserialize;

pub use handshake::{finish_as_stranger, is_greeting};

use super::login::{self, Protocol, Reply, Visit, fixed_text};
use super::{Definition, Written};
use crate::common::template::Template;
use crate::probes::escape;
use crate::probes::net::Failure;
use crate::probes::net::wire::Wire;
use caution::Caution;
use handshake::Entry;
use packets::Packets;

pub(super) const DEFINITION: Definition =
    Definition { name: "mysql", build: login::build::<Mysql>, proof: |keys| login::proof(keys.has("user"), keys) };

pub const PORT: u16 = 3306;
/// Gives the first of the settings that are on and forbid writes. Not every version has all of them.
const WHY_READ_ONLY: &str = "SHOW VARIABLES WHERE Value <> 'OFF' AND Variable_name IN \
                             ('read_only', 'innodb_read_only', 'transaction_read_only', 'tx_read_only')";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Mysql {
    database: Option<Template>,
    query: Option<String>,
    #[serde(default)]
    writable: bool,
    #[serde(skip)]
    caution: Caution,
}

#[async_trait]
impl Protocol for Mysql {
    const PORT: u16 = PORT;
    const NEGOTIATES_TLS: bool = true;

    fn check(&self, keys: &login::Keys) -> Result<()> {
        let needs_login = self.query.is_some() || self.writable || keys.password_file.is_some();
        ensure!(keys.user.is_some() || !needs_login, "`query`, `writable` and `password_file` need a `user`");
        self.query.iter().try_for_each(|query| fixed_text("query", query))
    }

    fn gives_number(&self) -> bool {
        self.query.is_some()
    }

    fn minds_writes(&self) -> bool {
        self.writable
    }

    fn template(&self) -> Option<&Template> {
        self.database.as_ref()
    }

    async fn converse(&self, wire: Wire, visit: &Visit<'_>) -> Result<Reply, Failure> {
        let database = self.database.as_ref().map(|name| escape::line(name, visit.job)).transpose();
        let (mut packets, is_mariadb) = match handshake::log_in(wire, database, &self.caution, visit).await? {
            Entry::Refused(reply) => return Ok(reply),
            Entry::Granted { packets, is_mariadb } => (packets, is_mariadb),
        };
        let reply = match visit.user {
            Some(_) => self.work(&mut packets, is_mariadb, visit).await,
            None => Ok(Reply::Fine(None)),
        };
        packets.quit();
        reply
    }
}

/// For a probe of any kind but this one. None of them can finish the handshake in every case.
pub fn hazard_of_other_kind(keys: Written) -> Option<&'static str> {
    let place = keys.text("address").or_else(|| keys.text("url")?.split('/').nth(2))?;
    place.ends_with(&format!(":{PORT}")).then_some("that is MySQL's port; use the kind `mysql`")
}

impl Mysql {
    async fn work(&self, packets: &mut Packets, is_mariadb: bool, visit: &Visit<'_>) -> Result<Reply, Failure> {
        if self.writable {
            match packets.ask(WHY_READ_ONLY).await? {
                Reply::Fine(Some(setting)) => {
                    return Ok(Reply::ReadOnly(format!("the server is read-only: {setting} is on")));
                }
                Reply::Fine(None) => {}
                other => return Ok(other),
            }
        }
        let Some(query) = &self.query else { return packets.ask("SELECT 1").await };
        // A query that the probe has given up on would otherwise keep its connection, and the next would take another.
        // A server that lacks these settings is still asked.
        let seconds = visit.job.timeout.as_secs() + 2;
        let limit = if is_mariadb {
            format!("max_statement_time = {seconds}")
        } else {
            format!("max_execution_time = {seconds}000")
        };
        packets.ask(&format!("SET SESSION lock_wait_timeout = {seconds}, {limit}")).await?;
        packets.ask(query).await
    }
}
