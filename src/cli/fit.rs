//! `probewise fit`

use std::path::PathBuf;

use anyhow::{Result, anyhow, ensure};
use indicatif::ProgressBar;
use serde_json::json;

use super::files;
use super::history::Reading;
use super::output::{self, Format, line};
use crate::model::{MAX_FILE_BYTES, Model, Policy, check_name};
use crate::study::fit::{CONFIDENCE, Calibrated, Fitted, Progress, Request, fit};
use crate::study::history::Options;
use crate::text::{self, number, share};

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
    if let Some((given, own)) = args.cost_unit.as_ref().zip(costs.as_ref().and_then(|costs| costs.unit.as_ref())) {
        ensure!(given == own, "--cost-unit is `{given}`, but the costs are in `{own}`");
    }
    let name = args.name.clone().or(earlier.as_ref().map(|model| model.name.to_string()));
    let name = name.unwrap_or_else(|| args.output.file_stem().unwrap_or_default().to_string_lossy().into_owned());
    check_name(&name).map_err(|why| anyhow!("the model's name {why}; give one with --name"))?;

    let request = Request {
        name: &name,
        delta: args.delta,
        policy: args.policy,
        cost_unit: args
            .cost_unit
            .as_deref()
            .or(costs.as_ref().and_then(|costs| costs.unit.as_deref()))
            .unwrap_or("units"),
        costs: costs.as_ref(),
        calibrate: !args.no_calibrate,
        earlier: earlier.as_ref(),
    };
    let Fitted { text, notes, calibration } = fit(&history, &request, &output::progress("fitting", 1))?;
    files::write(&args.output, text)?;

    let incidents = history.incidents.len();
    let warning = warning(calibration.as_ref(), args.delta, incidents);
    if args.format.json {
        let held_out = calibration.as_ref().map(|Calibrated { check, .. }| {
            json!({ "decided": check.decided, "wrong": check.wrong, "error_bound": check.error_bound(), "mean_cost": check.mean_cost })
        });
        let supported = calibration.and_then(|calibrated| calibrated.supported);
        output::json(&json!({
            "model": name, "incidents": incidents, "delta": args.delta, "calibrated": warning.is_none(),
            "supported_delta": supported, "held_out": held_out, "notes": notes,
        }))?;
    } else {
        line(&format!(
            "Wrote {} from {incidents} incidents of {} causes.",
            args.output.display(),
            history.causes.len()
        ))?;
        if let Some(Calibrated { check, supported }) = calibration {
            line(&format!(
                "Held out, at δ = {}: {} decided, {} of those wrongly (at most {} with {} confidence), at a mean cost of {}.",
                number(supported.unwrap_or(args.delta)),
                share(check.decided, incidents as u64),
                check.wrong,
                text::percent(check.error_bound()),
                share((100.0 * CONFIDENCE) as u64, 100),
                number(check.mean_cost)
            ))?;
        }
        notes.iter().try_for_each(|note| line(&format!("note: {note}")))?;
    }
    warning.inspect(|warning| output::note(&format!("warning: {warning}")));
    Ok(())
}

/// Why the model does not carry a calibrated promise, if it does not.
fn warning(calibration: Option<&Calibrated>, delta: f64, incidents: usize) -> Option<String> {
    let Some(Calibrated { supported, .. }) = calibration else {
        return Some("the model is not calibrated, so its verdicts may be wrong far more often than δ".to_owned());
    };
    let needed = ((1.0 - CONFIDENCE).ln() / (-delta).ln_1p()).ceil();
    let why = if (incidents as f64) < needed {
        format!(
            "the history is too small to support δ = {}, which takes at least {} decided incidents",
            number(delta),
            number(needed)
        )
    } else {
        format!("too few of the history's incidents can be decided reliably to support δ = {}", number(delta))
    };
    let instead = match supported {
        Some(supported) if *supported == delta => return None,
        Some(supported) => format!("It supports δ = {0}: use --delta {0}, or add history", number(*supported)),
        None => "It supports no δ of 0.2 or less: add history or probes".to_owned(),
    };
    Some(format!(
        "{why}. {instead}. Until then, verdicts are marked as not calibrated, and may be far fewer than above."
    ))
}
