//! The way to a target: a socket, perhaps through a proxy, perhaps under TLS.

use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;

use super::link::{Account, Link, Stream};
use super::tls::{Handshake, WANTS_CERTIFICATE};
use super::{CLOSED, Failure, Proxy, TLS_ALERT, connect, resolve};
use crate::common::value::Value;
use crate::probes::job::Job;
use crate::probes::outcome::RunResult;

/// How long a failure may wait for the answer to "does this port speak TLS?".
pub(super) const SECOND_LOOK: Duration = Duration::from_secs(1);

/// How long a TLS 1.3 server gets to object to our certificate, which it does after the handshake.
const OBJECTION: Duration = Duration::from_millis(300);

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

impl Via<'_> {
    /// Does `work`, unless the wait for it turns out to be a proxy's own.
    pub async fn watch<T>(self, work: impl Future<Output = Result<T, Failure>>, job: &Job<'_>) -> Result<T, Failure> {
        let Self::Proxy(proxy) = self else { return work.await };
        tokio::select! {
            done = work => done,
            failure = proxy.found_hung(job) => Err(failure),
        }
    }
}

impl Route<'_> {
    pub async fn open(&self, job: &Job<'_>) -> Result<Link, Failure> {
        let stream = self.dial(job).await?;
        match &self.tls {
            Some(handshake) => handshake.run(stream).await,
            None => Ok(Link::new(stream)),
        }
    }

    /// For a protocol that starts TLS later, if at all.
    pub async fn open_plain(&self, job: &Job<'_>) -> Result<Link, Failure> {
        Ok(Link::new(self.dial(job).await?))
    }

    /// The days until the target's certificate expires, whether or not it would be trusted.
    pub async fn certificate_days(&self, job: &Job<'_>) -> RunResult {
        self.days_after(self.via.watch(self.open(job), job).await.map(drop), job)
    }

    /// The same, once a visit has come to `result`.
    pub fn days_after(&self, result: Result<(), Failure>, job: &Job) -> RunResult {
        let handshake = self.tls.as_ref().ok_or("`certificate_days` needs TLS")?;
        match (result, handshake.days_left()) {
            (Err(Failure::BadCertificate(why)), Some(days)) => {
                job.note(&why);
                Ok(Value::Number(days))
            }
            (_, Some(days)) => Ok(Value::Number(days)),
            (Err(failure), None) => failure.read(job, |_| Value::TimedOut),
            (Ok(()), None) => Err("the certificate's dates cannot be read".to_owned()),
        }
    }

    /// Whose fault it is that a conversation broke off. `complaint` is what was wrong with the answer, if one came.
    pub async fn blame(&self, account: Account, complaint: String, job: &Job<'_>) -> Failure {
        let was_silent = account.heard.is_empty();
        match account.broke {
            Some(failure) if !matches!(failure, Failure::Refused(_)) => failure,
            _ if was_silent && self.needs_certificate(job).await => Failure::Ours(WANTS_CERTIFICATE.to_owned()),
            _ if (was_silent || account.heard.starts_with(TLS_ALERT)) && self.lacks_tls(job).await => Self::wants_tls(),
            Some(failure) => failure,
            None => Failure::Refused(if was_silent { CLOSED.to_owned() } else { complaint }),
        }
    }

    /// Waits in silence for the target to reject our certificate, or the lack of one, if it asked for one.
    pub async fn objection(&self, link: &mut Link, job: &Job<'_>) -> Option<Failure> {
        let handshake = self.tls.as_ref().filter(|handshake| handshake.was_asked_for_certificate())?;
        job.leave_target();
        tokio::time::timeout(OBJECTION.min(job.time_left() / 2), link.read_u8()).await.ok()?.err()?;
        let alert = link.account().lock().broke.clone().filter(|failure| matches!(failure, Failure::Ours(_)));
        alert.or_else(|| handshake.lacks_certificate().then(|| Failure::Ours(WANTS_CERTIFICATE.to_owned())))
    }

    /// A server that needs a certificate hangs up at once. One that merely asks for it waits for a request.
    async fn needs_certificate(&self, job: &Job<'_>) -> bool {
        if !self.tls.as_ref().is_some_and(Handshake::lacks_certificate) {
            return false;
        }
        let look = async { self.objection(&mut self.open(job).await.ok()?, job).await };
        matches!(tokio::time::timeout(job.time_left().mul_f64(0.8), look).await, Ok(Some(_)))
    }

    /// Whether an answer that is `400 Bad Request` is about the probe's TLS settings, as nginx's and Go's can be.
    pub async fn explain_bad_request(&self, page: &str, job: &Job<'_>) -> Option<Failure> {
        // Without the check on our own connection, it could be a backend's complaint about its proxy.
        let was_asked = self.tls.as_ref().is_some_and(Handshake::was_asked_for_certificate);
        if was_asked && page.contains("No required SSL certificate") {
            Some(Failure::Ours(WANTS_CERTIFICATE.to_owned()))
        } else if was_asked && page.contains("The SSL certificate error") {
            Some(Failure::Ours("the target rejects the probe's client certificate".to_owned()))
        } else {
            self.lacks_tls(job).await.then(Self::wants_tls)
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
            let _ = handshake.run(self.dial(&job.aside()).await.ok()?).await;
            handshake.days_left()
        };
        job.leave_target();
        let patience = SECOND_LOOK.min(job.time_left() / 2);
        let found = tokio::time::timeout(patience, look).await;
        job.reach_target();
        matches!(found, Ok(Some(_)))
    }

    async fn dial(&self, job: &Job<'_>) -> Result<Box<dyn Stream>, Failure> {
        Ok(match self.via {
            Via::Network => Box::new(connect(resolve(&self.host, self.port, job).await?, job).await?),
            Via::Proxy(proxy) if self.tls.is_some() => proxy.tunnel(&self.host, self.port, job).await?,
            Via::Proxy(proxy) => proxy.connect(job).await?,
            Via::Socket(path) => {
                if path.metadata().is_ok_and(|file| !file.file_type().is_socket()) {
                    return Err(format!("{} is not a socket", path.display()).into());
                }
                job.reach_target();
                Box::new(UnixStream::connect(path).await.map_err(|error| match error.kind() {
                    // A server removes its socket when it stops.
                    ErrorKind::NotFound => Failure::Absent(format!("there is no {}", path.display())),
                    ErrorKind::WouldBlock => Failure::Refused("the socket's queue is full".to_owned()),
                    _ => error.into(),
                })?)
            }
        })
    }
}
