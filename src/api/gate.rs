//! The one check that every request on either port passes through.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{HeaderMap, Method, StatusCode, header};
use tonic::Status;

use super::Api;
use super::access::{Access, Credential, Presented, Role, TokenHash, hash_token};
use super::listen::{Peer, Protocol};
use crate::common::text;
use crate::common::throttle::Throttle;
use crate::tls;

/// Attached to every request that has passed.
#[derive(Clone)]
pub struct Caller {
    pub address: SocketAddr,
    /// `None` while the daemon has no credentials.
    pub credential: Option<Arc<Credential>>,
    presented: Presented,
}

/// The roles that may use a path, or `None` if it needs no credential. What is not listed is for
/// operators, so a route that someone forgets to list is not left open.
fn roles_for(method: &Method, path: &str) -> Option<&'static [Role]> {
    const READERS: &[Role] = &[Role::Viewer, Role::Operator];
    let (service, rpc) = path.trim_start_matches('/').split_once('/').unwrap_or_default();
    match (service, rpc) {
        _ if matches!(path, "/healthz" | "/readyz") => None,
        ("grpc.health.v1.Health", _) => None,
        ("v1", "alertmanager") if method == Method::POST => Some(&[Role::Alerter, Role::Operator]),
        ("grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection", _) => {
            Some(&[Role::Agent, Role::Viewer, Role::Operator])
        }
        ("probewise.v1.AgentService", _) => Some(&[Role::Agent]),
        ("probewise.v1.InventoryService", "ListModels" | "ListAgents") => Some(READERS),
        ("probewise.v1.IncidentService", "GetIncident" | "ListIncidents" | "WatchIncidents") => Some(READERS),
        _ if method.is_safe() && !service.starts_with("probewise.") => Some(READERS),
        _ => Some(&[Role::Operator]),
    }
}

pub async fn check(State(api): State<Arc<Api>>, mut request: Request, next: Next) -> Response {
    let Some(peer) = request.extensions_mut().remove::<Peer>() else {
        return StatusCode::INTERNAL_SERVER_ERROR.into_response();
    };
    let access = api.access.borrow().clone();
    let presented = Presented { token: token(request.headers()), certificate_names: peer.certificate_names };
    let credential = access.identify(&presented);
    let refusal = roles_for(request.method(), request.uri().path()).and_then(|roles| match &credential {
        _ if is_from_another_site(&request, &access, peer.protocol) => Some(Status::permission_denied(
            "requests from web pages and for unknown host names are refused; see `public_url`",
        )),
        None if access.is_open() => None,
        None => Some(Status::unauthenticated("a valid token or client certificate is needed")),
        Some(credential) if roles.contains(&credential.role) => None,
        Some(credential) => {
            let enough = Vec::from_iter(roles.iter().map(|role| format!("{role:?}").to_lowercase())).join(" or ");
            let name = &credential.name;
            Some(Status::permission_denied(format!("the role of `{name}` does not allow this; it takes {enough}")))
        }
    });
    let Some(refusal) = refusal else {
        request.extensions_mut().insert(Caller { address: peer.address, credential, presented });
        return next.run(request).await;
    };
    metrics::counter!("probewise_access_denied_total").increment(1);
    static DENIALS: Throttle = Throttle::new();
    if DENIALS.allows() {
        tracing::warn!(address = %peer.address, path = ?text::clip(request.uri().path(), 200), why = refusal.message(), "a request was denied");
    }
    let message = format!("{}\n", refusal.message());
    match (peer.protocol, refusal.code()) {
        (Protocol::Grpc, _) => refusal.into_http(),
        (Protocol::Http, tonic::Code::Unauthenticated) => {
            (StatusCode::UNAUTHORIZED, [(header::WWW_AUTHENTICATE, "Basic realm=\"Probewise\"")], message)
                .into_response()
        }
        (Protocol::Http, _) => (StatusCode::FORBIDDEN, message).into_response(),
    }
}

/// Our pages change nothing, so a browser has no business sending anything but a read. And without
/// credentials, a page whose own name has been pointed at loopback must not even read.
fn is_from_another_site(request: &Request, access: &Access, protocol: Protocol) -> bool {
    let headers = request.headers();
    if !request.method().is_safe() && (headers.contains_key(header::ORIGIN) || headers.contains_key("sec-fetch-site")) {
        return true;
    }
    let Some(hosts) = access.hosts.as_ref().filter(|_| access.is_open() && protocol == Protocol::Http) else {
        return false;
    };
    let named = headers.get(header::HOST).map(|host| http::uri::Authority::try_from(host.as_bytes()).ok());
    match named.or_else(|| request.uri().authority().cloned().map(Some)) {
        Some(Some(name)) => {
            !tls::is_loopback(name.host()) && !hosts.iter().any(|host| host.eq_ignore_ascii_case(name.host()))
        }
        Some(None) => true,
        None => false,
    }
}

/// A bearer token, or the password of basic authentication, which is what browsers can send.
fn token(headers: &HeaderMap) -> Option<TokenHash> {
    let (scheme, value) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("basic") {
        let pair = BASE64_STANDARD.decode(value.trim()).ok()?;
        return pair.splitn(2, |&byte| byte == b':').nth(1).map(hash_token);
    }
    scheme.eq_ignore_ascii_case("bearer").then(|| hash_token(value.trim().as_bytes()))
}

impl Caller {
    pub fn of<T>(request: &tonic::Request<T>) -> Result<Self, Status> {
        request.extensions().get().cloned().ok_or_else(|| Status::internal("the request has not passed the gate"))
    }

    /// Resolves when a reload takes this caller's rights, which must end its stream.
    pub async fn revoked(&self, api: &Api) -> Status {
        let mut access = api.access.subscribe();
        let changed = |now: &Arc<Access>| {
            !now.is_open() && (self.credential.is_none() || now.identify(&self.presented) != self.credential)
        };
        let _ = access.wait_for(changed).await;
        Status::unauthenticated("the credential was changed or removed")
    }
}
