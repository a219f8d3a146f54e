//! Labelled history: a table with the columns `incident` and `cause`, then one per probe. Rows of
//! one incident are its successive moments.

mod cells;
mod costs;
mod numbers;
mod readings;
mod sheet;
#[cfg(test)]
mod tests;
mod units;
mod write;

use std::collections::{BTreeSet, HashSet};

use anyhow::{Context, Result, anyhow, bail, ensure};
use indexmap::{IndexMap, IndexSet};
use unicode_normalization::UnicodeNormalization;

pub use costs::{Cost, Costs};
pub use numbers::Decimal;
pub use readings::Readings;
pub use sheet::find;
pub use write::Writer;

use crate::common::text::clip;
use crate::model::check_name;
use cells::{Content, is_missing};
use sheet::{Sheet, loosely, unmarked};

pub struct History {
    pub probes: Vec<String>,
    /// In order of first appearance, as are the incidents.
    pub causes: Vec<String>,
    pub incidents: Vec<Labelled>,
    /// What was doubtful about the file.
    pub notes: Vec<String>,
}

pub struct Labelled {
    pub cause: usize,
    /// For each probe.
    pub columns: Vec<Readings>,
}

#[derive(Default)]
pub struct Options {
    pub decimal: Option<Decimal>,
    /// Columns whose cells are categories even where they look like numbers.
    pub categorical: Vec<String>,
    /// Columns that are not probes.
    pub ignored: Vec<String>,
    /// If set, all other columns are passed over.
    pub only: Option<Vec<String>>,
}

impl History {
    pub fn parse(text: &str, options: &Options) -> Result<Self> {
        let sheet = Sheet::parse(text, ["incident", "cause"])?;
        let mut history = Self { probes: Vec::new(), causes: Vec::new(), incidents: Vec::new(), notes: Vec::new() };
        let labels = [sheet.column("incident"), sheet.column("cause")].map(Option::unwrap_or_default);
        let columns = history.list_probes(&sheet, labels, options)?;
        let owners = history.list_incidents(&sheet, labels)?;
        let decimal = options.decimal.map_or_else(|| Decimal::detect(&sheet, &columns), Ok)?;
        let mut rows = vec![0; history.incidents.len()];
        let place = |incident: usize| {
            rows[incident] += 1;
            (incident, rows[incident] - 1)
        };
        let places: Vec<_> = owners.into_iter().map(place).collect();
        for (probe, column) in columns.into_iter().enumerate() {
            history.read_column(&sheet, column, probe, &places, options, decimal)?;
        }
        Ok(history)
    }

    /// Returns the probes' columns.
    fn list_probes(&mut self, sheet: &Sheet, labels: [usize; 2], options: &Options) -> Result<Vec<usize>> {
        let mut columns = Vec::new();
        let mut seen = HashSet::new();
        for (column, name) in sheet.header.iter().enumerate() {
            let among = |names: &[String]| find(name, names.iter().map(String::as_str)).is_some();
            if name.is_empty() || name.starts_with("Unnamed: ") {
                let is_used = sheet.rows.iter().any(|row| !row.cells[column].is_empty());
                self.notes.extend(is_used.then(|| format!("column {} has no heading and is left out", column + 1)));
                continue;
            }
            ensure!(seen.insert(name), "two columns are headed `{name}`");
            if !labels.contains(&column) && !among(&options.ignored) && options.only.as_deref().is_none_or(among) {
                check_name(name).map_err(|why| anyhow!("the heading of column {} {why}", column + 1))?;
                self.probes.push(name.clone());
                columns.push(column);
            }
        }
        Ok(columns)
    }

