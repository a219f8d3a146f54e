//! `probewise simulate`

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::files;
use super::output::{self, Format};
use crate::common::text::number;
use crate::incident::Terms;
use crate::model::{MAX_PARALLEL, Model, Policy, TruthKind};
use crate::policy::Bounds;
use crate::study::plot::{self, Curve, Point, Stroke};
use crate::study::simulate::{Simulation, Tally, simulate};
use crate::study::stats::share_interval;

#[derive(clap::Args)]
pub struct Args {
    /// The model file, or a map
    model: PathBuf,
    /// A policy to run; may be repeated [default: the model's, or all four with --plot]
    #[arg(long, value_delimiter = ',')]
    policy: Vec<Policy>,
    /// An error share to run at; may be repeated [default: the model's, or 1e-1 to 1e-10 with --plot]
    #[arg(long, value_delimiter = ',', value_parser = files::delta)]
    delta: Vec<f64>,
    /// Incidents for each policy and delta [default: 10000, or 500 for a map]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=1_000_000_000_000))]
    trials: Option<u64>,
    /// The same seed gives the same results, on any number of cores
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Probes in flight per incident [default: the model's]
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u8).range(1..=MAX_PARALLEL as i64))]
    max_parallel: Option<u8>,
    /// The ε of the paper's upper bound
    #[arg(long, default_value_t = 3.0)]
    epsilon: f64,
    /// Draw cost against delta
    #[arg(long, value_name = "FILE.svg", value_parser = files::svg)]
    plot: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

struct Run {
    terms: Terms,
    simulation: Simulation,
}

pub fn run(args: &Args) -> Result<()> {
    ensure!(args.epsilon > 0.0 && args.epsilon < 1e9, "--epsilon must be above 0");
    let planner = files::planner(&args.model)?;
    let model = planner.model();
    let (policies, deltas) = match args.plot {
        Some(_) if !model.has_guides() => (vec![model.policy], vec![1e-1, 1e-2, 1e-3, 1e-4]),
        Some(_) => (Policy::ALL.to_vec(), vec![1e-1, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10]),
        None => (vec![model.policy], vec![model.delta]),
    };
    let policies = if args.policy.is_empty() { &policies } else { &args.policy };
    let deltas = if args.delta.is_empty() { &deltas } else { &args.delta };
    // The paper's mixes and bounds are for causes with written likelihoods, which a map has not.
    let bounds = model.has_guides().then(|| {
        policies.iter().chain([&Policy::CostAware]).for_each(|&policy| files::solve_guides(&planner, policy));
        Bounds::of(&planner)
    });
    let trials = args.trials.unwrap_or(if model.as_map().is_some() { 500 } else { 10_000 });

    let max_parallel = args.max_parallel.map_or(model.max_parallel, Into::into);
    let bar = output::progress("simulating", trials.saturating_mul((policies.len() * deltas.len()) as u64));
    let mut runs = Vec::new();
    for &policy in policies {
        for &delta in deltas {
            let terms = Terms { policy, delta, max_parallel, seed: args.seed, ..Terms::offline(model) };
            let simulation = simulate(&planner, terms, trials, |done| bar.inc(done));
            runs.push(Run { terms, simulation });
        }
    }
    drop(bar);
    let plotted = args.plot.as_ref().map_or(Ok(()), |path| files::write(path, figure(model, &runs, args, bounds)?));

    if args.format.json {
        let results: Value = runs.iter().map(|run| to_json(run, args, bounds)).collect();
        output::json(
            &json!({ "model": model.name, "cost_unit": model.cost_unit, "seed": args.seed, "results": results }),
        )?;
    } else {
        let headers = [
            "POLICY",
            ">DELTA",
            ">DECIDED",
            ">WRONG",
            ">MEAN COST",
            ">±95%",
            ">PROBES",
            ">LATENCY",
            ">LOWER BOUND",
            "NO VERDICT",
        ];
        output::table(headers, runs.iter().map(|run| row(run, bounds)))?;

        if bounds.is_some() {
            output::line("")?;
            output::line("The lower bound is a leading term, which holds as δ goes to 0.")?;
        }
        if model.open_world().is_some() {
            output::line("It is that of the closed world, and leaves out what it costs to look for more.")?;
        }
        if model.is_open() {
            print_kinds(&runs)?;
        }
    }
    plotted
}

