//! What the network kinds share: reaching a target, and telling its failures from our own.

pub mod body;
pub mod headers;
pub mod hints;
pub mod http1;
mod http2;
mod link;
mod proxy;
pub mod redirect;
mod route;
pub mod tls;
mod verify;
pub mod web;
pub mod wire;

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use rustix::io::Errno;
use serde::Deserialize;
use tokio::io::Interest;
use tokio::net::{TcpStream, UdpSocket};

pub use link::{Account, Link};
pub use proxy::Proxy;
pub use route::{Route, Via};

use super::job::Job;
use super::outcome::{RunResult, Yield};
use crate::common::value::{Qualifier, Value};

/// The head start that each address gets over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);

pub const REFUSED: &str = "refused";
pub const BAD_CERTIFICATE: &str = "bad_certificate";
/// How a TLS alert begins.
pub const TLS_ALERT: &[u8] = &[21, 3];
const CLOSED: &str = "connection closed without an answer";

/// Why no answer came. All but the last are the target's doing, and so are readings.
#[derive(Debug, Clone, PartialEq)]
pub enum Failure {
    /// No server is there.
    Absent(String),
    /// It would not talk to us, or broke off, or did not speak the protocol.
    Refused(String),
    BadCertificate(String),
    /// At another server, which the target redirected to.
    BadCertificateElsewhere(String),
    TimedOut,
    Ours(String),
}

impl Failure {
    /// The reading, which `value` makes of the outcome's name, or the error.
    pub fn read(self, job: &Job, value: impl FnOnce(&'static str) -> Value) -> RunResult {
        if self.is_targets_own() {
            job.qualify(Qualifier::OwnFault);
        }
        let (outcome, note) = match self {
            Self::Absent(how) | Self::Refused(how) => (REFUSED, how),
            Self::BadCertificate(how) | Self::BadCertificateElsewhere(how) => (BAD_CERTIFICATE, how),
            Self::TimedOut => return Ok(Value::TimedOut),
            Self::Ours(error) => return Err(error),
        };
        job.note(&note);
        Ok(value(outcome))
    }

    /// Whether nothing that the target depends on could have caused it. A proxy with a dead backend may close or
    /// reset a connection, and a router may be to blame for "no route".
    fn is_targets_own(&self) -> bool {
        matches!(self, Self::Absent(_) | Self::BadCertificate(_))
    }

    /// For an error that came back from the network, after something was sent. This host had a route, then.
    pub fn from_network(error: &io::Error) -> Self {
        let by_router = [Errno::NETUNREACH, Errno::HOSTDOWN, Errno::NONET];
        match Errno::from_io_error(error) {
            Some(errno) if by_router.contains(&errno) => {
                Self::Refused("a router says that it is unreachable".to_owned())
            }
            _ => error.into(),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Absent(words)
            | Self::Refused(words)
            | Self::BadCertificate(words)
            | Self::BadCertificateElsewhere(words)
            | Self::Ours(words) => f.write_str(words),
            Self::TimedOut => f.write_str("timed out"),
        }
    }
}

impl From<String> for Failure {
    fn from(error: String) -> Self {
        Self::Ours(error)
    }
}

impl From<&io::Error> for Failure {
    /// Only what is known to be the target's doing is a reading. A lack of descriptors or routes is ours.
    fn from(error: &io::Error) -> Self {
        if let Some(error) = error.get_ref().and_then(|inner| inner.downcast_ref()) {
            return tls::blame(error);
        }
        let how = match error.kind() {
            ErrorKind::ConnectionRefused => return Self::Absent("connection refused".to_owned()),
            ErrorKind::ConnectionReset | ErrorKind::ConnectionAborted | ErrorKind::BrokenPipe => "connection reset",
            ErrorKind::HostUnreachable => "no route to host",
            ErrorKind::UnexpectedEof => CLOSED,
            ErrorKind::TimedOut => return Self::TimedOut,
            _ => return Self::Ours(format!("cannot reach the target from here: {error}")),
        };
        Self::Refused(how.to_owned())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::from(&error)
    }
}

/// The readings that every network kind offers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Read {
    #[default]
    Outcome,
    Success,
    Seconds,
    CertificateDays,
    /// Only for the kinds that say so.
    Number,
}

impl Read {
    /// `outcomes` lists success first, which is what a map's check takes as passing.
    pub fn yields(self, outcomes: Vec<&'static str>) -> Yield {
        match self {
            Self::Outcome => Yield::Categories(outcomes),
            Self::Success => Yield::Flag,
            Self::Seconds => Yield::Seconds,
            Self::CertificateDays | Self::Number => Yield::Number,
        }
    }

    /// The reading for an outcome, of which `success` is the good one.
    pub fn value(self, success: &str, found: Result<&'static str, Failure>, job: &Job) -> RunResult {
        let value = |outcome: &'static str| match self {
            Self::Outcome => Value::Category(outcome.into()),
            Self::Success => Value::Number(f64::from(outcome == success)),
            // A refusal takes no time, but is the opposite of a quick answer.
            _ if [REFUSED, BAD_CERTIFICATE].contains(&outcome) => Value::TimedOut,
            // There is no number to give.
            Self::Number => Value::TimedOut,
            _ => Value::Number(job.time_at_target().as_secs_f64()),
        };
        match found {
            Ok(outcome) => {
                // A number would hide what went wrong.
                if self != Self::Outcome && outcome != success {
                    job.note_at_least(outcome);
                }
                if self == Self::Seconds && outcome != success {
                    job.note_timed_failure();
                }
                Ok(value(outcome))
            }
            Err(failure) => failure.read(job, value),
        }
    }
}

