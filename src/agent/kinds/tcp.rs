//! `tcp`: whether a port accepts a connection, and optionally what it answers.

use std::io;
use std::time::Instant;

use async_trait::async_trait;
use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Job, Kind, Outcome, Pattern, Yield};
use crate::agent::escape;
use crate::agent::net::{self, REFUSED, Read};
use crate::template::Template;

const OUTCOMES: &[&str] = &["ok", REFUSED, "mismatch"];
const MAX_REPLY: usize = 16 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tcp {
    address: Template,
    send: Option<Template>,
    /// Tested against the first line of the reply.
    expect: Option<Pattern>,
    #[serde(default)]
    read: Read,
}

impl Tcp {
    /// Whether the reply is as expected.
    async fn converse(&self, mut stream: TcpStream, greeting: Option<String>, job: &Job<'_>) -> io::Result<bool> {
        stream.write_all(greeting.unwrap_or_default().as_bytes()).await?;
        let Some(Pattern(expected)) = &self.expect else { return Ok(true) };
        let mut reply = Vec::new();
        loop {
            let ended = stream.read_buf(&mut reply).await? == 0;
            if ended && reply.is_empty() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            let matches = expected.is_match(String::from_utf8_lossy(&reply).lines().next().unwrap_or(""));
            if matches || ended || reply.contains(&b'\n') || reply.len() > MAX_REPLY {
                if !matches {
                    job.note(&String::from_utf8_lossy(&reply));
                }
                return Ok(matches);
            }
        }
    }
}

#[async_trait]
impl Kind for Tcp {
    async fn run(&self, job: &Job<'_>) -> Outcome {
        let (host, port) = escape::address(&self.address, job)?;
        let greeting = self.send.as_ref().map(|text| escape::line(text, job)).transpose()?;
        let addresses = net::resolve(&host, port, job).await?;
        let started = Instant::now();
        let outcome = match net::connect(addresses).await? {
            Err(how) => {
                job.note(how);
                REFUSED
            }
            Ok(stream) => match self.converse(stream, greeting, job).await {
                Ok(true) => "ok",
                Ok(false) => "mismatch",
                Err(error) if net::is_refusal(&error, job) => REFUSED,
                Err(error) => return Err(error.to_string()),
            },
        };
        Ok(self.read.value(OUTCOMES, outcome, started, job))
    }

    fn yields(&self, _: &str) -> Yield {
        self.read.yields(if self.expect.is_some() { OUTCOMES } else { &OUTCOMES[..2] })
    }

    fn follows_input(&self) -> bool {
        self.send.iter().chain([&self.address]).any(|template| template.literal().is_none())
    }
}