fn print_kinds(runs: &[Run]) -> std::io::Result<()> {
    let row = |Run { terms, simulation }: &Run, kind: TruthKind| {
        let tally = simulation.of(kind);
        (tally.incidents() > 0).then(|| {
            [
                terms.policy.to_string(),
                number(terms.delta),
                kind.name().to_owned(),
                tally.incidents().to_string(),
                (tally.decided - tally.alike - tally.wrong).to_string(),
                tally.alike.to_string(),
                tally.wrong.to_string(),
                number(tally.cost.value()),
                tally.reasons(),
            ]
        })
    };
    let headers =
        ["POLICY", ">DELTA", "CAUSES", ">INCIDENTS", ">RIGHT", ">ALIKE", ">WRONG", ">MEAN COST", "NO VERDICT"];
    output::line("")?;
    output::table(headers, runs.iter().flat_map(|run| TruthKind::ALL.map(|kind| row(run, kind))).flatten())?;
    output::line("")?;
    output::line("Alike: every probe was as the verdict says. The rest was hidden, or reads just the same.")
}

fn kind_json(tally: &Tally) -> Value {
    json!({
        "trials": tally.incidents(),
        "decided": tally.decided,
        "alike": tally.alike,
        "wrong": tally.wrong,
        "inconclusive": tally.inconclusive,
        "mean_cost": (tally.incidents() > 0).then(|| tally.cost.value()),
    })
}

fn row(Run { terms, simulation: Simulation { all: tally, .. } }: &Run, bounds: Option<Bounds>) -> [String; 10] {
    [
        terms.policy.to_string(),
        number(terms.delta),
        format!("{}/{}", tally.decided, tally.incidents()),
        tally.wrong.to_string(),
        number(tally.cost.value()),
        number(tally.cost.interval()[1] - tally.cost.value()),
        number(tally.probes.value()),
        number(tally.latency.value()),
        bounds.map_or("-".to_owned(), |bounds| number(bounds.lower(terms.delta))),
        tally.reasons(),
    ]
}

fn to_json(Run { terms, simulation }: &Run, args: &Args, bounds: Option<Bounds>) -> Value {
    let tally = &simulation.all;
    let by_kind = TruthKind::ALL.map(|kind| (kind.name().to_owned(), kind_json(simulation.of(kind))));
    json!({
        "policy": terms.policy,
        "delta": terms.delta,
        "max_parallel": terms.max_parallel,
        "trials": tally.incidents(),
        "decided": tally.decided,
        "wrong": tally.wrong,
        "error_interval": share_interval(tally.wrong, tally.decided),
        "inconclusive": tally.inconclusive,
        "mean_cost": tally.cost.value(),
        "mean_cost_interval": tally.cost.interval(),
        "mean_probes": tally.probes.value(),
        "mean_latency": tally.latency.value(),
        "mean_latency_interval": tally.latency.interval(),
        "lower_bound": bounds.map(|bounds| bounds.lower(terms.delta)),
        "upper_bound": bounds.map(|bounds| bounds.upper(terms.delta, args.epsilon)),
        "by_kind": serde_json::Map::from_iter(by_kind),
    })
}

fn figure(model: &Model, runs: &[Run], args: &Args, bounds: Option<Bounds>) -> Result<String> {
    let mut runs: Vec<&Run> = runs.iter().collect();
    runs.sort_by(|a, b| b.terms.delta.total_cmp(&a.terms.delta));
    let measured = |policy: Policy| {
        let point = |run: &&Run| Point {
            delta: run.terms.delta,
            cost: run.simulation.all.cost.value(),
            interval: run.simulation.all.cost.interval(),
        };
        let points = runs.iter().filter(|run| run.terms.policy == policy).map(point).collect();
        Curve { label: policy.to_string(), points, stroke: Stroke::Colour(policy as usize) }
    };
    let bound = |label: String, dash: u32, cost: &dyn Fn(f64) -> f64| {
        let point = |run: &&Run| Point { delta: run.terms.delta, cost: cost(run.terms.delta), interval: [0.0; 2] };
        let mut points: Vec<Point> = runs.iter().map(point).collect();
        points.dedup_by_key(|point| point.delta);
        Curve { label, points, stroke: Stroke::Dashed(dash) }
    };
    let mut curves: Vec<Curve> =
        Policy::ALL.into_iter().map(measured).filter(|curve| !curve.points.is_empty()).collect();
    if let Some(bounds) = bounds {
        curves.push(bound("lower bound".to_owned(), 8, &|delta| bounds.lower(delta)));
        curves
            .push(bound(format!("upper bound, ε = {}", args.epsilon), 2, &|delta| bounds.upper(delta, args.epsilon)));
    }
    plot::cost_against_delta(
        &format!("{}: {} incidents per point", model.name, runs[0].simulation.all.incidents()),
        &model.cost_unit,
        &curves,
    )
}
