//! `probewise backtest`

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::{Map, Value, json};

use super::files;
use super::history::Reading;
use super::output::{self, Format, line};
use crate::common::text::{number, percent, share, some_of};
use crate::incident::Terms;
use crate::model::{Causes, Family, Model, Policy, Promise};
use crate::study::backtest::{Backtest, Earnings, Outcomes, Replayer, SHORTLIST};
use crate::study::fit::Errors;
use crate::study::history::{History, Options};
use crate::study::plot;
use crate::study::stats::share_interval;

#[derive(clap::Args)]
pub struct Args {
    /// The model file
    model: PathBuf,
    /// A history that the model was not fitted on
    history: PathBuf,
    /// The largest share of wrong verdicts [default: the model's]
    #[arg(long, value_parser = files::delta)]
    delta: Option<f64>,
    /// adaptive, cost-aware, classic or bit-per-buck [default: the model's]
    #[arg(long)]
    policy: Option<Policy>,
    /// For the policies that draw probes at random
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Draw the confusion table
    #[arg(long, value_name = "FILE.svg", value_parser = files::svg)]
    plot: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    reading: Reading,
}

struct Report<'a> {
    model: &'a Model,
    history: &'a History,
    terms: Terms,
    result: Backtest,
}

pub fn run(args: &Args) -> Result<()> {
    let planner = files::planner(&args.model)?;
    let model = planner.model();
    let names = |wanted: fn(&Family) -> bool| {
        model.probes.iter().filter(|p| wanted(p.likelihoods.family())).map(|p| p.name.to_string()).collect()
    };
    let options = Options {
        only: Some(names(|_| true)),
        categorical: names(|family| !family.categories().is_empty()),
        ..Options::default()
    };
    let history = args.reading.history(&args.history, options)?;
    let replayer = Replayer::new(planner.clone(), &history);
    ensure!(
        replayer.columns.iter().any(Option::is_some),
        "{} has no column for any of the model's probes",
        args.history.display()
    );

    let defaults = Terms::offline(model);
    let terms = Terms {
        delta: args.delta.unwrap_or(model.delta),
        policy: args.policy.unwrap_or(model.policy),
        seed: args.seed,
        ..defaults
    };
    let bar = output::progress("replaying", history.incidents.len() as u64);
    let report =
        Report { result: replayer.backtest(&history, terms, |done| bar.inc(done)), model, history: &history, terms };
    drop(bar);

    let warn = |what: &str, names: Vec<String>| {
        if !names.is_empty() {
            output::note(&format!("warning: {what}: {}", some_of(&names, 12)));
        }
    };
    let absent = model.probes.iter().zip(&replayer.columns).filter(|(_, column)| column.is_none());
    warn("the history has no column for", absent.map(|(probe, _)| probe.name.to_string()).collect());
    let unknown = history.causes.iter().zip(&replayer.hypotheses).filter(|(_, hypothesis)| hypothesis.is_none());
    warn("any verdict is wrong for the causes that the model lacks", unknown.map(|(cause, _)| cause.clone()).collect());
    for (probe, (count, why)) in &report.result.unusable {
        output::note(&format!("warning: {count} values of `{probe}` were passed over: {why}"));
    }

    let plotted = args.plot.as_ref().map_or(Ok(()), |path| files::write(path, report.figure()?));
    if args.format.json { output::json(&report.json()) } else { report.print() }?;
    plotted
}

