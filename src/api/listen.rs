//! Accepts connections for both ports. TLS is done here, so that a reload takes effect with the
//! next connection.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;
use tower::ServiceExt;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate};

use super::Api;
use crate::common::throttle::Throttle;
use crate::engine::Limit;

/// For the TLS handshake, and again for the first request.
const GREETING: Duration = Duration::from_secs(30);
/// A peer is pinged after this much silence, and dropped after half as much again.
const KEEPALIVE: Duration = Duration::from_secs(20);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Protocol {
    Grpc,
    Http,
}

/// The other end of a connection.
#[derive(Clone)]
pub struct Peer {
    pub protocol: Protocol,
    pub address: SocketAddr,
    /// From a verified client certificate.
    pub certificate_names: Arc<[String]>,
}

pub struct Listener {
    socket: TcpListener,
    protocol: Protocol,
    pub address: SocketAddr,
}

impl Listener {
    pub fn bind(address: SocketAddr, protocol: Protocol) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        // A whole fleet reconnects at once after a restart.
        let socket = socket.listen(4_096)?;
        Ok(Self { address: socket.local_addr()?, socket, protocol })
    }

    /// Serves until the API is closing and every connection has ended.
    pub async fn serve(self, api: Arc<Api>, router: Router, max_connections: usize) {
        let places = Arc::new(Semaphore::new(max_connections));
        let connections = TaskTracker::new();
        while let Some(accepted) = api.closing.run_until_cancelled(self.socket.accept()).await {
            match (accepted, places.clone().try_acquire_owned()) {
                (Ok((stream, address)), Ok(place)) => {
                    let peer = Peer { protocol: self.protocol, address, certificate_names: Arc::default() };
                    let api = api.clone();
                    let router = router.clone();
                    connections.spawn(async move {
                        if let Err(error) = greet(&api, stream, peer, router).await {
                            tracing::debug!(%address, %error, "a connection failed");
                        }
                        drop(place);
                    });
                }
                (Ok(_), Err(_)) => Limit::Connections.count(1),
                (Err(error), _) => {
                    // Mostly a lack of file descriptors, which only time can mend.
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(250)).await;
                }
            }
        }
        drop(self.socket);
        connections.close();
        connections.wait().await;
    }
}

type Failure = Box<dyn std::error::Error + Send + Sync>;

async fn greet(api: &Api, stream: TcpStream, mut peer: Peer, router: Router) -> Result<(), Failure> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(3 * KEEPALIVE))?;
    let Some(tls) = api.tls.load_full() else {
        return Box::pin(converse(api, stream, peer, router)).await;
    };
    let stream = Box::pin(timeout(GREETING, TlsAcceptor::from(tls).accept(stream))).await?.inspect_err(|error| {
        static FAILURES: Throttle = Throttle::new();
        if error.kind() == io::ErrorKind::InvalidData && FAILURES.allows() {
            tracing::warn!(address = %peer.address, error = crate::tls::explain(error), "a TLS handshake failed");
        }
    })?;
    let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
    peer.certificate_names = chain.first().map(|certificate| names(certificate)).unwrap_or_default().into();
    let mut access = api.access.subscribe();
    tokio::select! {
        result = Box::pin(converse(api, Box::new(stream), peer, router)) => result,
        _ = access.wait_for(|access| !access.trusts(&chain)), if !chain.is_empty() => Err("its certificate is no longer trusted".into()),
    }
}

async fn converse(
    api: &Api,
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: Peer,
    router: Router,
) -> Result<(), Failure> {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(4 * GREETING);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(KEEPALIVE)
        .keep_alive_timeout(KEEPALIVE / 2)
        .max_concurrent_streams(4_096)
        .max_pending_accept_reset_streams(1_024);
    if peer.protocol == Protocol::Grpc {
        builder = builder.http2_only();
    }
    let used = Arc::new(AtomicBool::new(false));
    let mark_used = used.clone();
    let service = hyper::service::service_fn(move |mut request: http::Request<_>| {
        mark_used.store(true, Relaxed);
        request.extensions_mut().insert(peer.clone());
        router.clone().oneshot(request)
    });
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    let unused = async {
        sleep(GREETING).await;
        if used.load(Relaxed) {
            std::future::pending().await
        }
    };
    tokio::select! {
        biased;
        result = &mut connection => return result,
        () = api.closing.cancelled() => {}
        () = unused => {}
    }
    connection.as_mut().graceful_shutdown();
    timeout(GREETING, connection).await?
}

/// A certificate's DNS names and URIs, or its common names if it has neither.
fn names(der: &[u8]) -> Vec<String> {
    let Ok((_, certificate)) = X509Certificate::from_der(der) else { return Vec::new() };
    let alternatives = certificate.subject_alternative_name().ok().flatten();
    let alternatives = alternatives.iter().flat_map(|extension| &extension.value.general_names);
    let names: Vec<String> = alternatives
        .filter_map(|name| match name {
            GeneralName::DNSName(name) | GeneralName::URI(name) => Some((*name).to_owned()),
            _ => None,
        })
        .collect();
    if !names.is_empty() {
        return names;
    }
    certificate.subject().iter_common_name().filter_map(|name| Some(name.as_str().ok()?.to_owned())).collect()
}
