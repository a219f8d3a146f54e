//! `postgres`: logs in to PostgreSQL or its pooler, and runs a query.

use anyhow::{Result, ensure};
use async_trait::async_trait;
use bytes::BytesMut;
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::frontend;
use serde::Deserialize;

use super::Definition;
use super::login::{self, Protocol, Reply, STRANGER, Visit, fixed_text};
use crate::common::template::Template;
use crate::probes::escape;
use crate::probes::net::Failure;
use crate::probes::net::wire::Wire;

pub(super) const DEFINITION: Definition = Definition {
    name: "postgres",
    build: login::build::<Postgres>,
    proof: |keys| login::proof(keys.has("user"), keys),
};

/// Every server has it, unless someone has dropped it.
const DEFAULT_DATABASE: &str = "postgres";
/// PgBouncer's own console, which takes one command at a time and no SQL.
const CONSOLE: &str = "pgbouncer";
/// Before the login, nothing that a server says is longer.
const LONGEST_GREETING: usize = 8 << 10;
const TERMINATE: &[u8] = b"X\0\0\0\x04";

/// The tags of the server's messages.
const AUTHENTICATION: u8 = b'R';
const ERROR: u8 = b'E';
const READY: u8 = b'Z';
const ROW: u8 = b'D';
const WANTS_DATA: u8 = b'G';

/// What a message of authentication asks for.
const NOTHING_MORE: u32 = 0;
const CLEAR_PASSWORD: u32 = 3;
const MD5_PASSWORD: u32 = 5;
const SASL: u32 = 10;
const SASL_CONTINUE: u32 = 11;
const SASL_FINAL: u32 = 12;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Postgres {
    database: Option<Template>,
    query: Option<String>,
    #[serde(default)]
    writable: bool,
}

/// An error that the server reports.
struct Complaint {
    code: String,
    message: String,
}

#[async_trait]
impl Protocol for Postgres {
    const PORT: u16 = 5432;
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

    async fn converse(&self, mut wire: Wire, visit: &Visit<'_>) -> Result<Reply, Failure> {
        let database = self.database.as_ref().map(|name| escape::line(name, visit.job)).transpose()?;
        let database = database.as_deref().unwrap_or(DEFAULT_DATABASE);
        if let Some(handshake) = &visit.route.tls {
            if !offers_tls(&mut wire, visit).await? {
                return Err("the server does not offer TLS".to_owned().into());
            }
            wire = wire.start_tls(handshake).await?;
        }
        if let Some(refusal) = log_in(&mut wire, database, visit).await? {
            return Ok(refusal);
        }
        let reply =
            if visit.user.is_some() { self.work(&mut wire, database, visit).await } else { Ok(Reply::Fine(None)) };
        wire.send_last(TERMINATE);
        reply
    }
}

impl Postgres {
    async fn work(&self, wire: &mut Wire, database: &str, visit: &Visit<'_>) -> Result<Reply, Failure> {
        if self.writable {
            match ask(wire, "SHOW transaction_read_only").await? {
                Reply::Fine(Some(setting)) if setting == "on" => {
                    return Ok(Reply::ReadOnly("the server is read-only".into()));
                }
                Reply::Fine(_) => {}
                other => return Ok(other),
            }
        }
        // A query that the probe has given up on would otherwise keep its connection, and the next would take another.
        let limit = visit.job.timeout.as_millis() + 1_000;
        match &self.query {
            Some(query) if database == CONSOLE => ask(wire, query).await,
            Some(query) => ask(wire, &format!("SET LOCAL statement_timeout = {limit}; {query}")).await,
            None if database == CONSOLE => ask(wire, "SHOW VERSION").await,
            // A pooler logs its clients in by itself. It takes a query to reach the server.
            None => ask(wire, "SELECT 1").await,
        }
    }
}

async fn offers_tls(wire: &mut Wire, visit: &Visit<'_>) -> Result<bool, Failure> {
    let mut request = BytesMut::new();
    frontend::ssl_request(&mut request);
    wire.send(&request).await?;
    match wire.array().await? {
        [b'S'] => Ok(true),
        [b'N'] => Ok(false),
        _ => Err(wire.foreign("PostgreSQL", visit.job)),
    }
}

/// `None` once the server is ready for a query.
async fn log_in(wire: &mut Wire, database: &str, visit: &Visit<'_>) -> Result<Option<Reply>, Failure> {
    let user = visit.user.unwrap_or(STRANGER);
    let parameters = [("user", user), ("database", database), ("application_name", "probewise")];
    send(wire, |out| frontend::startup_message(parameters, out)).await?;
    let mut scram = None;
    let mut is_in = false;
    loop {
        let tag = wire.peek().await?;
        if !is_in && ![AUTHENTICATION, ERROR, b'N', b'v'].contains(&tag) {
            return Err(wire.foreign("PostgreSQL", visit.job));
        }
        let (tag, body) = match receive(wire, LONGEST_GREETING).await? {
            Some(message) => message,
            // The server says so in an old protocol when it cannot even start a process.
            None if tag == ERROR => return Ok(Some(Reply::Failed(visit.job.quote(&wire.account().lock().heard[1..])))),
            None => return Err(wire.foreign("PostgreSQL", visit.job)),
        };
        match (tag, body.split_first_chunk()) {
            (READY, _) => return Ok(None),
            (ERROR, _) => return refusal(Complaint::of(&body), visit).await.map(Some),
            (AUTHENTICATION, Some((wish, _))) if u32::from_be_bytes(*wish) == NOTHING_MORE => is_in = true,
            // Clients without a password leave here, and the server takes no offence.
            (AUTHENTICATION, _) if visit.user.is_none() => return Ok(Some(Reply::TurnedAway)),
            (AUTHENTICATION, _) if visit.password.is_none() => {
                return Ok(Some(Reply::Denied("it asks for a password; see `password_file`".to_owned())));
            }
            (AUTHENTICATION, Some((wish, data))) => {
                prove(wire, u32::from_be_bytes(*wish), data, &mut scram, visit).await?
            }
            _ => {}
        }
    }
}

