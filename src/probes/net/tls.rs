//! TLS towards a target: its keys in an agent's file, the handshake, and whose fault a failure is.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::ResolvesClientCert;
use rustls::pki_types::ServerName;
use rustls::{AlertDescription as Alert, CertificateError as Flaw, ClientConfig, Error};
use serde::Deserialize;
use tokio_rustls::TlsConnector;

use super::link::{Link, Stream};
use super::verify::{Examiner, Trust};
use super::{Failure, Read};
use crate::common::template::Template;
use crate::probes::escape;
use crate::probes::job::Job;
use crate::tls::{ClientFiles, explain, provider};

pub const KEYS: &[&str] = &["ca_file", "cert_file", "key_file", "server_name", "insecure"];
pub(super) const WANTS_CERTIFICATE: &str = "the target asks for a client certificate; see `cert_file` and `key_file`";

#[derive(Default, Deserialize)]
pub struct Keys {
    ca_file: Option<PathBuf>,
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    server_name: Option<Template>,
    #[serde(default)]
    insecure: bool,
}

/// The settings for one connection, and what was seen on it.
pub struct Handshake {
    config: Arc<ClientConfig>,
    name: ServerName<'static>,
    examiner: Arc<Examiner>,
}

impl Keys {
    /// Reads the files, so that a mistake in them shows at once.
    pub fn check(&self) -> anyhow::Result<()> {
        anyhow::ensure!(!self.insecure || self.ca_file.is_none(), "`insecure` would leave `ca_file` unused");
        if let Some(name) = self.server_name.as_ref().and_then(Template::literal) {
            parse_name(name).map_err(anyhow::Error::msg)?;
        }
        if self.ca_file.is_some() {
            self.files().roots()?;
        }
        self.files().identity()?;
        Ok(())
    }

    /// For a kind with a `tls` switch. Any of these keys implies it, and so does reading the certificate.
    pub fn if_wanted(self, switch: Option<bool>, read: Read) -> Option<Self> {
        let are_given =
            self.ca_file.is_some() || self.cert_file.is_some() || self.server_name.is_some() || self.insecure;
        (switch == Some(true) || are_given || read == Read::CertificateDays).then_some(self)
    }

    pub fn templates(&self) -> impl Iterator<Item = &Template> {
        self.server_name.iter()
    }

    pub(super) fn trusting_all() -> Self {
        Self { insecure: true, ..Self::default() }
    }

    /// For a host that a redirect led to: trusted alike, but not shown our certificate nor given another's name.
    pub fn for_stranger(&self) -> Self {
        Self { ca_file: self.ca_file.clone(), insecure: self.insecure, ..Self::default() }
    }

    /// For a connection to `host`, which serves `site` if that is another name.
    pub fn prepare(&self, host: &str, site: Option<&str>, protocols: &[&str], job: &Job) -> Result<Handshake, String> {
        match &self.server_name {
            Some(name) => self.handshake(&escape::host(name, job)?, None, protocols),
            None => self.handshake(site.unwrap_or(host), Some(host), protocols),
        }
    }

    /// Asks for `name`, and accepts a certificate for it or for `other`. The files are read each time, so
    /// that new ones take effect.
    pub(super) fn handshake(&self, name: &str, other: Option<&str>, protocols: &[&str]) -> Result<Handshake, String> {
        let files = self.files();
        let name = parse_name(name)?;
        let trust = match self.insecure {
            true => None,
            false => Some(Trust {
                roots: files.roots().map_err(|error| error.to_string())?,
                names: [name.clone()].into_iter().chain(other.and_then(|name| parse_name(name).ok())).collect(),
            }),
        };
        let examiner = Arc::new(Examiner::new(trust, files.identity().map_err(|error| error.to_string())?));
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .expect("ring supports them")
            .dangerous()
            .with_custom_certificate_verifier(examiner.clone())
            .with_client_cert_resolver(examiner.clone());
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
        Ok(Handshake { config: Arc::new(config), name, examiner })
    }

    fn files(&self) -> ClientFiles {
        ClientFiles {
            ca_file: self.ca_file.clone(),
            cert_file: self.cert_file.clone(),
            key_file: self.key_file.clone(),
        }
    }
}

