//! Who a caller is: tokens and client certificates, and the roles that they map to.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use ring::digest::{SHA256, digest};
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use serde::Deserialize;
use wildmatch::WildMatch;

use crate::common::secret::{self, SecretError};

/// Short enough to type, too long to guess.
const MIN_TOKEN: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Serves probes.
    Agent,
    /// Posts alerts, and nothing else.
    Alerter,
    /// Opens, cancels and confirms, and does all that a viewer does.
    Operator,
    /// Reads incidents, inventory, pages and metrics.
    Viewer,
}

/// One `[[access]]` entry.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Credential {
    pub name: String,
    pub role: Role,
    pub token_file: Option<PathBuf>,
    /// A DNS name, URI or common name of a client certificate.
    pub certificate: Option<String>,
    /// Globs that confine an agent. None means no confinement.
    #[serde(default)]
    pub probes: Vec<String>,
    #[serde(default)]
    pub targets: Vec<String>,
}

/// What a request shows. Tokens are only ever held and compared as hashes, so the time that a
/// comparison takes says nothing about them.
#[derive(Debug, Clone, Default)]
pub struct Presented {
    pub token: Option<TokenHash>,
    pub certificate_names: Arc<[String]>,
}

pub type TokenHash = [u8; 32];

pub fn hash_token(token: &[u8]) -> TokenHash {
    digest(&SHA256, token).as_ref().try_into().expect("SHA-256 has 32 bytes")
}

#[derive(Debug, thiserror::Error)]
pub enum AccessError {
    #[error("access `{0}`: {1}")]
    Invalid(String, &'static str),
    #[error(transparent)]
    Secret(#[from] SecretError),
}

/// With no credentials, everyone has every role.
#[derive(Default)]
pub struct Access {
    entries: Vec<(Option<TokenHash>, Arc<Credential>)>,
    verifier: Option<Arc<dyn ClientCertVerifier>>,
    /// Host names besides loopback's that requests may use while there are no credentials.
    /// `None` allows all.
    pub hosts: Option<Vec<String>>,
}

impl Access {
    pub fn load(
        credentials: &[Credential],
        verifier: Option<Arc<dyn ClientCertVerifier>>,
        hosts: Option<Vec<String>>,
    ) -> Result<Self, AccessError> {
        let mut entries: Vec<(Option<TokenHash>, Arc<Credential>)> = Vec::new();
        for credential in credentials {
            let token = credential.token_file.as_deref().map(secret::read).transpose()?;
            let hash = token.as_ref().map(|token| hash_token(token.expose().as_bytes()));
            let is_confined = !(credential.probes.is_empty() && credential.targets.is_empty());
            let problem = if token.is_some() == credential.certificate.is_some() {
                "give either `token_file` or `certificate`"
            } else if token.is_some_and(|token| token.expose().len() < MIN_TOKEN) {
                "the token is shorter than 16 characters; make one with `openssl rand -hex 24`"
            } else if credential.certificate.is_some() && verifier.is_none() {
                "`certificate` needs `client_ca_file` under [tls]"
            } else if is_confined && credential.role != Role::Agent {
                "only an agent can be confined to `probes` or `targets`"
            } else if entries
                .iter()
                .any(|(other_hash, other)| (other_hash, &other.certificate) == (&hash, &credential.certificate))
            {
                "an earlier entry has the same token or certificate"
            } else {
                entries.push((hash, Arc::new(credential.clone())));
                continue;
            };
            return Err(AccessError::Invalid(credential.name.clone(), problem));
        }
        Ok(Self { entries, verifier, hosts })
    }

    pub fn is_open(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether a client's certificate chain would pass a handshake now.
    pub fn trusts(&self, chain: &[CertificateDer]) -> bool {
        let verify = |(verifier, (leaf, rest)): (&Arc<dyn ClientCertVerifier>, (_, _))| {
            verifier.verify_client_cert(leaf, rest, UnixTime::now()).is_ok()
        };
        self.verifier.as_ref().zip(chain.split_first()).is_some_and(verify)
    }

    /// A token that is shown decides, even if it is wrong and the certificate is right.
    pub fn identify(&self, presented: &Presented) -> Option<Arc<Credential>> {
        let fits = |(hash, credential): &&(Option<TokenHash>, Arc<Credential>)| match presented.token {
            Some(_) => *hash == presented.token,
            None => credential.certificate.as_ref().is_some_and(|name| presented.certificate_names.contains(name)),
        };
        self.entries.iter().find(fits).map(|(_, credential)| credential.clone())
    }
}

impl Credential {
    /// Checks an agent's hello against its confinement. An agent that names no targets gets the
    /// credential's.
    pub fn confine(&self, probes: &BTreeSet<String>, targets: &mut BTreeSet<String>) -> Result<(), String> {
        if targets.is_empty() {
            targets.extend(self.targets.iter().cloned());
        }
        for (kind, allowed, wanted) in [("probe", &self.probes, probes), ("target", &self.targets, targets)] {
            let is_covered = |name: &&String| allowed.is_empty() || allowed.iter().any(|glob| covers(glob, name));
            if let Some(name) = wanted.iter().find(|name| !is_covered(name)) {
                return Err(format!("`{}` may not serve the {kind} `{name}`", self.name));
            }
        }
        Ok(())
    }
}

/// Whether `outer` surely matches all that `inner` does. A `?` must not pass for a `*`.
pub fn covers(outer: &str, inner: &str) -> bool {
    outer == inner || !(outer.contains('?') && inner.contains('*')) && WildMatch::new(outer).matches(inner)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::property_tests())]

        #[test]
        fn a_covered_glob_reaches_no_further(outer in "[ab*?]{1,3}", inner in "[ab*?]{1,3}", target in "[ab]{0,4}") {
            let matches = |glob| WildMatch::new(glob).matches(&target);
            prop_assert!(!(covers(&outer, &inner) && matches(&inner)) || matches(&outer));
        }
    }
}
