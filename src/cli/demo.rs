//! `probewise demo`: a real daemon and real agents in one process, talking gRPC on loopback.

use std::io::IsTerminal;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::output::line;
use super::remote::{Incidents, reply};
use super::{files, watch};
use crate::agent::{self, AgentFile};
use crate::api::brief::{self, Tone};
use crate::api::view;
use crate::client::Credentials;
use crate::daemon::{Daemon, Settings};
use crate::protocol::{GetIncidentRequest, Incident, OpenIncidentRequest};
use crate::store::Location;
use crate::systemd::Signals;

const MODEL: &str = include_str!("../../config/models/checkout.toml");
const CAUSES: [&str; 4] = ["cache_down", "database_slow", "payments_degraded", "bad_deploy"];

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
    let (daemon, agents) = start(&args).await?;
    let [grpc, http] = daemon.addresses;
    let show = async {
        line(&format!("A daemon listens on {grpc}. Two simulated agents serve it the probes of a web shop."))?;
        line("Each incident has a true cause, which the agents act out and the daemon has to find.")?;
        let mut client = Incidents::new(Credentials::default().connect(&grpc.to_string()).await?);
        for (cause, shop) in CAUSES.into_iter().zip(1..) {
            diagnose(&mut client, cause, shop).await?;
        }
        show_metrics(&format!("http://{http}/metrics")).await?;
        if args.stay || !args.once && std::io::stdout().is_terminal() {
            line(&format!(
                "\u{2192} The pages are at http://{http}/ until you press Ctrl-C. To open another incident:"
            ))?;
            line(&format!("  probewise open checkout shop-5 --label cause=packet_loss --wait --server {grpc}"))?;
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

async fn start(args: &Args) -> Result<(Daemon, tokio::task::JoinSet<()>)> {
    let directory = tempfile::tempdir()?;
    let model = directory.path().join("checkout.toml");
    files::write(&model, MODEL)?;
    let defaults = Settings::default();
    let or_free =
        |address: String| if TcpListener::bind(&address).is_ok() { address } else { "127.0.0.1:0".to_owned() };
    let settings = Settings {
        models: Some(model),
        store: Location::Memory,
        listen: args.listen.clone().unwrap_or_else(|| or_free(defaults.listen.clone())),
        http_listen: args.http_listen.clone().unwrap_or_else(|| or_free(defaults.http_listen.clone())),
        drain: Duration::ZERO,
        ..defaults
    };
    settings.check_exposure(settings.addresses()?)?;
    let daemon = Daemon::start(settings).await?;
    let agent = |name: &str| -> Result<_> {
        let source = format!(
            "name = '{name}'\nserver = '{}'\n[[probes]]\nkind = 'simulated'\nmodel = 'checkout.toml'\ncause = '{{{{labels.cause}}}}'",
            daemon.addresses[0]
        );
        Ok(agent::serve(Arc::new(AgentFile::parse(&directory.path().join(name), &source)?)))
    };
    let agents = ["zone-a", "zone-b"].into_iter().map(agent).collect::<Result<_>>()?;
    Ok((daemon, agents))
}

/// Opens one incident and prints its readings as they come.
async fn diagnose(client: &mut Incidents, cause: &str, shop: u32) -> Result<()> {
    let (target, labels) = (format!("shop-{shop}"), [("cause".to_owned(), cause.to_owned())].into());
    line("")?;
    line(&format!("Checkout is failing on {target}. (The truth: {cause}.)"))?;
    let request = OpenIncidentRequest { model: "checkout".into(), target, labels, ..Default::default() };
    let id = reply(client.open_incident(request)).await?.incident.unwrap_or_default().id;
    let (mut printed, mut last) = (0, Incident::default());
    watch::follow(client, &id, async |client, incident| {
        let readings = reply(client.get_incident(GetIncidentRequest { id: id.clone() })).await?.readings;
        for reading in readings.iter().skip(printed) {
            let share = reading.ranking.first().map_or(0.0, |leader| leader.probability);
            let bar = "█".repeat((share * 10.0) as usize);
            line(&format!(
                "  {:<17}{:<10} {bar:░<10} {}",
                reading.probe,
                view::value(reading).to_string(),
                view::leaders(&reading.ranking, 2)
            ))?;
        }
        (printed, last) = (readings.len(), incident);
        Ok(())
    })
    .await?;
    let (tone, took) = (Tone::of(&last), brief::took(&last).unwrap_or_default());
    line(&format!("  {} {}: {}", tone.sign(), tone.word(), brief::outcome(&last)))?;
    Ok(line(&format!("    Took {took}. Paid {}.", brief::paid(&last)))?)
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
            .filter(|sample| sample.starts_with(name))
            .filter_map(|sample| sample.rsplit_once(' '))
            .collect();
        samples.sort_unstable();
        for (series, value) in samples {
            line(&format!("  {series} {}", crate::text::number(value.parse()?)))?;
        }
    }
    Ok(line("")?)
}
