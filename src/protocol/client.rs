//! A connection to a daemon, for the agent and the operator commands.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity};
use tonic::{Request, Status};

use crate::common::secret;
use crate::tls;

pub const DEFAULT_SERVER: &str = "http://127.0.0.1:7451";

pub type Connection = InterceptedService<Channel, Token>;

/// Files are read at each connection, so renewed ones are picked up.
#[derive(Debug, Clone, Default)]
pub struct Credentials {
    pub token_file: Option<PathBuf>,
    pub tls: tls::ClientFiles,
}

#[derive(Clone)]
pub struct Token(Option<AsciiMetadataValue>);

impl Interceptor for Token {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        self.0.clone().map(|token| request.metadata_mut().insert("authorization", token));
        Ok(request)
    }
}

impl Credentials {
    pub async fn connect(&self, server: &str) -> Result<Connection> {
        let (endpoint, token) = self.prepare(server)?;
        let channel = endpoint.connect().await.map_err(|error| tls::explain(&anyhow::Error::from(error).root_cause()));
        let channel = channel.map_err(|cause| anyhow::anyhow!("cannot reach the daemon at {server}: {cause}"))?;
        Ok(InterceptedService::new(channel, token))
    }

    /// Checks the address and reads the files.
    pub fn prepare(&self, server: &str) -> Result<(Endpoint, Token)> {
        let uses_tls = self.tls.ca_file.is_some() || self.tls.cert_file.is_some();
        let url = match server.split_once("://") {
            Some(_) => server.to_owned(),
            None => format!("{}://{server}", if uses_tls { "https" } else { "http" }),
        };
        let endpoint =
            Endpoint::from_shared(url).ok().filter(|e| matches!(e.uri().scheme_str(), Some("http" | "https")));
        let endpoint =
            endpoint.with_context(|| format!("`{server}` is not a daemon's address, like {DEFAULT_SERVER}"))?;
        ensure!(
            !uses_tls || endpoint.uri().scheme_str() == Some("https"),
            "certificates are given, so `{server}` must start with https://"
        );
        // A dead link is noticed within 25 s, even by an agent that has nothing to send.
        let endpoint = secure(endpoint, &self.tls)?
            .connect_timeout(Duration::from_secs(5))
            .http2_keep_alive_interval(Duration::from_secs(15))
            .keep_alive_timeout(Duration::from_secs(10))
            .keep_alive_while_idle(true);
        let bearer = |path: &Path| -> Result<AsciiMetadataValue> {
            let mut value: AsciiMetadataValue = format!("Bearer {}", secret::read(path)?.expose()).parse()?;
            value.set_sensitive(true);
            Ok(value)
        };
        Ok((endpoint, Token(self.token_file.as_deref().map(bearer).transpose()?)))
    }
}

/// Adds TLS to an `https` endpoint.
pub fn secure(endpoint: Endpoint, files: &tls::ClientFiles) -> Result<Endpoint> {
    if endpoint.uri().scheme_str() != Some("https") {
        return Ok(endpoint);
    }
    // This names the file that is wrong, which tonic would not.
    files.rustls()?;
    let mut config = match &files.ca_file {
        Some(path) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(std::fs::read(path)?)),
        None => ClientTlsConfig::new().with_native_roots(),
    };
    if let (Some(cert), Some(key)) = (&files.cert_file, &files.key_file) {
        config = config.identity(Identity::from_pem(std::fs::read(cert)?, std::fs::read(key)?));
    }
    Ok(endpoint.tls_config(config.timeout(Duration::from_secs(10)))?)
}
