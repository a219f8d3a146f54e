//! The table of costs: `probe` and `cost`, and optionally what `collect` adds.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indexmap::IndexMap;

use super::Decimal;
use super::sheet::{Sheet, find, loosely, unmarked};
use super::write::inert;
use crate::common::text::clip;

#[derive(Default)]
pub struct Costs {
    pub probes: IndexMap<String, Cost>,
    pub unit: Option<String>,
}

#[derive(Clone, Default)]
pub struct Cost {
    pub cost: f64,
    /// The conditions under which the history was taken, which the model must repeat.
    pub timeout: Option<Duration>,
    pub min_interval: Option<Duration>,
    /// How many runs the cost is the mean of.
    pub runs: u64,
}

impl Costs {
    pub fn parse(text: &str, decimal: Option<Decimal>) -> Result<Self> {
        let sheet = Sheet::parse(text, ["probe", "cost"])?;
        let decimal = decimal.map_or_else(|| Decimal::detect(&sheet, sheet.column("cost").as_slice()), Ok)?;
        for (heading, known) in
            sheet.header.iter().flat_map(|heading| ["unit", "timeout", "min_interval"].map(|known| (heading, known)))
        {
            ensure!(
                strsim::levenshtein(&loosely(heading), &loosely(known)) != 1,
                "unknown column `{heading}`; did you mean `{known}`?"
            );
        }
        let mut costs = Self::default();
        for row in &sheet.rows {
            let line = row.line;
            let cell =
                |name| sheet.column(name).map(|column| unmarked(&row.cells[column])).filter(|cell| !cell.is_empty());
            let duration = |name| {
                cell(name)
                    .map(humantime::parse_duration)
                    .transpose()
                    .with_context(|| format!("line {line}, column `{name}`"))
            };
            let probe = cell("probe").with_context(|| format!("line {line} has no probe"))?;
            let written = cell("cost").unwrap_or("");
            let cost = decimal.parse(written).filter(|cost| (1e-30..=1e30).contains(cost));
            let cost = cost.with_context(|| {
                format!(
                    "line {line}: the cost of `{probe}` must be a plain number above 0, not `{}`",
                    clip(written, 64)
                )
            })?;
            let runs = cell("runs").and_then(|runs| runs.parse().ok()).unwrap_or(0);
            let entry = Cost { cost, timeout: duration("timeout")?, min_interval: duration("min_interval")?, runs };
            ensure!(costs.probes.insert(probe.to_owned(), entry).is_none(), "line {line}: `{probe}` is listed twice");
            let is_seconds = |unit: &str| ["s", "sec", "second", "seconds"].contains(&unit.to_lowercase().as_str());
            if let Some(unit) = cell("unit").map(|unit| if is_seconds(unit) { "seconds" } else { unit }) {
                let first = costs.unit.get_or_insert_with(|| unit.to_owned());
                ensure!(
                    first == unit,
                    "line {line}: the unit is `{unit}`, but earlier `{first}`; give all costs in one"
                );
            }
        }
        Ok(costs)
    }

    /// A probe's entry, with this table's spelling of its name.
    pub fn of(&self, probe: &str) -> Option<(&String, &Cost)> {
        self.probes.get_index(find(probe, self.probes.keys().map(String::as_str))?)
    }

    pub fn to_csv(&self) -> Result<Vec<u8>> {
        let mut table = csv::Writer::from_writer(Vec::new());
        table.write_record(["probe", "cost", "unit", "timeout", "min_interval", "runs"])?;
        for (probe, Cost { cost, timeout, min_interval, runs }) in &self.probes {
            let [timeout, min_interval] =
                [timeout, min_interval].map(|d| d.map_or(String::new(), |d| humantime::format_duration(d).to_string()));
            let unit = self.unit.as_deref().map(inert).unwrap_or_default();
            table.write_record([
                &inert(probe),
                &*format!("{cost:.3e}"),
                &unit,
                &timeout,
                &min_interval,
                &runs.to_string(),
            ])?;
        }
        Ok(table.into_inner()?)
    }
}
