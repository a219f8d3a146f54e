//! Where and how to connect, from a URL as `psql` would take it.

use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::Deserialize;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::common::{secret, text};
use crate::tls;

/// A database that is silent for this long counts as gone.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// Unless the URL has a `connect_timeout`. A healthy server takes milliseconds.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(3);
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
    /// One for each host. The driver's own timeout covers only the connecting, which a frozen server's kernel accepts.
    pub configs: Vec<Config>,
    /// For the whole login at one host.
    pub login_timeout: Duration,
    pub tls: MakeRustlsConnect,
}

/// What a URL says.
struct Url {
    /// One for each host.
    configs: Vec<Config>,
    files: tls::ClientFiles,
    checks_name: bool,
}

impl Target {
    pub fn new(url: &str, settings: &PostgresSettings) -> Result<Self, String> {
        let Url { mut configs, mut files, checks_name } = parse(url)?;
        let password =
            settings.password_file.as_deref().map(secret::read).transpose().map_err(|error| text::causes(&error))?;
        files.ca_file = settings.ca_file.clone().or(files.ca_file);
        let is_near = |config: &Config| {
            config.get_hosts().iter().all(is_local)
                && config.get_hostaddrs().iter().all(|address| address.is_loopback())
        };
        let is_plain = files.ca_file.is_none() && files.cert_file.is_none() && configs.iter().all(is_near);
        for config in &mut configs {
            password.iter().for_each(|password| _ = config.password(password.expose()));
            // Certificates are always verified, so libpq's default of trying TLS unverified has no
            // counterpart. Unless the URL says otherwise, TLS is required beyond this machine.
            if config.get_ssl_mode() == SslMode::Prefer {
                config.ssl_mode(if is_plain { SslMode::Disable } else { SslMode::Require });
            }
            // Of several hosts, only the primary will do, even for reading: a standby may be behind.
            config.target_session_attrs(TargetSessionAttrs::ReadWrite);
            config.application_name("probewise").keepalives_idle(PATIENCE).tcp_user_timeout(PATIENCE);
        }
        let login_timeout = configs[0].get_connect_timeout().map_or(LOGIN_TIMEOUT, |&timeout| timeout.min(PATIENCE));
        let tls = if checks_name { files.rustls() } else { files.rustls_for_any_name() };
        Ok(Self { configs, login_timeout, tls: MakeRustlsConnect::new(tls.map_err(|error| text::causes(&error))?) })
    }
}

pub fn check(url: &str) -> Result<(), String> {
    parse(url).map(drop)
}

/// A URL's hosts and its database, for logs.
pub fn describe(url: &str) -> String {
    let Ok(Url { configs, .. }) = parse(url) else { return "an invalid URL".to_owned() };
    let place = |config: &Config| {
        let port = config.get_ports().first().unwrap_or(&5432);
        match config.get_hosts().first() {
            Some(Host::Tcp(name)) => format!("{name}:{port}"),
            Some(Host::Unix(path)) => format!("{}:{port}", path.display()),
            None => format!("{:?}:{port}", config.get_hostaddrs()),
        }
    };
    format!("{}/{}", Vec::from_iter(configs.iter().map(place)).join(","), configs[0].get_dbname().unwrap_or(""))
}

/// Takes out the options that the driver does not know, and leaves it the rest.
fn parse(url: &str) -> Result<Url, String> {
    if !url.contains("://") {
        return Err("it is not a URL".into());
    }
    // A password may hold a bare question mark.
    let at = url.find('@').filter(|&at| url[..at].matches('/').count() == 2);
    let (login, rest) = url.split_at(at.map_or_else(|| url.find("://").unwrap_or(0) + "://".len(), |at| at + 1));
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = place.split_once('/').unwrap_or((place, ""));
    let mut places = Places::of(authority);
    let mut files = tls::ClientFiles::default();
    let mut checks_name = true;
    let mut passed = Vec::new();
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
            // As in libpq, these replace what stands before the path.
            ("host", hosts) => places.hosts = list(hosts),
            ("port", ports) => places.ports = list(ports),
            ("hostaddr", addresses) => places.addresses = list(addresses),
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
    let config = |place: String| format!("{login}/{database}?{place}{}", passed.join("&")).parse::<Config>();
    let configs = places.as_options()?.into_iter().map(config).collect::<Result<_, _>>();
    Ok(Url { configs: configs.map_err(|error| text::causes(&error))?, files, checks_name })
}

/// The lists that say where servers are. An empty item stands for the default.
struct Places {
    hosts: Vec<String>,
    ports: Vec<String>,
    addresses: Vec<String>,
}

impl Places {
    /// `authority` is like `a:5432,[::1]`.
    fn of(authority: &str) -> Self {
        let split = |place: &str| {
            let (host, port) = place.rsplit_once(':').filter(|(_, port)| !port.contains(']')).unwrap_or((place, ""));
            (percent_decode_str(host.trim_matches(['[', ']'])).decode_utf8_lossy().into_owned(), port.to_owned())
        };
        let (hosts, ports) = authority.split(',').map(split).unzip();
        Self { hosts, ports, addresses: Vec::new() }
    }

    /// For each server, the start of a URL's query.
    fn as_options(&self) -> Result<Vec<String>, String> {
        let count = self.hosts.len().max(self.addresses.len());
        let has_hosts = self.hosts.iter().any(|host| !host.is_empty());
        if ![1, count].contains(&self.ports.len())
            || has_hosts && ![0, self.hosts.len()].contains(&self.addresses.len())
        {
            return Err("its hosts, ports and addresses do not match in number".into());
        }
        let options = |place: usize| {
            let [host, address] = [&self.hosts, &self.addresses].map(|list| list.get(place).map_or("", String::as_str));
            let host = if host.is_empty() && address.is_empty() { SOCKETS } else { host };
            let port = self.ports.get(place).unwrap_or(&self.ports[0]);
            let given = [("host", host), ("hostaddr", address), ("port", port)]
                .into_iter()
                .filter(|(_, value)| !value.is_empty());
            given.map(|(key, value)| format!("{key}={}&", utf8_percent_encode(value, NON_ALPHANUMERIC))).collect()
        };
        Ok((0..count).map(options).collect())
    }
}

fn list(text: &str) -> Vec<String> {
    text.split(',').map(str::to_owned).collect()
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
        assert_eq!((url.configs[1].get_ports(), url.configs[1].get_password()), (&[2][..], Some(&b"a?b"[..])));
        assert_eq!(describe("postgresql:///d?gssencmode=disable&sslmode=allow"), "/var/run/postgresql:5432/d");
        assert_eq!(describe("postgres://u:secret@a:1,b:2/d"), "a:1,b:2/d");
        for (url, places) in [
            ("h:1/d?host=/run/proxy", "/run/proxy:1/d"),
            ("u@h:1/d?port=6432", "h:6432/d"),
            (":6432/d", "/var/run/postgresql:6432/d"),
            ("h/d?host=a,b&port=1", "a:1,b:1/d"),
            ("[::1]:1,%2Ftmp/d", "::1:1,/tmp:5432/d"),
        ] {
            assert_eq!(describe(&format!("postgres://{url}")), places);
        }
        for (option, advice) in [
            ("host=a,b&port=1,2,3", "do not match"),
            ("passfile=x", "postgres.password_file"),
            ("target_session_attrs=standby", "=primary"),
            ("service=x", "in the URL"),
            ("sslmdoe=require", "sslmdoe"),
        ] {
            assert!(check(&format!("postgres://h/d?{option}")).unwrap_err().contains(advice), "{option}");
        }
    }
}
