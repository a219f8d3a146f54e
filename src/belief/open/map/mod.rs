//! How the readings of a map's checks are weighed.
//!
//! It is the plan of the other open models, on the map's own structure: find the scenarios that could
//! explain the readings ([`search`]), weigh the leader's claim against them, and say what each check
//! would do to the doubt ([`outlook`]).

mod outlook;
mod search;
mod sight;

use super::claim::Standing;
use crate::belief::interface::{Finding, Status};
use crate::model::map::{Fault, How, MAX_FAULTS, Map, Outcome, Scenario, Tie};
use crate::model::{Causes, Model, ProbeSet, Reading};
pub use search::Ledger;
use search::{Candidate, Found, without_hidden};

/// With [`MAX_FAULTS`] named, a check that is still this far from explained makes the incident a misfit.
const HOPELESS: f64 = 1e9;

/// The leading claim, and how it stands.
pub struct Settled {
    /// The likeliest scenario that has just the named components.
    pub faults: Vec<Fault>,
    /// The all-clear, if there are no faults.
    pub causes: Causes,
    pub standing: Standing,
}

pub fn settle(model: &Model, map: &Map, ledger: &Ledger, delta: f64, unreadable: &ProbeSet) -> Settled {
    let found = ledger.search(map, delta);
    let judge = |candidate: &Candidate| {
        Judged::new(map, &found, without_hidden(map, found.faults(candidate).collect()), unreadable)
    };

    // A component that no check looks at is named only on overwhelming evidence. Until then the claim
    // is that of its callers, which covers what is behind them.
    let likeliest = found.likeliest(|_| true);
    let mut judged = judge(likeliest);
    if judged.doubt() >= delta && judged.faults.iter().any(|&fault| is_blind(fault, unreadable)) {
        let seen = judge(found.likeliest(|fault| !is_blind(fault, unreadable)));
        judged = if seen.doubt() < judged.doubt() { seen } else { judged };
    }
    let Judged { mut faults, mut rivals, mut otherwise, support } = judged;
    let leader = Scenario::new(map, faults.iter().copied());
    let misfits: Vec<f64> = (0..map.checks.len()).map(|check| ledger.sight(check).misfit(&leader, check)).collect();
    let is_overrun = faults.len() == MAX_FAULTS && misfits.iter().any(|&misfit| misfit > HOPELESS);

    let mut standing = Standing { support, elsewhere: vec![0.0; model.hypotheses.len()], ..Standing::default() };
    for candidate in &rivals {
        standing.rivals += candidate.weight;
        found.faults(candidate).for_each(|fault| standing.elsewhere[fault.component()] += candidate.weight);
        standing.elsewhere[map.components.len()] += if candidate.fault.is_none() { candidate.weight } else { 0.0 };
    }
    if is_overrun {
        (standing.unlisted, standing.support, standing.rivals) = (1.0, 0.0, 0.0);
    }
    standing.unexplained =
        (0..misfits.len()).filter(|&check| misfits[check] > crate::belief::bayes::evidence::UNEXPLAINED).collect();
    rivals.append(&mut otherwise);
    standing.prospects = outlook::prospects(model, map, ledger, &leader, &found, &rivals);

    let explained = |fault: &Fault| {
        let checks = map.reached_by(fault.component()).flat_map(|component| map.components[component].checks.clone());
        checks.filter(|&check| ledger.sight(check).is_abnormal(&leader, check)).count()
    };
    faults.sort_by_cached_key(|fault| {
        (std::cmp::Reverse(explained(fault)), fault.mode().how() != How::Down, fault.component)
    });
    let causes = faults.iter().map(|fault| fault.component()).chain(faults.is_empty().then_some(map.components.len()));
    Settled { causes: causes.collect(), faults, standing }
}

/// Whether no check that can be read is sure to show `fault`.
fn is_blind(fault: Fault, unreadable: &ProbeSet) -> bool {
    fault.witness.is_none_or(|check| unreadable.contains(check.into()))
}

/// One claim against all that was found.
struct Judged {
    faults: Vec<Fault>,
    support: f64,
    rivals: Vec<Candidate>,
    /// The part of the support in which a named component fails in another way. It is worth a few more
    /// readings, but some of it could never be ruled out, so it is no part of the doubt.
    otherwise: Vec<Candidate>,
}

