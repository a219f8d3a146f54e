//! `probewise export`

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::remote::{Remote, Selection};
use super::{files, list, output};
use crate::model::AND;
use crate::protocol::{Incident, IncidentFilter};
use crate::report::view;
use crate::study::history::{Readings, Writer};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// The CSV file to write [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    remote: Remote,
}

/// Only confirmed incidents are written. A model fitted on its own verdicts would learn its mistakes.
pub async fn run(args: Args) -> Result<()> {
    let mut client = args.remote.incidents().await?;
    let mut incidents =
        list::fetch(&mut client, IncidentFilter { confirmed: true, ..args.selection.filter() }, usize::MAX).await?;
    ensure!(
        !incidents.is_empty(),
        "no matching incident has a confirmed cause; record causes with `probewise confirm`"
    );
    let models: BTreeSet<&str> = incidents.iter().map(|incident| &*incident.model).collect();
    ensure!(
        models.len() == 1,
        "a history is for one model; choose with --model among: {}",
        Vec::from_iter(models).join(", ")
    );
    incidents.reverse();

    let fetch = |incident: &Incident| {
        let mut client = client.clone();
        let id = incident.id.clone();
        async move {
            let mut values = BTreeMap::<String, Readings>::new();
            let mut row = 0;
            for reading in super::remote::get(&mut client, &id).await?.readings {
                // Once a probe is read again, time has moved on.
                let column = values.entry(reading.probe.clone()).or_default();
                row = row.max(column.height() as u32);
                column.push(row, view::value(&reading));
            }
            anyhow::Ok(values)
        }
    };
    let bar = output::progress("exporting", incidents.len() as u64);
    let values: Vec<_> = stream::iter(&incidents).map(fetch).buffered(16).inspect(|_| bar.inc(1)).try_collect().await?;
    let probes = Vec::from_iter(values.iter().flat_map(BTreeMap::keys).cloned().collect::<BTreeSet<_>>());

    let mut csv = Vec::new();
    let mut writer = Writer::new(&mut csv);
    writer.header(&probes)?;
    for (incident, mut values) in incidents.iter().zip(values) {
        // Sorted, so that the same causes always make the same cell.
        let mut causes = incident.confirmed_causes.clone();
        causes.sort_unstable();
        let columns: Vec<_> = probes.iter().map(|probe| values.remove(probe).unwrap_or_default()).collect();
        writer.incident(&incident.id, &causes.join(AND), &columns)?;
    }
    drop((writer, bar));
    match &args.output {
        Some(path) => files::write(path, csv)
            .inspect(|()| output::note(&format!("Wrote {} incidents to {}.", incidents.len(), path.display()))),
        None => Ok(std::io::stdout().write_all(&csv)?),
    }
}
