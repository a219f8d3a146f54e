//! What the network kinds share: reaching a target, and telling its failures from our own.

pub mod body;
pub mod headers;
pub mod hints;
pub mod http1;
mod link;
mod proxy;
pub mod redirect;
mod route;
pub mod tls;
mod verify;
pub mod web;

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde::Deserialize;
use tokio::io::Interest;
use tokio::net::{TcpStream, UdpSocket};

pub use link::Link;
pub use proxy::Proxy;
pub use route::{Route, Via};

use super::job::Job;
use super::outcome::{Outcome, Yield};
use crate::value::{Qualifier, Value};

/// The head start that each address gets over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);

pub const REFUSED: &str = "refused";
pub const BAD_CERTIFICATE: &str = "bad_certificate";
/// How a TLS alert begins.
pub const TLS_ALERT: &[u8] = &[21, 3];
/// The two ways in which it shows that no server is there.
const NOT_LISTENING: &str = "connection refused";
const NO_SOCKET: &str = "there is no";
const CLOSED: &str = "connection closed without an answer";

/// Why no answer came. All but the last are the target's doing, and so are readings.
#[derive(Debug, Clone, PartialEq)]
pub enum Failure {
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
    pub fn read(self, job: &Job, value: impl FnOnce(&'static str) -> Value) -> Outcome {
        if self.is_targets_own() {
            job.qualify(Qualifier::OwnFault);
        }
        let (outcome, note) = match self {
            Self::Refused(how) => (REFUSED, how),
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
        match self {
            Self::Refused(how) => how == NOT_LISTENING || how.starts_with(NO_SOCKET),
            Self::BadCertificate(_) => true,
            Self::BadCertificateElsewhere(_) | Self::TimedOut | Self::Ours(_) => false,
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(words)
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
            ErrorKind::ConnectionRefused => NOT_LISTENING,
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
}

impl Read {
    /// `outcomes` lists success first, which is what a map's check takes as passing.
    pub fn yields(self, outcomes: Vec<&'static str>) -> Yield {
        match self {
            Self::Outcome => Yield::Categories(outcomes),
            Self::Success => Yield::Flag,
            Self::Seconds => Yield::Seconds,
            Self::CertificateDays => Yield::Number,
        }
    }

    /// The reading for an outcome, of which `success` is the good one.
    pub fn value(self, success: &str, found: Result<&'static str, Failure>, job: &Job) -> Outcome {
        let value = |outcome: &'static str| match self {
            Self::Outcome => Value::Category(outcome.into()),
            Self::Success => Value::Number(f64::from(outcome == success)),
            // A refusal takes no time, but is the opposite of a quick answer.
            _ if [REFUSED, BAD_CERTIFICATE].contains(&outcome) => Value::TimedOut,
            _ => Value::Number(job.time_at_target().as_secs_f64()),
        };
        match found {
            Ok(outcome) => {
                // A number would hide what went wrong.
                if self != Self::Outcome && outcome != success {
                    job.note_at_least(outcome);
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
    attempt: impl Fn(SocketAddr) -> F,
) -> Result<T, Failure> {
    let (mut waiting, mut attempts) = (addresses.into_iter(), FuturesUnordered::new());
    let mut worst = Failure::Ours("the host has no address".to_owned());
    loop {
        attempts.extend(waiting.next().map(&attempt));
        match tokio::time::timeout(STAGGER, attempts.next()).await {
            Ok(Some(Ok(answer))) => return Ok(answer),
            Ok(Some(Err(failure))) if matches!(worst, Failure::Ours(_)) => worst = failure,
            Ok(None) => return Err(worst),
            Ok(Some(Err(_))) | Err(_) => {}
        }
    }
}

pub async fn connect(addresses: Vec<SocketAddr>) -> Result<TcpStream, Failure> {
    let stream = first_to_answer(addresses, |address| async move { Ok(TcpStream::connect(address).await?) }).await?;
    // Without this a small second write waits for an acknowledgement, on the target's clock.
    let _ = stream.set_nodelay(true);
    Ok(stream)
}

/// Aims a socket. Nothing is sent, so a failure is this host's.
pub async fn aim(socket: &UdpSocket, address: SocketAddr) -> Result<(), String> {
    socket.connect(address).await.map_err(|error| format!("cannot reach the target from here: {error}"))
}

/// The next datagram, or the error with which the network answered.
pub async fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<usize> {
    let socket_error = || socket.take_error()?.ok_or(ErrorKind::WouldBlock.into());
    tokio::select! {
        received = socket.recv(buffer) => received,
        error = socket.async_io(Interest::ERROR, socket_error) => Err(error?),
    }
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
        assert_eq!(connect(vec![closed_at, open_at]).await.unwrap().peer_addr().unwrap(), open_at);
        assert_eq!(connect(vec![closed_at]).await.unwrap_err(), Failure::Refused("connection refused".into()));
    }

    #[test]
    fn a_shortage_on_our_side_is_never_a_reading() {
        use rustix::io::Errno;
        for errno in [Errno::MFILE, Errno::NOBUFS, Errno::NETUNREACH, Errno::ADDRNOTAVAIL, Errno::PERM] {
            assert!(matches!(Failure::from(io::Error::from(errno)), Failure::Ours(_)), "{errno}");
        }
    }
}
