//! What to do when the probe of choice has been failing: try it again, wait for it, or do without.
//!
//! Each is priced as information for cost. A probe that has failed n rounds is expected to need n + 1
//! more. So one passing error is waited out where the others are much weaker, and a probe that keeps
//! failing, or is slow to, gives way to any that will do.

use super::next_probe::Next;
use super::{Incident, Offer, Reason, Seconds, Trouble};
use crate::model::ProbeSet;

impl Incident {
    /// The probe to ask instead of, or in spite of, one of `usable` that is in trouble.
    pub(super) fn despite_trouble(&mut self, now: Seconds, usable: &ProbeSet, offer: &Offer) -> Result<usize, Next> {
        let troubles = offer.troubles.iter().filter(|trouble| usable.contains(trouble.probe));
        let rated = troubles.map(|trouble| (trouble, self.worth_of_retry(trouble)));
        let (retry, worth) = rated.max_by(|a, b| a.1.total_cmp(&b.1)).ok_or(Next::Hold)?;

        let sound = offer.sound(usable);
        if self.would_help(&sound) {
            let substitute = self.pick(now, &sound)?;
            let can_wait = !self.is_sure() && !self.patience.has_run_out() && now + retry.wait < self.terms.deadline;
            if !can_wait || self.gain(substitute) / self.planner.costs()[substitute] >= worth {
                self.was_constrained = true;
                return Ok(substitute);
            }
        }
        let is_patient = now < self.patience.ends_at(now, self.terms.patience);
        let is_out = self.pending.iter().any(|pending| pending.probe == retry.probe);
        if retry.wait > 0.0 || is_out || !is_patient {
            return Err(Next::Blocked(Reason::ProbesFailing));
        }
        self.was_constrained |= offer.troubles.len() > 1;
        Ok(retry.probe)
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
