//! When a probe counts as one that cannot be read, so that an open model's claim leaves it out.

use super::{Incident, Seconds, Usage};
use crate::belief::Belief;
use crate::model::ProbeSet;

/// The failures after which a probe is given up. One may be a passing error.
pub(super) const ATTEMPTS: u8 = 2;

impl Incident {
    /// A probe that has been read is never left out, so that no reading can be left unexplained.
    pub(super) fn note_unreadable(&mut self, now: Seconds, offered: &ProbeSet) {
        if !self.model().is_open() {
            return;
        }
        let is_unreadable = |probe: usize| match self.usage[probe] {
            _ if self.read.contains(probe) => false,
            Usage { failures: ATTEMPTS.., .. } => true,
            Usage { taken: 1.., .. } => false,
            _ => !self.left.contains(probe) || !offered.contains(probe) && !self.may_return(probe, now),
        };
        let unreadable = ProbeSet::matching(self.usage.len(), is_unreadable);
        if let Belief::Open(belief) = &mut self.belief {
            belief.set_unreadable(self.planner.model(), unreadable);
        }
    }

    /// Whether a probe that is not on offer is worth waiting for.
    pub(super) fn may_return(&self, probe: usize, now: Seconds) -> bool {
        !self.is_out_of_patience && (self.usage[probe].failures > 0 || now < self.agents_expected_until)
    }
}
