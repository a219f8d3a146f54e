//! `dns`: what a name server answers for a name.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use anyhow::{Context, Result};
use async_trait::async_trait;
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::{DnsError, NetError};
use hickory_resolver::proto::op::ResponseCode;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::{Resolver, TokioResolver};
use serde::Deserialize;

use super::{Job, Kind, Outcome, Yield};
use crate::agent::escape;
use crate::agent::net::{self, REFUSED, Read};
use crate::model::Value;
use crate::template::Template;

const OUTCOMES: &[&str] = &["ok", "nxdomain", "nodata", "servfail", REFUSED];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    query: Template,
    record: Option<String>,
    /// An address, with or without a port. Without it, the system's servers are asked.
    server: Option<Template>,
    #[serde(default)]
    read: Read,
}

pub struct Dns {
    keys: Keys,
    record: RecordType,
}

impl Dns {
    pub fn new(keys: Keys) -> Result<Self> {
        let record = keys.record.as_deref().unwrap_or("A").to_uppercase().parse().context("`record`")?;
        Ok(Self { keys, record })
    }

    /// A new resolver each time, so that no answer comes from a cache.
    fn resolver(&self, job: &Job) -> Result<TokioResolver, String> {
        let mut builder = match &self.keys.server {
            None => {
                Resolver::builder_tokio().map_err(|error| format!("cannot read the system's DNS settings: {error}"))?
            }
            Some(template) => {
                let address = server(template, job)?;
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                server.connections.iter_mut().for_each(|connection| connection.port = address.port());
                Resolver::builder_with_config(
                    ResolverConfig::from_name_servers(vec![server]),
                    TokioRuntimeProvider::default(),
                )
            }
        };
        let options = builder.options_mut();
        (options.timeout, options.attempts, options.use_hosts_file) = (job.timeout, 0, ResolveHosts::Never);
        builder.build().map_err(|error| error.to_string())
    }
}

fn server(template: &Template, job: &Job) -> Result<SocketAddr, String> {
    let text = escape::host(template, job)?;
    let address =
        text.parse().or_else(|_| text.trim_matches(['[', ']']).parse::<IpAddr>().map(|ip| SocketAddr::new(ip, 53)));
    let address = address.map_err(|_| format!("the server `{text}` is not an IP address"))?;
    if template.literal().is_none() && !job.allowed.reaches(&address.ip().to_string(), address.port()) {
        return Err(format!("{address} is not among this agent's `targets`"));
    }
    Ok(address)
}

#[async_trait]
impl Kind for Dns {
    async fn run(&self, job: &Job<'_>) -> Outcome {
        let mut name = Name::from_utf8(escape::host(&self.keys.query, job)?).map_err(|error| error.to_string())?;
        name.set_fqdn(true);
        let resolver = self.resolver(job)?;
        job.reach_target();
        let started = Instant::now();
        let outcome = match resolver.lookup(name, self.record).await {
            Ok(_) => "ok",
            Err(NetError::Timeout) => return Ok(Value::TimedOut),
            Err(NetError::Dns(DnsError::NoRecordsFound(none))) if none.response_code == ResponseCode::NXDomain => {
                "nxdomain"
            }
            Err(NetError::Dns(DnsError::NoRecordsFound(_))) => "nodata",
            Err(NetError::Dns(DnsError::ResponseCode(ResponseCode::Refused))) => REFUSED,
            Err(NetError::Dns(DnsError::ResponseCode(_))) => "servfail",
            Err(NetError::Io(error)) if net::is_refusal(&*error, job) => REFUSED,
            Err(error) => return Err(error.to_string()),
        };
        Ok(self.keys.read.value(OUTCOMES, outcome, started, job))
    }

    fn yields(&self, _: &str) -> Yield {
        self.keys.read.yields(OUTCOMES)
    }

    fn follows_input(&self) -> bool {
        self.keys.server.iter().chain([&self.keys.query]).any(|template| template.literal().is_none())
    }
}
