//! When a probe counts as one that cannot be read, so that an open model's claim leaves it out.

use super::{Bayes, Posterior};
use crate::model::ProbeSet;
use crate::probing::{ATTEMPTS, Offer, Probing, Seconds, Trouble, Usage};

impl<P: Posterior> Bayes<P> {
    /// A probe that has been read is never left out, so that no reading can be left unexplained.
    pub(super) fn note_unreadable(&mut self, probing: &Probing, now: Seconds, offer: &Offer) {
        if self.posterior.left_out().is_none() {
            return;
        }
        let is_gone = |probe: usize| !is_available(probing, probe, offer) && !probing.may_return(probe, now, offer);
        let is_unreadable = |probe: usize| match probing.usage[probe] {
            _ if probing.read.contains(probe) => false,
            Usage { failures: ATTEMPTS.., .. } => true,
            Usage { taken: 1.., .. } => false,
            _ => !probing.left.contains(probe) || is_gone(probe),
        };
        self.posterior.leave_out(probing.model(), ProbeSet::matching(probing.usage.len(), is_unreadable));
    }
}

pub(super) fn is_available(probing: &Probing, probe: usize, offer: &Offer) -> bool {
    let may_retry = |trouble: &Trouble| trouble.wait <= 0.0 && !probing.patience.has_run_out();
    offer.served.contains(probe) && offer.trouble(probe).is_none_or(may_retry)
}
