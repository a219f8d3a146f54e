//! `memcached`: looks up a key that is not there.

use anyhow::{Result, ensure};
use async_trait::async_trait;
use serde::Deserialize;

use super::Definition;
use super::login::{self, Protocol, Reply, Visit};
use crate::probes::net::Failure;
use crate::probes::net::wire::Wire;

pub(super) const DEFINITION: Definition =
    Definition { name: "memcached", build: login::build::<Memcached>, proof: |keys| login::proof(true, keys) };

const LOOKUP: &[u8] = b"get probewise:check\r\n";
const WANTS_LOGIN: &str = "CLIENT_ERROR unauthenticated";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Memcached {}

#[async_trait]
impl Protocol for Memcached {
    const PORT: u16 = 11211;

    fn check(&self, keys: &login::Keys) -> Result<()> {
        ensure!(keys.user.is_some() == keys.password_file.is_some(), "`user` and `password_file` go together");
        Ok(())
    }

    async fn converse(&self, mut wire: Wire, visit: &Visit<'_>) -> Result<Reply, Failure> {
        let mut line = ask(&mut wire, LOOKUP, visit).await?;
        // A login is spelled as a `set`. A server that had not asked for one would store the password.
        if let Some(user) = visit.user.filter(|_| line == WANTS_LOGIN) {
            let login = format!("{user} {}", visit.password());
            line = ask(&mut wire, format!("set login 0 0 {}\r\n{login}\r\n", login.len()).as_bytes(), visit).await?;
            if line == "STORED" {
                line = ask(&mut wire, LOOKUP, visit).await?;
            }
        }
        match line.split(' ').next() {
            Some("END" | "VALUE") => Ok(Reply::Fine(None)),
            Some("CLIENT_ERROR") if line.contains("authenticat") => Ok(visit.denial(line)),
            Some("ERROR" | "CLIENT_ERROR" | "SERVER_ERROR") => Ok(Reply::Failed(line)),
            _ => Err(wire.foreign("memcached", visit.job)),
        }
    }
}

async fn ask(wire: &mut Wire, request: &[u8], visit: &Visit<'_>) -> Result<String, Failure> {
    wire.send(request).await?;
    if wire.peek().await?.is_ascii_uppercase() { wire.line().await } else { Err(wire.foreign("memcached", visit.job)) }
}