/// One step of showing that the probe knows the password.
async fn prove(
    wire: &mut Wire,
    wish: u32,
    data: &[u8],
    scram: &mut Option<ScramSha256>,
    visit: &Visit<'_>,
) -> Result<(), Failure> {
    let password = visit.password().as_bytes();
    let broken = |error: std::io::Error| Failure::Refused(format!("the login broke off: {error}"));
    match (wish, data.first_chunk(), scram) {
        (CLEAR_PASSWORD, ..) => send(wire, |out| frontend::password_message(password, out)).await,
        (MD5_PASSWORD, Some(&salt), _) => {
            let hash = md5_hash(visit.user.unwrap_or("").as_bytes(), password, salt);
            send(wire, |out| frontend::password_message(hash.as_bytes(), out)).await
        }
        (SASL, _, scram) => {
            let scram = scram.insert(ScramSha256::new(password, ChannelBinding::unsupported()));
            send(wire, |out| frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), out)).await
        }
        (SASL_CONTINUE, _, Some(scram)) => {
            // The hashing takes milliseconds, which are the agent's.
            visit.job.leave_target();
            scram.update(data).map_err(broken)?;
            visit.job.reach_target();
            send(wire, |out| frontend::sasl_response(scram.message(), out)).await
        }
        (SASL_FINAL, _, Some(scram)) => scram.finish(data).map_err(broken),
        _ => Err("the server asks for a way of logging in other than a password".to_owned().into()),
    }
}

async fn refusal(Complaint { code, message }: Complaint, visit: &Visit<'_>) -> Result<Reply, Failure> {
    let is_about_tls = ["no encryption", "SSL off", "SSL required"].iter().any(|words| message.contains(words));
    if is_about_tls && visit.user.is_some() && visit.route.tls.is_none() {
        let mut second = Wire::new(visit.route.open_plain(&visit.job.aside()).await?);
        if offers_tls(&mut second, visit).await? {
            return Err(format!("the server may want TLS; see `tls`. It says: {message}").into());
        }
    }
    // PgBouncer has one code for all its errors.
    let pooler_denies = ["authentication failed", "no such user", "no such database", "SSL required", "login rejected"];
    let is_denial = code.starts_with("28")
        || ["3D000", "42501"].contains(&&*code)
        || pooler_denies.iter().any(|words| message.contains(words));
    Ok(if is_denial { visit.denial(message) } else { Reply::Failed(message) })
}

/// Gives the first value of the first row.
async fn ask(wire: &mut Wire, query: &str) -> Result<Reply, Failure> {
    send(wire, |out| frontend::query(query, out)).await?;
    let mut first = None;
    loop {
        let message = receive(wire, usize::MAX).await?;
        match message.ok_or_else(|| Failure::Refused("the answer is malformed".to_owned()))? {
            (ROW, row) => _ = first.get_or_insert_with(|| first_value(&row)),
            (ERROR, body) => return Ok(Reply::Failed(Complaint::of(&body).message)),
            (WANTS_DATA, _) => return Err("the query waits for data to copy".to_owned().into()),
            (READY, _) => return Ok(Reply::Fine(first.flatten())),
            _ => {}
        }
    }
}

/// A row has the number of its values, and then each with its length. That of NULL is -1.
fn first_value(row: &[u8]) -> Option<String> {
    let (length, rest) = row.get(2..)?.split_first_chunk()?;
    let value = rest.get(..usize::try_from(i32::from_be_bytes(*length)).ok()?)?;
    Some(String::from_utf8_lossy(value).into_owned())
}

async fn send(wire: &mut Wire, write: impl FnOnce(&mut BytesMut) -> std::io::Result<()>) -> Result<(), Failure> {
    let mut message = BytesMut::new();
    write(&mut message).map_err(|error| format!("cannot write to the server: {error}"))?;
    wire.send(&message).await
}

/// A message's tag and body, or `None` if its length cannot be right.
async fn receive(wire: &mut Wire, longest: usize) -> Result<Option<(u8, Vec<u8>)>, Failure> {
    let [tag, length @ ..] = wire.array::<5>().await?;
    match (u32::from_be_bytes(length) as usize).checked_sub(length.len()) {
        Some(length) if length <= longest => Ok(Some((tag, wire.bytes(length).await?))),
        _ => Ok(None),
    }
}

impl Complaint {
    /// The body is a list of fields, each a letter and a text that ends in NUL.
    fn of(body: &[u8]) -> Self {
        let field = |letter: u8| {
            let text = body.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(&[letter]));
            String::from_utf8_lossy(text.unwrap_or_default()).into_owned()
        };
        Self { code: field(b'C'), message: field(b'M') }
    }
}