impl Report<'_> {
    fn incidents(&self) -> u64 {
        self.history.incidents.len() as u64
    }

    /// The columns of the confusion table: each cause, and then each set of causes that was a verdict.
    fn verdicts(&self) -> Vec<Causes> {
        let given = self.result.confusion.iter().flat_map(|outcomes| outcomes.verdicts.keys());
        let sets: BTreeSet<&Causes> = given.filter(|causes| causes.len() > 1).collect();
        (0..self.model.hypotheses.len())
            .map(|cause| Causes::from_iter([cause]))
            .chain(sets.into_iter().cloned())
            .collect()
    }

    /// The probes that were used, with what they cost in all. The best buys come first.
    fn earnings(&self) -> Vec<(&str, f64, Earnings)> {
        let all = self.model.probes.iter().zip(&self.result.probes).filter(|(_, earned)| earned.readings > 0);
        let mut all: Vec<_> =
            all.map(|(probe, &earned)| (&*probe.name, probe.cost * earned.readings as f64, earned)).collect();
        all.sort_by(|a, b| (b.2.nats / b.1).total_cmp(&(a.2.nats / a.1)));
        all
    }

    /// With an all-clear: wrong verdicts among those that name a fault, and faults that were called healthy.
    fn fault_errors(&self) -> Option<(Errors, Errors)> {
        self.model.hypotheses.iter().find(|hypothesis| hypothesis.all_clear)?;
        let mut wrong_faults = Errors::default();
        let mut missed = Errors::default();
        for (cause, outcomes) in self.history.causes.iter().zip(&self.result.confusion) {
            let is_fault = self.model.causes(cause).is_none_or(|causes| !self.model.is_all_clear(&causes));
            missed.of += u64::from(is_fault) * outcomes.inconclusive;
            for (named, [right, wrong]) in &outcomes.verdicts {
                missed.of += u64::from(is_fault) * (right + wrong);
                if self.model.is_all_clear(named) {
                    missed.count += u64::from(is_fault) * wrong;
                } else {
                    wrong_faults.count += wrong;
                    wrong_faults.of += right + wrong;
                }
            }
        }
        Some((wrong_faults, missed))
    }

    fn json(&self) -> Value {
        let Backtest { tally, confusion, shortlisted, cost_of_everything, .. } = &self.result;
        let (wrong_faults, missed_faults) = self.fault_errors().unzip();
        let confusion = self.history.causes.iter().zip(confusion).map(|(cause, outcomes)| {
            let count =
                |(causes, [right, wrong]): (&Causes, &[u64; 2])| (self.model.join(causes), json!(right + wrong));
            let verdicts: Map<_, _> = outcomes.verdicts.iter().map(count).collect();
            json!({ "cause": cause, "verdicts": verdicts, "inconclusive": outcomes.inconclusive })
        });
        let probes = self.earnings().into_iter().map(|(probe, paid, earned)| json!({ "probe": probe, "readings": earned.readings, "paid_cost": paid, "nats": earned.nats }));
        json!({
            "model": self.model.name,
            "delta": self.terms.delta,
            "policy": self.terms.policy,
            "calibration": self.terms.promise(self.model),
            "incidents": self.incidents(),
            "decided": tally.decided,
            "wrong": tally.wrong,
            "error_interval": share_interval(tally.wrong, tally.decided),
            "wrong_faults": wrong_faults,
            "missed_faults": missed_faults,
            "inconclusive": tally.inconclusive,
            "shortlisted": shortlisted,
            "mean_cost": tally.cost.value(),
            "mean_probes": tally.probes.value(),
            "cost_of_everything": cost_of_everything / self.incidents() as f64,
            "confusion": confusion.collect::<Value>(),
            "probes": probes.collect::<Value>(),
        })
    }

    fn print(&self) -> std::io::Result<()> {
        let Backtest { tally, confusion, shortlisted, cost_of_everything, .. } = &self.result;
        let [low, high] = share_interval(tally.wrong, tally.decided).map(percent);
        let promise = match self.terms.promise(self.model) {
            Promise::Calibrated => "calibrated",
            Promise::Model | Promise::Uncalibrated => "not calibrated",
        };
        line(&format!(
            "incidents   {}, at δ = {} with {} ({promise})",
            self.incidents(),
            number(self.terms.delta),
            self.terms.policy
        ))?;
        line(&format!("decided     {} ({})", tally.decided, share(tally.decided, self.incidents())))?;
        if tally.decided > 0 {
            line(&format!(
                "wrong       {} ({} of the decided; 95% interval {low} to {high})",
                tally.wrong,
                share(tally.wrong, tally.decided)
            ))?;
        }
        if let Some((Errors { count: wrong, of: named }, Errors { count: missed, of: faults })) = self.fault_errors() {
            line(&format!("faults      {wrong} of {named} named wrongly; {missed} of {faults} called healthy"))?;
        }
        if !tally.inconclusive.is_empty() {
            let listed = share(*shortlisted, self.incidents() - tally.decided);
            let listed = (self.model.hypotheses.len() > SHORTLIST)
                .then(|| format!("; the cause was among the likeliest {SHORTLIST} in {listed}"));
            line(&format!("no verdict  {}{}", tally.reasons(), listed.unwrap_or_default()))?;
        }
        let everything = number(cost_of_everything / self.incidents() as f64);
        line(&format!(
            "mean cost   {} {}, against {everything} for reading everything",
            number(tally.cost.value()),
            self.model.cost_unit
        ))?;

        line("")?;
        let rows = self.history.causes.iter().zip(confusion).map(|(cause, Outcomes { verdicts, inconclusive })| {
            let [right, wrong] = [0, 1].map(|kind| verdicts.values().map(|counts| counts[kind]).sum::<u64>());
            let mistakes = verdicts.iter().filter(|(_, [_, wrong])| *wrong > 0);
            let mistakes: Vec<_> =
                mistakes.map(|(causes, [_, wrong])| format!("{} ({wrong})", self.model.join(causes))).collect();
            let counts = [right + wrong + inconclusive, right, *inconclusive].map(|count| count.to_string());
            let [all, right, inconclusive] = counts;
            [cause.clone(), all, right, inconclusive, some_of(&mistakes, 5)]
        });
        output::table(["TRUE CAUSE", ">INCIDENTS", ">RIGHT", ">NO VERDICT", "MISTAKEN FOR"], rows)?;

        line("")?;
        let rows = self.earnings().into_iter().map(|(probe, paid, earned)| {
            [
                probe.to_owned(),
                earned.readings.to_string(),
                number(paid),
                format!("{:.1}", earned.nats),
                number(earned.nats / paid),
            ]
        });
        output::table(["PROBE", ">READINGS", ">PAID", ">NATS FOR THE TRUTH", ">PER COST"], rows)
    }

    fn figure(&self) -> Result<String> {
        let tally = &self.result.tally;
        let decided = share(tally.decided, self.incidents());
        let wrong = share(tally.wrong, tally.decided);
        let verdicts = self.verdicts();
        let counts = |outcomes: &Outcomes| {
            let count = |causes| outcomes.verdicts.get(causes).map_or(0, |[right, wrong]| right + wrong);
            verdicts.iter().map(count).chain([outcomes.inconclusive]).collect()
        };
        // Spelt as the columns are, so that a row finds its own.
        let causes =
            self.history.causes.iter().map(|c| self.model.causes(c).map_or(c.clone(), |c| self.model.join(&c)));
        let causes: Vec<String> = causes.collect();
        let rows: Vec<_> = causes.iter().map(String::as_str).zip(self.result.confusion.iter().map(counts)).collect();
        let columns: Vec<String> = verdicts.iter().map(|causes| self.model.join(causes)).collect();
        plot::confusion(
            &format!("{}: {decided} decided, {wrong} of those wrongly", self.model.name),
            &columns.iter().map(String::as_str).chain(["no verdict"]).collect::<Vec<_>>(),
            &rows,
        )
    }
}
