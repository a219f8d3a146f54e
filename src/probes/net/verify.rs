//! Judges a target's certificate as curl would, and remembers what was seen.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::asn1_rs::{Any, FromDer};
use x509_parser::prelude::X509Certificate;

#[derive(Debug)]
pub struct Trust {
    pub roots: Arc<RootCertStore>,
    /// The certificate must be for one of them.
    pub names: Vec<ServerName<'static>>,
}

/// Serves one connection.
#[derive(Debug)]
pub struct Examiner {
    /// Without it, anything is accepted.
    trust: Option<Trust>,
    identity: Option<Arc<CertifiedKey>>,
    algorithms: WebPkiSupportedAlgorithms,
    days_left: OnceLock<f64>,
    was_asked: AtomicBool,
    puts_off_objection: AtomicBool,
    objection: OnceLock<Error>,
}

impl Examiner {
    pub fn new(trust: Option<Trust>, identity: Option<Arc<CertifiedKey>>) -> Self {
        let algorithms = crate::tls::provider().signature_verification_algorithms;
        Self {
            trust,
            identity,
            algorithms,
            days_left: OnceLock::new(),
            was_asked: AtomicBool::new(false),
            puts_off_objection: AtomicBool::new(false),
            objection: OnceLock::new(),
        }
    }

    pub fn days_left(&self) -> Option<f64> {
        self.days_left.get().copied()
    }

    pub fn was_asked(&self) -> bool {
        self.was_asked.load(Ordering::Relaxed)
    }

    /// Lets the handshake go on whatever the certificate. The caller must then ask for the [`objection`](Self::objection).
    pub fn put_off_objection(&self) {
        self.puts_off_objection.store(true, Ordering::Relaxed);
    }

    pub fn objection(&self) -> Option<&Error> {
        self.objection.get()
    }

    fn examine(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let seconds = now.as_secs() as i64;
        let fields = x509_parser::parse_x509_certificate(certificate).ok().map(|(_, fields)| fields);
        if let Some(fields) = &fields {
            self.days_left.get_or_init(|| (fields.validity().not_after.timestamp() - seconds) as f64 / 86_400.0);
        }
        let Some(trust) = &self.trust else { return Ok(ServerCertVerified::assertion()) };
        let fields = fields.ok_or(CertificateError::BadEncoding)?;
        if seconds > fields.validity().not_after.timestamp() {
            return Err(CertificateError::Expired.into());
        }
        if seconds < fields.validity().not_before.timestamp() {
            return Err(CertificateError::NotValidYet.into());
        }
        if trust.roots.is_empty() {
            return Err(Error::General(
                "this host trusts no authority; install ca-certificates or set `ca_file`".into(),
            ));
        }
        let parsed = ParsedCertificate::try_from(certificate)?;
        if !trust.lists(&fields) {
            if fields.is_ca() && fields.subject() == fields.issuer() {
                return Err(CertificateError::UnknownIssuer.into());
            }
            verify_server_cert_signed_by_trust_anchor(&parsed, &trust.roots, chain, now, self.algorithms.all)?;
        }
        match trust.covers_a_name(&parsed, &fields) {
            true => Ok(ServerCertVerified::assertion()),
            false => Err(CertificateError::NotValidForName.into()),
        }
    }
}

impl Trust {
    /// Whether the target's own certificate is among the roots. A root keeps its fields without their headers.
    fn lists(&self, fields: &X509Certificate) -> bool {
        let subject = fields.subject().as_raw();
        let key = fields.public_key().raw;
        let is = |field: &[u8], kept: &[u8]| Any::from_der(field).is_ok_and(|(_, own)| own.data == kept);
        self.roots.roots.iter().any(|root| is(subject, &root.subject) && is(key, &root.subject_public_key_info))
    }

    fn covers_a_name(&self, parsed: &ParsedCertificate, fields: &X509Certificate) -> bool {
        // Old certificates have their name in the subject alone.
        let has_no_list = matches!(fields.subject_alternative_name(), Ok(None));
        let common = fields.subject().iter_common_name().last().and_then(|name| name.as_str().ok());
        let is_common = |name: &str| {
            common.filter(|_| has_no_list).is_some_and(|common| match common.strip_prefix("*.") {
                Some(parent) => name.split_once('.').is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(parent)),
                None => common.eq_ignore_ascii_case(name),
            })
        };
        self.names.iter().any(|name| verify_server_name(parsed, name).is_ok() || is_common(&name.to_str()))
    }
}

impl ServerCertVerifier for Examiner {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.examine(certificate, chain, now) {
            Err(flaw) if self.puts_off_objection.load(Ordering::Relaxed) => {
                self.objection.get_or_init(|| flaw);
                Ok(ServerCertVerified::assertion())
            }
            result => result,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.trust.as_ref().filter(|_| self.objection().is_none()) {
            Some(_) => verify_tls12_signature(message, certificate, signature, &self.algorithms),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self.trust.as_ref().filter(|_| self.objection().is_none()) {
            Some(_) => verify_tls13_signature(message, certificate, signature, &self.algorithms),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl ResolvesClientCert for Examiner {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.was_asked.store(true, Ordering::Relaxed);
        self.identity.clone()
    }

    fn has_certs(&self) -> bool {
        self.identity.is_some()
    }
}
