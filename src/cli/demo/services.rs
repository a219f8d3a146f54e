//! Small web services for the demo, each a process of its own.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Stdio;

use anyhow::{Context, Result};
use futures_util::future::join_all;
use http::StatusCode;
use indexmap::IndexMap;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::cli::output::line;

/// Each service, after those that it needs, with their names.
const SERVICES: [(&str, &[&str]); 5] =
    [("database", &[]), ("cache", &[]), ("api", &["database", "cache"]), ("images", &[]), ("web", &["api", "images"])];

#[derive(clap::Args)]
pub struct Args {
    /// It answers well while all of these do
    upstreams: Vec<String>,
    /// The port [default: a free one]
    #[arg(long, default_value_t = 0)]
    port: u16,
}

/// Serves on loopback, prints its port, and ends when its standard input does.
pub async fn serve(Args { upstreams, port }: Args) -> Result<()> {
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    let client = crate::tls::ClientFiles::default().http_client()?.no_proxy().build()?;
    let answer = async move || {
        let replies = join_all(upstreams.iter().map(|url| client.get(url).send())).await;
        let works = replies.iter().all(|reply| reply.as_ref().is_ok_and(|reply| reply.status().is_success()));
        if works { StatusCode::OK } else { StatusCode::BAD_GATEWAY }
    };
    // This fills its pool of connections, as traffic would.
    answer().await;
    line(&listener.local_addr()?.port().to_string())?;
    let mut input = tokio::io::stdin();
    let mut nowhere = tokio::io::sink();
    tokio::select! {
        served = axum::serve(listener, axum::Router::new().fallback(answer)) => Ok(served?),
        _ = tokio::io::copy(&mut input, &mut nowhere) => Ok(()),
    }
}

struct Service {
    process: Child,
    port: u16,
}

#[derive(Default)]
pub struct Services {
    by_name: IndexMap<&'static str, Service>,
}

impl Services {
    pub async fn start_all() -> Result<Self> {
        let mut services = Self::default();
        for (name, _) in SERVICES {
            services.start(name).await?;
        }
        Ok(services)
    }

    /// A service that has run before gets its port again.
    pub async fn start(&mut self, name: &'static str) -> Result<()> {
        let (_, needs) = SERVICES.into_iter().find(|(known, _)| *known == name).context("no such service")?;
        let url = |need: &&str| format!("http://{}/", SocketAddr::from((Ipv4Addr::LOCALHOST, self.by_name[need].port)));
        let port = self.by_name.get(name).map_or(0, |service| service.port);
        let mut command = Command::new(std::env::current_exe()?);
        // `ps` and `discover` know a process by its first argument.
        command.arg0(name).arg("demo-service").arg(format!("--port={port}")).args(needs.iter().map(url));
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
        let mut output = BufReader::new(process.stdout.take().context("no pipe")?).lines();
        let port = output.next_line().await?.with_context(|| format!("the demo's {name} did not start"))?;
        self.by_name.insert(name, Service { process, port: port.parse()? });
        Ok(())
    }

    pub async fn kill(&mut self, name: &str) -> Result<()> {
        Ok(self.by_name[name].process.kill().await?)
    }

    pub fn ports(&self) -> BTreeSet<u16> {
        self.by_name.values().map(|service| service.port).collect()
    }
}
