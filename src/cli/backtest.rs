//! `probewise backtest`

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::{Map, Value, json};

use super::files;
use super::history::Reading;
use super::output::{self, Format, line};
use crate::incident::Terms;
use crate::model::{Family, Model, Policy, Promise};
use crate::study::backtest::{Backtest, Earnings, Replayer, SHORTLIST};
use crate::study::history::{History, Options};
use crate::study::plot;
use crate::study::stats::share_interval;
use crate::text::{number, percent, share, some_of};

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

    /// The columns of the confusion table.
    fn verdicts(&self) -> Vec<&str> {
        self.model.hypothesis_names().chain(["no verdict"]).collect()
    }

    /// The probes that were used, with what they cost in all. The best buys come first.
    fn earnings(&self) -> Vec<(&str, f64, Earnings)> {
        let all = self.model.probes.iter().zip(&self.result.probes).filter(|(_, earned)| earned.readings > 0);
        let mut all: Vec<_> =
            all.map(|(probe, &earned)| (&*probe.name, probe.cost * earned.readings as f64, earned)).collect();
        all.sort_by(|a, b| (b.2.nats / b.1).total_cmp(&(a.2.nats / a.1)));
        all
    }

    fn json(&self) -> Value {
        let Backtest { tally, confusion, shortlisted, cost_of_everything, .. } = &self.result;
        let confusion = self.history.causes.iter().zip(confusion).map(|(cause, counts)| {
            let verdicts = self.model.hypothesis_names().zip(counts).filter(|(_, count)| **count > 0);
            let verdicts: Map<_, _> = verdicts.map(|(name, &count)| (name.to_owned(), count.into())).collect();
            json!({ "cause": cause, "verdicts": verdicts, "inconclusive": counts.last() })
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
        let rows = self.history.causes.iter().zip(confusion).map(|(cause, counts)| {
            let (mut right, mut mistakes) = (0, Vec::new());
            for (name, &count) in self.model.hypothesis_names().zip(counts).filter(|(_, count)| **count > 0) {
                if name == cause { right = count } else { mistakes.push(format!("{name} ({count})")) }
            }
            [
                cause.clone(),
                counts.iter().sum::<u64>().to_string(),
                right.to_string(),
                counts[counts.len() - 1].to_string(),
                some_of(&mistakes, 5),
            ]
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
        let (decided, wrong) = (share(tally.decided, self.incidents()), share(tally.wrong, tally.decided));
        let rows: Vec<_> =
            self.history.causes.iter().map(String::as_str).zip(self.result.confusion.iter().cloned()).collect();
        plot::confusion(
            &format!("{}: {decided} decided, {wrong} of those wrongly", self.model.name),
            &self.verdicts(),
            &rows,
        )
    }
}
