//! One HTTP exchange on a connection of its own, as lenient as curl with what comes back.

use std::path::Path;

use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH, HOST, PROXY_AUTHORIZATION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};
use url::{Position, Url};

use super::body::{BROKE_OFF, Body};
use super::http1::{address, send, status};
use super::link::Account;
use super::proxy::basic_authorization;
use super::{Failure, Proxy, Route, Via, http2, tls};
use crate::probes::job::Job;

#[derive(Clone)]
pub struct Request<'a> {
    /// Where the connection goes. A `Host` header may name another site.
    pub url: Url,
    pub method: Method,
    pub headers: HeaderMap,
    pub body: Option<&'a str>,
    pub tls: &'a tls::Keys,
    pub proxy: Option<&'a Proxy>,
    pub socket: Option<&'a Path>,
    /// Otherwise HTTP/2 is used only once the server has shown that it speaks nothing else.
    pub is_http2: bool,
}

pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Body,
    /// Whether it is a proxy's word that it could not reach the target.
    pub is_from_proxy: bool,
}

/// What came of one exchange.
struct Attempt {
    result: Result<Answer, Failure>,
    /// Whether a server that speaks only HTTP/2 could have done that.
    hints_at_http2: bool,
}

impl Request<'_> {
    /// The URL as the server sees it, with the name from any `Host` header.
    pub fn site(&self) -> Url {
        let named = self.headers.get(HOST).and_then(|host| host.to_str().ok());
        let site = named.map(|host| format!("{}://{host}{}", self.url.scheme(), &self.url[Position::BeforePath..]));
        site.and_then(|site| site.parse().ok()).unwrap_or_else(|| self.url.clone())
    }

    pub fn route<'r>(&self, proxy: Option<&'r Proxy>, job: &Job) -> Result<Route<'r>, String>
    where
        Self: 'r,
    {
        self.route_offering(if self.is_http2 { &["h2"] } else { &[] }, proxy, job)
    }

    fn route_offering<'r>(&self, protocols: &[&str], proxy: Option<&'r Proxy>, job: &Job) -> Result<Route<'r>, String>
    where
        Self: 'r,
    {
        let (host, port) = address(&self.url);
        let handshake = || self.tls.prepare(&host, Some(&address(&self.site()).0), protocols, job);
        let tls = (self.url.scheme() == "https").then(handshake).transpose()?;
        let via = self.socket.map(Via::Socket).or(proxy.map(Via::Proxy)).unwrap_or(Via::Network);
        Ok(Route { host, port, via, tls })
    }

    /// The proxy, with the credentials from any `Proxy-Authorization` header.
    pub fn own_proxy(&self) -> Option<Proxy> {
        let mut proxy = self.proxy?.clone();
        proxy.authorization = self.headers.get(PROXY_AUTHORIZATION).cloned().or(proxy.authorization);
        Some(proxy)
    }

    pub async fn send(&self, job: &Job<'_>) -> Result<Answer, Failure> {
        job.leave_target();
        let proxy = self.own_proxy();
        let route = self.route(proxy.as_ref(), job)?;
        let Attempt { result, hints_at_http2 } = route.via.watch(self.exchange(&route, job), job).await?;
        if !hints_at_http2 || self.is_http2 {
            return result;
        }
        let upgraded = Self { is_http2: true, ..self.clone() };
        let route = upgraded.route(proxy.as_ref(), job)?;
        if !http2::is_spoken_at(&route, job).await {
            return result;
        }
        // A server that offers HTTP/1.1, and then gives no answer in it, is broken for most of its clients.
        if result.is_err() && self.is_offered_http1(proxy.as_ref(), job).await {
            return result;
        }
        route.via.watch(upgraded.exchange(&route, job), job).await?.result
    }

    async fn is_offered_http1(&self, proxy: Option<&Proxy>, job: &Job<'_>) -> bool {
        let Ok(route @ Route { tls: Some(_), .. }) = self.route_offering(&["http/1.1"], proxy, job) else {
            return false;
        };
        route.open(&job.aside()).await.is_ok_and(|link| link.account().lock().has_agreed_protocol)
    }

    async fn exchange(&self, route: &Route<'_>, job: &Job<'_>) -> Result<Attempt, Failure> {
        // Without TLS there is no tunnel, and it is the proxy that reads the request.
        let reader = match route.via {
            Via::Proxy(proxy) if route.tls.is_none() => Some(proxy),
            _ => None,
        };
        let message = self.message(reader)?;
        let link = route.open(job).await?;
        let account = link.account();
        let sent = match self.is_http2 && reader.is_none() {
            true => http2::send(link, self.url.scheme(), message).await,
            false => send(link, message).await,
        };
        let (response, driver) = match sent {
            Ok(answered) => answered,
            Err(error) => {
                let account = account.lock().clone();
                // A server that said nothing may still have done what it was asked.
                let may_ask_again = account.heard.is_empty() && self.method.is_safe();
                let hints_at_http2 = reader.is_none() && (may_ask_again || account.is_of_http2());
                let failure = self.blame(&error, account, route, job).await;
                return Ok(Attempt {
                    result: Err(reader.map_or(failure.clone(), |it| it.failed(&failure))),
                    hints_at_http2,
                });
            }
        };
        let (head, incoming) = response.into_parts();
        let mut body = Body::of_response(incoming, &head.headers, driver);
        let ours = match (head.status, reader) {
            (StatusCode::PROXY_AUTHENTICATION_REQUIRED, Some(proxy)) => {
                Some(proxy.failed(&Failure::Refused(status(head.status))))
            }
            (StatusCode::BAD_REQUEST, _) => route.explain_bad_request(&body.peek(job.time_left() / 4).await, job).await,
            _ => None,
        };
        let hints_at_http2 = match head.status {
            _ if reader.is_some() => false,
            StatusCode::HTTP_VERSION_NOT_SUPPORTED | StatusCode::UPGRADE_REQUIRED => true,
            // Node.js answers so.
            StatusCode::FORBIDDEN => route.tls.is_some() && head.version == Version::HTTP_10,
            _ => false,
        };
        let is_from_proxy = reader.is_some() && Proxy::says_unreachable(head.status, &head.headers);
        let answer = Answer { status: head.status, headers: head.headers, body, is_from_proxy };
        Ok(Attempt { result: ours.map_or(Ok(answer), Err), hints_at_http2 })
    }

    /// Whose fault it is that no answer came.
    async fn blame(&self, error: &hyper::Error, account: Account, route: &Route<'_>, job: &Job<'_>) -> Failure {
        let said = job.quote(&account.heard);
        match account.heard.starts_with(b"HTTP/") {
            true if self.is_http2 => Failure::Ours("the target does not speak HTTP/2; remove `http2`".to_owned()),
            // A more lenient client might understand it.
            true if error.is_parse() => Failure::Ours(format!("cannot understand the answer: {error}")),
            false if !account.is_of_http2() => route.blame(account, format!("not HTTP: {said}"), job).await,
            _ => route.blame(account, BROKE_OFF.to_owned(), job).await,
        }
    }

    fn message(&self, reader: Option<&Proxy>) -> Result<http::Request<String>, String> {
        let invalid = |error: http::Error| format!("the URL cannot be sent: {error}");
        let path = &self.url[Position::BeforePath..Position::AfterQuery];
        let origin = if reader.is_some() { self.url.origin().ascii_serialization() } else { String::new() };
        let start = http::Request::builder().method(&self.method).uri(origin + path);
        let start = start.header(HOST, &self.url[Position::BeforeHost..Position::AfterPort]);
        let mut message = start.body(self.body.unwrap_or("").to_owned()).map_err(invalid)?;

        let headers = message.headers_mut();
        headers.insert(USER_AGENT, HeaderValue::from_static(crate::tls::USER_AGENT));
        headers.insert(ACCEPT, HeaderValue::from_static("*/*"));
        headers.extend(basic_authorization(&self.url).map(|value| (AUTHORIZATION, value)));
        if self.body.is_none_or(str::is_empty) && [Method::POST, Method::PUT, Method::PATCH].contains(&self.method) {
            headers.insert(CONTENT_LENGTH, 0.into());
        }
        headers.extend(self.headers.clone());
        if self.proxy.is_some() {
            headers.remove(PROXY_AUTHORIZATION);
            headers.extend(reader.and_then(|proxy| proxy.authorization.clone()).map(|own| (PROXY_AUTHORIZATION, own)));
        }
        Ok(message)
    }
}
