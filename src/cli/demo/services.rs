//! Small web services for the demo's map, each a process of its own.

use std::process::Stdio;

use anyhow::{Context, Result};
use futures_util::future::join_all;
use http::StatusCode;
use indexmap::IndexMap;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::cli::output::line;

/// A service, after those that it calls: its name, those of which it needs one, and its links in the map.
const SERVICES: [(&str, &[&str], &str); 5] = [
    ("database", &[], ""),
    ("cache", &[], ""),
    ("api_1", &["database"], "needs = ['database']\nuses = ['cache']"),
    ("api_2", &["database"], "needs = ['database']\nuses = ['cache']"),
    ("web", &["api_1", "api_2"], "needs = ['api']"),
];

#[derive(clap::Args)]
pub struct Args {
    /// It answers well while one of these does
    upstreams: Vec<String>,
}

/// Serves on a free port, prints its URL, and ends when its standard input does.
pub async fn serve(Args { upstreams }: Args) -> Result<()> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let client = crate::tls::ClientFiles::default().http_client()?.no_proxy().pool_max_idle_per_host(0).build()?;
    line(&format!("http://{}/", listener.local_addr()?))?;
    let answer = async move || {
        let replies = join_all(upstreams.iter().map(|url| client.get(url).send())).await;
        let works = replies.is_empty() || replies.iter().flatten().any(|reply| reply.status().is_success());
        if works { StatusCode::OK } else { StatusCode::BAD_GATEWAY }
    };
    let mut input = tokio::io::stdin();
    let mut nowhere = tokio::io::sink();
    tokio::select! {
        served = axum::serve(listener, axum::Router::new().fallback(answer)) => Ok(served?),
        _ = tokio::io::copy(&mut input, &mut nowhere) => Ok(()),
    }
}

pub struct Services {
    processes: IndexMap<&'static str, (Child, String)>,
}

impl Services {
    pub async fn start() -> Result<Self> {
        let mut processes = IndexMap::<_, (Child, String)>::new();
        for (name, upstreams, _) in SERVICES {
            let mut command = Command::new(std::env::current_exe()?);
            command.arg("demo-service").args(upstreams.iter().map(|upstream| &processes[upstream].1));
            let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
            let mut output = BufReader::new(child.stdout.take().context("no pipe")?).lines();
            let url = output.next_line().await?.with_context(|| format!("the demo's {name} did not start"))?;
            processes.insert(name, (child, url));
        }
        Ok(Self { processes })
    }

    pub fn map(&self) -> String {
        let component = |(name, _, links): (&str, _, &str)| {
            let check = format!("{{ kind = 'http', url = '{}', deep = true }}", self.processes[name].1);
            format!("[[components]]\nname = '{name}'\n{links}\nchecks = [{check}]\n")
        };
        let components: String = SERVICES.into_iter().rev().map(component).collect();
        format!("name = 'site'\n{components}[[components]]\nname = 'api'\nreplicas = ['api_1', 'api_2']\n")
    }

    pub async fn kill(&mut self, name: &str) -> Result<()> {
        Ok(self.processes[name].0.kill().await?)
    }
}
