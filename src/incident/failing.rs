//! What to do when the probe of choice has been failing: try it again, wait for it, or do without.
//!
//! Each is priced as information for cost. A probe that has failed n rounds is expected to need n + 1
//! more. So one passing error is waited out where the others are much weaker, and a probe that keeps
//! failing, or is slow to, gives way to any that will do.

use super::next_probe::Next;
use super::{Incident, Offer, Reason, Seconds, Trouble};
use crate::model::ProbeSet;

/// Where a substitute is at hand, retries after the first take at most this share of the incident's time.
const SHARE_OF_TIME: f64 = 0.25;
/// What is kept of a budget for a substitute, as a multiple of what that should need.
const RESERVE: f64 = 1.5;

impl Incident {
    /// The probe to ask instead of, or in spite of, one of `usable` that is in trouble.
    pub(super) fn despite_trouble(&mut self, now: Seconds, usable: &ProbeSet, offer: &Offer) -> Result<usize, Next> {
        let troubles = || offer.troubles.iter().filter(|trouble| usable.contains(trouble.probe));
        let by_worth = |a: &&Trouble, b: &&Trouble| self.worth_of_retry(a).total_cmp(&self.worth_of_retry(b));
        let best = troubles().max_by(by_worth).ok_or(Next::Hold)?;
        // One error may be a passing one, so no helpful probe is given up for that.
        let newly_failing = troubles().filter(|it| it.rounds == 1 && self.gain(it.probe) > 0.0).max_by(by_worth);

        let sound = offer.sound(usable);
        let retry = if self.would_help(&sound) {
            let substitute = self.pick(now, &sound)?;
            if !self.prefers_retry(best, substitute, now) {
                self.was_constrained = true;
                return Ok(substitute);
            }
            best
        } else {
            newly_failing.unwrap_or(best)
        };
        let is_patient = now < self.patience.ends_at(now, self.terms.patience);
        if retry.rounds == 1 && retry.wait > 0.0 && !is_patient && self.patience.has_run_out() {
            return Err(Next::Cool(now + retry.wait));
        }
        let is_out = self.pending.iter().any(|pending| pending.probe == retry.probe);
        if retry.wait > 0.0 || is_out || !is_patient && retry.rounds > 1 {
            return Err(Next::Blocked(Reason::ProbesFailing));
        }
        self.was_constrained |= offer.troubles.len() > 1;
        Ok(retry.probe)
    }

    fn prefers_retry(&self, retry: &Trouble, substitute: usize, now: Seconds) -> bool {
        let (model, deadline) = (self.model(), self.terms.deadline);
        let has_time = now + retry.wait < deadline
            && (retry.rounds == 1 || self.patience.spent(now) + retry.wait + retry.waste < SHARE_OF_TIME * deadline);
        let risks_the_verdict = self.terms.budget.map(|budget| budget - self.paid).is_some_and(|left| {
            let need =
                model.probes[substitute].cost * self.belief.readings_needed(model, substitute, self.allowed_doubt());
            need <= left && left - model.probes[retry.probe].cost < RESERVE * need
        });
        let may_wait = has_time && !risks_the_verdict && !self.is_sure() && !self.patience.has_run_out();
        may_wait && self.worth_of_retry(retry) > self.gain(substitute) / self.planner.costs()[substitute]
    }

    /// Time has a price only where costs are seconds.
    fn worth_of_retry(&self, trouble: &Trouble) -> f64 {
        let time = if self.model().costs_are_seconds() { trouble.wait + trouble.waste } else { 0.0 };
        self.gain(trouble.probe) / (f64::from(trouble.rounds + 1) * (self.planner.costs()[trouble.probe] + time))
    }

    fn gain(&self, probe: usize) -> f64 {
        if self.is_sure() { self.is_owed(probe).into() } else { self.belief.information(self.model(), probe) }
    }
}
