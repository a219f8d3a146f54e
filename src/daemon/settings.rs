//! The daemon's settings: flags over `PROBEWISE_*` variables over the file.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use config::{Config, Environment, File, FileFormat};
use serde::Deserialize;
use url::Url;

use super::logging::LogFormat;
use crate::api::{Credential, Route};
use crate::common::{paths, text};
use crate::engine::settings::{Dispatch, Limits, Retention};
use crate::monitor::Intervals;
use crate::notify::SinkSettings;
use crate::store::{Location, PostgresSettings};
use crate::{engine, tls};

/// `PROBEWISE_*` variables that belong to the other commands and may be set alongside ours.
const NOT_OURS: [&str; 6] = ["CONFIG", "SERVER", "TOKEN_FILE", "CA_FILE", "CERT_FILE", "KEY_FILE"];

/// Where settings come from. Kept, so that a reload reads the same places.
#[derive(Debug, Clone, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    pub flags: Vec<(&'static str, String)>,
    /// Set by `probewise monitor`, which also prints its messages.
    pub monitoring: Option<Intervals>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// A directory of model files, or one such file.
    pub models: Option<PathBuf>,
    pub listen: String,
    pub http_listen: String,
    /// Where people reach the pages, for links.
    pub public_url: Option<Url>,
    pub store: Location,
    pub allow_insecure: bool,
    #[serde(with = "humantime_serde")]
    pub drain: Duration,
    pub log: String,
    pub log_format: LogFormat,
    pub tls: Option<tls::ServerFiles>,
    pub access: Vec<Credential>,
    pub routes: Vec<Route>,
    pub notify: Vec<SinkSettings>,
    pub dispatch: Dispatch,
    pub limits: Limits,
    pub retention: Retention,
    pub postgres: PostgresSettings,
    #[serde(skip)]
    pub intervals: Intervals,
}

impl Default for Settings {
    fn default() -> Self {
        let state = std::env::var_os("STATE_DIRECTORY").map(PathBuf::from).unwrap_or_default();
        Self {
            models: None,
            listen: "127.0.0.1:7451".to_owned(),
            http_listen: "127.0.0.1:7452".to_owned(),
            public_url: None,
            store: Location::Sqlite(state.join("probewise.db")),
            allow_insecure: false,
            drain: Duration::from_secs(5),
            log: "info".to_owned(),
            log_format: LogFormat::Text,
            tls: None,
            access: Vec::new(),
            routes: Vec::new(),
            notify: Vec::new(),
            dispatch: Dispatch::default(),
            limits: Limits::default(),
            retention: Retention::default(),
            postgres: PostgresSettings::default(),
            intervals: Intervals::default(),
        }
    }
}

impl Sources {
    pub fn read(&self) -> Result<Settings> {
        let mut layers = Config::builder();
        if let Some(path) = &self.file {
            let source = text::read(path, 16 << 20)?;
            let mut table = source.parse().map_err(|error| anyhow!(text::toml_error(path, &source, &error)))?;
            let is_path = |key: &str, value: &str| match key {
                "store" => matches!(Location::from(value.to_owned()), Location::Sqlite(_)),
                _ => key == "models" || key.ends_with("_file"),
            };
            paths::rebase(&mut table, path, &is_path);
            layers = layers.add_source(File::from_str(&table.to_string(), FileFormat::Toml));
        }
        let variables =
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        let ours = variables.filter(|(name, value)| {
            name.strip_prefix("PROBEWISE_").is_some_and(|rest| !NOT_OURS.contains(&rest))
                && !is_service_link(name, value)
        });
        layers = layers.add_source(
            Environment::with_prefix("PROBEWISE").prefix_separator("_").separator("__").source(Some(ours.collect())),
        );
        for (key, value) in &self.flags {
            layers = layers.set_override(*key, value.as_str())?;
        }
        let places = self.file.as_ref().map_or(String::new(), |path| format!("{} or ", path.display()));
        let mut settings: Settings = layers
            .build()
            .and_then(Config::try_deserialize)
            .with_context(|| format!("in {places}the PROBEWISE_* variables"))?;
        if let Some(intervals) = self.monitoring {
            settings.intervals = intervals;
            let prints = settings.notify.iter().any(|sink| sink.kind == "stdout");
            settings.notify.extend((!prints).then(|| SinkSettings::of_kind("stdout")));
        }
        settings.check()?;
        Ok(settings)
    }
}

