//! `probewise fit`

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use indicatif::ProgressBar;
use serde_json::{Value as Json, json};

use super::files;
use super::history::Reading;
use super::output::{self, Format, line};
use crate::common::text::{self, number, share};
use crate::model::{MAX_FILE_BYTES, Model, Policy, check_name};
use crate::study::fit::{
    CONFIDENCE, Calibrated, CalibrationStatus, Errors, Fitted, LeftOut, Progress, Request, Validation, fit,
};
use crate::study::history::{History, Options, find};

#[derive(clap::Args)]
pub struct Args {
    /// A CSV file with the columns incident and cause, then one per probe
    history: PathBuf,
    /// A CSV file with the columns probe and cost [default: each probe costs 1]
    #[arg(long, value_name = "FILE")]
    costs: Option<PathBuf>,
    /// The largest share of wrong verdicts
    #[arg(long, value_parser = files::delta)]
    delta: f64,
    /// The model file to write. The descriptions and runbooks in an existing one are kept
    #[arg(long, short, value_name = "MODEL")]
    output: PathBuf,
    /// The model's name [default: the output's]
    #[arg(long)]
    name: Option<String>,
    /// The policy that the model will run, and is calibrated for
    #[arg(long, default_value_t)]
    policy: Policy,
    /// What the costs are in [default: the costs' `unit` column, or "units"]
    #[arg(long, value_name = "UNIT")]
    cost_unit: Option<String>,
    /// Trust the likelihoods. On real data this gives far more wrong verdicts than delta
    #[arg(long)]
    no_calibrate: bool,
    /// The cause that says that nothing is wrong. Verdicts that name a fault, and faults that are called
    /// healthy, are then each held to delta [default: that of the model that is replaced]
    #[arg(long, value_name = "CAUSE")]
    all_clear: Option<String>,
    /// The share of incidents whose cause the history lacks, like 0.1. Verdicts then read more probes
    /// [default: that of the model that is replaced]
    #[arg(long, value_name = "SHARE", value_parser = unlisted)]
    unlisted: Option<f64>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    reading: Reading,
    /// A column whose numbers are codes, such as HTTP statuses; may be repeated
    #[arg(long, value_name = "COLUMN")]
    categorical: Vec<String>,
    /// A column that is not a probe; may be repeated
    #[arg(long, value_name = "COLUMN")]
    ignore: Vec<String>,
}

fn unlisted(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| (0.0..=0.9).contains(share)).ok_or("it must be a share from 0 to 0.9")
}

impl Progress for ProgressBar {
    fn begin(&self, stage: &'static str, steps: usize) {
        self.set_message(stage);
        self.set_length(steps as u64);
        self.set_position(0);
    }

    fn step(&self) {
        self.inc(1);
    }
}

pub fn run(args: &Args) -> Result<()> {
    let is_replaceable = args.output.extension().is_some_and(|end| end == "toml")
        || args.output.metadata().map_or(true, |old| old.len() == 0);
    let earlier = args.output.is_file().then(|| text::read(&args.output, MAX_FILE_BYTES).ok()).flatten();
    let earlier = earlier.and_then(|source| Some(Model::parse("", &source).ok()?.0));
    ensure!(
        is_replaceable || earlier.is_some(),
        "--output would overwrite {}, which is not a model",
        args.output.display()
    );
    let options = Options { categorical: args.categorical.clone(), ignored: args.ignore.clone(), ..Options::default() };
    let history = args.reading.history(&args.history, options)?;
    let costs = args.costs.as_deref().map(|path| args.reading.costs(path)).transpose()?;
    let own_unit = costs.as_ref().and_then(|costs| costs.unit.as_deref());
    if let Some((given, own)) = args.cost_unit.as_ref().zip(own_unit) {
        ensure!(given == own, "--cost-unit is `{given}`, but the costs are in `{own}`");
    }
    let name = args.name.clone().or(earlier.as_ref().map(|model| model.name.to_string()));
    let name = name.unwrap_or_else(|| args.output.file_stem().unwrap_or_default().to_string_lossy().into_owned());
    check_name(&name).map_err(|why| anyhow!("the model's name {why}; give one with --name"))?;

    let request = Request {
        name: &name,
        delta: args.delta,
        policy: args.policy,
        cost_unit: args.cost_unit.as_deref().or(own_unit).unwrap_or("units"),
        costs: costs.as_ref(),
        calibrate: !args.no_calibrate,
        all_clear: all_clear(args.all_clear.as_deref(), earlier.as_ref(), &history)?,
        unlisted: args
            .unlisted
            .or(earlier.as_ref().filter(|it| it.states_unlisted && it.as_map().is_none()).map(Model::unlisted)),
        earlier: earlier.as_ref(),
    };
    let fitted = fit(&history, &request, &output::progress("fitting", 1))?;
    files::write(&args.output, &fitted.text)?;
    if args.format.json {
        output::json(&report(&fitted, &request, &history))?;
    } else {
        let related = (fitted.related > 0).then(|| format!(", with {} probes that move together", fitted.related));
        let incidents = history.incidents.len();
        let causes = history.causes.len();
        line(&format!(
            "Wrote {} from {incidents} incidents of {causes} causes{}.",
            args.output.display(),
            related.unwrap_or_default()
        ))?;
        summary(&fitted, args.delta, &history).iter().try_for_each(|sentence| line(sentence))?;
        fitted.notes.iter().try_for_each(|note| line(&format!("note: {note}")))?;
    }
    warning(fitted.calibration.as_ref(), args.delta).inspect(|warning| output::note(&format!("warning: {warning}")));
    Ok(())
}

