//! Sorts the probes that were read by what they show: something unexplained, something explained, or
//! nothing unusual. This is for people, and for closed models too. No verdict depends on it.

use indexmap::IndexMap;

use super::Belief;
use super::evidence::Evidence;
use crate::model::{Causes, Model, Reading};

/// Readings are unexplained if an unlisted fault makes them this much likelier than the causes do.
/// About one probe in this many has such a fault, so that is where it becomes the better bet.
const UNEXPLAINED: f64 = 100.0;
/// A cause explains readings that it makes this much likelier than they usually are.
const EXPLAINED: f64 = 3.0;

#[derive(Debug, Clone, PartialEq)]
pub struct Finding {
    pub probe: usize,
    pub status: Status,
    /// The causes that explain it.
    pub causes: Causes,
    /// Its most unusual reading, by its place among all the readings.
    pub oddest: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    Unexplained,
    Explained,
    Usual,
}

/// One finding for each probe in `readings`, in the order of [`Status`] and then of first reading.
/// If the incident `is_misfit`, at least one is unexplained.
pub fn findings(model: &Model, belief: &Belief, readings: &[(usize, Reading)], is_misfit: bool) -> Vec<Finding> {
    let mut by_probe = IndexMap::<usize, (Evidence, usize, f64)>::new();
    for (place, &(probe, reading)) in readings.iter().enumerate() {
        let states = model.states(probe);
        let (evidence, oddest, least) = by_probe.entry(probe).or_insert((Evidence::default(), place, f64::INFINITY));
        evidence.add(states, reading);
        let usualness = states.weigh(reading, &mut Default::default())[states.usual()];
        if usualness < *least {
            (*oddest, *least) = (place, usualness);
        }
    }
    let judge = |(&probe, (evidence, oddest, _)): (&usize, &(Evidence, usize, f64))| {
        let (finding, misfit) = judge(model, belief.nearest(), probe, evidence);
        (Finding { oddest: *oddest, ..finding }, misfit)
    };
    let (mut findings, misfits): (Vec<Finding>, Vec<f64>) = by_probe.iter().map(judge).unzip();
    if is_misfit && findings.iter().all(|finding| finding.status != Status::Unexplained) {
        // No probe is damning on its own, so the blame goes to those that fit worst.
        let worst = misfits.iter().copied().fold(0.0, f64::max);
        for (finding, _) in findings.iter_mut().zip(misfits).filter(|&(_, misfit)| misfit >= worst.min(worst.sqrt())) {
            (finding.status, finding.causes) = (Status::Unexplained, Causes::new());
        }
    }
    findings.sort_by_key(|finding| finding.status);
    findings
}

/// Returns the finding, and how much better an unlisted fault fits the readings than `causes` do.
fn judge(model: &Model, causes: &[usize], probe: usize, evidence: &Evidence) -> (Finding, f64) {
    let usual = evidence.likelihood(model.states(probe).usual());
    let claimed = model.claimed_states(causes, probe).into_iter().map(|state| evidence.likelihood(state));
    let misfit = evidence.if_touched() / claimed.fold(0.0, f64::max);
    // Where no state is the usual one, whatever fits a cause counts for it.
    let bar = if model.has_usual_states { EXPLAINED * usual } else { 0.0 };
    let explains = |&cause: &usize| evidence.likelihood(model.probes[probe].likelihoods.class(cause).into()) > bar;
    let causes: Causes = causes.iter().copied().filter(explains).collect();
    let (status, causes) = match causes.is_empty() {
        _ if misfit > UNEXPLAINED => (Status::Unexplained, Causes::new()),
        false => (Status::Explained, causes),
        true => (Status::Usual, causes),
    };
    (Finding { probe, status, causes, oddest: 0 }, misfit)
}
