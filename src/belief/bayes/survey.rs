//! Sorts the probes that were read by what they show: something unexplained, something explained, or
//! nothing unusual. This is for people, and for closed models too. No verdict depends on it.

use indexmap::IndexMap;

use super::Posterior;
use super::evidence::{Evidence, UNEXPLAINED};
use crate::belief::interface::{Finding, Status};
use crate::model::{Causes, Model};
use crate::probing::Step;

/// A cause explains readings that it makes this much likelier than they usually are.
const EXPLAINED: f64 = 3.0;
/// One reading with this lack of fit is worth a mention, even if the others make up for it.
const ODD: f64 = 10.0;
/// A related probe is unexplained this many deviations from what the others led one to expect.
const FAR: f64 = 6.0;

/// By probe, for those that are related to others.
pub type Bearings = IndexMap<usize, Bearing>;

/// What a related probe's readings say of a cause.
#[derive(Debug, Clone, Copy, Default)]
pub struct Bearing {
    /// The nats that they speak for it: against the all-clear if there is one, or else against the others.
    pub lift: f64,
    /// How many deviations the farthest lay from what the cause expected.
    pub distance: f64,
    /// The one that weighed most, by its place among all the readings.
    pub oddest: usize,
    /// How much that one weighed.
    pub weight: f64,
    /// What the all-clear expected of that one, 19 times in 20.
    pub usual: Option<[f64; 2]>,
}

/// What one probe has read.
#[derive(Default)]
struct Seen {
    evidence: Evidence,
    oddest: usize,
    /// That reading's lack of fit, on its own, with the usual state.
    oddness: f64,
}

/// The probes that were read, in the order of their first readings.
struct Survey<'a> {
    model: &'a Model,
    probes: IndexMap<usize, Seen>,
    /// How the related ones bear on the leader. A reading of theirs means little on its own.
    related: Bearings,
}

/// One finding for each probe in `steps`, in the order of [`Status`] and then of first reading.
/// If the incident `fits_nothing`, at least one is unexplained.
pub fn findings(
    model: &Model,
    belief: &impl Posterior,
    steps: &[Step],
    related: Bearings,
    fits_nothing: bool,
) -> Vec<Finding> {
    let survey = Survey::new(model, steps, related);
    let seems_misfit = fits_nothing || belief.unlisted() > 0.5;
    let causes_combine = model.has_usual_states && model.relations().is_none();
    let charitable = (seems_misfit && causes_combine).then(|| survey.most_explained_by(belief)).flatten();
    let causes = charitable.as_deref().unwrap_or(belief.nearest());
    let mut findings: Vec<Finding> = survey.probes.keys().map(|&probe| survey.judge(causes, probe)).collect();
    if fits_nothing && findings.iter().all(|finding| finding.status != Status::Unexplained) {
        // No probe is damning on its own, so the blame goes to those that fit worst.
        let worst = survey.probes.keys().map(|&probe| survey.lack_of_fit(causes, probe)).fold(0.0, f64::max);
        for finding in findings.iter_mut().filter(|it| survey.lack_of_fit(causes, it.probe) >= worst.min(worst.sqrt()))
        {
            finding.status = Status::Unexplained;
            finding.causes = Causes::new();
        }
    }
    findings.sort_by_key(|finding| finding.status);
    findings
}

impl<'a> Survey<'a> {
    fn new(model: &'a Model, steps: &[Step], related: Bearings) -> Self {
        let mut probes = IndexMap::<usize, Seen>::new();
        for (place, &Step { probe, reading, .. }) in steps.iter().enumerate() {
            let states = model.states(probe);
            let seen = probes.entry(probe).or_default();
            let mut alone = Evidence::default();
            alone.add(states, reading);
            let oddness = alone.if_touched() / alone.likelihood(states.usual());
            if !seen.evidence.is_read() || oddness > seen.oddness {
                seen.oddest = place;
                seen.oddness = oddness;
            }
            seen.evidence.add(states, reading);
        }
        Self { model, probes, related }
    }

    fn lack_of_fit(&self, causes: &[usize], probe: usize) -> f64 {
        if let Some(bearing) = self.related.get(&probe) {
            return UNEXPLAINED.powf((bearing.distance / FAR).min(10.0));
        }
        self.probes[&probe].evidence.lack_of_fit(self.model.states(probe), &self.model.claimed_states(causes, probe))
    }

    /// Causes that explain as many abnormal probes as they can, and that no normal probe speaks against.
    /// The posterior would sooner blame one unlisted fault for everything, which tells a person less.
    /// `None` if that leaves nothing unexplained.
    fn most_explained_by(&self, belief: &impl Posterior) -> Option<Causes> {
        let is_unexplained = |causes: &[usize], probe: usize| self.lack_of_fit(causes, probe) > UNEXPLAINED;
        let mut left: Vec<usize> = self.probes.keys().copied().filter(|&probe| is_unexplained(&[], probe)).collect();
        let normal: Vec<usize> = self.probes.keys().copied().filter(|probe| !left.contains(probe)).collect();
        let departs = |cause: usize, probe: usize| self.state(cause, probe) != self.model.states(probe).usual();
        let explains = |cause: usize, probe: usize| departs(cause, probe) && !is_unexplained(&[cause], probe);
        let mut possible: Vec<usize> = (0..self.model.hypotheses.len())
            .filter(|&cause| !self.model.is_all_clear(&[cause]) && left.iter().any(|&probe| explains(cause, probe)))
            .filter(|&cause| normal.iter().all(|&probe| !departs(cause, probe) || explains(cause, probe)))
            .collect();
        possible.sort_by(|&a, &b| belief.probability(a).total_cmp(&belief.probability(b)));
        let mut causes = Causes::new();
        loop {
            let explained = |&cause: &usize| (cause, left.iter().filter(|&&probe| explains(cause, probe)).count());
            let Some((cause, 1..)) = possible.iter().map(explained).max_by_key(|&(_, count)| count) else { break };
            left.retain(|&probe| !explains(cause, probe));
            causes.push(cause);
        }
        (!left.is_empty()).then_some(causes)
    }

    fn judge(&self, causes: &[usize], probe: usize) -> Finding {
        if let Some(&Bearing { lift, distance, oddest, usual, .. }) = self.related.get(&probe) {
            let (status, causes) = match () {
                () if distance > FAR => (Status::Unexplained, Causes::new()),
                () if lift > EXPLAINED.ln() => (Status::Explained, causes.into()),
                () => (Status::Usual, Causes::new()),
            };
            return Finding { probe, status, causes, oddest, usual };
        }
        let Seen { evidence, oddest, oddness } = &self.probes[&probe];
        let usual = evidence.likelihood(self.model.states(probe).usual());
        // Where no state is the usual one, whatever fits a cause counts for it.
        let bar = if self.model.has_usual_states { EXPLAINED * usual } else { 0.0 };
        let explaining = causes.iter().copied().filter(|&cause| evidence.likelihood(self.state(cause, probe)) > bar);
        let (status, causes) = match explaining.collect::<Causes>() {
            _ if self.lack_of_fit(causes, probe) > UNEXPLAINED => (Status::Unexplained, Causes::new()),
            none if none.is_empty() => (if *oddness > ODD { Status::Odd } else { Status::Usual }, none),
            some => (Status::Explained, some),
        };
        Finding { probe, status, causes, oddest: *oddest, usual: None }
    }

    fn state(&self, cause: usize, probe: usize) -> usize {
        self.model.probes[probe].likelihoods.class(cause).into()
    }
}
