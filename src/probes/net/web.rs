//! One HTTP/1.1 exchange on a connection of its own, as lenient as curl with what comes back.

use std::path::Path;

use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH, HOST, PROXY_AUTHORIZATION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use url::{Position, Url};

use super::body::{BROKE_OFF, Body};
use super::http1::{address, send, status};
use super::proxy::basic_authorization;
use super::{Failure, Proxy, Route, Via, tls};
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
}

pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Body,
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
        let (host, port) = address(&self.url);
        let handshake = || self.tls.prepare(&host, Some(&address(&self.site()).0), &[], job);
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
        route.via.watch(self.exchange(&route, job), job).await
    }

    async fn exchange(&self, route: &Route<'_>, job: &Job<'_>) -> Result<Answer, Failure> {
        // Without TLS there is no tunnel, and it is the proxy that reads the request.
        let reader = match route.via {
            Via::Proxy(proxy) if route.tls.is_none() => Some(proxy),
            _ => None,
        };
        let message = self.message(reader)?;
        let link = route.open(job).await?;
        let account = link.account();
        let (response, driver) = match send(link, message).await {
            Ok(answered) => answered,
            Err(error) => {
                let account = account.lock().clone();
                let failure = match (account.heard.starts_with(b"HTTP/"), job.quote(&account.heard)) {
                    // A more lenient client might understand it.
                    (true, _) if error.is_parse() => Failure::Ours(format!("cannot understand the answer: {error}")),
                    (true, _) => route.blame(account, BROKE_OFF.to_owned(), job).await,
                    (false, said) => route.blame(account, format!("not HTTP: {said}"), job).await,
                };
                return Err(reader.map_or(failure.clone(), |proxy| proxy.failed(&failure)));
            }
        };
        let (head, incoming) = response.into_parts();
        let mut body = Body::new(incoming, &head.headers, driver);
        let ours = match (head.status, reader) {
            (StatusCode::PROXY_AUTHENTICATION_REQUIRED, Some(proxy)) => {
                Some(proxy.failed(&Failure::Refused(status(head.status))))
            }
            (StatusCode::BAD_REQUEST, _) => route.explain_bad_request(&body.peek(job.time_left() / 4).await, job).await,
            _ => None,
        };
        ours.map_or(Ok(Answer { status: head.status, headers: head.headers, body }), Err)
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