fn all_clear(given: Option<&str>, earlier: Option<&Model>, history: &History) -> Result<Option<usize>> {
    let causes = history.causes.iter().map(String::as_str);
    let Some(name) = given else {
        let marked = earlier.and_then(|model| model.hypotheses.iter().find(|hypothesis| hypothesis.all_clear));
        return Ok(marked.and_then(|hypothesis| find(&hypothesis.name, causes)));
    };
    let unknown = || anyhow!("--all-clear: the history has no cause `{name}`; {}", text::suggest(name, causes.clone()));
    find(name, causes.clone()).map(Some).ok_or_else(unknown)
}

fn report(fitted: &Fitted, request: &Request, history: &History) -> Json {
    let calibration = fitted.calibration.as_ref();
    let errors = |errors: Errors| {
        request.all_clear.map(|_| json!({ "count": errors.count, "of": errors.of, "bound": errors.bound() }))
    };
    let held_out = calibration.map(|Calibrated { check, .. }| {
        json!({
            "decided": check.wrong.of, "wrong": check.wrong.count, "error_bound": check.wrong.bound(), "mean_cost": check.mean_cost(),
            "wrong_faults": errors(check.wrong_faults), "missed_faults": errors(check.missed),
        })
    });
    let left_out = |one: &LeftOut| json!({ "cause": history.causes[one.cause], "incidents": one.incidents, "verdicts": one.verdicts });
    json!({
        "model": request.name,
        "incidents": history.incidents.len(),
        "delta": request.delta,
        "calibrated": calibration.is_some_and(|it| it.status == CalibrationStatus::Calibrated),
        "abstains": calibration.is_some_and(|it| it.status == CalibrationStatus::Abstains),
        "supported_delta": calibration.and_then(|it| it.supported),
        "more_incidents_needed": calibration.and_then(|it| it.lacking),
        "related_probes": fitted.related,
        "held_out": held_out,
        "left_out": fitted.left_out.iter().map(left_out).collect::<Json>(),
        "notes": fitted.notes,
    })
}

/// What the held-out incidents showed. A bound is given only where it is the promise.
fn summary(fitted: &Fitted, delta: f64, history: &History) -> Vec<String> {
    let Some(Calibrated { check, status, .. }) =
        fitted.calibration.as_ref().filter(|it| it.status != CalibrationStatus::Abstains)
    else {
        return Vec::new();
    };
    let Validation { incidents, wrong, wrong_faults, missed, .. } = check;
    let decided = share(wrong.of, *incidents);
    let cost = number(check.mean_cost());
    let mut sentences =
        vec![format!("Held out: {decided} decided, {} of those wrongly, at a mean cost of {cost}.", wrong.count)];
    if missed.of > 0 {
        sentences.push(format!(
            "Of {} verdicts that named a fault, {} were wrong. Of {} faults, {} were called healthy.",
            wrong_faults.of, wrong_faults.count, missed.of, missed.count
        ));
    }
    if *status == CalibrationStatus::Calibrated {
        let bound = text::percent(check.bound());
        let confidence = share((100.0 * CONFIDENCE) as u64, 100);
        sentences.push(format!(
            "The history supports δ = {}: with {confidence} confidence, the error is at most {bound}.",
            number(delta)
        ));
    }
    let worst = fitted.left_out.iter().max_by_key(|one| (1_000 * one.verdicts / one.incidents.max(1), one.incidents));
    if let Some(worst) = worst {
        let (verdicts, incidents) =
            fitted.left_out.iter().fold((0, 0), |sum, one| (sum.0 + one.verdicts, sum.1 + one.incidents));
        let most = (worst.verdicts > 0).then(|| {
            format!(
                " That was worst for `{}`, at {}.",
                history.causes[worst.cause],
                share(worst.verdicts, worst.incidents)
            )
        });
        sentences.push(format!(
            "With each cause left out of the model in turn, {} of its incidents were mistaken for another.{}",
            share(verdicts, incidents),
            most.unwrap_or_default()
        ));
    }
    sentences
}

/// Why the model does not carry a calibrated promise, if it does not.
fn warning(calibration: Option<&Calibrated>, delta: f64) -> Option<String> {
    let Some(Calibrated { status, supported, lacking, .. }) = calibration else {
        return Some("the model is not calibrated, so its verdicts may be wrong far more often than δ".to_owned());
    };
    let meanwhile = match status {
        CalibrationStatus::Calibrated => return None,
        CalibrationStatus::Unproven => {
            "Until then, verdicts need more evidence than any held-out mistake had, and are marked as not calibrated"
        }
        CalibrationStatus::Abstains => "Until then, the model gives shortlists and no verdicts",
    };
    let supports =
        supported.map_or("no δ of 0.2 or less".to_owned(), |supported| format!("δ = {}", number(supported)));
    let needs = match lacking {
        Some(lacking) => format!("about {} more incidents like these", number(*lacking as f64)),
        None => "better probes or many more incidents, since held-out verdicts were too often wrong, or too rare, at every threshold"
            .to_owned(),
    };
    Some(format!("the history supports {supports}, and δ = {} needs {needs}. {meanwhile}.", number(delta)))
}
