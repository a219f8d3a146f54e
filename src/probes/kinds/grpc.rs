//! `grpc`: the standard gRPC health check.

use std::sync::Arc;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use bytes::{BufMut, Bytes};
use h2::client::SendRequest;
use http::header::{CONTENT_TYPE, HOST, TE, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use prost::Message;
use serde::Deserialize;
use tokio::io::AsyncReadExt;
use tonic::Code;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use super::{Contact, Definition, Job, Kind, Proof, RunResult, Shared, Yield};
use crate::common::template::Template;
use crate::common::text;
use crate::probes::escape;
use crate::probes::net::{BAD_CERTIFICATE, Failure, Link, REFUSED, Read, Route, Via, headers, http1, tls};

pub(super) const DEFINITION: Definition = Definition {
    name: "grpc",
    build: |keys| Ok(Arc::new(Grpc::new(keys)?)),
    proof: |keys| Proof::over_network(Contact::Request, keys),
};

const SERVING: &str = "serving";
const NOT_SERVING: &str = "not_serving";
/// A health check's answer has a few bytes.
const MAX_ANSWER: usize = 16 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    address: Template,
    #[serde(default)]
    service: String,
    tls: Option<bool>,
    #[serde(default)]
    read: Read,
}

pub struct Grpc {
    keys: Keys,
    headers: headers::Keys,
    tls: Option<tls::Keys>,
}

struct Answer {
    status: StatusCode,
    /// Headers and trailers.
    fields: HeaderMap,
    body: Vec<u8>,
}

impl Grpc {
    pub fn new(table: toml::Table) -> Result<Self> {
        let mut shared = Shared::from(table);
        let headers = shared.headers()?;
        let tls = shared.tls()?;
        let keys: Keys = shared.rest()?;
        ensure!(keys.read != Read::Number, "a health check has no number to read but `seconds`");
        let tls = tls.if_wanted(keys.tls, keys.read);
        Ok(Self { keys, headers, tls })
    }

    fn prepare(&self, job: &Job) -> Result<(Route<'static>, Request<()>), String> {
        let (host, port) = escape::address(&self.keys.address, job)?;
        let mut headers = self.headers.render(job)?;
        let site = headers.remove(HOST).and_then(|site| site.to_str().ok()?.parse::<http::uri::Authority>().ok());
        for name in ["connection", "keep-alive", "proxy-connection", "te", "transfer-encoding", "upgrade"] {
            // HTTP/2 forbids them.
            headers.remove(name);
        }
        let name = site.as_ref().map(|site| site.host());
        let tls = self.tls.as_ref().map(|keys| keys.prepare(&host, name, &["h2"], job)).transpose()?;
        let authority = match (&site, &tls) {
            (Some(site), _) => site.to_string(),
            (None, Some(handshake)) => http1::authority(&handshake.name(), port),
            (None, None) => http1::authority(&host, port),
        };
        let scheme = if tls.is_some() { "https" } else { "http" };
        let request = Request::post(format!("{scheme}://{authority}/grpc.health.v1.Health/Check"));
        let mut request = request.body(()).map_err(|_| format!("`{authority}` is not a host with a port"))?;
        let own = [(CONTENT_TYPE, "application/grpc"), (TE, "trailers"), (USER_AGENT, crate::tls::USER_AGENT)];
        request.headers_mut().extend(own.map(|(name, value)| (name, HeaderValue::from_static(value))));
        request.headers_mut().extend(headers);
        Ok((Route { host, port, via: Via::Network, tls }, request))
    }

