//! `probewise collect`: runs an agent file's probes here, with no daemon and no model, and adds the
//! readings to a history under a cause that the operator vouches for.

use std::fs::OpenOptions;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::{StreamExt, stream};
use uuid::Uuid;

use super::remote::SubjectArgs;
use super::{files, output};
use crate::agent::{self, AgentFile};
use crate::common::systemd::Signals;
use crate::common::text;
use crate::model::check_name;
use crate::study::history::{Costs, Readings, Writer};

#[derive(clap::Args)]
pub struct Args {
    /// The agent file whose probes are run
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// What is wrong right now, or a name such as `healthy`
    #[arg(long, value_name = "NAME")]
    cause: String,
    #[command(flatten)]
    subject: SubjectArgs,
    /// The history to add to
    #[arg(long, short, value_name = "FILE", default_value = "history.csv")]
    output: PathBuf,
    /// A table of costs to keep up to date with each probe's mean time, for `fit --costs`
    #[arg(long, value_name = "FILE")]
    costs: Option<PathBuf>,
    /// How many incidents to record
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..))]
    incidents: u32,
    /// Readings of each probe per incident. A fitted model uses no more than this
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    readings: u16,
    /// The pause after each round of readings, which becomes the model's `min_interval`
    #[arg(long, value_name = "DURATION", default_value = "0s", value_parser = humantime::parse_duration)]
    interval: Duration,
    /// How long to wait for the target, which becomes the model's `timeout`
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Incidents recorded at once. More are quicker, but load the target
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    parallel: u8,
}

/// What one probe did, in one incident or in all.
#[derive(Clone, Default)]
struct Effort {
    runs: u64,
    seconds: f64,
    errors: u64,
    last_error: String,
}

pub async fn run(args: Args) -> Result<()> {
    check_name(&args.cause).map_err(|why| anyhow!("the cause {why}"))?;
    let day = Duration::from_secs(86_400);
    ensure!(
        !args.timeout.is_zero() && args.timeout <= day && args.interval <= day,
        "--timeout and --interval must be at most a day, and the timeout above zero"
    );
    let file = AgentFile::load(&args.config, None)?;
    let mut probes: Vec<String> = file.probes.keys().cloned().collect();
    probes.sort();
    let mut costs = args.costs.as_deref().filter(|path| path.exists()).map(read_costs).transpose()?.unwrap_or_default();
    let mut history = open_history(&args.output, &probes)?;
    let mut signals = Signals::catch()?;
    agent::adopt_orphans();

    let mut efforts = vec![Effort::default(); probes.len()];
    let mut recorded = 0;
    let bar = output::progress("collecting", args.incidents.into());
    let incidents =
        stream::iter(0..args.incidents).map(|_| incident(&file, &probes, &args)).buffered(args.parallel.into());
    let mut incidents = Box::pin(incidents.take_until(signals.next()));
    while let Some((values, own)) = incidents.next().await {
        efforts.iter_mut().zip(own).for_each(|(all, own)| all.add(own));
        if values.iter().any(|readings| readings.height() > 0) {
            // One write for each incident, so that an interruption leaves whole rows.
            let mut rows = Vec::new();
            Writer::new(&mut rows).incident(&Uuid::now_v7().to_string(), &args.cause, &values)?;
            history.write_all(&rows).with_context(|| format!("cannot write {}", args.output.display()))?;
            recorded += 1;
        }
        bar.inc(1);
    }
    drop((incidents, bar));
    agent::end_orphans().await;

    for (probe, effort) in probes.iter().zip(&efforts).filter(|(_, effort)| effort.errors > 0) {
        output::note(&format!("warning: `{probe}` gave no reading {} times: {}", effort.errors, effort.last_error));
    }
    ensure!(recorded > 0, "no probe gave a reading, so nothing was recorded");
    if let Some(path) = &args.costs {
        for (probe, effort) in probes.iter().zip(&efforts).filter(|(_, effort)| effort.runs > 0) {
            let cost = costs.probes.entry(probe.clone()).or_default();
            cost.cost = ((cost.cost * cost.runs as f64 + effort.seconds) / (cost.runs + effort.runs) as f64).max(1e-6);
            cost.runs += effort.runs;
            cost.timeout = Some(args.timeout);
            cost.min_interval =
                file.probes[probe].fresh_after().max(Some(args.interval)).filter(|interval| !interval.is_zero());
        }
        files::write(path, Costs { unit: Some("seconds".into()), ..costs }.to_csv()?)?;
    }
    Ok(output::line(&format!("Added {recorded} incidents of `{}` to {}.", args.cause, args.output.display()))?)
}

async fn incident(file: &AgentFile, probes: &[String], args: &Args) -> (Vec<Readings>, Vec<Effort>) {
    let mut values = vec![Readings::default(); probes.len()];
    let mut efforts = vec![Effort::default(); probes.len()];
    let id = Uuid::now_v7().to_string();
    let subject = args.subject.subject();
    // A source such as Prometheus would otherwise give the same sample again.
    let pause = file.probes.values().filter_map(|kind| kind.fresh_after()).fold(args.interval, Duration::max);
    for row in 0..args.readings {
        for (index, probe) in probes.iter().enumerate() {
            let started = Instant::now();
            let outcome = file.run(probe, &id, &subject, Some(args.timeout)).await.map(|(value, _)| value);
            let last_error = outcome.as_ref().err().cloned().unwrap_or_default();
            efforts[index].add(Effort {
                runs: 1,
                seconds: started.elapsed().as_secs_f64(),
                errors: outcome.is_err().into(),
                last_error,
            });
            if let Ok(value) = outcome {
                values[index].push(row.into(), value);
            }
        }
        tokio::time::sleep(pause).await;
    }
    (values, efforts)
}

impl Effort {
    fn add(&mut self, other: Self) {
        self.runs += other.runs;
        self.seconds += other.seconds;
        self.errors += other.errors;
        if other.errors > 0 {
            self.last_error = other.last_error;
        }
    }
}

fn read_costs(path: &Path) -> Result<Costs> {
    let costs = Costs::parse(&text::read(path, 16 << 20)?, None).with_context(|| path.display().to_string())?;
    ensure!(
        costs.unit.as_deref() == Some("seconds"),
        "{} was not written by `collect`; name another file",
        path.display()
    );
    Ok(costs)
}

/// Opens a history for appending. One that has rows must have exactly the header that we would write.
fn open_history(path: &Path, probes: &[String]) -> Result<std::fs::File> {
    let mut header = Vec::new();
    Writer::new(&mut header).header(probes)?;
    let mut file = OpenOptions::new()
        .create(true)
        .append(true)
        .open(path)
        .with_context(|| format!("cannot write {}", path.display()))?;
    let existing = if file.metadata()?.len() == 0 { Vec::new() } else { std::fs::read(path)? };
    let first_line =
        existing.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&existing).split(|&byte| byte == b'\n').next();
    ensure!(
        existing.is_empty() || first_line.map(<[u8]>::trim_ascii) == Some(header.trim_ascii()),
        "{} has other columns or another format than `collect` writes for this agent file; use another --output",
        path.display()
    );
    file.write_all(match existing.last() {
        None => &header,
        Some(b'\n') => b"",
        Some(_) => b"\n",
    })?;
    Ok(file)
}
