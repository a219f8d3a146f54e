//! A conversation in a server's own protocol. However much the server says, little is kept.

use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

use super::Failure;
use super::link::{Account, Link};
use super::tls::Handshake;
use crate::probes::job::Job;

/// The longest message that is read. A check's answers have a few bytes.
pub const MAX_MESSAGE: usize = 1 << 20;
/// Room for any error message of these servers.
const MAX_LINE: u64 = 4 << 10;

pub struct Wire {
    link: BufReader<Link>,
}

impl Wire {
    pub fn new(link: Link) -> Self {
        Self { link: BufReader::new(link) }
    }

    pub fn account(&self) -> Arc<Mutex<Account>> {
        self.link.get_ref().account()
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        self.link.write_all(bytes).await?;
        Ok(self.link.flush().await?)
    }

    /// Sends a goodbye if that takes no waiting. Whether it arrives changes no reading.
    pub fn send_last(&mut self, bytes: &[u8]) {
        let _ = self.send(bytes).now_or_never();
    }

    pub async fn array<const N: usize>(&mut self) -> Result<[u8; N], Failure> {
        let mut bytes = [0; N];
        self.link.read_exact(&mut bytes).await?;
        Ok(bytes)
    }

    pub async fn bytes(&mut self, length: usize) -> Result<Vec<u8>, Failure> {
        if length > MAX_MESSAGE {
            return Err(Failure::Ours(format!(
                "the answer is longer than the {} MiB that are read",
                MAX_MESSAGE >> 20
            )));
        }
        let mut bytes = vec![0; length];
        self.link.read_exact(&mut bytes).await?;
        Ok(bytes)
    }

    /// The next byte, which stays to be read.
    pub async fn peek(&mut self) -> Result<u8, Failure> {
        let first = self.link.fill_buf().await?.first().copied();
        Ok(first.ok_or(std::io::Error::from(std::io::ErrorKind::UnexpectedEof))?)
    }

    /// Without its ending. A longer line is cut off.
    pub async fn line(&mut self) -> Result<String, Failure> {
        self.peek().await?;
        let mut line = Vec::new();
        (&mut self.link).take(MAX_LINE).read_until(b'\n', &mut line).await?;
        Ok(String::from_utf8_lossy(&line).trim_end().to_owned())
    }

    /// Whatever has come and is not yet read is dropped, since anyone could have sent it.
    pub async fn start_tls(self, handshake: &Handshake) -> Result<Self, Failure> {
        Ok(Self::new(handshake.run(Box::new(self.link.into_inner())).await?))
    }

    /// The same, and goes on past a bad certificate. If a failure comes with the wire, send nothing secret on it.
    pub async fn start_tls_regardless(self, handshake: &Handshake) -> Result<(Self, Option<Failure>), Failure> {
        let (link, objection) = handshake.run_to_the_end(Box::new(self.link.into_inner())).await?;
        Ok((Self::new(link), objection))
    }

    /// The failure for an answer that is not in `protocol`.
    pub fn foreign(&self, protocol: &str, job: &Job) -> Failure {
        Failure::Refused(format!("not {protocol}: {}", job.quote(&self.account().lock().heard)))
    }
}
