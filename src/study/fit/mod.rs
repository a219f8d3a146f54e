//! From a labelled history to a calibrated model file. `docs/fitting.md` explains the method.

mod bins;
mod calibrate;
mod check;
mod choose;
mod columns;
mod draft;
mod estimate;
mod levels;
mod plan;
mod regress;
mod relate;
mod series;
#[cfg(test)]
mod tests;
mod trial;

use anyhow::{Result, ensure};

pub use calibrate::{Calibrated, CalibrationStatus};
pub use check::{CONFIDENCE, Errors, Validation};
pub use trial::LeftOut;

use super::history::{Costs, History};
use crate::common::text::some_of;
use crate::model::{MAX_HYPOTHESES, MAX_PROBES, Model, Policy};
use calibrate::Calibrator;
use columns::Layout;
use draft::{Drafter, Without};
use plan::Plan;
use trial::Trial;

/// A cause with fewer incidents is called rare.
const RARE: usize = 10;
/// Plans are compared on about this many incidents.
const COMPARED: usize = 400;
/// A more involved plan must decide this share of the incidents more, or be cheaper by this share.
const WORTHWHILE: (f64, f64) = (0.02, 0.2);

pub struct Request<'a> {
    pub name: &'a str,
    pub delta: f64,
    pub policy: Policy,
    pub cost_unit: &'a str,
    /// Without it, each probe costs 1.
    pub costs: Option<&'a Costs>,
    pub calibrate: bool,
    /// The cause that says that nothing is wrong.
    pub all_clear: Option<usize>,
    pub unlisted: Option<f64>,
    /// A model whose descriptions and runbooks are carried over.
    pub earlier: Option<&'a Model>,
}

pub struct Fitted {
    pub text: String,
    /// What was doubtful.
    pub notes: Vec<String>,
    /// The probes that follow others or are followed.
    pub related: usize,
    pub calibration: Option<Calibrated>,
    pub left_out: Vec<LeftOut>,
}

pub trait Progress: Sync {
    fn begin(&self, stage: &'static str, steps: usize);
    fn step(&self);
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
    let layout = Layout::of(history);
    let mut notes = history.notes.clone();
    let columns = columns::choose(history, request, &layout, &mut notes, progress)?;
    let alone = Plan { columns, links: Vec::new(), causes: causes.len(), rows: layout.rows() };
    let drafter = Drafter { request, history, layout: &layout };
    drafter.draft(&alone, Without::None).model()?;
    let plan = best_plan(&drafter, alone, progress);
    note_doubts(&drafter, &plan, &mut notes);

    let draft = drafter.draft(&plan, Without::None);
    let related = plan.links.len();
    if !request.calibrate {
        return Ok(Fitted { text: draft.text(None, "")?, notes, related, calibration: None, left_out: Vec::new() });
    }
    let trial = Trial::new(&drafter, &plan, progress);
    let calibrated = Calibrator { trial: &trial, traces: trial.explore(1), delta: request.delta }.calibrate();
    let Calibrated { rule, check, status, .. } = &calibrated;
    let mut left_out = Vec::new();
    if *status != CalibrationStatus::Abstains {
        let never =
            causes.iter().zip(&rule.thresholds).filter(|(_, nats)| nats.is_infinite()).map(|(cause, _)| cause.clone());
        note(&mut notes, "these causes could not be named reliably, so they are never a verdict", never);
        left_out = trial.leave_out(rule);
    }
    let remarks = format!(
        "# Of {} held-out incidents, {} were decided and {} of those wrongly.\n\
         # Changing a prior, cost, likelihood or threshold marks verdicts as uncalibrated.\n",
        check.incidents, check.wrong.of, check.wrong.count
    );
    Ok(Fitted { text: draft.text(Some(rule), &remarks)?, notes, related, calibration: Some(calibrated), left_out })
}

/// The plan that decides held-out incidents best: without links, or with them in either way.
fn best_plan<'a>(drafter: &Drafter, alone: Plan<'a>, progress: &dyn Progress) -> Plan<'a> {
    let has_coarse = alone.columns.iter().any(|column| {
        column.choice.gaussian.is_some() && column.choice.gaussian.as_ref() != Some(&column.choice.recipe.form)
    });
    let ways = [false, true].into_iter().take(1 + usize::from(has_coarse));
    let mut related: Vec<Plan> =
        ways.filter_map(|as_gaussians| relate::relate(&alone, as_gaussians, progress)).collect();
    related.retain(|plan| drafter.draft(plan, Without::None).model().is_ok());
    if related.is_empty() {
        return alone;
    }
    // A wrong verdict costs what δ allows it to, with room for chance.
    let penalty = 1.0 / drafter.request.delta;
    let stride = drafter.history.incidents.len().div_ceil(COMPARED);
    let judge = |plan: Plan<'a>| {
        let traces = Trial::new(drafter, &plan, progress).explore(stride);
        let check = traces.check(&traces.best_levels(penalty));
        let merit =
            (check.wrong.of as f64 - (1.0 + penalty) * check.wrong.count as f64) / check.incidents.max(1) as f64;
        (plan, merit, check.mean_cost())
    };
    let is_better = |(_, merit, cost): &(Plan, f64, f64), (_, old_merit, old_cost): &(Plan, f64, f64)| {
        *merit > old_merit + WORTHWHILE.0 || merit >= old_merit && *cost < (1.0 - WORTHWHILE.1) * old_cost
    };
    related.into_iter().map(judge).fold(judge(alone), |best, next| if is_better(&next, &best) { next } else { best }).0
}

fn note_doubts(drafter: &Drafter, plan: &Plan, notes: &mut Vec<String>) {
    let idle = plan.columns.iter().enumerate().filter(|&(index, column)| !column.choice.helps && !plan.involves(index));
    note(
        notes,
        "on their own, these probes told held-out causes apart no better than the priors",
        idle.map(|(_, column)| column.name.clone()),
    );
    let capped = plan
        .columns
        .iter()
        .filter_map(|c| Some(format!("{} ({} of {})", c.name, c.choice.max_uses, c.choice.capped_from?)));
    note(notes, "successive readings of these probes agree too often, so `max_uses` is lowered", capped);
    let causes = || drafter.history.causes.iter().zip(&drafter.layout.counts);
    let rare = causes().filter(|(_, count)| **count < RARE).map(|(cause, count)| format!("{cause} ({count})"));
    note(notes, "these causes have few incidents, so their likelihoods are rough", rare);

    let is_healthy =
        |cause: &str| ["healthy", "normal", "ok", "none", "false_alarm", "all_clear"].contains(&&*cause.to_lowercase());
    let unmarked =
        causes().find(|(cause, count)| is_healthy(cause) || 3 * **count > 2 * drafter.history.incidents.len());
    notes.extend(unmarked.filter(|_| drafter.request.all_clear.is_none()).map(|(cause, _)| {
        format!(
            "if `{cause}` says that nothing is wrong, name it with --all-clear, so that the promise does not rest on it"
        )
    }));
}

fn note(notes: &mut Vec<String>, what: &str, names: impl Iterator<Item = String>) {
    let names: Vec<String> = names.collect();
    notes.extend((!names.is_empty()).then(|| format!("{what}: {}", some_of(&names, 12))));
}
