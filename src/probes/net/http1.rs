//! One HTTP/1.1 exchange on an open link, with a target or a proxy.

use http::{Response, StatusCode};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use super::link::Link;

/// hyper's own limit of 100 is passed by sites that set many cookies.
const MAX_HEADERS: usize = 1_000;

/// The connection lasts as long as the handle.
pub async fn send(
    link: Link,
    request: http::Request<String>,
) -> hyper::Result<(Response<Incoming>, AbortOnDropHandle<()>)> {
    let (mut sender, connection) = hyper::client::conn::http1::Builder::new()
        .title_case_headers(true)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .ignore_invalid_headers_in_responses(true)
        .max_headers(MAX_HEADERS)
        .handshake(TokioIo::new(link.speaking_first()))
        .await?;
    let driver = AbortOnDropHandle::new(tokio::spawn(async { _ = connection.with_upgrades().await }));
    Ok((sender.send_request(request).await?, driver))
}

/// A URL's host, without brackets, and its port.
pub fn address(url: &Url) -> (String, u16) {
    (url.host_str().unwrap_or("").trim_matches(['[', ']']).to_owned(), url.port_or_known_default().unwrap_or(0))
}

pub fn authority(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

/// Like `502 Bad Gateway`.
pub fn status(status: StatusCode) -> String {
    format!("{} {}", status.as_u16(), status.canonical_reason().unwrap_or("")).trim_end().to_owned()
}
