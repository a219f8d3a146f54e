//! The way to a target: a socket, perhaps through a proxy, perhaps under TLS.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use tokio::net::UnixStream;

use super::link::{Account, Link, Stream};
use super::tls::Handshake;
use super::{CLOSED, Failure, Proxy, TLS_ALERT, connect, resolve};
use crate::agent::kinds::{Job, Outcome};
use crate::model::Value;

/// How long a failure may wait for the answer to "does this port speak TLS?".
const SECOND_LOOK: Duration = Duration::from_secs(1);

pub struct Route<'a> {
    /// Without brackets.
    pub host: String,
    pub port: u16,
    pub via: Via<'a>,
    pub tls: Option<Handshake>,
}

#[derive(Clone, Copy)]
pub enum Via<'a> {
    Network,
    Socket(&'a Path),
    Proxy(&'a Proxy),
}

impl Route<'_> {
    pub async fn open(&self, job: &Job<'_>) -> Result<Link, Failure> {
        let stream = self.dial(job).await?;
        match &self.tls {
            Some(handshake) => handshake.run(stream).await,
            None => Ok(Link::new(stream, false)),
        }
    }

    /// The days until the target's certificate expires, whether or not it would be trusted.
    pub async fn certificate_days(&self, job: &Job<'_>) -> Outcome {
        let handshake = self.tls.as_ref().ok_or("`certificate_days` needs TLS")?;
        match (self.open(job).await, handshake.days_left()) {
            (Err(Failure::BadCertificate(why)), Some(days)) => {
                job.note(&why);
                Ok(Value::Number(days))
            }
            (_, Some(days)) => Ok(Value::Number(days)),
            (Err(failure), None) => failure.read(job, |_| Value::TimedOut),
            (Ok(_), None) => Err("the certificate's dates cannot be read".to_owned()),
        }
    }

    /// Whose fault it is that a conversation broke off. `complaint` is what was wrong with the answer, if one came.
    pub async fn blame(&self, account: Account, complaint: String, job: &Job<'_>) -> Failure {
        let was_silent = account.heard.is_empty();
        match account.broke {
            Some(failure) if !matches!(failure, Failure::Refused(_)) => failure,
            _ if was_silent && account.lacks_certificate => Failure::Ours(super::tls::WANTS_CERTIFICATE.to_owned()),
            _ if (was_silent || account.heard.starts_with(TLS_ALERT)) && self.lacks_tls(job).await => Self::wants_tls(),
            Some(failure) => failure,
            None => Failure::Refused(if was_silent { CLOSED.to_owned() } else { complaint }),
        }
    }

    pub fn wants_tls() -> Failure {
        Failure::Ours("the target speaks TLS and the probe does not; use https:// or `tls = true`".to_owned())
    }

    /// A TLS server hangs up on plain text just as a broken one does. Only a handshake tells them apart.
    pub async fn lacks_tls(&self, job: &Job<'_>) -> bool {
        if self.tls.is_some() || matches!(self.via, Via::Proxy(_)) {
            return false;
        }
        let look = async {
            let handshake = super::tls::Keys::trusting_all().handshake(&self.host, None, &[]).ok()?;
            let _ = handshake.run(self.dial(job).await.ok()?).await;
            handshake.days_left()
        };
        let patience = SECOND_LOOK.min(job.time_left() / 2);
        matches!(tokio::time::timeout(patience, look).await, Ok(Some(_)))
    }

    async fn dial(&self, job: &Job<'_>) -> Result<Box<dyn Stream>, Failure> {
        Ok(match self.via {
            Via::Network => Box::new(connect(resolve(&self.host, self.port, job).await?).await?),
            Via::Proxy(proxy) if self.tls.is_some() => proxy.tunnel(&self.host, self.port, job).await?,
            Via::Proxy(proxy) => proxy.connect(job).await?,
            Via::Socket(path) => {
                job.reach_target();
                Box::new(UnixStream::connect(path).await.map_err(|error| match error.kind() {
                    // A server removes its socket when it stops.
                    ErrorKind::NotFound => Failure::Refused(format!("there is no {}", path.display())),
                    ErrorKind::WouldBlock => Failure::Refused("the socket's queue is full".to_owned()),
                    _ => error.into(),
                })?)
            }
        })
    }
}
