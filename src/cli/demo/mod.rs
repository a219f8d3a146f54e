//! `probewise demo`: a real daemon and real agents in one process, talking gRPC on loopback.

mod outage;
pub mod services;

use std::collections::HashSet;
use std::io::IsTerminal;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::output::line;
use super::remote::{Incidents, reply};
use super::{files, show, watch};
use crate::agent::{self, AgentFile};
use crate::common::systemd::Signals;
use crate::daemon::{Daemon, Settings};
use crate::protocol::client::Credentials;
use crate::protocol::{FindingStatus, GetIncidentResponse, OpenIncidentRequest};
use crate::report::{brief, view};
use crate::store::Location;
use services::Services;

const MODEL: &str = include_str!("../../../config/models/checkout.toml");
/// What the agents act out, and how to say it.
const SCENES: [(&str, &str); 5] = [
    ("database_slow", "database_slow"),
    ("cache_down + payments_degraded", "cache_down and payments_degraded at once"),
    ("health_page=refused", "a firewall rule, which the model does not list"),
    ("bad_deploy", "bad_deploy"),
    ("false_alarm", "false_alarm"),
];

#[derive(clap::Args)]
pub struct Args {
    /// Exit after the incidents [default when not on a terminal]
    #[arg(long, conflicts_with = "stay")]
    once: bool,
    /// Keep serving the pages and metrics until interrupted [default on a terminal]
    #[arg(long)]
    stay: bool,
    /// The gRPC address [default: 127.0.0.1:7451, or a free port]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    /// The address for pages and metrics [default: 127.0.0.1:7452, or a free port]
    #[arg(long, value_name = "ADDRESS")]
    http_listen: Option<String>,
}

pub async fn run(args: Args) -> Result<()> {
    let mut signals = Signals::catch()?;
    let discovery = async {
        let services = Services::start_all().await?;
        let map = outage::discover(&services).await?;
        anyhow::Ok((services, map))
    };
    let (mut services, map) = tokio::select! {
        biased;
        _ = signals.next() => return Ok(()),
        discovered = discovery => discovered?,
    };
    let (daemon, agents) = start(&args, &map).await?;
    let [grpc, http] = daemon.addresses;
    let show = async {
        let mut client = Incidents::new(Credentials::default().connect(&grpc.to_string()).await?);
        outage::kill_and_restart(&mut client, &mut services).await?;
        line("")?;
        line("A model can also tell causes apart within a component. This one is of a web shop.")?;
        line("Its agents are simulated: they act out each incident's truth, at four times the speed.")?;
        for ((cause, truth), shop) in SCENES.into_iter().zip(1..) {
            let target = format!("shop-{shop}");
            let labels = [("cause".to_owned(), cause.to_owned())].into();
            let story = format!("Checkout is failing on {target}. (The truth: {truth}.)");
            let request = OpenIncidentRequest { model: "checkout".into(), target, labels, ..Default::default() };
            diagnose(&mut client, &story, request).await?;
        }
        show_metrics(&format!("http://{http}/metrics")).await?;
        if args.stay || !args.once && std::io::stdout().is_terminal() {
            line(&format!(
                "\u{2192} The pages are at http://{http}/ until you press Ctrl-C. To open another incident:"
            ))?;
            line(&format!("  probewise open checkout shop-6 --label cause=packet_loss --wait --server {grpc}"))?;
            std::future::pending::<()>().await;
        }
        anyhow::Ok(())
    };
    let result = tokio::select! {
        result = show => result,
        _ = signals.next() => Ok(()),
    };
    daemon.stop().await;
    drop(agents);
    result
}

async fn start(args: &Args, map: &str) -> Result<(Daemon, tokio::task::JoinSet<()>)> {
    let directory = tempfile::tempdir()?;
    files::write(&directory.path().join("checkout.toml"), MODEL)?;
    files::write(&directory.path().join("site.toml"), map)?;
    let defaults = Settings::default();
    let or_free =
        |address: String| if TcpListener::bind(&address).is_ok() { address } else { "127.0.0.1:0".to_owned() };
    let settings = Settings {
        models: Some(directory.path().to_owned()),
        store: Location::Memory,
        listen: args.listen.clone().unwrap_or_else(|| or_free(defaults.listen.clone())),
        http_listen: args.http_listen.clone().unwrap_or_else(|| or_free(defaults.http_listen.clone())),
        drain: Duration::ZERO,
        ..defaults
    };
    settings.check_exposure(settings.addresses()?)?;
    let daemon = Daemon::start(settings).await?;
    let simulated =
        "[[probes]]\nkind = 'simulated'\ntime_scale = 0.25\nmodel = 'checkout.toml'\ncause = '{{labels.cause}}'";
    let agent = |(name, source): (&str, &str)| -> Result<_> {
        let source = format!("server = '{}'\n{source}", daemon.addresses[0]);
        Ok(agent::serve(Arc::new(AgentFile::parse(&directory.path().join(name), &source, Some(name))?)))
    };
    let agents =
        [("site", map), ("zone-a", simulated), ("zone-b", simulated)].into_iter().map(agent).collect::<Result<_>>()?;
    Ok((daemon, agents))
}

/// Opens one incident, prints each probe's first reading as it comes, and then the outcome.
async fn diagnose(client: &mut Incidents, story: &str, request: OpenIncidentRequest) -> Result<()> {
    line("")?;
    line(story)?;
    let id = reply(client.open_incident(request)).await?.incident.unwrap_or_default().id;
    let mut printed = HashSet::new();
    let mut last = GetIncidentResponse::default();
    watch::follow(client, &id, async |client, _| {
        last = super::remote::get(client, &id).await?;
        let delta = last.incident.as_ref().map_or(0.0, |incident| incident.delta);
        for reading in last.readings.iter().filter(|reading| printed.insert(reading.probe.clone())) {
            let share = reading.ranking.first().map_or(0.0, |leader| leader.probability);
            let bar = "█".repeat((share * 10.0) as usize);
            let leaders = view::leaders(&reading.ranking, 2, delta);
            line(&format!("  {:<17}{:<10} {bar:░<10} {leaders}", reading.probe, view::shown(reading)))?;
        }
        Ok(())
    })
    .await?;
    print_ending(last)
}

fn print_ending(mut ending: GetIncidentResponse) -> Result<()> {
    let incident = ending.incident.unwrap_or_default();
    ending.findings.retain(|finding| finding.status() != FindingStatus::Usual);
    show::print_brief(&incident, &ending.findings, &ending.components)?;
    let state = view::state(&incident);
    let took = brief::took(&incident).unwrap_or_default();
    Ok(line(&format!("  {state}: took {took}, and paid {}.", brief::paid(&incident)))?)
}

async fn show_metrics(url: &str) -> Result<()> {
    let client = crate::tls::ClientFiles::default().http_client()?.no_proxy().build()?;
    let text = client.get(url).send().await?.text().await?;
    let shown = [
        "probewise_paid_cost_total",
        "probewise_decision_latency_seconds_sum",
        "probewise_decision_latency_seconds_count",
    ];
    line("")?;
    line(&format!("From {url}:"))?;
    for name in shown {
        let mut samples: Vec<_> = text
            .lines()
            .filter(|sample| sample.starts_with(name) && sample.contains("checkout"))
            .filter_map(|sample| sample.rsplit_once(' '))
            .collect();
        samples.sort_unstable();
        for (series, value) in samples {
            line(&format!("  {series} {}", crate::common::text::number(value.parse()?)))?;
        }
    }
    Ok(line("")?)
}