/// Objects if [`Keys::if_wanted`] has overruled the switch.
pub fn check_switch(switch: Option<bool>, wanted: Option<&Keys>) -> Result<(), String> {
    match (switch, wanted) {
        (Some(false), Some(_)) => Err("`tls = false` contradicts the keys that need TLS".to_owned()),
        _ => Ok(()),
    }
}

fn parse_name(name: &str) -> Result<ServerName<'static>, String> {
    let bare = name.trim_matches(['[', ']']).to_owned();
    bare.try_into().map_err(|_| format!("`{name}` cannot be a name for TLS; see `server_name`"))
}

impl Handshake {
    pub(super) async fn run(&self, stream: Box<dyn Stream>) -> Result<Link, Failure> {
        match TlsConnector::from(self.config.clone()).connect(self.name.clone(), stream).await {
            Ok(stream) => {
                let has_agreed_protocol = stream.get_ref().1.alpn_protocol().is_some();
                let link = Link::new(Box::new(stream));
                link.account().lock().has_agreed_protocol = has_agreed_protocol;
                Ok(link)
            }
            Err(_) if self.lacks_certificate() => Err(Failure::Ours(WANTS_CERTIFICATE.to_owned())),
            Err(error) => Err(error.into()),
        }
    }

    /// Finishes the handshake even with a certificate that is not trusted, for a server that punishes those who break
    /// off. If a failure comes with the link, nothing secret may be sent on it.
    pub(super) async fn run_to_the_end(&self, stream: Box<dyn Stream>) -> Result<(Link, Option<Failure>), Failure> {
        self.examiner.put_off_objection();
        let link = self.run(stream).await?;
        Ok((link, self.examiner.objection().map(blame)))
    }

    pub(super) fn was_asked_for_certificate(&self) -> bool {
        self.examiner.was_asked()
    }

    pub(super) fn lacks_certificate(&self) -> bool {
        self.examiner.was_asked() && !self.examiner.has_certs()
    }

    pub fn name(&self) -> String {
        self.name.to_str().into_owned()
    }

    pub(super) fn days_left(&self) -> Option<f64> {
        self.examiner.days_left()
    }
}

/// What any client would hold against the target is a reading. What this client cannot do is an error.
pub(super) fn blame(error: &Error) -> Failure {
    let bad = |why: &str| Failure::BadCertificate(format!("the certificate {why}"));
    match error {
        Error::InvalidCertificate(flaw) => match flaw {
            Flaw::Expired | Flaw::ExpiredContext { .. } => bad("has expired"),
            Flaw::NotValidYet | Flaw::NotValidYetContext { .. } => bad("is not valid yet"),
            Flaw::NotValidForName | Flaw::NotValidForNameContext { .. } => bad("is for another name"),
            Flaw::UnknownIssuer => bad("is not from an authority that the probe trusts"),
            Flaw::BadSignature => bad("has a weak key or a false signature"),
            Flaw::InvalidPurpose | Flaw::InvalidPurposeContext { .. } => bad("is not for a server"),
            _ => Failure::Ours(format!("cannot judge the certificate: {}", explain(error))),
        },
        Error::AlertReceived(Alert::CertificateRequired) => Failure::Ours(WANTS_CERTIFICATE.to_owned()),
        Error::AlertReceived(Alert::UnrecognisedName) => Failure::BadCertificate("it has none for this name".into()),
        Error::AlertReceived(Alert::NoApplicationProtocol) => {
            Failure::Ours("the target does not speak this protocol, or this version of it".to_owned())
        }
        Error::AlertReceived(Alert::InternalError) => Failure::Refused("TLS failed inside the target".to_owned()),
        Error::AlertReceived(Alert::HandshakeFailure | Alert::ProtocolVersion | Alert::InsufficientSecurity)
        | Error::PeerIncompatible(_) => {
            Failure::Ours(format!("the target and the agent share no TLS version, cipher or type of key ({error})"))
        }
        Error::AlertReceived(alert) => Failure::Ours(format!("the target rejects the probe's TLS settings: {alert:?}")),
        _ => Failure::Ours(explain(error)),
    }
}
