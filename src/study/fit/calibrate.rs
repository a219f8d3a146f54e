//! Finds stopping thresholds under which held-out verdicts keep the error promise, or else decides
//! how far a model may go without one.

use super::check::{Errors, Validation};
use super::draft::{Rule, rounded};
use super::levels::{LEVELS, NEVER, Traces, hidden_errors};
use super::trial::Trial;
use crate::model::plain_threshold;

/// What is tried when the δ that was asked for cannot be shown.
const FALLBACKS: [f64; 11] = [1e-4, 2e-4, 5e-4, 1e-3, 2e-3, 5e-3, 0.01, 0.02, 0.05, 0.1, 0.2];
/// The search starts where a wrong verdict undoes so many right ones.
const LEAST_PENALTY: f64 = 2.0;
/// Small steps, so that the thresholds that are found are hardly stricter than they must be.
const PENALTY_STEP: f64 = 1.1;
/// A penalty of 1/δ would do if the model were exact. The search ends at this many times that.
const MOST_PENALTY_TIMES_DELTA: f64 = 5.0;
/// Without a promise, there are verdicts only if held-out incidents got this many, or half of them got
/// the smaller number. A few clear cases among many unclear ones may be clear by chance.
const ENOUGH_VERDICTS: u64 = 40;
const ENOUGH_IF_HALF_DECIDED: u64 = 10;
/// Without a promise, thresholds are raised by so many times the nats that were needed, and so many more.
const RISE_FACTOR: f64 = 1.5;
const EXTRA_NATS: f64 = 4.0;
/// An incident gives up at the cost within which this share of the held-out verdicts came.
const WITHIN: f64 = 0.99;
/// That loses verdicts, and more on other incidents than on these, so it must save this share of the cost.
const SAVING: f64 = 0.2;

pub struct Calibrated {
    pub rule: Rule,
    /// How the rule did, at the δ that was asked for.
    pub check: Validation,
    pub status: CalibrationStatus,
    /// The δ that the history supports: the one asked for, a larger one, or none worth naming.
    pub supported: Option<f64>,
    /// How many more incidents like these would support the δ that was asked for, if any number would.
    pub lacking: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CalibrationStatus {
    Calibrated,
    /// The held-out verdicts were right, but too few to show δ.
    Unproven,
    /// The model gives shortlists and no verdicts.
    Abstains,
}

pub struct Calibrator<'a> {
    pub trial: &'a Trial<'a>,
    pub traces: Traces,
    pub delta: f64,
}

