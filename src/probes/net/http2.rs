//! One HTTP/2 exchange on an open link, for servers that speak nothing else.

use http::header::HOST;
use http::{Request, Response, Uri};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::task::AbortOnDropHandle;

use super::link::Link;
use super::route::{Route, SECOND_LOOK};
use crate::probes::job::Job;

/// What a client says first, with an empty frame of settings.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
const FRAME_HEADER: usize = 9;

/// Takes a request as for HTTP/1.1. The connection lasts as long as the handle.
pub async fn send(
    link: Link,
    scheme: &str,
    mut request: Request<String>,
) -> hyper::Result<(Response<Incoming>, AbortOnDropHandle<()>)> {
    let host = request.headers_mut().remove(HOST);
    let whole =
        format!("{scheme}://{}{}", host.iter().flat_map(|host| host.to_str()).collect::<String>(), request.uri());
    if let Ok(uri) = whole.parse::<Uri>() {
        *request.uri_mut() = uri;
    }
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(link)).await?;
    let driver = AbortOnDropHandle::new(tokio::spawn(async { _ = connection.await }));
    Ok((sender.send_request(request).await?, driver))
}

/// Finds that out on a connection of its own, and without a request, which might be one that must not be made twice.
pub async fn is_spoken_at(route: &Route<'_>, job: &Job<'_>) -> bool {
    let look = async {
        let mut link = route.open(&job.aside()).await.ok()?;
        link.write_all(PREFACE).await.ok()?;
        link.flush().await.ok()?;
        link.read_exact(&mut [0; FRAME_HEADER]).await.ok()?;
        Some(link.account().lock().is_of_http2())
    };
    job.leave_target();
    let found = tokio::time::timeout(SECOND_LOOK.min(job.time_left() / 2), look).await;
    job.reach_target();
    found == Ok(Some(true))
}
