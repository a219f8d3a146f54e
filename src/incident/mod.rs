//! One incident as a state machine: events in, commands out. Pure.
//!
//! This is the only decision loop. The daemon, the simulator and the backtest each feed it
//! [`Event`]s and call [`Incident::poll`] until it says to wait or to end.
//!
//! Readings are counted in an order that is fixed when their probes are asked, not in the order in
//! which they arrive. A probe's speed often depends on what it finds, so counting the fastest first
//! would favour the causes that answer quickly and break the error promise.

mod conclusion;
mod failing;
mod next_probe;
mod offer;
#[cfg(test)]
mod open_tests;
mod patience;
mod terms;
#[cfg(test)]
mod tests;
mod unreadable;

use std::sync::Arc;

use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;
use smallvec::SmallVec;

pub use offer::{Offer, Trouble};
pub use terms::{Ending, Reason, Seconds, Terms};

use crate::belief::Belief;
use crate::model::{Model, Moments, ProbeSet, Reading};
use crate::policy::{GuideKey, Planner};
use next_probe::Next;
use patience::Patience;

#[derive(Debug, Clone)]
pub struct Incident {
    planner: Arc<Planner>,
    terms: Terms,
    rng: Xoshiro256PlusPlus,
    belief: Belief,
    steps: Vec<Step>,
    paid: f64,
    sent: u32,
    ending: Option<Ending>,

    /// In the order in which they will be counted.
    pending: SmallVec<[Pending; 2]>,
    next_ticket: Ticket,
    /// When the last counted reading was due, had every probe taken exactly its cost.
    nominal_time: f64,

    usage: Vec<Usage>,
    /// Informative probes that have uses left.
    left: ProbeSet,
    /// Probes with a counted reading.
    read: ProbeSet,
    moments: Moments,
    /// A probe that was picked and must first sit out its `min_interval`.
    cooling: Option<usize>,
    patience: Patience,
    /// When the evidence first called for an ending.
    due_since: Option<Seconds>,
    /// Until when agents that are missing may only be reconnecting.
    agents_expected_until: Seconds,
    /// Whether a probe was ever picked from fewer than the model allows.
    was_constrained: bool,
}

/// Identifies one [`Command::Ask`] within its incident.
pub type Ticket = u32;

/// Something that happened. Events about a ticket that is no longer out are ignored.
#[derive(Debug, Clone, Copy)]
pub enum Event {
    /// The probe went to an agent, and is now paid for.
    Sent(Ticket),
    Answered(Ticket, Reading),
    /// There will be no reading. The probe may be asked again while it is on offer.
    Failed(Ticket),
    /// There will be no reading from this probe, now or later.
    RanDry(Ticket),
}

#[derive(Debug, PartialEq)]
pub enum Command {
    Ask {
        ticket: Ticket,
        probe: usize,
    },
    /// Call [`Planner::solve`], then poll again.
    Solve(GuideKey),
    /// Poll again after the next event, or at `until`. If `starved`, also when the offer grows.
    Wait {
        until: Seconds,
        starved: bool,
    },
    /// Whatever is still out is no longer wanted.
    End(Ending),
}

/// A reading that was counted.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Step {
    pub ticket: Ticket,
    pub probe: usize,
    pub reading: Reading,
    pub at: Seconds,
    /// The incident's paid cost at that time.
    pub paid: f64,
}

#[derive(Debug, Clone)]
struct Pending {
    ticket: Ticket,
    probe: usize,
    due: f64,
    sent: bool,
    reading: Option<Reading>,
}

#[derive(Debug, Clone, Copy, Default)]
struct Usage {
    /// Readings counted or still to come.
    taken: u32,
    ready_at: Seconds,
    /// Attempts that were sent and gave no reading.
    failures: u8,
}

impl Incident {
    pub fn new(planner: Arc<Planner>, terms: Terms) -> Self {
        Self::resume(planner, terms, &[], 0.0, 0)
    }