impl Calibrator<'_> {
    pub fn calibrate(&self) -> Calibrated {
        if let Some((rule, check)) = self.proven(self.delta) {
            let (rule, check) = self.with_cost_limit(rule, check);
            return Calibrated {
                rule,
                check,
                status: CalibrationStatus::Calibrated,
                supported: Some(self.delta),
                lacking: None,
            };
        }
        let supported = FALLBACKS.into_iter().find(|&larger| larger > self.delta && self.proven(larger).is_some());
        let (status, (rule, check)) = match self.unproven(supported) {
            Some(found) => (CalibrationStatus::Unproven, found),
            None => {
                let rule =
                    Rule { is_proven: false, ..self.rule(self.delta, &vec![NEVER; self.traces.even_levels(0).len()]) };
                (CalibrationStatus::Abstains, (rule.clone(), self.trial.check(&rule, None)))
            }
        };
        let lacking = |levels: Vec<usize>| {
            // A lucky verdict or two say nothing of what more incidents would give.
            let check = self.traces.check(&levels);
            let is_telling = check.wrong.of >= ENOUGH_IF_HALF_DECIDED.min(check.incidents / 2);
            check.incidents_lacking(hidden_errors(&levels), self.delta).filter(|_| is_telling)
        };
        let lacking = (0..NEVER)
            .filter(|&level| !self.traces.misleads(level, self.delta))
            .filter_map(|level| lacking(self.traces.even_levels(level)))
            .min();
        Calibrated { rule, check, status, supported, lacking }
    }

    /// Raises the penalty on wrong verdicts until a real replay shows `delta`.
    fn proven(&self, delta: f64) -> Option<(Rule, Validation)> {
        let mut last = None;
        for penalty in std::iter::successors(Some(LEAST_PENALTY), |penalty| Some(penalty * PENALTY_STEP))
            .take_while(|penalty| penalty * delta < MOST_PENALTY_TIMES_DELTA)
        {
            let levels = self.traces.guard_all_clear(self.traces.best_levels(penalty), delta);
            let hidden = hidden_errors(&levels);
            let expected = self.traces.check(&levels);
            // A replay is dear, so it is spent only on thresholds that are new and look close.
            let is_close =
                expected.would_show(delta, hidden, |errors| Errors { count: errors.count * 4 / 5, ..errors });
            if last.as_ref() == Some(&levels) || !is_close {
                continue;
            }
            let rule = self.rule(delta, last.insert(levels));
            let check = self.trial.check(&rule, Some(delta));
            if check.shows(delta, hidden) {
                return Some((rule, check));
            }
        }
        None
    }

    /// Gives up where verdicts hardly ever came, unless that saves little or loses the promise.
    fn with_cost_limit(&self, rule: Rule, check: Validation) -> (Rule, Validation) {
        let Some(most) = check.cost_of(WITHIN) else { return (rule, check) };
        let limited = Rule { max_cost: Some(rounded(most * 1.001, 4)), ..rule.clone() };
        let within = self.trial.check(&limited, None);
        let raised =
            limited.thresholds.iter().filter(|nats| nats.is_finite() && **nats > plain_threshold(self.delta) + 0.1);
        let saves = within.mean_cost() < (1.0 - SAVING) * check.mean_cost();
        if saves && within.shows(self.delta, raised.count() as u64 / 2) { (limited, within) } else { (rule, check) }
    }

    /// One threshold for all causes, well beyond the last at which held-out incidents misled. A few
    /// incidents show only the commoner ways of being wrong.
    fn unproven(&self, supported: Option<f64>) -> Option<(Rule, Validation)> {
        let clean =
            (0..NEVER).rfind(|&level| self.traces.misleads(level, self.delta / 2.0)).map_or(0, |level| level + 1);
        let nats = RISE_FACTOR * LEVELS.get(clean)? + EXTRA_NATS;
        let levels = self.traces.even_levels(LEVELS.iter().position(|&level| level >= nats)?);
        let mut rule = Rule { is_proven: false, ..self.rule(self.delta, &levels) };
        // Either way, it is stricter again by the ratio of the δ that it does show to the one that was asked for.
        let check = self.trial.check(&rule, None);
        match supported.filter(|&larger| check.shows(larger, 0)) {
            Some(larger) => rule = self.rule(larger, &levels),
            None => {
                let shortfall = (check.bound() / self.delta).ln().max(0.0);
                rule.thresholds.iter_mut().for_each(|nats| *nats = rounded(*nats + shortfall, 4));
            }
        }
        let check = self.trial.check(&rule, None);
        let verdicts = check.wrong.of;
        let are_enough =
            verdicts >= ENOUGH_VERDICTS || verdicts >= ENOUGH_IF_HALF_DECIDED && 2 * verdicts >= check.incidents;
        (are_enough && check.promised().all(|errors| errors.share() <= self.delta / 2.0)).then_some((rule, check))
    }

    fn rule(&self, delta: f64, levels: &[usize]) -> Rule {
        let threshold = |&level: &usize| {
            LEVELS.get(level).map_or(f64::INFINITY, |nats| rounded(plain_threshold(self.delta) + nats, 4))
        };
        Rule { delta, thresholds: levels.iter().map(threshold).collect(), max_cost: None, is_proven: true }
    }
}