    /// Returns each row's incident.
    fn list_incidents(&mut self, sheet: &Sheet, [id_column, cause_column]: [usize; 2]) -> Result<Vec<usize>> {
        let mut incidents = IndexMap::<&str, (usize, usize)>::new();
        let mut causes = IndexSet::new();
        let mut owners = Vec::new();
        for row in &sheet.rows {
            let line = row.line;
            let id = unmarked(&row.cells[id_column]);
            let cause = unmarked(&row.cells[cause_column]);
            ensure!(!id.is_empty(), "line {line} has no incident; every row needs one, also where cells were merged");
            // A page break repeats the header in the middle of an incident. Joined files may repeat ids.
            let is_apart = incidents
                .get_full(id)
                .is_some_and(|(index, _, &(_, part))| part != row.part && owners.last() != Some(&index));
            ensure!(
                !is_apart,
                "line {line}: incident `{}` comes back after a repeated header; joined files need different ids",
                clip(id, 64)
            );
            let known = incidents.get(id).map(|&(cause, _)| cause);
            let cause = match known {
                Some(known) if is_missing(&row.cells[cause_column]) => known,
                None if is_missing(&row.cells[cause_column]) => {
                    bail!("line {line}: incident `{}` has no cause", clip(id, 64))
                }
                _ => check_name(cause)
                    .map(|()| causes.insert_full(cause).0)
                    .map_err(|why| anyhow!("line {line}: the cause {why}"))?,
            };
            if let Some(known) = known.filter(|&known| known != cause) {
                bail!(
                    "line {line}: incident `{}` has the cause `{}`, but earlier `{}`",
                    clip(id, 64),
                    causes[cause],
                    causes[known]
                );
            }
            owners.push(incidents.insert_full(id, (cause, row.part)).0);
        }
        ensure!(!owners.is_empty(), "there are no rows under the header");
        self.causes = causes.iter().map(|&cause| cause.to_owned()).collect();
        self.incidents = incidents
            .into_values()
            .map(|(cause, _)| Labelled { cause, columns: vec![Readings::default(); self.probes.len()] })
            .collect();
        self.note_lookalikes(causes, "causes");
        Ok(owners)
    }

    fn note_lookalikes<'a>(&mut self, names: impl IntoIterator<Item = &'a str>, what: &str) {
        let mut seen = IndexMap::new();
        let pairs = names.into_iter().filter_map(|name| Some((seen.insert(roughly(name), name)?, name)));
        self.notes.extend(pairs.take(3).map(|(a, b)| format!("`{a}` and `{b}` are taken as two {what}")));
    }

    /// Reads one column into the incidents. `places` has each row's incident, and its place there.
    fn read_column(
        &mut self,
        sheet: &Sheet,
        column: usize,
        probe: usize,
        places: &[(usize, u32)],
        options: &Options,
        decimal: Decimal,
    ) -> Result<()> {
        let name = &sheet.header[column];
        let is_asked = find(name, options.categorical.iter().map(String::as_str)).is_some();
        let content = if is_asked { Ok(Content::Categories) } else { Content::of(&sheet.rows, column, decimal) };
        let content = content.with_context(|| format!("column `{name}`"))?;
        let cells = sheet.rows.iter().map(|row| &row.cells[column]);
        match &content {
            Content::Numbers(unit) if unit.is_empty() => {}
            Content::Numbers(unit) => {
                self.notes.push(format!("`{name}` is read in {unit}, which its probe must report"))
            }
            Content::Categories if is_asked => {}
            Content::Categories => {
                let spellings: BTreeSet<&str> = cells.clone().filter(|cell| !is_missing(cell)).collect();
                let has_numbers = spellings.iter().any(|cell| decimal.parse(cell).is_some());
                self.note_lookalikes(
                    spellings.into_iter().filter(|cell| decimal.parse(cell).is_none()),
                    &format!("categories of `{name}`"),
                );
                self.notes.extend(
                    has_numbers.then(|| format!("`{name}` mixes codes and words, so all are taken as categories")),
                );
            }
        }
        for (cell, &(incident, row)) in cells.zip(places) {
            if let Some(value) = content.value(cell, decimal) {
                self.incidents[incident].columns[probe].push(row, value);
            }
        }
        Ok(())
    }
}

/// A name without what is easily typed another way: case, spaces, full stops, and the width of letters.
fn roughly(name: &str) -> String {
    loosely(&name.nfkc().filter(|c| !['.', '。'].contains(c)).collect::<String>())
}
