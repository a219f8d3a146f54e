//! What one more reading of a probe is expected to do to an open belief.

use smallvec::SmallVec;

use crate::belief::bayes::evidence::Evidence;
use crate::model::{States, Turn};

/// Listed states that are compared with each other. Work grows with the square of this.
const COMPARED: usize = 32;
/// A state with less than this share of the heaviest one's weight is not among them.
const LEAST_SHARE_TO_EXTEND: f64 = 0.01;

/// Posterior weight that expects another state of a probe than the leader does.
#[derive(Debug, Clone, Copy, Default)]
pub struct Disagreement {
    /// From explanations with listed causes only.
    pub listed: f64,
    /// From those with an unlisted fault.
    pub unlisted: f64,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Prospect {
    /// Σ ρi ρj × contrast, over pairs of explanations that lead to different endings.
    pub information: f64,
    /// The doubt that one reading should remove, if the leader is right.
    pub doubt_removed: f64,
    /// The doubt that any number of readings could remove.
    pub removable_doubt: f64,
}

impl Prospect {
    /// `disagreement` is by state, and `whole` is all the weight of each kind, disagreeing or not.
    pub(super) fn new(
        states: &States,
        evidence: &Evidence,
        expected: &[usize],
        disagreement: &[Disagreement],
        whole: Disagreement,
    ) -> Self {
        let turn = if evidence.is_read() { Turn::Repeat } else { Turn::First };
        let agreeing = disagreement.iter().fold(whole, |left, state| Disagreement {
            listed: (left.listed - state.listed).max(0.0),
            unlisted: (left.unlisted - state.unlisted).max(0.0),
        });
        let total: f64 = expected.iter().map(|&state| evidence.likelihood(state)).sum();
        let mut prospect = Self::default();
        for (state, weight) in disagreement.iter().enumerate().filter(|(_, weight)| weight.both() > 0.0) {
            for &own in expected.iter().filter(|&&own| own != state) {
                let chance = evidence.likelihood(own) / total;
                let contrast = chance * states.contrast(own, state, turn);
                prospect.removable_doubt += weight.both() * chance;
                prospect.doubt_removed += weight.both() * contrast;
                prospect.information +=
                    (agreeing.listed * weight.both() + agreeing.unlisted * weight.listed) * contrast;
            }
        }

        // Those that disagree with the leader differ among themselves too, which is most of what there is to learn at first.
        let listed = disagreement[..states.listed()].iter().map(|weight| weight.listed);
        let others: SmallVec<[f64; 64]> =
            disagreement.iter().map(|other| other.listed / 2.0 + other.unlisted).collect();
        let slight = LEAST_SHARE_TO_EXTEND * listed.clone().fold(0.0, f64::max);
        for (state, weight) in listed.enumerate().filter(|&(_, weight)| weight > slight).take(COMPARED) {
            prospect.information += weight * states.total_contrast(state, &others, turn);
        }
        prospect
    }
}

impl Disagreement {
    fn both(self) -> f64 {
        self.listed + self.unlisted
    }
}
