//! TLS configurations from PEM files.

mod any_name;

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::Deserialize;

use any_name::AnyName;

pub const USER_AGENT: &str = concat!("probewise/", env!("CARGO_PKG_VERSION"));

/// Reading them takes some milliseconds, so they are kept until a reload.
static SYSTEM_AUTHORITIES: Mutex<Option<Arc<RootCertStore>>> = Mutex::new(None);

#[derive(Debug, thiserror::Error)]
#[error("{}: {problem}", path.display())]
pub struct TlsError {
    path: PathBuf,
    problem: String,
}

fn blame<E: ToString>(path: &Path) -> impl FnOnce(E) -> TlsError {
    |error| TlsError { path: path.to_owned(), problem: explain(&error) }
}

/// What a server presents, and whose client certificates it accepts.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServerFiles {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    pub client_ca_file: Option<PathBuf>,
}

impl ServerFiles {
    /// A client certificate is checked if one is shown. Clients without one may still use a token.
    pub fn verifier(&self) -> Result<Option<Arc<dyn ClientCertVerifier>>, TlsError> {
        let build = |path: &Path| {
            WebPkiClientVerifier::builder_with_provider(authorities(path)?, provider())
                .allow_unauthenticated()
                .build()
                .map_err(blame(path))
        };
        self.client_ca_file.as_deref().map(build).transpose()
    }

    pub fn rustls(&self) -> Result<ServerConfig, TlsError> {
        let verifier = self.verifier()?.unwrap_or_else(WebPkiClientVerifier::no_client_auth);
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring supports them")
            .with_client_cert_verifier(verifier)
            .with_single_cert(certificates(&self.cert_file)?, key(&self.key_file)?)
            .map_err(blame(&self.key_file))?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(config)
    }
}

/// Whom a client trusts, and what it presents.
#[derive(Debug, Clone, Default)]
pub struct ClientFiles {
    /// Without it, the system's authorities are trusted.
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

impl ClientFiles {
    /// An HTTP client that follows no redirect.
    pub fn http_client(&self) -> Result<reqwest::ClientBuilder, TlsError> {
        let builder = reqwest::Client::builder().tls_backend_preconfigured(self.rustls()?);
        Ok(builder.redirect(reqwest::redirect::Policy::none()).user_agent(USER_AGENT))
    }

    pub fn rustls(&self) -> Result<ClientConfig, TlsError> {
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring supports them")
            .with_root_certificates(self.roots()?);
        Ok(match self.identity()? {
            Some(identity) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity))),
            None => builder.with_no_client_auth(),
        })
    }

    /// Trusts any certificate that is in the CA file or signed by one there, whatever name it bears.
    pub fn rustls_for_any_name(&self) -> Result<ClientConfig, TlsError> {
        let mut config = self.rustls()?;
        // Anyone can get a certificate from the system's authorities.
        if let Some(path) = &self.ca_file {
            let verifier = AnyName { roots: authorities(path)?, listed: certificates(path)? };
            config.dangerous().set_certificate_verifier(Arc::new(verifier));
        }
        Ok(config)
    }

    pub fn roots(&self) -> Result<Arc<RootCertStore>, TlsError> {
        self.ca_file.as_deref().map_or_else(|| Ok(system_authorities()), authorities)
    }

    pub fn identity(&self) -> Result<Option<Arc<CertifiedKey>>, TlsError> {
        match (&self.cert_file, &self.key_file) {
            (None, None) => Ok(None),
            (Some(cert), Some(path)) => {
                let identity = CertifiedKey::from_der(certificates(cert)?, key(path)?, &provider());
                Ok(Some(Arc::new(identity.map_err(blame(cert))?)))
            }
            (Some(path), None) | (None, Some(path)) => Err(blame(path)("a client certificate and its key go together")),
        }
    }
}

/// Has the system's authorities read again when they are next needed.
pub fn forget_system_authorities() {
    SYSTEM_AUTHORITIES.lock().take();
}

fn system_authorities() -> Arc<RootCertStore> {
    let read = || {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Arc::new(roots)
    };
    SYSTEM_AUTHORITIES.lock().get_or_insert_with(read).clone()
}

/// Puts the usual mistakes with certificates into words.
pub fn explain(error: &impl ToString) -> String {
    let error = error.to_string();
    let known = [
        (
            "CaUsedAsEndEntity",
            "the certificate is an authority's; issue one from it, or make one with basicConstraints=CA:FALSE",
        ),
        ("UnsupportedCertVersion", "the certificate is of version 1; give it an extension, such as subjectAltName"),
        ("UnknownIssuer", "the certificate is not from an authority that is trusted here; see the CA file"),
        ("InvalidContentType", "the other side does not speak TLS; check for http:// against https://, or `tls`"),
        ("KeyMismatch", "the key is not the certificate's"),
    ];
    known.into_iter().find(|(name, _)| error.contains(name)).map_or(error, |(_, words)| words.to_owned())
}

/// Whether a host name or address, as a URL spells it, can only mean this machine.
pub fn is_loopback(host: &str) -> bool {
    let address = host.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>();
    address.map_or(host.eq_ignore_ascii_case("localhost"), |address| address.to_canonical().is_loopback())
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is the provider that every client library here shares"
)]
pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let all: Vec<_> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect).map_err(blame(path))?;
    if all.is_empty() { Err(blame(path)("no PEM certificate found")) } else { Ok(all) }
}

fn key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsError> {
    use rustls::pki_types::pem::Error;
    PrivateKeyDer::from_pem_file(path).map_err(|error| match error {
        Error::Io(error) => blame(path)(error.to_string()),
        // The parser's own message may quote the file.
        _ => blame(path)("no PEM private key found".to_owned()),
    })
}

fn authorities(path: &Path) -> Result<Arc<RootCertStore>, TlsError> {
    let mut roots = RootCertStore::empty();
    certificates(path)?.into_iter().try_for_each(|certificate| roots.add(certificate)).map_err(blame(path))?;
    Ok(Arc::new(roots))
}