impl Judged {
    fn new(map: &Map, found: &Found, faults: Vec<Fault>, unreadable: &ProbeSet) -> Self {
        let named: Vec<usize> = faults.iter().map(|fault| fault.component()).collect();
        // An all-clear leaves out only what has no check at all.
        let is_blind =
            |fault: Fault| if named.is_empty() { fault.witness.is_none() } else { is_blind(fault, unreadable) };
        let (mut support, mut rivals, mut otherwise) = (0.0, Vec::new(), Vec::new());
        let differs = |other: Fault| {
            faults.iter().any(|own| own.component == other.component && own.mode().how() != other.mode().how())
        };
        for candidate in &found.candidates {
            // An unseen fault is beside the point, unless it explains something that the claim does not.
            let is_telling = |fault: Fault| {
                let is_behind = |&cause: &usize| map.tie(fault.component(), cause) != Tie::None;
                candidate.is_called_for && is_blind(fault) && !named.iter().any(is_behind)
            };
            // Most candidates add a fault that nothing else could hide, which is quick to see.
            let stands_apart = |fault: Fault| {
                let is_apart =
                    |other: Fault| other == fault || map.tie(other.component(), fault.component()) == Tie::None;
                !is_blind(fault) && !named.contains(&fault.component()) && found.faults(candidate).all(is_apart)
            };
            let holds = !candidate.fault.is_some_and(|fault| stands_apart(fault) || is_telling(fault))
                && Scenario::new(map, found.faults(candidate)).bears_out(&named, is_blind);
            if holds {
                support += candidate.weight;
                otherwise.extend(found.faults(candidate).any(differs).then_some(*candidate));
            } else {
                rivals.push(*candidate);
            }
        }
        Self { faults, support, rivals, otherwise }
    }

    fn doubt(&self) -> f64 {
        self.rivals.iter().map(|candidate| candidate.weight).sum()
    }
}

/// What each check in `readings` showed, if the scenario is `faults`.
pub fn findings(
    map: &Map,
    ledger: &Ledger,
    faults: &[Fault],
    unexplained: &[usize],
    readings: &[(usize, Reading)],
) -> Vec<Finding> {
    let (leader, mut worst) = (Scenario::new(map, faults.iter().copied()), indexmap::IndexMap::<usize, usize>::new());
    for (place, &(check, reading)) in readings.iter().enumerate() {
        let worst = worst.entry(check).or_insert(place);
        *worst = if Outcome::of(reading).0 > Outcome::of(readings[*worst].1).0 { place } else { *worst };
    }
    let finding = |(probe, oddest): (usize, usize)| {
        let outcome = Outcome::of(readings[oddest].1);
        let (status, causes) = match outcome {
            Outcome::PASSED => (Status::Usual, Causes::new()),
            _ if unexplained.contains(&probe) => (Status::Unexplained, Causes::new()),
            _ if !ledger.sight(probe).is_abnormal(&leader, probe) => (Status::Odd, Causes::new()),
            _ => (Status::Explained, explaining(map, faults, probe, outcome)),
        };
        Finding { probe, status, causes, oddest, usual: None }
    };
    let mut findings: Vec<Finding> = worst.into_iter().map(finding).collect();
    // The causes' own checks lead.
    findings.sort_by_key(|finding| (finding.status, !finding.causes.contains(&map.checks[finding.probe].component)));
    findings
}

/// Those of `faults` that bear on `check`. What only slows it does not explain a failure that another can.
fn explaining(map: &Map, faults: &[Fault], check: usize, outcome: Outcome) -> Causes {
    let tie = |fault: &Fault| map.tie(fault.component(), map.checks[check].component);
    let can_fail = |fault: &Fault| tie(fault) > Tie::Optional && fault.mode().how() != How::Slow;
    let is_failure = outcome.is_failure() && faults.iter().any(can_fail);
    let explains = |fault: &&Fault| if is_failure { can_fail(fault) } else { tie(fault) != Tie::None };
    faults.iter().filter(explains).map(|fault| fault.component()).collect()
}
