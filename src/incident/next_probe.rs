//! Which probes an incident may use now, and what stands in the way when none would help.

use smallvec::SmallVec;

use super::{Incident, Offer, Reason, Seconds};
use crate::model::ProbeSet;
use crate::policy::{Choice, GuideKey, Situation};

/// Lets a budget of 0.3 buy three probes of 0.1.
const ROUNDING: f64 = 1.0 + 1e-9;

pub(super) enum Next {
    Ask(usize),
    Solve(GuideKey),
    /// The probe of choice may not run before this time.
    Cool(Seconds),
    /// Nothing more is wanted until a reading comes.
    Hold,
    Blocked(Reason),
}

impl Incident {
    pub(super) fn next_probe(&mut self, now: Seconds, offer: &Offer) -> Next {
        let probe = match self.choose(now, offer) {
            Ok(probe) => probe,
            Err(instead) => return instead,
        };
        match self.usage[probe].ready_at {
            ready_at if ready_at <= now => Next::Ask(probe),
            ready_at => {
                self.cooling = Some(probe);
                Next::Cool(ready_at)
            }
        }
    }

    fn choose(&mut self, now: Seconds, offer: &Offer) -> Result<usize, Next> {
        let usable = self.usable(&offer.served, |probes| self.would_help(probes)).map_err(Next::Blocked)?;
        if now >= self.terms.deadline {
            let is_failing = !offer.troubles.is_empty() && !self.would_help(&offer.sound(&usable));
            return Err(if is_failing { Next::Blocked(Reason::ProbesFailing) } else { Next::Hold });
        }
        self.was_constrained |= usable != self.left;
        let probe = match self.cooling.take().filter(|&probe| usable.contains(probe)) {
            Some(probe) => probe,
            None => self.pick(now, &usable)?,
        };
        if offer.trouble(probe).is_some() { self.despite_trouble(now, &usable, offer) } else { Ok(probe) }
    }

    /// Narrows the probes by one limit after another. The first limit that leaves nothing helpful
    /// is the reason, so the lasting ones come first.
    pub(super) fn usable(&self, served: &ProbeSet, helps: impl Fn(&ProbeSet) -> bool) -> Result<ProbeSet, Reason> {
        let probes = &self.model().probes;
        let unsent = || self.pending.iter().filter(|pending| !pending.sent);
        if self.sent as usize + unsent().count() >= self.terms.max_probes as usize {
            return Err(Reason::ProbeLimit);
        }
        // In a closed model some probe separates any two causes, but sets of causes may read alike.
        if self.model().is_open() && !helps(self.planner.informative()) {
            return Err(Reason::Ambiguous);
        }
        let mut usable = self.left.clone();
        let mut narrowed_to = self.planner.informative().len();
        let mut check = |usable: &ProbeSet, reason| {
            let narrowed = std::mem::replace(&mut narrowed_to, usable.len()) > usable.len();
            if narrowed && !helps(usable) { Err(reason) } else { Ok(()) }
        };
        check(&usable, Reason::ProbesUsedUp)?;
        if let Some(budget) = self.terms.budget {
            let committed = self.paid + unsent().map(|pending| probes[pending.probe].cost).sum::<f64>();
            usable.retain(|probe| committed + probes[probe].cost <= budget * ROUNDING);
            check(&usable, Reason::Budget)?;
        }
        if self.planner.has_intervals() {
            usable.retain(|probe| !(self.terms.deadline..f64::INFINITY).contains(&self.usage[probe].ready_at));
            check(&usable, Reason::Deadline)?;
        }
        usable.keep_only(served);
        check(&usable, Reason::NoAgent)?;
        Ok(usable)
    }

    /// Whether `probes` can bring the verdict nearer. They cannot once the doubt that is left lies
    /// with rivals that none of them separates from the leader.
    pub(super) fn would_help(&self, probes: &ProbeSet) -> bool {
        if self.is_sure() {
            return probes.iter().any(|probe| self.is_owed(probe));
        }
        let ((within_reach, beyond_reach), allowed) = (self.belief.reach(self.model(), probes), self.allowed_doubt());
        within_reach > 0.0 && (within_reach >= allowed || beyond_reach < allowed)
    }

    /// A map's search opens by seeing the symptom for itself, with a deep check if there is one.
    fn check_of_symptom(&self, usable: &ProbeSet) -> Option<usize> {
        let map = self.model().as_map().filter(|_| self.next_ticket == 0)?;
        let checks = map.components.get(self.terms.symptom?)?.checks.clone();
        checks.filter(|&check| usable.contains(check)).min_by_key(|&check| !map.checks[check].is_deep)
    }

    pub(super) fn pick(&mut self, now: Seconds, usable: &ProbeSet) -> Result<usize, Next> {
        let pending: SmallVec<[usize; 8]> = self.pending.iter().map(|pending| pending.probe).collect();
        if self.is_sure() {
            // Only readings that are owed are missing, and any will do for that.
            let costs = self.planner.costs();
            let owed = usable.iter().filter(|probe| self.is_owed(*probe) && !pending.contains(probe));
            return owed.min_by(|&a, &b| costs[a].total_cmp(&costs[b])).ok_or(Next::Hold);
        }
        if let Some(check) = self.check_of_symptom(usable) {
            return Ok(check);
        }
        let probes = &self.model().probes;
        let situation = Situation {
            belief: &self.belief,
            delta: self.terms.delta,
            threshold: &|hypothesis| match self.terms.threshold(self.model(), hypothesis) {
                f64::INFINITY => self.terms.despair(),
                threshold => threshold,
            },
            usable,
            taken: &self.read,
            uses_left: &|probe| {
                probes[probe].max_uses.map_or(f64::INFINITY, |most| f64::from(most - self.usage[probe].taken))
            },
            wait: &|probe| (self.usage[probe].ready_at - now).clamp(0.0, probes[probe].min_interval.as_secs_f64()),
            pending: &pending,
        };
        let mut rng = self.rng.clone();
        let choice = self.planner.choose(self.terms.policy, &situation, &mut rng);
        self.rng = rng;
        match choice {
            Choice::Probe(probe) => Ok(probe),
            Choice::Hold => Err(Next::Hold),
            Choice::Unsolved(key) => Err(Next::Solve(key)),
        }
    }
}
