//! When a probe counts as one that cannot be read, so that an open model's claim leaves it out.

use super::{Incident, Offer, Seconds, Trouble, Usage};
use crate::belief::Belief;
use crate::model::ProbeSet;

/// The failures after which a probe is given up. One may be a passing error.
pub(super) const ATTEMPTS: u8 = 2;

impl Incident {
    /// A probe that has been read is never left out, so that no reading can be left unexplained.
    pub(super) fn note_unreadable(&mut self, now: Seconds, offer: &Offer) {
        if !self.model().is_open() {
            return;
        }
        let is_unreadable = |probe: usize| match self.usage[probe] {
            _ if self.read.contains(probe) => false,
            Usage { failures: ATTEMPTS.., .. } => true,
            Usage { taken: 1.., .. } => false,
            _ => !self.left.contains(probe) || !self.is_available(probe, offer) && !self.may_return(probe, now, offer),
        };
        let unreadable = ProbeSet::matching(self.usage.len(), is_unreadable);
        if let Belief::Open(belief) = &mut self.belief {
            belief.set_unreadable(self.planner.model(), unreadable);
        }
    }

    pub(super) fn is_available(&self, probe: usize, offer: &Offer) -> bool {
        let may_retry = |trouble: &Trouble| trouble.wait <= 0.0 && !self.patience.has_run_out();
        offer.served.contains(probe) && offer.trouble(probe).is_none_or(may_retry)
    }

    /// Whether a probe that is not available is worth waiting for.
    pub(super) fn may_return(&self, probe: usize, now: Seconds, offer: &Offer) -> bool {
        let was_served = offer.served.contains(probe) || self.usage[probe].failures > 0;
        !self.patience.has_run_out() && (was_served || now < self.agents_expected_until)
    }
}
