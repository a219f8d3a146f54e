//! An open connection that keeps its own account of how it ended.
//!
//! Protocol libraries report whichever error they met first, which depends on timing. The account does not.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Failure;

/// Enough of an answer to tell its protocol, and to quote it.
const KEPT: usize = 256;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub struct Link {
    stream: Box<dyn Stream>,
    account: Arc<Mutex<Account>>,
    /// Whom to wake, for as long as reading waits for the first write.
    held: Option<Waker>,
}

#[derive(Default, Clone)]
pub struct Account {
    /// The first bytes that the target sent.
    pub heard: Vec<u8>,
    pub broke: Option<Failure>,
    /// Whether the target chose one of the protocols that were offered with TLS.
    pub has_agreed_protocol: bool,
}

impl Account {
    /// Whether the target began with a frame of HTTP/2 for the whole connection: its settings, or a goodbye.
    pub fn is_of_http2(&self) -> bool {
        const SETTINGS: u8 = 4;
        const GO_AWAY: u8 = 7;
        matches!(self.heard[..], [0, _, _, SETTINGS | GO_AWAY, _, 0, 0, 0, 0, ..])
    }
}

impl Link {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        Self { stream, account: Arc::default(), held: None }
    }

    /// Hears nothing until something has been sent. An overloaded server may answer before it is asked.
    pub fn speaking_first(self) -> Self {
        Self { held: Some(Waker::noop().clone()), ..self }
    }

    pub fn account(&self) -> Arc<Mutex<Account>> {
        self.account.clone()
    }
}

impl AsyncRead for Link {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        if let Some(waker) = &mut self.held {
            waker.clone_from(context.waker());
            return Poll::Pending;
        }
        let start = buffer.filled().len();
        let result = ready!(Pin::new(&mut self.stream).poll_read(context, buffer));
        let mut account = self.account.lock();
        let room = KEPT - account.heard.len();
        account.heard.extend(buffer.filled()[start..].iter().take(room));
        Poll::Ready(match result {
            // Many servers end TLS by closing the socket. A framed answer that is cut short is still noticed.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(()),
            result => result.inspect_err(|error| _ = account.broke.get_or_insert_with(|| error.into())),
        })
    }
}

/// A peer that has hung up may have said why first, so a write to it "succeeds" and the next read tells.
fn forgive<T>(result: io::Result<T>, instead: T) -> Poll<io::Result<T>> {
    let has_hung_up = |error: &io::Error| matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset);
    Poll::Ready(result.or_else(|error| if has_hung_up(&error) { Ok(instead) } else { Err(error) }))
}

impl AsyncWrite for Link {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if let Some(waker) = self.held.take() {
            waker.wake();
        }
        forgive(ready!(Pin::new(&mut self.stream).poll_write(context, bytes)), bytes.len())
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        forgive(ready!(Pin::new(&mut self.stream).poll_flush(context)), ())
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let _ = ready!(Pin::new(&mut self.stream).poll_shutdown(context));
        Poll::Ready(Ok(()))
    }
}
