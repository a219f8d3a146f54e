use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use super::write;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    /// Writes `NAME.pem`.
    pub fn new(directory: &Path, name: &str) -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        write(directory, &format!("{name}.pem"), issuer.pem());
        Self(issuer)
    }

    /// Writes `FILE.pem` and `FILE.key` for a DNS name or an address.
    pub fn issue(&self, directory: &Path, file: &str, name: &str) {
        self.issue_with(directory, file, name, |_| ());
    }

    /// Like [`issue`](Self::issue), for a certificate that is its own authority, as `openssl req -x509` makes.
    pub fn self_signed(directory: &Path, file: &str, name: &str) {
        let key = KeyPair::generate().unwrap();
        let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        write(directory, &format!("{file}.pem"), parameters.self_signed(&key).unwrap().pem());
        write(directory, &format!("{file}.key"), key.serialize_pem());
    }

    pub fn issue_with(&self, directory: &Path, file: &str, name: &str, change: impl FnOnce(&mut CertificateParams)) {
        let key = KeyPair::generate().unwrap();
        let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
        change(&mut parameters);
        let certificate = parameters.signed_by(&key, &self.0).unwrap();
        write(directory, &format!("{file}.pem"), certificate.pem());
        write(directory, &format!("{file}.key"), key.serialize_pem());
    }
}
