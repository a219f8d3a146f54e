//! The probes of the model to be.

use anyhow::{Context, Result, ensure};
use rayon::prelude::*;

use super::choose::{self, Choice};
use super::series::{FOLDS, Series};
use super::{Progress, Request, note};
use crate::study::history::{Cost, History, Readings};

#[derive(Clone)]
pub struct Column<'a> {
    pub name: String,
    pub cost: Cost,
    pub choice: Choice,
    /// Only of incidents that have values.
    pub series: Vec<Series<'a>>,
}

/// How a history is cut up.
pub struct Layout {
    /// Each cause's number of incidents.
    pub counts: Vec<usize>,
    /// For each incident. The first rows end with the number of rows.
    pub folds: Vec<usize>,
    pub first_rows: Vec<usize>,
}

impl Layout {
    pub fn of(history: &History) -> Self {
        let mut counts = vec![0; history.causes.len()];
        history.incidents.iter().for_each(|incident| counts[incident.cause] += 1);
        let mut seen = vec![0; counts.len()];
        let mut folds = Vec::new();
        let mut first_rows = vec![0];
        for incident in &history.incidents {
            folds.push(seen[incident.cause] * FOLDS / counts[incident.cause]);
            seen[incident.cause] += 1;
            first_rows.push(
                first_rows[first_rows.len() - 1] + incident.columns.iter().map(Readings::height).max().unwrap_or(0),
            );
        }
        Self { counts, folds, first_rows }
    }

    pub fn rows(&self) -> usize {
        self.first_rows[self.folds.len()]
    }

    /// As many rows as a tenth of the incidents have.
    pub fn moments(&self) -> usize {
        let mut heights: Vec<usize> = self.first_rows.windows(2).map(|pair| pair[1] - pair[0]).collect();
        heights.sort_unstable();
        heights[heights.len() * 9 / 10].clamp(1, 1_000_000)
    }
}

/// Chooses how to model each column on its own, and leaves out those that cannot serve.
pub fn choose<'a>(
    history: &'a History,
    request: &Request,
    layout: &Layout,
    notes: &mut Vec<String>,
    progress: &dyn Progress,
) -> Result<Vec<Column<'a>>> {
    let log_priors: Vec<f64> =
        layout.counts.iter().map(|&count| (count as f64 / history.incidents.len() as f64).ln()).collect();
    progress.begin("choosing families", history.probes.len());
    let choose = |probe: usize| {
        let series = history.incidents.iter().enumerate().map(|(index, incident)| Series {
            cause: incident.cause,
            fold: layout.folds[index],
            first_row: layout.first_rows[index],
            readings: &incident.columns[probe],
        });
        let series: Vec<Series> = series.filter(|one| !one.values().is_empty()).collect();
        // An unlisted fault may show on a probe that no listed one has moved.
        let choice = choose::choose(&history.probes[probe], &series, &log_priors, request.unlisted > Some(0.0));
        progress.step();
        (choice, series)
    };
    let chosen: Vec<_> = (0..history.probes.len()).into_par_iter().map(choose).collect();

    let mut columns = Vec::new();
    for (name, (choice, series)) in history.probes.iter().zip(chosen) {
        let Ok(choice) = choice.inspect_err(|why| notes.push(format!("`{name}` {why}, and is left out"))) else {
            continue;
        };
        let (name, cost) = match request.costs {
            None => (name, &Cost { cost: 1.0, ..Cost::default() }),
            Some(costs) => {
                costs.of(name).with_context(|| format!("the costs do not list `{name}`; add it, or use --ignore"))?
            }
        };
        let unseen =
            history.causes.iter().enumerate().filter(|(cause, _)| series.iter().all(|one| one.cause != *cause));
        note(
            notes,
            &format!("`{name}` has no values, and gets the overall likelihood, for"),
            unseen.map(|(_, cause)| cause.clone()),
        );
        columns.push(Column { name: name.clone(), cost: cost.clone(), choice, series });
    }
    ensure!(!columns.is_empty(), "no column of the history can serve as a probe: {}", notes.join("; "));
    let rising = columns.iter().filter(|column| column.choice.rises).map(|column| column.name.clone());
    note(notes, "these probes rise all through the history; use --ignore for any that only tells the time", rising);
    Ok(columns)
}
