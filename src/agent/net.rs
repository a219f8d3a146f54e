//! What the network kinds share: connecting, and telling the target's failures from our own.

use std::error::Error;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::Deserialize;
use tokio::net::TcpStream;

use super::kinds::{Job, Yield};
use crate::model::Value;

/// The head start that each address gets over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);

/// The outcome for a target that would not talk to us.
pub const REFUSED: &str = "refused";

/// The readings that every network kind offers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Read {
    #[default]
    Outcome,
    Success,
    Seconds,
}

impl Read {
    /// `outcomes` lists success first.
    pub fn yields(self, outcomes: &'static [&'static str]) -> Yield {
        match self {
            Self::Outcome => Yield::Categories(outcomes),
            Self::Success => Yield::Flag,
            Self::Seconds => Yield::Seconds,
        }
    }

    /// A refusal takes no time, but is the opposite of a quick answer. As a latency it therefore
    /// reads as a timeout: no answer came.
    pub fn value(self, outcomes: &[&str], outcome: &str, started: Instant, job: &Job) -> Value {
        // A number would hide what went wrong.
        if self != Self::Outcome && outcome != outcomes[0] && !job.has_note() {
            job.note(outcome);
        }
        match self {
            Self::Outcome => Value::Category(outcome.into()),
            Self::Success => Value::Number(f64::from(outcome == outcomes[0])),
            Self::Seconds if outcome == REFUSED => Value::TimedOut,
            Self::Seconds => Value::Number(started.elapsed().as_secs_f64()),
        }
    }
}

/// How the target turned us away, if an error is its doing. A lack of descriptors, routes or DNS is ours.
pub fn refusal(error: &(dyn Error + 'static)) -> Option<&'static str> {
    const CLOSED: &str = "connection closed without an answer";
    std::iter::successors(Some(error), |&error| error.source()).find_map(|cause| {
        if let Some(error) = cause.downcast_ref::<hyper::Error>() {
            return (error.is_incomplete_message() || error.is_canceled()).then_some(CLOSED);
        }
        match cause.downcast_ref::<io::Error>()?.kind() {
            ErrorKind::ConnectionRefused => Some("connection refused"),
            ErrorKind::ConnectionReset | ErrorKind::ConnectionAborted | ErrorKind::BrokenPipe => {
                Some("connection reset")
            }
            ErrorKind::HostUnreachable => Some("no route to host"),
            ErrorKind::UnexpectedEof => Some(CLOSED),
            _ => None,
        }
    })
}

/// Whether an error is the target's doing. If so, it becomes the reading's note.
pub fn is_refusal(error: &(dyn Error + 'static), job: &Job) -> bool {
    refusal(error).inspect(|how| job.note(how)).is_some()
}

/// A host's addresses. From here on, a timeout is the target's.
pub async fn resolve(host: &str, port: u16, job: &Job<'_>) -> Result<Vec<SocketAddr>, String> {
    let addresses =
        tokio::net::lookup_host((host, port)).await.map_err(|error| format!("cannot resolve `{host}`: {error}"))?;
    job.reach_target();
    Ok(addresses.collect())
}

/// Connects to whichever address answers first. The inner error says how the target refused.
pub async fn connect(addresses: Vec<SocketAddr>) -> Result<Result<TcpStream, &'static str>, String> {
    let (mut waiting, mut attempts, mut errors) = (addresses.into_iter(), FuturesUnordered::new(), Vec::new());
    loop {
        attempts.extend(waiting.next().map(TcpStream::connect));
        match tokio::time::timeout(STAGGER, attempts.next()).await {
            Ok(Some(Ok(stream))) => return Ok(Ok(stream)),
            Ok(Some(Err(error))) => errors.push(error),
            Ok(None) => {
                if let Some(how) = errors.iter().find_map(|error| refusal(error)) {
                    return Ok(Err(how));
                }
                return Err(errors
                    .pop()
                    .map_or("the host has no address".to_owned(), |error| format!("cannot connect: {error}")));
            }
            Err(_) => {}
        }
    }
}

/// Reads a response's body until it ends or has passed `limit` bytes.
pub async fn body(mut response: reqwest::Response, limit: usize) -> reqwest::Result<Vec<u8>> {
    let mut body = Vec::new();
    while body.len() <= limit
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn every_address_is_tried() {
        let open = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let unopened = tokio::net::TcpSocket::new_v4().unwrap();
        unopened.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let (open_at, closed_at) = (open.local_addr().unwrap(), unopened.local_addr().unwrap());
        assert_eq!(connect(vec![closed_at, open_at]).await.unwrap().unwrap().peer_addr().unwrap(), open_at);
        assert_eq!(connect(vec![closed_at]).await.unwrap().unwrap_err(), "connection refused");
    }
}