    async fn check(&self, route: &Route<'_>, request: Request<()>, job: &Job<'_>) -> Result<&'static str, Failure> {
        let mut link = route.open(job).await?;
        let account = link.account();
        let error = match self.call(&mut link, request).await {
            Ok(answer) => return judge(&answer, job),
            Err(error) => error,
        };
        // HTTP/2 gives up on an HTTP/1 answer before its status has come.
        let lacks_status = || {
            let heard = &account.lock().heard;
            heard.starts_with(b"HTT") && heard.len() < "HTTP/1.1 502".len()
        };
        while lacks_status() && link.read_u8().await.is_ok() {}
        let account = account.lock().clone();
        let said = job.quote(&account.heard);
        let is_http_2 = account.is_of_http2();
        match said.strip_prefix("HTTP/1.").and_then(|rest| rest.get(2..5)) {
            Some("500" | "502" | "503" | "504") => {
                job.note(&said);
                Ok(NOT_SERVING)
            }
            Some(_) if route.lacks_tls(job).await => Err(Route::wants_tls()),
            Some(_) => Err(format!("the target speaks HTTP/1 and not gRPC: {said}").into()),
            None if is_http_2 => Err(route.blame(account, format!("the call broke off: {error}"), job).await),
            None => Err(route.blame(account, format!("not gRPC: {said}"), job).await),
        }
    }

    /// Made on HTTP/2 itself, because a gRPC client hides whether a status came from the server or from itself.
    async fn call(&self, link: &mut Link, request: Request<()>) -> Result<Answer, h2::Error> {
        let (client, connection) = h2::client::handshake(link).await?;
        let drive = async {
            let _ = connection.await;
            std::future::pending().await
        };
        tokio::select! {
            answer = self.exchange(client, request) => answer,
            never = drive => never,
        }
    }

    async fn exchange(&self, client: SendRequest<Bytes>, request: Request<()>) -> Result<Answer, h2::Error> {
        let (response, mut stream) = client.ready().await?.send_request(request, false)?;
        let message = HealthCheckRequest { service: self.keys.service.clone() }.encode_to_vec();
        let mut frame = vec![0];
        frame.put_u32(message.len() as u32);
        frame.extend(message);
        // A proxy may answer without waiting for this.
        let _ = stream.send_data(Bytes::from(frame), true);

        let (head, mut incoming) = response.await?.into_parts();
        let mut answer = Answer { status: head.status, fields: head.headers, body: Vec::new() };
        if answer.status == StatusCode::OK && !answer.fields.contains_key(STATUS) {
            while let Some(bytes) = incoming.data().await {
                answer.body.extend(bytes?);
                if answer.body.len() > MAX_ANSWER {
                    return Ok(answer);
                }
            }
            answer.fields.extend(incoming.trailers().await?.unwrap_or_default());
        }
        Ok(answer)
    }
}

const STATUS: &str = "grpc-status";

fn judge(answer: &Answer, job: &Job) -> Result<&'static str, Failure> {
    let not_serving = |why: &str| {
        job.note(why);
        Ok(NOT_SERVING)
    };
    let Some(code) = answer.fields.get(STATUS).map(|code| Code::from_bytes(code.as_bytes())) else {
        return match answer.status.as_u16() {
            429 | 500.. => not_serving(&http1::status(answer.status)),
            _ => Err(format!("the answer is not gRPC, but {}", http1::status(answer.status)).into()),
        };
    };
    let message = answer.fields.get("grpc-message").map_or(&[][..], HeaderValue::as_bytes);
    let message = percent_encoding::percent_decode(message).decode_utf8_lossy();
    let said = text::note(job.censor(&format!("{code:?}: {message}")).trim_end_matches([':', ' ']));
    match code {
        Code::Ok => match answer.body.get(5..).and_then(|bytes| HealthCheckResponse::decode(bytes).ok()) {
            Some(reply) if reply.status() == ServingStatus::Serving => Ok(SERVING),
            Some(reply) if reply.status() == ServingStatus::ServiceUnknown => {
                Err("unknown `service`".to_owned().into())
            }
            Some(reply) => not_serving(&format!("it says {}", reply.status().as_str_name())),
            None => Err("the answer is not that of a health check".to_owned().into()),
        },
        // An unknown service, a missing health check and bad credentials are mistakes in the agent's file.
        Code::NotFound
        | Code::Unimplemented
        | Code::InvalidArgument
        | Code::Unauthenticated
        | Code::PermissionDenied => {
            Err(format!("{said}; check `service`, the credentials, and that the target has a health check").into())
        }
        _ => not_serving(&said),
    }
}

#[async_trait]
impl Kind for Grpc {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let (route, request) = self.prepare(job)?;
        match self.keys.read {
            Read::CertificateDays => route.certificate_days(job).await,
            read => read.value(SERVING, self.check(&route, request, job).await, job),
        }
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        tls::check_switch(self.keys.tls, self.tls.as_ref())?;
        self.prepare(job).map(drop)
    }

    fn yields(&self, _: &str) -> Yield {
        let over_tls = self.tls.as_ref().map(|_| BAD_CERTIFICATE);
        self.keys.read.yields([SERVING, NOT_SERVING, REFUSED].into_iter().chain(over_tls).collect())
    }

    fn follows_input(&self) -> bool {
        let shared = self.headers.templates().chain(self.tls.iter().flat_map(tls::Keys::templates));
        shared.chain([&self.keys.address]).any(Template::has_placeholder)
    }
}