/// Kubernetes describes each Service in variables that begin with its name, such as `probewise` or `probewise-http`.
fn is_service_link(name: &str, value: &str) -> bool {
    let is_numbered = name.split("_PORT_").skip(1).any(|rest| rest.starts_with(|c: char| c.is_ascii_digit()));
    let is_address = name.ends_with("_PORT") && value.contains("://");
    is_numbered || is_address || name.ends_with("_SERVICE_HOST") || name.contains("_SERVICE_PORT")
}

impl Settings {
    /// The gRPC and the HTTP address.
    pub fn addresses(&self) -> Result<[SocketAddr; 2]> {
        let resolve = |key: &str, text: &str| {
            let address = text.to_socket_addrs().ok().and_then(|mut all| all.next());
            address
                .with_context(|| format!("`{key}` must be an address with a port, like 127.0.0.1:7451, not `{text}`"))
        };
        Ok([resolve("listen", &self.listen)?, resolve("http_listen", &self.http_listen)?])
    }

    /// `public_url`, or else the address at which the pages are served.
    pub fn url_of_pages(&self, served_at: SocketAddr) -> Result<Url> {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        Ok(self.public_url.clone().map_or_else(|| Url::parse(&format!("{scheme}://{served_at}")), Ok)?)
    }

    /// Refuses to serve `addresses` beyond this machine in the clear or to anyone.
    pub fn check_exposure(&self, addresses: [SocketAddr; 2]) -> Result<()> {
        let exposed = addresses.into_iter().find(|address| !address.ip().to_canonical().is_loopback());
        match exposed {
            Some(address) if !self.allow_insecure && (self.tls.is_none() || self.access.is_empty()) => bail!(
                "{address} is reachable beyond loopback, which needs both [tls] and [[access]] credentials; \
                 set `allow_insecure = true` if the network is trusted"
            ),
            _ => Ok(()),
        }
    }

    pub fn engine(&self) -> engine::settings::Settings {
        engine::settings::Settings {
            dispatch: self.dispatch.clone(),
            limits: self.limits.clone(),
            retention: self.retention.clone(),
        }
    }

    /// The settings that a reload cannot change, in a form that can be compared.
    pub fn fixed(&self) -> String {
        let Self { listen, http_listen, store, log, log_format, postgres, drain, .. } = self;
        format!("{:?}", (listen, http_listen, store, log, log_format, postgres, drain, self.engine()))
    }

    fn check(&self) -> Result<()> {
        let Dispatch { incident_timeout, probe_timeout, grace, agent_wait, .. } = self.dispatch;
        for (key, duration) in [
            ("dispatch.incident_timeout", incident_timeout),
            ("dispatch.probe_timeout", probe_timeout),
            ("dispatch.grace", grace),
            ("dispatch.agent_wait", agent_wait),
            ("postgres.lease", self.postgres.lease),
        ] {
            ensure!(
                !duration.is_zero() && duration <= engine::MAX_TIMEOUT,
                "`{key}` must be above zero and at most a day"
            );
        }
        ensure!(self.retention.max_incidents > 0, "`retention.max_incidents` must be at least 1");
        ensure!(self.public_url.as_ref().is_none_or(Url::has_host), "`public_url` must start with http:// or https://");
        super::logging::filter(&self.log)?;
        self.store.check().map_err(|why| anyhow!("`store` {why}"))?;
        let [grpc, http] = self.addresses()?;
        ensure!(grpc != http || grpc.port() == 0, "`listen` and `http_listen` must differ");
        self.check_exposure([grpc, http])
    }
}
