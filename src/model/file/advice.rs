//! Warnings about a valid model that is unlikely to do what its author wants.

use crate::common::text::number;
use crate::model::syntax::diagnostic::Findings;
use crate::model::syntax::fields::{Fields, Places};
use crate::model::{Model, OpenWorld, Turn, plain_threshold};

/// Hypotheses² × probes up to which pairs are examined. Beyond it, loading would be slowed.
const EXAMINED: usize = 100_000;
/// The daemon's default limit on the probes of one incident.
const MANY_READINGS: f64 = 10_000.0;

pub(in crate::model) fn warn(model: &Model, root: &Fields, places: &Places, out: &mut Findings) {
    if let Some(field) = root.get("cross_checks").filter(|_| model.cross_checks > model.probes.len()) {
        out.warn(&field.span(), "`cross_checks` is more than there are probes", "all of them will be read");
    }
    let mut all_clears = model.hypotheses.iter().enumerate().filter(|(_, hypothesis)| hypothesis.all_clear);
    if let (Some((_, first)), Some((index, _)), Some(_)) = (all_clears.next(), all_clears.next(), model.open_world()) {
        let message = format!("only the first all-clear, `{}`, says what probes usually read", first.name);
        out.warn(&places[index], message, "a fault on top of this one will not fit; merge the two with wider entries");
    }
    // A calibration has measured what can be decided.
    if model.calibration.is_some() || model.hypotheses.len() < 2 {
        return;
    }
    let favourite = model.hypotheses.iter().position(|hypothesis| hypothesis.prior > 1.0 - model.delta);
    if let Some(index) = favourite.filter(|_| model.cross_checks == 0 && model.open_world().is_none()) {
        let message =
            format!("the prior of `{}` alone meets delta, so no probe would run", model.hypotheses[index].name);
        out.warn(&places[index], message, "lower the prior or delta");
    }
    if model.hypotheses.len().pow(2) * model.probes.len() <= EXAMINED && model.relations().is_none() {
        (0..model.hypotheses.len()).for_each(|index| check_reach(model, index, places, out));
        model.open_world().into_iter().for_each(|world| check_pairs(model, world, places, out));
    }
}

/// Warns of each cause that two others add up to, since those two will be reported as it.
fn check_pairs(model: &Model, world: &OpenWorld, places: &Places, out: &mut Findings) {
    let combining = || (0..model.hypotheses.len()).filter(|&cause| world.combines(cause));
    let is_like = |cause: usize, other: usize, probe: u16| {
        let state = |cause: usize| model.probes[usize::from(probe)].likelihoods.class(cause).into();
        model.states(probe.into()).is_like(state(cause), state(other))
    };
    for whole in combining() {
        let departures = world.departures(whole);
        let is_part = |&part: &usize| world.departures(part).iter().all(|d| is_like(whole, part, d.probe));
        let parts: Vec<usize> = combining().filter(|&part| part != whole).filter(is_part).collect();
        let covers = |pair: &[usize]| departures.iter().all(|d| pair.iter().any(|&part| is_like(whole, part, d.probe)));
        let mut pairs = parts.iter().flat_map(|&a| parts.iter().map(move |&b| [a, b]));
        if let Some(pair) = pairs.find(|pair| !covers(&pair[..1]) && !covers(&pair[1..]) && covers(pair)) {
            let message = format!(
                "`{}` reads just like `{}`, and will be reported as it",
                model.join(&pair),
                model.hypotheses[whole].name
            );
            out.warn(&places[whole], message, "if the difference matters, add a probe that shows it");
        }
    }
}

/// Warns of the first rival that the probes, on average, cannot push below delta.
fn check_reach(model: &Model, index: usize, places: &Places, out: &mut Findings) {
    let own = &model.hypotheses[index];
    for (other, rival) in model.hypotheses.iter().enumerate() {
        let needed = plain_threshold(model.delta) + rival.log_prior - own.log_prior;
        let evidence = model.probes.iter().map(|probe| {
            let [first, repeat] =
                [Turn::First, Turn::Repeat].map(|turn| probe.likelihoods.divergence(index, other, turn));
            first + repeat * (probe.max_uses.map_or(MANY_READINGS, f64::from) - 1.0)
        });
        let available: f64 = evidence.sum();
        if available > 0.0 && available < needed {
            let available = number(available);
            let needed = number(needed);
            let message = format!(
                "`{}` will seldom be decided: against `{}` the probes give {available} nats, and {needed} are needed",
                own.name, rival.name
            );
            return out.warn(
                &places[index],
                message,
                "raise `max_uses` or delta, or add a probe that tells the two apart",
            );
        }
    }
}
