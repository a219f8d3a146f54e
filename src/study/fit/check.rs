//! How a rule did on held-out incidents, and whether that shows δ.

use serde::Serialize;

use crate::study::stats::share_at_most;

/// The customary level, for the upper bounds of error rates.
pub const CONFIDENCE: f64 = 0.95;
/// Held-out errors may use this share of δ, however many incidents there are. The rest is for drift,
/// which no bound on independent incidents allows for.
const SPENT: f64 = 0.6;

/// So many errors in so many chances to make one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct Errors {
    pub count: u64,
    pub of: u64,
}

#[derive(Debug, Clone, Default)]
pub struct Validation {
    pub incidents: u64,
    /// Among all verdicts, and with an all-clear, among those that name a fault.
    pub wrong: Errors,
    pub wrong_faults: Errors,
    /// Real faults that were called healthy.
    pub missed: Errors,
    paid: f64,
    /// What each verdict cost.
    costs: Vec<f64>,
}

/// What became of one incident.
#[derive(Clone, Copy)]
pub struct End {
    pub truth: usize,
    /// The leading cause of its verdict, and whether the verdict is right.
    pub verdict: Option<(usize, bool)>,
    pub paid: f64,
}

impl Errors {
    pub fn bound(self) -> f64 {
        share_at_most(self.count, self.of, CONFIDENCE)
    }

    pub fn share(self) -> f64 {
        self.count as f64 / self.of.max(1) as f64
    }

    /// Whether these show `delta`, with `hidden` errors added. Where there are errors, other thresholds were
    /// tried too, which hides one more.
    pub fn show(self, delta: f64, hidden: u64) -> bool {
        let count = self.count + hidden + u64::from(self.count > 0);
        self.share() <= SPENT * delta && Self { count, ..self }.bound() <= delta
    }

    fn add(&mut self, is_error: bool) {
        *self = Self { count: self.count + u64::from(is_error), of: self.of + 1 };
    }
}

impl Validation {
    pub fn of(ends: impl IntoIterator<Item = End>, all_clear: Option<usize>) -> Self {
        let mut check = Self::default();
        for End { truth, verdict, paid } in ends {
            check.incidents += 1;
            check.paid += paid;
            if all_clear.is_some_and(|healthy| truth != healthy) {
                check.missed.add(verdict.map(|(named, _)| named) == all_clear);
            }
            let Some((named, is_right)) = verdict else { continue };
            check.wrong.add(!is_right);
            check.costs.push(paid);
            if all_clear.is_some_and(|healthy| named != healthy) {
                check.wrong_faults.add(!is_right);
            }
        }
        check
    }

    pub fn mean_cost(&self) -> f64 {
        self.paid / self.incidents.max(1) as f64
    }

    /// The counts that the promise is about.
    pub fn promised(&self) -> impl Iterator<Item = Errors> + use<> {
        self.with_hidden(0).map(|(errors, _)| errors)
    }

    /// Whether they show `delta`, once `alter` has been applied to each. `hidden` errors are added among verdicts.
    pub fn would_show(&self, delta: f64, hidden: u64, alter: impl Fn(Errors) -> Errors) -> bool {
        self.with_hidden(hidden).all(|(errors, hidden)| alter(errors).show(delta, hidden))
    }

    pub fn shows(&self, delta: f64, hidden: u64) -> bool {
        self.would_show(delta, hidden, |errors| errors)
    }

    fn with_hidden(&self, hidden: u64) -> impl Iterator<Item = (Errors, u64)> + use<> {
        let has_faults = self.missed.of > 0;
        let has_all_clears = self.wrong.of > self.wrong_faults.of;
        let faults = has_faults.then_some((self.wrong_faults, hidden));
        let missed = (has_faults && has_all_clears).then_some((self.missed, 0));
        [(self.wrong, hidden)].into_iter().chain(faults).chain(missed)
    }

    /// The largest error that is plausible, in any of the counts.
    pub fn bound(&self) -> f64 {
        self.promised().map(Errors::bound).fold(0.0, f64::max)
    }

    /// The cost within which `share` of the verdicts came. Too few say nothing about how dear the next may be.
    pub fn cost_of(&self, share: f64) -> Option<f64> {
        let mut costs = self.costs.clone();
        costs.sort_by(f64::total_cmp);
        costs.get((costs.len() as f64 * share) as usize).copied().filter(|&cost| cost > 0.0 && costs.len() >= 200)
    }

    /// How many more incidents would show `delta`, if they went as these did.
    pub fn incidents_lacking(&self, hidden: u64, delta: f64) -> Option<u64> {
        let grown = |errors: Errors, factor: f64| Errors {
            count: (errors.count as f64 * factor).round() as u64,
            of: (errors.of as f64 * factor) as u64,
        };
        let is_enough = |&factor: &f64| self.would_show(delta, hidden, |errors| grown(errors, factor));
        let factors = std::iter::successors(Some(1.1), |factor| Some(factor * 1.1));
        let factor = factors.take_while(|factor| factor * (self.incidents as f64) < 1e7).find(is_enough)?;
        Some(((factor - 1.0) * self.incidents as f64).ceil() as u64)
    }
}
