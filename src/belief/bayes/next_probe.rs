//! Which probes an incident may use now, and what stands in the way when none would help.

use smallvec::SmallVec;

use super::{Bayes, Posterior};
use crate::belief::interface::Next;
use crate::model::ProbeSet;
use crate::policy::{Choice, Situation};
use crate::probing::{Offer, Probing, Reason, Seconds};

impl<P: Posterior> Bayes<P> {
    pub(super) fn next_probe(&mut self, probing: &mut Probing, now: Seconds, offer: &Offer) -> Next {
        let probe = match self.choose(probing, now, offer) {
            Ok(probe) => probe,
            Err(instead) => return instead,
        };
        match probing.usage[probe].ready_at {
            ready_at if ready_at <= now => Next::Ask(probe),
            ready_at => {
                self.cooling = Some(probe);
                Next::Cool(ready_at)
            }
        }
    }

    fn choose(&mut self, probing: &mut Probing, now: Seconds, offer: &Offer) -> Result<usize, Next> {
        let usable =
            self.usable(probing, &offer.served, |probes| self.would_help(probing, probes)).map_err(Next::Blocked)?;
        if now >= probing.terms.deadline {
            let is_failing = !offer.troubles.is_empty() && !self.would_help(probing, &offer.sound(&usable));
            return Err(if is_failing { Next::Blocked(Reason::ProbesFailing) } else { Next::Hold });
        }
        probing.was_constrained |= usable != probing.left;
        let probe = match self.cooling.take().filter(|&probe| usable.contains(probe)) {
            Some(probe) => probe,
            None => self.pick(probing, now, &usable)?,
        };
        if offer.trouble(probe).is_some() { self.despite_trouble(probing, now, &usable, offer) } else { Ok(probe) }
    }

    /// Narrows the probes by one limit after another. The first limit that leaves nothing helpful
    /// is the reason, so the lasting ones come first.
    pub(super) fn usable(
        &self,
        probing: &Probing,
        served: &ProbeSet,
        helps: impl Fn(&ProbeSet) -> bool,
    ) -> Result<ProbeSet, Reason> {
        if probing.is_at_probe_limit() {
            return Err(Reason::ProbeLimit);
        }
        // In a closed model some probe separates any two causes, but sets of causes may read alike.
        if probing.model().is_open() && !helps(probing.planner.informative()) {
            return Err(Reason::Ambiguous);
        }
        let mut usable = probing.left.clone();
        let mut narrowed_to = probing.planner.informative().len();
        let mut check = |usable: &ProbeSet, reason| {
            let narrowed = std::mem::replace(&mut narrowed_to, usable.len()) > usable.len();
            if narrowed && !helps(usable) { Err(reason) } else { Ok(()) }
        };
        check(&usable, Reason::ProbesUsedUp)?;
        if probing.terms.budget.is_some() {
            usable.retain(probing.affordable());
            check(&usable, Reason::Budget)?;
        }
        if probing.planner.has_intervals() {
            usable.retain(|probe| !(probing.terms.deadline..f64::INFINITY).contains(&probing.usage[probe].ready_at));
            check(&usable, Reason::Deadline)?;
        }
        usable.keep_only(served);
        check(&usable, Reason::NoAgent)?;
        Ok(usable)
    }

    /// Whether `probes` can bring the verdict nearer. They cannot once the doubt that is left lies
    /// with rivals that none of them separates from the leader.
    pub(super) fn would_help(&self, probing: &Probing, probes: &ProbeSet) -> bool {
        if self.is_sure(probing) {
            return probes.iter().any(|probe| self.is_owed(probing, probe));
        }
        let (within_reach, beyond_reach) = self.posterior.reach(probing.model(), probes);
        let allowed = self.allowed_doubt(probing);
        within_reach > 0.0 && (within_reach >= allowed || beyond_reach < allowed)
    }

    pub(super) fn pick(&mut self, probing: &Probing, now: Seconds, usable: &ProbeSet) -> Result<usize, Next> {
        let pending: SmallVec<[usize; 8]> = probing.pending.iter().map(|pending| pending.probe).collect();
        if self.is_sure(probing) {
            // Only readings that are owed are missing, and any will do for that.
            let costs = probing.planner.costs();
            let owed = usable.iter().filter(|probe| self.is_owed(probing, *probe) && !pending.contains(probe));
            return owed.min_by(|&a, &b| costs[a].total_cmp(&costs[b])).ok_or(Next::Hold);
        }
        let probes = &probing.model().probes;
        let situation = Situation {
            delta: probing.terms.delta,
            threshold: &|hypothesis| match probing.terms.threshold(probing.model(), hypothesis) {
                f64::INFINITY => probing.terms.give_up_threshold(),
                threshold => threshold,
            },
            usable,
            taken: &probing.read,
            uses_left: &|probe| {
                probes[probe].max_uses.map_or(f64::INFINITY, |most| f64::from(most - probing.usage[probe].taken))
            },
            wait: &|probe| (probing.usage[probe].ready_at - now).clamp(0.0, probes[probe].min_interval.as_secs_f64()),
            pending: &pending,
        };
        match self.posterior.choose(&probing.planner, probing.terms.policy, &situation, &mut self.rng) {
            Choice::Probe(probe) => Ok(probe),
            Choice::Hold => Err(Next::Hold),
            Choice::Unsolved(key) => Err(Next::Solve(key)),
        }
    }
}
