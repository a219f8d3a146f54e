//! What one more reading of each check would do to the doubt.
//!
//! A scenario's forecast for a check is the square root of each outcome's chance, so half the squared
//! distance between two forecasts is their contrast. The sum over all pairs of scenarios is then a
//! variance, which takes one pass.

use super::search::{Candidate, Found, Ledger};
use crate::belief::open::prospect::Prospect;
use crate::model::Model;
use crate::model::map::{Map, OUTCOMES, Outcome, Scenario, Spread};

/// The rivals that are looked at: an evenly spaced sample, by weight. Work grows with this.
const SAMPLE: usize = 192;
/// A check counts as able to settle a rival in full from this contrast on.
const TELLING: f64 = 0.02;

pub(super) fn prospects(
    model: &Model,
    map: &Map,
    ledger: &Ledger,
    leader: &Scenario,
    found: &Found,
    rivals: &[Candidate],
) -> Vec<Prospect> {
    let forecast = |scenario: &Scenario, check: usize| {
        ledger.sight(check).forecast(&scenario.spread(check).unwrap_or(Spread::PASSING))
    };
    let expected: Vec<[f64; OUTCOMES]> = (0..map.checks.len()).map(|check| forecast(leader, check)).collect();
    let mut prospects = vec![Prospect::default(); map.checks.len()];
    let mut shifts = vec![[0.0; OUTCOMES]; map.checks.len()];
    // By component: the last rival that was looked at there.
    let mut visited = vec![usize::MAX; map.components.len()];
    for (place, (candidate, weight)) in sample(rivals).enumerate() {
        let rival = Scenario::new(map, found.faults(candidate));
        let is_shared = |fault: &&_| leader.faults().contains(fault) && rival.faults().contains(fault);
        let differing = rival.faults().iter().chain(leader.faults()).filter(|fault| !is_shared(fault));
        let components = differing.flat_map(|fault| map.reached_by(fault.component()));
        for component in components.filter(|&component| std::mem::replace(&mut visited[component], place) != place) {
            for check in map.components[component].checks.clone() {
                let (own, mut contrast) = (forecast(&rival, check), 0.0);
                for ((shift, own), expected) in shifts[check].iter_mut().zip(own).zip(expected[check]) {
                    *shift += weight * (own - expected);
                    contrast += (own - expected).powi(2) / 2.0;
                }
                prospects[check].relief += weight * contrast;
                prospects[check].reach += weight * (contrast / TELLING).min(1.0);
            }
        }
    }
    for (check, prospect) in prospects.iter_mut().enumerate() {
        prospect.information =
            (prospect.relief - shifts[check].iter().map(|shift| shift * shift / 2.0).sum::<f64>()).max(0.0);
        let timeout = model.probes[check].timeout.unwrap_or_default().as_secs_f64();
        let delays =
            expected[check].iter().enumerate().map(|(outcome, root)| root * root * Outcome(outcome).delay(timeout));
        // What a healthy check loses to the odd hiccup is in its cost already.
        prospect.delay = if expected[check][Outcome::PASSED.0].powi(2) < 0.9 { delays.sum() } else { 0.0 };
    }
    prospects
}

/// Each sampled rival, with the weight of all that it stands for.
fn sample(rivals: &[Candidate]) -> impl Iterator<Item = (&Candidate, f64)> {
    let step = rivals.iter().map(|rival| rival.weight).sum::<f64>() / SAMPLE as f64;
    let mut carried = step / 2.0;
    rivals.iter().filter_map(move |rival| {
        carried += rival.weight;
        let weight = (step > 0.0 && carried >= step).then(|| (carried / step).floor() * step)?;
        carried -= weight;
        Some((rival, weight))
    })
}