    /// Carries on from stored readings. Probes that were in flight stay paid for and are forgotten.
    pub fn resume(planner: Arc<Planner>, terms: Terms, steps: &[Step], paid: f64, sent: u32) -> Self {
        let probes = planner.model().probes.len();
        let mut incident = Self {
            terms,
            rng: Xoshiro256PlusPlus::seed_from_u64(terms.seed),
            belief: Belief::after(planner.model(), terms.frame(), steps.iter().map(|step| (step.probe, step.reading))),
            steps: Vec::new(),
            paid,
            sent,
            ending: None,
            pending: SmallVec::new(),
            next_ticket: steps.iter().map(|step| step.ticket + 1).max().unwrap_or(0),
            nominal_time: 0.0,
            usage: vec![Usage::default(); probes],
            left: planner.informative().clone(),
            read: ProbeSet::none(probes),
            moments: Moments::new(probes),
            cooling: None,
            patience: Patience::default(),
            due_since: None,
            agents_expected_until: 0.0,
            was_constrained: false,
            planner,
        };
        for &step in steps {
            incident.take(step.probe);
            incident.count(step);
        }
        incident
    }

    pub fn handle(&mut self, event: Event) {
        // A probe that goes out while the ending is being worked out is still paid for.
        if self.ending.is_some() && !matches!(event, Event::Sent(_)) {
            return;
        }
        let find = |ticket| self.pending.iter().position(|p| p.ticket == ticket && p.reading.is_none());
        match event {
            Event::Sent(ticket) => {
                if let Some(index) = find(ticket).filter(|&index| !self.pending[index].sent) {
                    self.pending[index].sent = true;
                    self.paid += self.model().probes[self.pending[index].probe].cost;
                    self.sent += 1;
                }
            }
            Event::Answered(ticket, reading) => {
                if let Some(index) = find(ticket).filter(|&index| self.pending[index].sent) {
                    self.pending[index].reading = Some(reading);
                }
            }
            Event::Failed(ticket) | Event::RanDry(ticket) => {
                if let Some(index) = find(ticket) {
                    let Pending { probe, sent, .. } = self.pending.remove(index);
                    let Usage { taken, failures, .. } = self.usage[probe];
                    self.usage[probe] =
                        Usage { taken: taken - 1, ready_at: 0.0, failures: failures.saturating_add(sent.into()) };
                    match event {
                        Event::Failed(_) => self.left.insert(probe),
                        _ => self.left.remove(probe),
                    }
                }
            }
        }
    }

    /// The next thing to do, given the probes that could be sent now.
    pub fn poll(&mut self, now: Seconds, offer: &Offer) -> Command {
        loop {
            if let Some(ending) = self.ending {
                return Command::End(ending);
            }
            self.note_unreadable(now, offer);
            let due = self.conclusion();
            self.due_since = self.due_since.or(due.map(|_| now));
            if due.is_some() && !self.may_look_further(now) {
                self.ending = due;
                continue;
            }
            // A slot is refilled before the next reading is counted, even if that one is here
            // already. So no choice depends on how soon a reading came.
            let next = match due {
                _ if self.pending.len() >= self.terms.max_parallel => Next::Hold,
                Some(ending) => self.further_look(ending, now, offer),
                None => self.next_probe(now, offer),
            };
            match next {
                Next::Ask(probe) => {
                    if offer.trouble(probe).is_none() {
                        self.patience.pause(now);
                    }
                    return self.ask(probe);
                }
                Next::Solve(key) => return Command::Solve(key),
                _ => {}
            }
            if let Some(&Pending { ticket, probe, due, reading: Some(reading), .. }) = self.pending.first() {
                self.pending.remove(0);
                self.nominal_time = due;
                self.belief.update(self.planner.model(), probe, reading);
                self.count(Step { ticket, probe, reading, at: now, paid: self.paid });
                continue;
            }
            if self.pending.is_empty() && due.is_some() && matches!(next, Next::Hold) {
                self.ending = due;
            } else if let Some(wait) = self.wait(&next, now, offer) {
                return wait;
            }
        }
    }

