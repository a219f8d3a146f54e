//! The stopping rule: which ending the evidence calls for, and what must or may be read before it.

use super::unreadable::is_available;
use super::{Bayes, Posterior};
use crate::belief::interface::Next;
use crate::probing::{ATTEMPTS, Ending, Offer, Probing, Reason, Seconds};

/// How far a verdict looks beyond what δ asks.
struct Effort {
    /// The doubt that it aims at, as a share of δ × `unlisted`.
    aim: f64,
    /// It repeats no probe once it would have paid this many times the cost of running every probe once.
    most_cost: f64,
}

/// Enough to read everything once and to repeat what looked odd.
const FOR_A_FAULT: Effort = Effort { aim: 1.0, most_cost: 2.0 };
/// A fault that spoils only some requests looks like an all-clear at first, and that sends people back to bed.
const FOR_AN_ALL_CLEAR: Effort = Effort { aim: 0.1, most_cost: 6.0 };

impl<P: Posterior> Bayes<P> {
    /// The ending that the evidence alone calls for, if any.
    pub(super) fn conclusion(&self, probing: &Probing) -> Option<Ending> {
        if self.posterior.fits_nothing() && !probing.steps.is_empty() {
            Some(Ending::Inconclusive(Reason::NoFit))
        } else if self.is_sure(probing)
            && !probing.planner.informative().iter().any(|probe| self.is_owed(probing, probe))
        {
            Some(Ending::Decided)
        } else if self.is_out_of_reach(probing) {
            Some(Ending::Inconclusive(Reason::OutOfReach))
        } else {
            None
        }
    }

    /// Why there is no verdict, given that the incident was stopped for `reason`.
    pub(super) fn truest_reason(&self, probing: &Probing, reason: Reason) -> Reason {
        let fits_nothing =
            self.posterior.unlisted() > 0.5 || self.is_sure(probing) && !self.posterior.unexplained().is_empty();
        let is_hopeless =
            probing.model().calibration.as_ref().is_some_and(|it| it.gives_up_on(self.posterior.claim()[0]));
        match reason {
            Reason::ProbesUsedUp | Reason::Ambiguous if fits_nothing => Reason::NoFit,
            Reason::ProbesUsedUp if is_hopeless => Reason::OutOfReach,
            _ => reason,
        }
    }

    pub(super) fn is_sure(&self, probing: &Probing) -> bool {
        self.posterior.doubt() < self.allowed_doubt(probing)
    }

    pub(super) fn allowed_doubt(&self, probing: &Probing) -> f64 {
        self.posterior
            .claim()
            .iter()
            .map(|&cause| probing.terms.allowed_doubt(probing.model(), cause))
            .fold(1.0, f64::min)
    }

    /// Whether a reading of `probe` is owed before a verdict, however little doubt there is. An open
    /// model's all-clear needs every probe, since an unlisted fault may show on any.
    pub(super) fn is_owed(&self, probing: &Probing, probe: usize) -> bool {
        let model = probing.model();
        let all = probing.planner.informative().len();
        let needs_all = model.unlisted() > 0.0 && model.is_all_clear(self.posterior.claim());
        let needed =
            if needs_all { all } else { self.posterior.cross_checks(model, all, probing.terms.delta).min(all) };
        self.posterior.unexplained().contains(&probe) || !probing.read.contains(probe) && probing.read.len() < needed
    }

    /// Whether the model's calibration says that paying on is in vain: the readings point clearly to
    /// causes that are never the verdict, or verdicts hardly ever came at such a cost.
    fn is_out_of_reach(&self, probing: &Probing) -> bool {
        let Some(calibration) = &probing.model().calibration else { return false };
        let possible = calibration.thresholds.iter().enumerate().filter(|(_, threshold)| threshold.is_finite());
        let hope: f64 = possible.map(|(hypothesis, _)| self.posterior.probability(hypothesis)).sum();
        // Even with no hope at all, the ranking is first made good enough to be a shortlist.
        let has_shortlist = self.posterior.doubt() < calibration.doubt_of_shortlist(probing.terms.delta) || hope > 0.0;
        has_shortlist && hope < (-probing.terms.give_up_threshold()).exp()
            || calibration.max_cost.is_some_and(|most| probing.paid > most)
    }

    /// What is worth reading although `ending` is due. Only passing trouble is waited for.
    ///
    /// δ is an average over all incidents, so the few that are not one listed cause could be wrong far
    /// more often. A verdict therefore aims at δ for those too, as long as that is a bargain: while a
    /// probe removes a larger share of that aim than it adds to the cost. Before `no_fit`, it reads every probe
    /// once, for whoever must now find the cause.
    pub(super) fn further_look(&self, probing: &Probing, ending: Ending, now: Seconds, offer: &Offer) -> Next {
        let Ok(usable) = self.usable(probing, &probing.left, |_| true) else { return Next::Hold };
        let model = probing.model();
        let effort = if model.is_all_clear(self.posterior.claim()) { FOR_AN_ALL_CLEAR } else { FOR_A_FAULT };
        let aim = effort.aim * model.unlisted() * self.allowed_doubt(probing);
        let costs = probing.planner.costs();
        // Not `paid`, which depends on how soon readings came.
        let cost_so_far: f64 = probing.usage.iter().zip(costs).map(|(usage, cost)| f64::from(usage.taken) * cost).sum();
        let room = effort.most_cost * costs.iter().sum::<f64>() - cost_so_far;
        let worth = |probe: usize| match ending {
            _ if probing.read.contains(probe) && costs[probe] > room => None,
            Ending::Decided => {
                Some(self.posterior.relief(probe) / aim * cost_so_far / costs[probe]).filter(|&w| w > 1.0)
            }
            Ending::Inconclusive(Reason::NoFit) => (!probing.read.contains(probe)).then(|| costs[probe].recip()),
            _ => None,
        };
        let is_free = |&probe: &usize| {
            let usage = &probing.usage[probe];
            usage.failures < ATTEMPTS && usage.ready_at <= now && !probing.is_pending(probe)
        };
        let mut wanted = usable.iter().filter(is_free).filter_map(|probe| Some((probe, worth(probe)?)));
        let best =
            wanted.clone().filter(|&(probe, _)| is_available(probing, probe, offer)).min_by(|a, b| b.1.total_cmp(&a.1));
        let may_return =
            |(probe, _): (usize, f64)| !probing.read.contains(probe) && probing.may_return(probe, now, offer);
        match best {
            Some((probe, _)) => Next::Ask(probe),
            None if wanted.any(may_return) => Next::Blocked(Reason::NoAgent),
            None => Next::Hold,
        }
    }
}
