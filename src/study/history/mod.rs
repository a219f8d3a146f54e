//! Labelled history: a table with the columns `incident` and `cause`, then one per probe. Rows of
//! one incident are its successive readings.

mod costs;
mod numbers;
mod sheet;
#[cfg(test)]
mod tests;
mod write;

use std::collections::{BTreeSet, HashSet};

use anyhow::{Context, Result, anyhow, bail, ensure};
use indexmap::{IndexMap, IndexSet};

pub use costs::{Cost, Costs};
pub use numbers::Decimal;
pub use sheet::find;
pub use write::Writer;

use crate::model::{Value, check_name};
use crate::text::clip;
use sheet::{Sheet, loosely, unmarked};

const MISSING: [&str; 11] = ["", "na", "n/a", "n.a.", "nan", "null", "#n/a", "\\n", "-", "–", "?"];
const TIMED_OUT: &str = "timed_out";
/// A column that mixes words with at most this many different numbers holds codes, like `200`.
const CODES: usize = 12;
/// More words than this that start with a number are numbers with a unit, and not codes like `2xx`.
const UNITS: usize = 5;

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
    /// For each probe, its values in order.
    pub values: Vec<Vec<Value>>,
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
        for (probe, column) in columns.into_iter().enumerate() {
            let name = &sheet.header[column];
            let is_text = find(name, options.categorical.iter().map(String::as_str)).is_some()
                || history.holds_text(&sheet, column, decimal)?;
            for (row, &incident) in sheet.rows.iter().zip(&owners) {
                let value = value(&row.cells[column], is_text, decimal)
                    .with_context(|| format!("line {}, column `{name}`", row.line))?;
                history.incidents[incident].values[probe].extend(value);
            }
        }
        Ok(history)
    }

    /// Returns the probes' columns.
    fn list_probes(&mut self, sheet: &Sheet, labels: [usize; 2], options: &Options) -> Result<Vec<usize>> {
        let (mut columns, mut seen) = (Vec::new(), HashSet::new());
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
        let (mut incidents, mut causes, mut owners) =
            (IndexMap::<&str, (usize, usize)>::new(), IndexSet::new(), Vec::new());
        for row in &sheet.rows {
            let (line, id, cause) = (row.line, unmarked(&row.cells[id_column]), unmarked(&row.cells[cause_column]));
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
            .map(|(cause, _)| Labelled { cause, values: vec![Vec::new(); self.probes.len()] })
            .collect();
        self.note_lookalikes(causes, "causes");
        Ok(owners)
    }

    fn note_lookalikes<'a>(&mut self, names: impl IntoIterator<Item = &'a str>, what: &str) {
        let mut seen = IndexMap::new();
        let pairs = names.into_iter().filter_map(|name| Some((seen.insert(loosely(name), name)?, name)));
        self.notes.extend(pairs.take(3).map(|(a, b)| format!("`{a}` and `{b}` are taken as two {what}")));
    }

    /// Whether a column holds categories. A few words among many numbers are mistakes instead.
    fn holds_text(&mut self, sheet: &Sheet, column: usize, decimal: Decimal) -> Result<bool> {
        let name = &sheet.header[column];
        let (mut numbers, mut codes, mut words) = (0, HashSet::new(), Vec::new());
        for row in &sheet.rows {
            let cell = &row.cells[column];
            match value(cell, false, decimal) {
                Ok(Some(Value::Number(_))) => {
                    numbers += 1;
                    codes.extend((codes.len() <= CODES).then_some(cell));
                }
                Ok(_) => {}
                Err(_) => words.push(row),
            }
        }
        let has_unit = |cell: &str| {
            decimal.parse(cell.trim_matches(|c: char| !c.is_ascii_digit())).is_some()
                && !cell.starts_with(|c: char| c.is_alphabetic() || c == '\'')
        };
        let with_units: HashSet<&str> =
            words.iter().map(|row| &row.cells[column]).filter(|cell| has_unit(cell)).collect();
        let Some(row) = words.first() else { return Ok(false) };
        if with_units.len() > UNITS || numbers > 0 && (codes.len() > CODES || words.len() < 3.max(numbers / 50)) {
            bail!(
                "line {}, column `{name}`: `{}` is not a plain number; correct it, or use --categorical or --ignore for the column",
                row.line,
                clip(&row.cells[column], 64)
            );
        }
        let spellings: BTreeSet<&str> = words.iter().map(|row| &row.cells[column]).collect();
        self.note_lookalikes(spellings, &format!("categories of `{name}`"));
        self.notes
            .extend((numbers > 0).then(|| format!("`{name}` mixes numbers and words, so all are taken as categories")));
        Ok(true)
    }
}

fn is_missing(cell: &str) -> bool {
    MISSING.iter().any(|word| word.eq_ignore_ascii_case(cell))
}

fn value(cell: &str, is_text: bool, decimal: Decimal) -> Result<Option<Value>> {
    if let Some(number) = decimal.parse(cell).filter(|_| !is_text) {
        return Ok(Some(Value::Number(number)));
    }
    Ok(Some(match cell.to_lowercase().as_str() {
        _ if is_missing(cell) => return Ok(None),
        TIMED_OUT => Value::TimedOut,
        // Data frames write the code 200 as 200.0 once its column has a gap.
        _ if is_text => Value::Category(
            cell.strip_suffix(".0").filter(|code| code.parse::<i64>().is_ok()).unwrap_or(unmarked(cell)).into(),
        ),
        "none" => return Ok(None),
        "timeout" | "timed out" => Value::TimedOut,
        "true" => Value::Number(1.0),
        "false" => Value::Number(0.0),
        _ => bail!("`{}` is not a number", clip(cell, 64)),
    }))
}