    /// Waits for what stands in the way of `next`, or gives up on it.
    fn wait(&mut self, next: &Next, now: Seconds, offer: &Offer) -> Option<Command> {
        let (is_idle, deadline) = (self.pending.is_empty(), self.terms.deadline);
        let starved = matches!(next, Next::Blocked(Reason::NoAgent | Reason::ProbesFailing));
        let is_retry = |pending: &Pending| offer.trouble(pending.probe).is_some();
        let (limit, reason) = match *next {
            Next::Blocked(reason) if is_idle && starved => (self.patience.ends_at(now, self.terms.patience), reason),
            Next::Blocked(reason) if is_idle => (now, reason),
            Next::Cool(until) => (until, Reason::Deadline),
            _ if !is_idle && self.pending.iter().all(is_retry) => (deadline, Reason::ProbesFailing),
            _ => (deadline, Reason::Deadline),
        };
        let mut until = limit.min(deadline);
        if now >= until {
            self.give_up(reason);
            return None;
        }
        if starved {
            until = until.min(now + offer.next_retry());
            if self.model().is_open() && now < self.agents_expected_until {
                until = until.min(self.agents_expected_until);
            }
        }
        Some(Command::Wait { until, starved })
    }

    /// Says that a probe that nobody serves may be back by `time`. No claim leaves it out before then.
    pub fn expect_agents_until(&mut self, time: Seconds) {
        self.agents_expected_until = time;
    }

    /// Plans with other costs from now on. `planner` must be for the same model.
    pub fn replan(&mut self, planner: &Arc<Planner>) {
        if !Arc::ptr_eq(planner, &self.planner) {
            self.planner = planner.clone();
        }
    }

    pub fn planner(&self) -> &Arc<Planner> {
        &self.planner
    }

    pub fn model(&self) -> &Model {
        self.planner.model()
    }

    pub fn terms(&self) -> &Terms {
        &self.terms
    }

    pub fn belief(&self) -> &Belief {
        &self.belief
    }

    /// The probes that have no uses left.
    pub fn used_up(&self) -> impl Iterator<Item = usize> {
        self.planner.informative().iter().filter(|&probe| !self.left.contains(probe))
    }

    /// Whether `probe` has been tried and has never given a reading.
    pub fn has_only_failed(&self, probe: usize) -> bool {
        self.usage[probe].failures > 0 && !self.read.contains(probe)
    }

    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    pub fn paid(&self) -> f64 {
        self.paid
    }

    pub fn sent(&self) -> u32 {
        self.sent
    }

    /// Whether a budget or a missing probe has had a say in what was asked. A calibration does not
    /// cover such a run.
    pub fn was_constrained(&self) -> bool {
        self.was_constrained
    }

    fn ask(&mut self, probe: usize) -> Command {
        let ticket = self.next_ticket;
        self.next_ticket = ticket.wrapping_add(1);
        self.take(probe);
        let due = self.nominal_time + self.planner.costs()[probe];
        let place = self.pending.partition_point(|other| other.due <= due);
        self.pending.insert(place, Pending { ticket, probe, due, sent: false, reading: None });
        Command::Ask { ticket, probe }
    }

    fn take(&mut self, probe: usize) {
        let (limits, usage) = (&self.planner.model().probes[probe], &mut self.usage[probe]);
        usage.taken += 1;
        if limits.max_uses.is_some_and(|most| usage.taken >= most) {
            self.left.remove(probe);
        }
        if !limits.min_interval.is_zero() {
            // The interval starts with the reading, which is still to come.
            usage.ready_at = f64::INFINITY;
        }
    }

    fn count(&mut self, step: Step) {
        let model = self.planner.model();
        self.usage[step.probe].ready_at = step.at + model.probes[step.probe].min_interval.as_secs_f64();
        self.read.insert(step.probe);
        if model.relations().is_some_and(|it| self.moments.note(step.probe) + 1 >= it.max_moments) {
            self.left.remove(step.probe);
        }
        self.steps.push(step);
        self.cooling = None;
        self.patience.renew();
    }
}
