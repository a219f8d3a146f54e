//! `grpc`: the standard gRPC health check.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use async_trait::async_trait;
use serde::Deserialize;
use tonic::Code;
use tonic::transport::Endpoint;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use super::{Job, Kind, Outcome, Yield};
use crate::agent::escape;
use crate::agent::net::{self, REFUSED, Read};
use crate::template::Template;
use crate::{client, text, tls};

const OUTCOMES: &[&str] = &["serving", "not_serving", REFUSED];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    address: Template,
    #[serde(default)]
    service: String,
    #[serde(default)]
    tls: bool,
    ca_file: Option<PathBuf>,
    #[serde(default)]
    read: Read,
}

pub struct Grpc {
    keys: Keys,
    trust: tls::ClientFiles,
}

impl Grpc {
    pub fn new(keys: Keys) -> Result<Self> {
        let trust = tls::ClientFiles { ca_file: keys.ca_file.clone(), ..Default::default() };
        trust.rustls()?;
        Ok(Self { keys, trust })
    }

    async fn check(&self, endpoint: Endpoint, job: &Job<'_>) -> Result<&'static str, String> {
        let channel = match endpoint.connect().await {
            Ok(channel) => channel,
            Err(error) if net::is_refusal(&error, job) => return Ok(REFUSED),
            Err(error) => return Err(text::causes(&error)),
        };
        match HealthClient::new(channel).check(HealthCheckRequest { service: self.keys.service.clone() }).await {
            Ok(reply) if reply.get_ref().status() == ServingStatus::Serving => Ok("serving"),
            Ok(_) => Ok("not_serving"),
            Err(status) if net::is_refusal(&status, job) => Ok(REFUSED),
            Err(status) if status.code() == Code::Unavailable => Ok("not_serving"),
            // An unknown service or a missing health check is a mistake in the agent's file.
            Err(status) => Err(format!("{:?}: {}", status.code(), status.message())),
        }
    }
}

#[async_trait]
impl Kind for Grpc {
    async fn run(&self, job: &Job<'_>) -> Outcome {
        let (host, port) = escape::address(&self.keys.address, job)?;
        let scheme = if self.keys.tls || self.keys.ca_file.is_some() { "https" } else { "http" };
        let url = if host.contains(':') {
            format!("{scheme}://[{host}]:{port}")
        } else {
            format!("{scheme}://{host}:{port}")
        };
        let endpoint = Endpoint::from_shared(url).map_err(|error| error.to_string())?;
        let endpoint = client::secure(endpoint, &self.trust).map_err(|error| format!("{error:#}"))?;
        net::resolve(&host, port, job).await?;
        let started = Instant::now();
        Ok(self.keys.read.value(OUTCOMES, self.check(endpoint, job).await?, started, job))
    }

    fn yields(&self, _: &str) -> Yield {
        self.keys.read.yields(OUTCOMES)
    }

    fn follows_input(&self) -> bool {
        self.keys.address.literal().is_none()
    }
}
