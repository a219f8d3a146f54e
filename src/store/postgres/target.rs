//! Where and how to connect, from a URL as `psql` would take it.

use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use serde::Deserialize;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::{secret, text, tls};

/// A database that is silent for this long counts as gone.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// Where Debian's and Red Hat's servers listen when a URL names no host.
const SOCKETS: &str = "/var/run/postgresql";

/// What a `postgres://` URL leaves unsaid.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PostgresSettings {
    pub password_file: Option<PathBuf>,
    /// The authority that signed the server's certificate. Without it, the system's are trusted.
    pub ca_file: Option<PathBuf>,
    /// How long a silent replica keeps its incidents.
    #[serde(with = "humantime_serde")]
    pub lease: Duration,
}

impl Default for PostgresSettings {
    fn default() -> Self {
        Self { password_file: None, ca_file: None, lease: Duration::from_secs(5) }
    }
}

pub struct Target {
    pub config: Config,
    pub tls: MakeRustlsConnect,
}

/// What a URL says.
struct Url {
    config: Config,
    files: tls::ClientFiles,
    checks_name: bool,
}

impl Target {
    pub fn new(url: &str, settings: &PostgresSettings) -> Result<Self, String> {
        let Url { mut config, mut files, checks_name } = parse(url)?;
        if let Some(path) = &settings.password_file {
            config.password(secret::read(path).map_err(|error| text::causes(&error))?.expose());
        }
        files.ca_file = settings.ca_file.clone().or(files.ca_file);
        // Certificates are always verified, so libpq's default of trying TLS unverified has no
        // counterpart. Unless the URL says otherwise, TLS is required beyond this machine.
        if config.get_ssl_mode() == SslMode::Prefer {
            let is_near = config.get_hosts().iter().all(is_local)
                && config.get_hostaddrs().iter().all(|address| address.is_loopback());
            let is_plain = files.ca_file.is_none() && files.cert_file.is_none() && is_near;
            config.ssl_mode(if is_plain { SslMode::Disable } else { SslMode::Require });
        }
        // Of several hosts, only the primary will do, even for reading: a standby may be behind.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        config.application_name("probewise").connect_timeout(Duration::from_secs(3));
        config.keepalives_idle(PATIENCE).tcp_user_timeout(PATIENCE);
        let tls = if checks_name { files.rustls() } else { files.rustls_for_any_name() };
        Ok(Self { config, tls: MakeRustlsConnect::new(tls.map_err(|error| text::causes(&error))?) })
    }
}

pub fn check(url: &str) -> Result<(), String> {
    parse(url).map(drop)
}

/// A URL's hosts and its database, for logs.
pub fn describe(url: &str) -> String {
    let Ok(Url { config, .. }) = parse(url) else { return "an invalid URL".to_owned() };
    let ports = config.get_ports().iter().cycle().chain(std::iter::repeat(&5432));
    let hosts = config.get_hosts().iter().zip(ports).map(|(host, port)| match host {
        Host::Tcp(name) => format!("{name}:{port}"),
        Host::Unix(path) => format!("{}:{port}", path.display()),
    });
    format!("{}/{}", Vec::from_iter(hosts).join(","), config.get_dbname().unwrap_or(""))
}

/// Takes out the options that the driver does not know, and leaves it the rest.
fn parse(url: &str) -> Result<Url, String> {
    if !url.contains("://") {
        return Err("it is not a URL".into());
    }
    // A password may hold a bare question mark.
    let (login, rest) = url.split_at(url.find('@').filter(|&at| url[..at].matches('/').count() == 2).unwrap_or(0));
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (mut files, mut checks_name, mut passed) = (tls::ClientFiles::default(), true, Vec::new());
    for option in query.split('&').filter(|option| !option.is_empty()) {
        let (key, value) = option.split_once('=').unwrap_or((option, ""));
        let value = percent_decode_str(value).decode_utf8_lossy();
        let instead = |advice: &str| Err(format!("`{key}` is not supported; {advice}"));
        match (key, &*value) {
            ("sslmode", "verify-ca" | "verify-full") | ("ssl", "true") => {
                checks_name = value != "verify-ca";
                passed.push("sslmode=require");
            }
            ("sslmode", "allow") | ("sslrootcert", "system") => {}
            ("sslrootcert", path) => files.ca_file = Some(path.into()),
            ("sslcert", path) => files.cert_file = Some(path.into()),
            ("sslkey", path) => files.key_file = Some(path.into()),
            ("target_session_attrs", "any" | "primary" | "read-write") => {}
            ("target_session_attrs", _) => {
                return Err("the daemon writes, so use `target_session_attrs=primary`".into());
            }
            ("gssencmode", "disable" | "prefer") | ("ssl_min_protocol_version", "TLSv1" | "TLSv1.1" | "TLSv1.2") => {}
            ("client_encoding" | "fallback_application_name" | "sslcompression" | "sslsni", _) => {}
            ("keepalives_count", _) => {}
            ("host", hosts) if hosts.contains(',') => {
                return Err("list several hosts before the path, as in postgres://user@a:5432,b:5432/name".into());
            }
            ("passfile", _) => {
                return instead("put the password alone in a file, and name that in `postgres.password_file`");
            }
            ("service", _) => return instead("put the host, user and database in the URL"),
            ("sslpassword", _) => return instead("give `sslkey` a key without a password"),
            ("sslcrl" | "sslcrldir" | "gssencmode" | "requirepeer" | "require_auth", _) => {
                return instead("leave it out");
            }
            _ => passed.push(option),
        }
    }
    let mut config: Config =
        format!("{login}{place}?{}", passed.join("&")).parse().map_err(|error| text::causes(&error))?;
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        config.host_path(SOCKETS);
    }
    Ok(Url { config, files, checks_name })
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => tls::is_loopback(name),
        Host::Unix(_) => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_psql_takes_works_or_is_refused_with_what_to_use() {
        let url =
            parse("postgres://u:a?b@a:1,b:2/d?sslrootcert=%2Fc.pem&sslmode=verify-ca&target_session_attrs=primary")
                .unwrap();
        assert_eq!((url.files.ca_file, url.checks_name), (Some("/c.pem".into()), false));
        assert_eq!((url.config.get_ports(), url.config.get_password()), (&[1, 2][..], Some(&b"a?b"[..])));
        assert_eq!(describe("postgresql:///d?gssencmode=disable&sslmode=allow"), "/var/run/postgresql:5432/d");
        assert_eq!(describe("postgres://u:secret@a:1,b:2/d"), "a:1,b:2/d");
        for (option, advice) in [
            ("host=a,b&port=1,2", "before the path"),
            ("passfile=x", "postgres.password_file"),
            ("target_session_attrs=standby", "=primary"),
            ("service=x", "in the URL"),
            ("sslmdoe=require", "sslmdoe"),
        ] {
            assert!(check(&format!("postgres://h/d?{option}")).unwrap_err().contains(advice), "{option}");
        }
    }
}
