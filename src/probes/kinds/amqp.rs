//! `amqp`: logs in to a broker of AMQP 0-9-1, such as RabbitMQ, and opens a virtual host.

use anyhow::{Result, ensure};
use async_trait::async_trait;
use serde::Deserialize;

use super::Definition;
use super::login::{self, Protocol, Reply, STRANGER, Visit, fixed_text};
use crate::probes::net::Failure;
use crate::probes::net::wire::Wire;

pub(super) const DEFINITION: Definition =
    Definition { name: "amqp", build: login::build::<Amqp>, proof: |keys| login::proof(keys.has("user"), keys) };

const OPENING: &[u8] = b"AMQP\0\0\x09\x01";
/// A frame's first and last byte, and the class of all the methods that are used here.
const METHOD: u8 = 1;
const FRAME_END: u8 = 0xce;
const CONNECTION: u16 = 10;

/// Those methods, in the order in which they come. Each is confirmed by the one with the next number.
const START: u16 = 10;
const TUNE: u16 = 30;
const OPEN: u16 = 40;
const CLOSE: u16 = 50;

/// The codes in a `CLOSE`.
const ALL_IS_WELL: u16 = 200;
const ACCESS_REFUSED: u16 = 403;
const NOT_ALLOWED: u16 = 530;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Amqp {
    vhost: Option<String>,
}

#[async_trait]
impl Protocol for Amqp {
    const PORT: u16 = 5672;

    fn check(&self, keys: &login::Keys) -> Result<()> {
        ensure!(keys.user.is_some() == keys.password_file.is_some(), "`user` and `password_file` go together");
        ensure!(self.vhost().len() <= u8::MAX.into(), "`vhost` is longer than 255 bytes");
        fixed_text("vhost", self.vhost())
    }

    async fn converse(&self, mut wire: Wire, visit: &Visit<'_>) -> Result<Reply, Failure> {
        wire.send(OPENING).await?;
        if wire.peek().await? == OPENING[0] && wire.array().await? == *b"AMQP" {
            return Err("the server speaks another version of AMQP than 0-9-1".to_owned().into());
        }
        let mut is_open = false;
        loop {
            let (method, arguments) = receive(&mut wire, visit).await?;
            let answer = match method {
                START => frame(START + 1, &application(visit)),
                // The server's limits are accepted as they are.
                TUNE => [frame(TUNE + 1, &arguments), frame(OPEN, &[short(self.vhost()), short(""), vec![0]].concat())]
                    .concat(),
                _ if method == OPEN + 1 => {
                    is_open = true;
                    frame(CLOSE, &[&ALL_IS_WELL.to_be_bytes()[..], &short(""), &[0; 4]].concat())
                }
                _ if method == CLOSE + 1 && is_open => return Ok(Reply::Fine(None)),
                CLOSE => {
                    wire.send_last(&frame(CLOSE + 1, &[]));
                    return Ok(complaint(&arguments, visit));
                }
                _ => return Err(Failure::Refused("the server does not keep to AMQP".to_owned())),
            };
            wire.send(&answer).await?;
        }
    }
}

impl Amqp {
    fn vhost(&self) -> &str {
        self.vhost.as_deref().unwrap_or("/")
    }
}

/// Asks to be told of a failed login. Otherwise the server just hangs up.
fn application(visit: &Visit) -> Vec<u8> {
    let capabilities = [short("authentication_failure_close"), vec![b't', 1]].concat();
    let properties =
        [short("capabilities"), vec![b'F'], long(&capabilities), short("product"), vec![b'S'], long(b"probewise")];
    let login =
        format!("\0{}\0{}", visit.user.unwrap_or(STRANGER), visit.password.as_ref().map_or("-", |it| it.expose()));
    [long(&properties.concat()), short("PLAIN"), long(login.as_bytes()), short("en_US")].concat()
}

/// The arguments of a `CLOSE` begin with a code, and a text with its length.
fn complaint(arguments: &[u8], visit: &Visit) -> Reply {
    let (&[high, low, length], rest) = arguments.split_first_chunk().unwrap_or((&[0; 3], &[]));
    let words = String::from_utf8_lossy(rest.get(..length.into()).unwrap_or(rest)).into_owned();
    match u16::from_be_bytes([high, low]) {
        ACCESS_REFUSED => visit.denial(words),
        // This code is also that of a limit on connections, and of a virtual host that is down.
        NOT_ALLOWED if !words.contains("limit") && !words.contains("is down") => visit.denial(words),
        _ => Reply::Failed(words),
    }
}

/// A method's number and its arguments.
async fn receive(wire: &mut Wire, visit: &Visit<'_>) -> Result<(u16, Vec<u8>), Failure> {
    if wire.peek().await? != METHOD {
        return Err(wire.foreign("AMQP", visit.job));
    }
    let [_, _, _, length @ ..] = wire.array::<7>().await?;
    let payload = wire.bytes(u32::from_be_bytes(length) as usize + 1).await?;
    match &payload[..] {
        [_, _, high, low, arguments @ .., FRAME_END] => Ok((u16::from_be_bytes([*high, *low]), arguments.to_vec())),
        _ => Err(wire.foreign("AMQP", visit.job)),
    }
}

/// On channel 0, which stands for the whole connection.
fn frame(method: u16, arguments: &[u8]) -> Vec<u8> {
    let payload = [&CONNECTION.to_be_bytes(), &method.to_be_bytes(), arguments].concat();
    [vec![METHOD, 0, 0], long(&payload), vec![FRAME_END]].concat()
}

/// A text with its length in one byte.
fn short(text: &str) -> Vec<u8> {
    [&[text.len() as u8], text.as_bytes()].concat()
}

/// Bytes with their length in four.
fn long(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}