/// A host's addresses. The time that this takes is ours, and from then on it is the target's.
pub async fn resolve(host: &str, port: u16, job: &Job<'_>) -> Result<Vec<SocketAddr>, String> {
    job.leave_target();
    let addresses =
        tokio::net::lookup_host((host, port)).await.map_err(|error| format!("cannot resolve `{host}`: {error}"))?;
    job.reach_target();
    Ok(addresses.collect())
}

/// Tries each address a little after the last, and takes the first that succeeds. If none does, what the target
/// did at one counts for more than that another cannot be reached from here.
pub async fn first_to_answer<T, F: Future<Output = Result<T, Failure>>>(
    addresses: Vec<SocketAddr>,
    job: &Job<'_>,
    attempt: impl Fn(SocketAddr) -> F,
) -> Result<T, Failure> {
    let mut waiting = addresses.iter().copied().enumerate();
    let mut attempts = FuturesUnordered::new();
    let mut failures = vec![None; addresses.len()];
    loop {
        attempts.extend(waiting.next().map(|(place, address)| attempt(address).map(move |result| (place, result))));
        match tokio::time::timeout(STAGGER, attempts.next()).await {
            Ok(Some((place, Ok(answer)))) => {
                note_dead_addresses(&addresses[..place], &failures, addresses[place], job);
                return Ok(answer);
            }
            Ok(Some((place, Err(failure)))) => failures[place] = Some(failure),
            Ok(None) => break,
            Err(_) => {}
        }
    }
    let most_telling = failures.into_iter().flatten().min_by_key(|failure| matches!(failure, Failure::Ours(_)));
    Err(most_telling.unwrap_or_else(|| Failure::Ours("the host has no address".to_owned())))
}

/// `earlier` were tried before the one that `answered`.
fn note_dead_addresses(earlier: &[SocketAddr], failures: &[Option<Failure>], answered: SocketAddr, job: &Job) {
    let dead = earlier.iter().zip(failures).filter_map(|(address, failure)| match failure {
        // Few servers listen on both of `localhost`'s addresses.
        _ if address.ip().is_loopback() && address.is_ipv4() != answered.is_ipv4() => None,
        Some(Failure::Ours(_)) => None,
        Some(failure) => Some(format!("its address {} is dead: {failure}", address.ip())),
        None => Some(format!("its address {} does not answer", address.ip())),
    });
    let words = Vec::from_iter(dead);
    if !words.is_empty() {
        job.add_postscript(words.join("; "));
    }
}

pub async fn connect(addresses: Vec<SocketAddr>, job: &Job<'_>) -> Result<TcpStream, Failure> {
    let attempt = |address| async move {
        let connected = TcpStream::connect(address).await;
        connected.map_err(|error| if has_route_to(address) { Failure::from_network(&error) } else { error.into() })
    };
    let stream = first_to_answer(addresses, job, attempt).await?;
    // Without this a small second write waits for an acknowledgement, on the target's clock.
    let _ = stream.set_nodelay(true);
    Ok(stream)
}

/// Aiming a datagram socket sends nothing, and fails if this host has no route.
fn has_route_to(address: SocketAddr) -> bool {
    let socket = std::net::UdpSocket::bind(if address.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" });
    socket.and_then(|socket| socket.connect(address)).is_ok()
}

/// Aims a socket. Nothing is sent, so a failure is this host's.
pub async fn aim(socket: &UdpSocket, address: SocketAddr) -> Result<(), String> {
    socket.connect(address).await.map_err(|error| format!("cannot reach the target from here: {error}"))
}

/// The next datagram, or the error with which the network answered.
pub async fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> Result<usize, Failure> {
    let socket_error = || socket.take_error()?.ok_or(ErrorKind::WouldBlock.into());
    let received = tokio::select! {
        received = socket.recv(buffer) => received,
        error = socket.async_io(Interest::ERROR, socket_error) => Err(error?),
    };
    received.map_err(|error| Failure::from_network(&error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn every_address_is_tried() {
        let open = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let unopened = tokio::net::TcpSocket::new_v4().unwrap();
        unopened.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let open_at = open.local_addr().unwrap();
        let closed_at = unopened.local_addr().unwrap();
        let subject = Default::default();
        let allowed = crate::probes::allow::Allowed::new(Vec::new());
        let job = Job::new("", "", &subject, Duration::ZERO, &allowed);
        assert_eq!(connect(vec![closed_at, open_at], &job).await.unwrap().peer_addr().unwrap(), open_at);
        assert_eq!(job.take_remarks().note, "its address 127.0.0.1 is dead: connection refused");
        assert_eq!(connect(vec![closed_at], &job).await.unwrap_err(), Failure::Absent("connection refused".into()));
    }

    #[test]
    fn what_a_router_says_is_a_reading() {
        for errno in [Errno::NETUNREACH, Errno::HOSTUNREACH, Errno::HOSTDOWN] {
            assert!(matches!(Failure::from_network(&errno.into()), Failure::Refused(_)), "{errno}");
        }
    }

    #[test]
    fn a_shortage_on_our_side_is_never_a_reading() {
        for errno in [Errno::MFILE, Errno::NOBUFS, Errno::NETUNREACH, Errno::ADDRNOTAVAIL, Errno::PERM] {
            assert!(matches!(Failure::from(io::Error::from(errno)), Failure::Ours(_)), "{errno}");
        }
    }
}
