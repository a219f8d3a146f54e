//! What to do when the probe of choice has been failing: try it again, wait for it, or do without.
//!
//! Each is priced as information for cost. A probe that has failed n rounds is expected to need n + 1
//! more. So one passing error is waited out where the others are much weaker, and a probe that keeps
//! failing, or is slow to, gives way to any that will do.

use super::{Bayes, Posterior};
use crate::belief::interface::Next;
use crate::model::{ProbeSet, plain_threshold};
use crate::probing::{Offer, Probing, Reason, Seconds, Trouble};

/// Where a substitute is at hand, retries after the first take at most this share of the incident's time.
const SHARE_OF_TIME: f64 = 0.25;
/// What is kept of a budget for a substitute, as a multiple of what that should need.
const RESERVE: f64 = 1.5;

impl<P: Posterior> Bayes<P> {
    /// The probe to ask instead of, or in spite of, one of `usable` that is in trouble.
    pub(super) fn despite_trouble(
        &mut self,
        probing: &mut Probing,
        now: Seconds,
        usable: &ProbeSet,
        offer: &Offer,
    ) -> Result<usize, Next> {
        let troubles = || offer.troubles.iter().filter(|trouble| usable.contains(trouble.probe));
        let by_worth =
            |a: &&Trouble, b: &&Trouble| self.worth_of_retry(probing, a).total_cmp(&self.worth_of_retry(probing, b));
        let best = troubles().max_by(by_worth).ok_or(Next::Hold)?;
        // One error may be a passing one, so no helpful probe is given up for that.
        let newly_failing =
            troubles().filter(|it| it.rounds == 1 && self.gain(probing, it.probe) > 0.0).max_by(by_worth);

        let sound = offer.sound(usable);
        let retry = if self.would_help(probing, &sound) {
            let substitute = self.pick(probing, now, &sound)?;
            if !self.prefers_retry(probing, best, substitute, now) {
                probing.was_constrained = true;
                return Ok(substitute);
            }
            best
        } else {
            newly_failing.unwrap_or(best)
        };
        let is_patient = now < probing.patience.ends_at(now, probing.terms.patience);
        if retry.rounds == 1 && retry.wait > 0.0 && !is_patient && probing.patience.has_run_out() {
            return Err(Next::Cool(now + retry.wait));
        }
        let is_out = probing.is_pending(retry.probe);
        if retry.wait > 0.0 || is_out || !is_patient && retry.rounds > 1 {
            return Err(Next::Blocked(Reason::ProbesFailing));
        }
        probing.was_constrained |= offer.troubles.len() > 1;
        Ok(retry.probe)
    }

    fn prefers_retry(&self, probing: &Probing, retry: &Trouble, substitute: usize, now: Seconds) -> bool {
        let model = probing.model();
        let deadline = probing.terms.deadline;
        let has_time = now + retry.wait < deadline
            && (retry.rounds == 1 || probing.patience.spent(now) + retry.wait + retry.waste < SHARE_OF_TIME * deadline);
        let risks_the_verdict = probing.terms.budget.map(|budget| budget - probing.paid).is_some_and(|left| {
            let nats = plain_threshold(self.allowed_doubt(probing)) - plain_threshold(self.posterior.doubt());
            let need = model.probes[substitute].cost * (nats / self.posterior.nats_per_reading(model, substitute));
            need <= left && left - model.probes[retry.probe].cost < RESERVE * need
        });
        let may_wait = has_time && !risks_the_verdict && !self.is_sure(probing) && !probing.patience.has_run_out();
        may_wait
            && self.worth_of_retry(probing, retry)
                > self.gain(probing, substitute) / probing.planner.costs()[substitute]
    }

    /// Time has a price only where costs are seconds.
    fn worth_of_retry(&self, probing: &Probing, trouble: &Trouble) -> f64 {
        let time = if probing.model().costs_are_seconds() { trouble.wait + trouble.waste } else { 0.0 };
        self.gain(probing, trouble.probe)
            / (f64::from(trouble.rounds + 1) * (probing.planner.costs()[trouble.probe] + time))
    }

    fn gain(&self, probing: &Probing, probe: usize) -> f64 {
        if self.is_sure(probing) {
            self.is_owed(probing, probe).into()
        } else {
            self.posterior.information(probing.model(), probe)
        }
    }
}
