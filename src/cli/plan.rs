//! `probewise plan`

use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::files;
use super::output::{self, Format, line};
use crate::common::text::{number, some_of};
use crate::model::map::{Check, Map as ComponentMap};
use crate::model::{Model, Policy, Probe};
use crate::policy::{Bounds, Guide};

#[derive(clap::Args)]
pub struct Args {
    /// The model file, or a map
    model: PathBuf,
    /// adaptive, cost-aware, classic or bit-per-buck [default: the model's]
    #[arg(long)]
    policy: Option<Policy>,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<()> {
    let planner = files::planner(&args.model)?;
    let model = planner.model();
    if let Some(map) = model.as_map() {
        return Ok(of_map(model, map, args.format)?);
    }
    let policy = args.policy.unwrap_or(model.policy);
    files::solve_guides(&planner, policy);
    files::solve_guides(&planner, Policy::CostAware);
    let guides = model.hypothesis_names().enumerate().map(|(leader, name)| (name, planner.guide(policy, leader)));
    let lower_bound = Bounds::of(&planner).lower(model.delta);
    let rival = |guide: &Guide| model.hypotheses[guide.hardest].name.to_string();

    if args.format.json {
        let guides = guides.map(|(name, guide)| {
            let mix: Map<_, _> =
                guide.mix.iter().map(|&(probe, share)| (model.probes[probe].name.to_string(), share.into())).collect();
            json!({ "hypothesis": name, "mix": mix, "rate": guide.rate, "hardest_rival": rival(guide) })
        });
        let guides: Value = guides.collect();
        return Ok(output::json(
            &json!({ "model": model.name, "policy": policy, "lower_bound": lower_bound, "guides": guides, "is_followed": model.has_guides() }),
        )?);
    }
    let rows = guides.map(|(name, guide)| {
        let mix: Vec<_> = guide
            .mix
            .iter()
            .map(|&(probe, share)| format!("{} {:.1}%", model.probes[probe].name, 100.0 * share))
            .collect();
        [name.to_owned(), number(guide.rate), rival(guide), mix.join(", ")]
    });
    output::table(["HYPOTHESIS", ">RATE", "HARDEST RIVAL", "MIX OF PROBES"], rows)?;
    line("")?;
    line(&format!("The rate is in nats per unit of cost ({}). The policy is {policy}.", model.cost_unit))?;
    if !model.has_guides() {
        return Ok(line(
            "These mixes take each probe on its own. This model's probes move together, so it does not follow them: \
             it picks the probe that adds most to those already read. `simulate` shows what that costs.",
        )?);
    }
    if policy == Policy::Adaptive {
        line("It follows these mixes in the long run, and departs from them to open and to finish.")?;
    }
    Ok(line(&format!(
        "At δ = {}, the leading term of the lower bound on mean cost is {}. It ignores `max_uses`.",
        number(model.delta),
        number(lower_bound)
    ))?)
}

/// What each check costs, when it is slow, and what a pass clears.
fn of_map(model: &Model, map: &ComponentMap, format: Format) -> std::io::Result<()> {
    let checks = model.probes.iter().zip(&map.checks);
    let slow = |check: &Check| (!check.is_sampled()).then_some(check.slow);
    let timeout = |probe: &Probe| probe.timeout.unwrap_or_default().as_secs_f64();
    let clears = |check: &Check| {
        let cleared = map.vital_to(check.component).iter().filter(|&other| check.is_deep() && other != check.component);
        Vec::from_iter(cleared.map(|other| &*model.hypotheses[other].name))
    };
    if format.json {
        let checks = checks.map(|(probe, check)| {
            json!({
                "check": probe.name,
                "cost": probe.cost,
                "slow": slow(check),
                "timeout": timeout(probe),
                "min_interval": probe.min_interval.as_secs_f64(),
                "clears": clears(check),
            })
        });
        return output::json(&json!({ "model": model.name, "checks": checks.collect::<Value>() }));
    }
    let rows = checks.map(|(probe, check)| {
        [
            probe.name.to_string(),
            number(probe.cost),
            slow(check).map_or("-".to_owned(), number),
            number(timeout(probe)),
            number(probe.min_interval.as_secs_f64()),
            some_of(&clears(check), 6),
        ]
    });
    output::table(["CHECK", ">COST", ">SLOW ABOVE", ">TIMEOUT", ">MIN INTERVAL", "A PASS ALSO CLEARS"], rows)?;
    line("")?;
    line(if map.checks.iter().all(|check| check.usual > 0.0) {
        "All in seconds."
    } else {
        "All in seconds. Without a baseline, a cost is a guess."
    })
}
