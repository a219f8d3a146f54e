//! The stopping rule: which ending the evidence calls for, and what must or may be read before it.

use super::next_probe::Next;
use super::unreadable::ATTEMPTS;
use super::{Ending, Incident, Offer, Reason, Seconds};
use crate::belief::Belief;
use crate::model::{Model, OpenWorld};

/// How far a verdict looks beyond what δ asks.
struct Diligence {
    /// The doubt that it aims at, as a share of δ.
    aim: f64,
    /// It repeats no probe once the bill would pass this many sweeps, a sweep being each probe once,
    /// or once the ending has been due for this long.
    sweeps: f64,
    seconds: Seconds,
}

/// A map of this many components aims at δ. A smaller one can afford to aim much lower.
const LARGE_MAP: f64 = 200.0;

impl Diligence {
    /// A fault that spoils only some requests looks like an all-clear at first, and that sends people
    /// back to bed. So an all-clear looks much further than other verdicts.
    fn new(model: &Model, is_all_clear: bool) -> Self {
        let (aim, sweeps, seconds) = if is_all_clear { (0.1, 6.0, 3.0) } else { (1.0, 2.0, 1.0) };
        match model.as_map() {
            None => Self { aim: aim * model.unlisted(), sweeps, seconds: f64::INFINITY },
            // Checks are quick, and it takes some twenty passes to rule out one failure in five.
            Some(map) => {
                Self { aim: aim * (map.components.len() as f64 / LARGE_MAP).min(1.0).powf(1.5), sweeps: 25.0, seconds }
            }
        }
    }
}

impl Incident {
    /// The ending that the evidence alone calls for, if any.
    pub(super) fn conclusion(&self) -> Option<Ending> {
        if self.belief.fits_nothing() && !self.steps.is_empty() {
            Some(Ending::Inconclusive(Reason::NoFit))
        } else if self.is_sure() && !self.planner.informative().iter().any(|probe| self.is_owed(probe)) {
            Some(Ending::Decided)
        } else if self.is_out_of_reach() {
            Some(Ending::Inconclusive(Reason::OutOfReach))
        } else {
            None
        }
    }

    /// Ends for want of a probe that would help.
    pub(super) fn give_up(&mut self, reason: Reason) {
        let is_misfit = self.belief.unlisted() > 0.5 || self.is_sure() && !self.belief.unexplained().is_empty();
        let is_hopeless = self.model().calibration.as_ref().is_some_and(|it| it.gives_up_on(self.belief.leader()));
        self.ending = match reason {
            // Weaker probes may now stand in for those that never came back, or a claim leave them out.
            Reason::NoAgent | Reason::ProbesFailing if self.patience.run_out() => None,
            Reason::ProbesUsedUp | Reason::Ambiguous if is_misfit => Some(Ending::Inconclusive(Reason::NoFit)),
            Reason::ProbesUsedUp if is_hopeless => Some(Ending::Inconclusive(Reason::OutOfReach)),
            _ => Some(Ending::Inconclusive(reason)),
        };
    }

    pub(super) fn is_sure(&self) -> bool {
        self.belief.doubt() < self.allowed_doubt()
    }

    pub(super) fn allowed_doubt(&self) -> f64 {
        self.belief.claim().iter().map(|&cause| self.terms.allowed_doubt(self.model(), cause)).fold(1.0, f64::min)
    }

    /// Whether a reading of `probe` is owed before a verdict, however little doubt there is. An open
    /// model's all-clear needs every probe, since an unlisted fault may show on any.
    pub(super) fn is_owed(&self, probe: usize) -> bool {
        let (model, all) = (self.model(), self.planner.informative().len());
        let needs_all = model.unlisted() > 0.0 && model.is_all_clear(self.belief.claim());
        let for_unlisted = model.relations().map_or(0, |relations| relations.cross_checks(all, self.terms.delta));
        let needed = if needs_all { all } else { model.cross_checks.max(for_unlisted).min(all) };
        self.belief.unexplained().contains(&probe) || !self.read.contains(probe) && self.read.len() < needed
    }

    /// Whether the model's calibration says that paying on is in vain: the readings point clearly to
    /// causes that are never the verdict, or verdicts hardly ever came at such a cost.
    fn is_out_of_reach(&self) -> bool {
        let Some(calibration) = &self.model().calibration else { return false };
        let possible = calibration.thresholds.iter().enumerate().filter(|(_, threshold)| threshold.is_finite());
        let hope: f64 = possible.map(|(hypothesis, _)| self.belief.probability(hypothesis)).sum();
        // Even with no hope at all, the ranking is first made good enough to be a shortlist.
        let has_shortlist = self.belief.doubt() < calibration.doubt_of_shortlist(self.terms.delta) || hope > 0.0;
        has_shortlist && hope < (-self.terms.despair()).exp()
            || calibration.max_cost.is_some_and(|most| self.paid > most)
    }

    /// Whether a second fault could hide on a probe that the ending did not need.
    pub(super) fn may_look_further(&self, now: Seconds) -> bool {
        (self.model().as_map().is_some() || self.model().open_world().is_some_and(OpenWorld::is_sparse))
            && now < self.terms.deadline
    }

    /// What is worth reading although `ending` is due. Only passing trouble is waited for.
    ///
    /// δ is an average over all incidents, so the few that are not one listed cause could be wrong far
    /// more often. A verdict therefore aims at δ for those too, as long as that is a bargain: while a
    /// probe removes a larger share of that aim than it adds to the bill. A misfit reads every probe
    /// once, for whoever must now find the cause.
    pub(super) fn further_look(&self, ending: Ending, now: Seconds, offer: &Offer) -> Next {
        let (Belief::Open(belief), Ok(usable)) = (&self.belief, self.usable(&self.left, |_| true)) else {
            return Next::Hold;
        };
        let diligence = Diligence::new(self.model(), self.model().is_all_clear(self.belief.claim()));
        let (costs, aim) = (self.planner.costs(), diligence.aim * self.allowed_doubt());
        // Not `paid`, which depends on how soon readings came.
        let bill: f64 = self.usage.iter().zip(costs).map(|(usage, cost)| f64::from(usage.taken) * cost).sum();
        let room = diligence.sweeps * costs.iter().sum::<f64>() - bill;
        let time_left = self.due_since.unwrap_or(now) + diligence.seconds - now;
        let price = |probe: usize| costs[probe] + belief.prospect(probe).delay;
        let worth = |probe: usize| match ending {
            _ if self.read.contains(probe) && (costs[probe] > room || belief.prospect(probe).delay > time_left) => None,
            Ending::Decided => Some(belief.prospect(probe).relief / aim * bill / price(probe)).filter(|&w| w > 1.0),
            Ending::Inconclusive(Reason::NoFit) => (!self.read.contains(probe)).then(|| costs[probe].recip()),
            _ => None,
        };
        let is_free = |&probe: &usize| {
            let usage = &self.usage[probe];
            usage.failures < ATTEMPTS && usage.ready_at <= now && self.pending.iter().all(|out| out.probe != probe)
        };
        let mut wanted = usable.iter().filter(is_free).filter_map(|probe| Some((probe, worth(probe)?)));
        let best =
            wanted.clone().filter(|&(probe, _)| self.is_available(probe, offer)).min_by(|a, b| b.1.total_cmp(&a.1));
        let may_return = |(probe, _): (usize, f64)| !self.read.contains(probe) && self.may_return(probe, now, offer);
        match best {
            Some((probe, _)) => Next::Ask(probe),
            None if wanted.any(may_return) => Next::Blocked(Reason::NoAgent),
            None => Next::Hold,
        }
    }
}
