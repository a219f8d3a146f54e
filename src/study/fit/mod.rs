//! From a labelled history to a calibrated model file. `docs/fitting.md` explains the method.

mod bins;
mod calibrate;
mod choose;
mod draft;
mod estimate;
mod series;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result, ensure};
use rayon::prelude::*;

pub use calibrate::{CONFIDENCE, Check};

use super::history::{Cost, Costs, History};
use crate::model::{MAX_HYPOTHESES, MAX_PROBES, Model, Policy, plain_threshold};
use crate::text::{number, some_of};
use calibrate::Calibrator;
use choose::Choice;
use draft::{Draft, Rule};
use series::Series;

/// Each cause's incidents are cut into this many runs of neighbours. Neighbours resemble each other,
/// so holding out a random share instead would flatter the model.
const FOLDS: usize = 5;
/// A cause with fewer incidents is called rare.
const RARE: usize = 10;
/// What is tried when the δ that was asked for cannot be shown.
const FALLBACKS: [f64; 11] = [1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.2];

pub struct Request<'a> {
    pub name: &'a str,
    pub delta: f64,
    pub policy: Policy,
    pub cost_unit: &'a str,
    /// Without it, each probe costs 1.
    pub costs: Option<&'a Costs>,
    pub calibrate: bool,
    /// A model whose descriptions and runbooks are carried over.
    pub earlier: Option<&'a Model>,
}

pub struct Fitted {
    pub text: String,
    /// What was doubtful.
    pub notes: Vec<String>,
    pub calibration: Option<Calibrated>,
}

pub struct Calibrated {
    /// The δ that the history supports: the one asked for, a larger one, or none worth naming.
    pub supported: Option<f64>,
    pub check: Check,
}

pub trait Progress: Sync {
    fn begin(&self, stage: &'static str, steps: usize);
    fn step(&self);
}

/// One probe of the model to be.
struct Column<'a> {
    name: String,
    cost: Cost,
    choice: Choice,
    series: Vec<Series<'a>>,
}

pub fn fit(history: &History, request: &Request, progress: &dyn Progress) -> Result<Fitted> {
    let causes = &history.causes;
    ensure!(
        (2..=MAX_HYPOTHESES).contains(&causes.len()),
        "the history has {} causes; a model needs from 2 to {MAX_HYPOTHESES}",
        causes.len()
    );
    ensure!(
        history.probes.len() <= MAX_PROBES,
        "the history has {} probes; a model takes at most {MAX_PROBES}",
        history.probes.len()
    );
    let (counts, folds) = split(history);
    let mut notes = history.notes.clone();
    let columns = choose_columns(history, request, &counts, &folds, &mut notes, progress)?;
    let rare = causes
        .iter()
        .zip(&counts)
        .filter(|(_, count)| **count < RARE)
        .map(|(cause, count)| format!("{cause} ({count})"));
    note(&mut notes, "these causes have few incidents, so their likelihoods are rough", rare);

    let draft = Draft::new(request, causes, &counts, &columns, None);
    let uncalibrated = draft.text(request.delta, None, "")?;
    if !request.calibrate {
        return Ok(Fitted { text: uncalibrated, notes, calibration: None });
    }
    let draft_without = |fold: usize| {
        let mut counts = counts.clone();
        history
            .incidents
            .iter()
            .zip(&folds)
            .filter(|(_, own)| **own == fold)
            .for_each(|(incident, _)| counts[incident.cause] -= 1);
        Draft::new(request, causes, &counts, &columns, Some(fold))
    };
    let calibrator = Calibrator {
        history,
        folds: &folds,
        drafts: (0..FOLDS).into_par_iter().map(draft_without).collect(),
        progress,
    };
    let (rule, calibrated) = best_rule(&calibrator, request.delta)?;
    let never =
        causes.iter().zip(&rule.thresholds).filter(|(_, nats)| nats.is_infinite()).map(|(cause, _)| cause.clone());
    note(&mut notes, "these causes could not be named reliably, so they are never a verdict", never);

    let Check { decided, wrong, .. } = calibrated.check;
    let remarks = format!(
        "# Of {} held-out incidents, {decided} were decided and {wrong} of those wrongly.\n\
         # Changing a prior, cost, likelihood or threshold marks verdicts as uncalibrated.\n",
        history.incidents.len()
    );
    Ok(Fitted { text: draft.text(request.delta, Some(&rule), &remarks)?, notes, calibration: Some(calibrated) })
}

/// Each cause's number of incidents, and each incident's fold.
fn split(history: &History) -> (Vec<usize>, Vec<usize>) {
    let mut counts = vec![0; history.causes.len()];
    history.incidents.iter().for_each(|incident| counts[incident.cause] += 1);
    let mut seen = vec![0; counts.len()];
    let folds = history.incidents.iter().map(|incident| {
        seen[incident.cause] += 1;
        (seen[incident.cause] - 1) * FOLDS / counts[incident.cause]
    });
    let folds = folds.collect();
    (counts, folds)
}

fn choose_columns<'a>(
    history: &'a History,
    request: &Request,
    counts: &[usize],
    folds: &[usize],
    notes: &mut Vec<String>,
    progress: &dyn Progress,
) -> Result<Vec<Column<'a>>> {
    let log_priors: Vec<f64> =
        counts.iter().map(|&count| (count as f64 / history.incidents.len() as f64).ln()).collect();
    progress.begin("choosing families", history.probes.len());
    let choose = |probe: usize| {
        let series = history.incidents.iter().zip(folds).map(|(incident, &fold)| Series {
            cause: incident.cause,
            fold,
            values: &incident.values[probe],
        });
        let series: Vec<Series> = series.filter(|one| !one.values.is_empty()).collect();
        let choice = choose::choose(&series, &log_priors);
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
    let idle = columns.iter().filter(|column| !column.choice.helps).map(|column| column.name.clone());
    note(notes, "on their own, these probes told held-out causes apart no better than the priors", idle);
    let capped =
        columns.iter().filter_map(|c| Some(format!("{} ({} of {})", c.name, c.choice.max_uses, c.choice.capped_from?)));
    note(notes, "successive readings of these probes agree too often, so `max_uses` is lowered", capped);
    Ok(columns)
}

/// The rule for `delta`, or else for the least larger δ that the history supports. With none, the
/// plain thresholds are recorded with the error bound that they did reach.
fn best_rule(calibrator: &Calibrator, delta: f64) -> Result<(Rule, Calibrated)> {
    for delta in [delta].into_iter().chain(FALLBACKS.into_iter().filter(|&larger| larger > delta)) {
        if let Some((rule, check)) = calibrator.calibrate(delta) {
            return Ok((rule, Calibrated { supported: Some(delta), check }));
        }
    }
    let plain =
        Rule { delta, thresholds: vec![plain_threshold(delta); calibrator.history.causes.len()], max_cost: None };
    let check = calibrator.check(&plain);
    let reached = number(check.error_bound().max(1.01 * delta).min(delta.midpoint(1.0).max(0.99))).parse()?;
    Ok((Rule { delta: reached, ..plain }, Calibrated { supported: None, check }))
}

fn note(notes: &mut Vec<String>, what: &str, names: impl Iterator<Item = String>) {
    let names: Vec<String> = names.collect();
    notes.extend((!names.is_empty()).then(|| format!("{what}: {}", some_of(&names, 12))));
}
