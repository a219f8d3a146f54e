//! What an incident has asked, read and paid, and the limits on what it may still ask. Pure.
//!
//! None of this depends on the kind of model. A belief reads it to choose the next probe, and the
//! decision loop keeps it up to date.

mod offer;
mod patience;
mod terms;

use std::sync::Arc;

use smallvec::SmallVec;

pub use offer::{Offer, Trouble};
pub use terms::{Ending, Reason, Seconds, Terms};

use crate::model::{Model, Moments, ProbeSet, Reading};
use crate::policy::Planner;
use patience::Patience;

/// The failures after which a probe is given up. One may be a passing error.
pub const ATTEMPTS: u8 = 2;
/// Lets a budget of 0.3 buy three probes of 0.1.
const ROUNDING: f64 = 1.0 + 1e-9;

/// Identifies one request for a probe within its incident.
pub type Ticket = u32;

#[derive(Debug, Clone)]
pub struct Probing {
    pub planner: Arc<Planner>,
    pub terms: Terms,
    pub steps: Vec<Step>,
    pub paid: f64,
    pub sent: u32,

    /// In the order in which they would arrive if each took exactly its cost.
    pub pending: SmallVec<[Pending; 2]>,
    next_ticket: Ticket,
    /// When the last counted reading was due, had every probe taken exactly its cost.
    nominal_time: f64,

    /// By probe.
    pub usage: Vec<Usage>,
    /// Informative probes that have uses left.
    pub left: ProbeSet,
    /// Probes with a counted reading.
    pub read: ProbeSet,
    moments: Moments,
    pub patience: Patience,
    /// Until when agents that are missing may only be reconnecting.
    pub agents_expected_until: Seconds,
    /// Whether a probe was ever picked from fewer than the model allows.
    pub was_constrained: bool,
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
    /// Whether no other probe of the incident was in flight beside it.
    pub was_alone: bool,
}

/// A probe that was asked for, and is not counted yet.
#[derive(Debug, Clone)]
pub struct Pending {
    pub ticket: Ticket,
    pub probe: usize,
    due: f64,
    pub is_sent: bool,
    pub is_alone: bool,
    pub reading: Option<Reading>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    /// Readings counted or still to come.
    pub taken: u32,
    /// When its `min_interval` after the last reading is over.
    pub ready_at: Seconds,
    /// When it was last asked for.
    pub asked_at: Option<Seconds>,
    /// Attempts that were sent and gave no reading: all of them, and those since the last reading.
    pub failures: u8,
    pub failures_in_a_row: u8,
}

impl Probing {
    /// Carries on from stored readings. Probes that were in flight stay paid for and are forgotten.
    pub fn resume(planner: Arc<Planner>, terms: Terms, steps: &[Step], paid: f64, sent: u32) -> Self {
        let probes = planner.model().probes.len();
        let mut probing = Self {
            terms,
            steps: Vec::new(),
            paid,
            sent,
            pending: SmallVec::new(),
            next_ticket: steps.iter().map(|step| step.ticket + 1).max().unwrap_or(0),
            nominal_time: 0.0,
            usage: vec![Usage::default(); probes],
            left: planner.informative().clone(),
            read: ProbeSet::none(probes),
            moments: Moments::new(probes),
            patience: Patience::default(),
            agents_expected_until: 0.0,
            was_constrained: false,
            planner,
        };
        for &step in steps {
            probing.take(step.probe);
            probing.usage[step.probe].asked_at = Some(step.at);
            probing.keep(step);
        }
        probing
    }

    pub fn model(&self) -> &Model {
        self.planner.model()
    }

    /// Notes that `probe` is asked for.
    pub fn ask(&mut self, probe: usize, now: Seconds) -> Ticket {
        let ticket = self.next_ticket;
        self.next_ticket = ticket.wrapping_add(1);
        self.take(probe);
        self.usage[probe].asked_at = Some(now);
        let due = self.nominal_time + self.planner.costs()[probe];
        let place = self.pending.partition_point(|other| other.due <= due);
        self.pending.insert(place, Pending { ticket, probe, due, is_sent: false, is_alone: true, reading: None });
        ticket
    }

    /// Pays for a probe that went to an agent.
    pub fn note_sent(&mut self, ticket: Ticket) {
        if let Some(place) = self.awaiting(ticket).filter(|&place| !self.pending[place].is_sent) {
            self.pending[place].is_sent = true;
            let is_in_flight = |pending: &Pending| pending.is_sent && pending.reading.is_none();
            if self.pending.iter().filter(|pending| is_in_flight(pending)).nth(1).is_some() {
                self.pending.iter_mut().filter(|it| is_in_flight(it)).for_each(|it| it.is_alone = false);
            }
            self.paid += self.model().probes[self.pending[place].probe].cost;
            self.sent += 1;
        }
    }

    pub fn note_answer(&mut self, ticket: Ticket, reading: Reading) {
        if let Some(place) = self.awaiting(ticket).filter(|&place| self.pending[place].is_sent) {
            self.pending[place].reading = Some(reading);
        }
    }

    /// Notes that there will be no reading. Unless `may_retry`, that probe is not asked again.
    pub fn note_failure(&mut self, ticket: Ticket, may_retry: bool) {
        let Some(place) = self.awaiting(ticket) else { return };
        let Pending { probe, is_sent, .. } = self.pending.remove(place);
        let usage = &mut self.usage[probe];
        usage.taken -= 1;
        usage.ready_at = 0.0;
        usage.failures = usage.failures.saturating_add(is_sent.into());
        usage.failures_in_a_row = usage.failures_in_a_row.saturating_add(is_sent.into());
        if may_retry {
            self.left.insert(probe);
        } else {
            self.left.remove(probe);
        }
    }

    /// Counts the pending probe at `place`, if its reading has come.
    pub fn count(&mut self, place: usize, now: Seconds) -> Option<Step> {
        let reading = self.pending.get(place)?.reading?;
        let Pending { ticket, probe, due, is_alone, .. } = self.pending.remove(place);
        let step = Step { ticket, probe, reading, at: now, paid: self.paid, was_alone: is_alone };
        self.nominal_time = due;
        self.keep(step);
        Some(step)
    }

    /// Counts every reading that has come.
    pub fn count_arrived(&mut self, now: Seconds) -> Vec<Step> {
        let mut steps = Vec::new();
        while let Some(place) = self.pending.iter().position(|pending| pending.reading.is_some()) {
            steps.extend(self.count(place, now));
        }
        steps
    }

    pub fn is_pending(&self, probe: usize) -> bool {
        self.pending.iter().any(|pending| pending.probe == probe)
    }

    /// Whether the limit on the number of probes allows no more.
    pub fn is_at_probe_limit(&self) -> bool {
        self.sent as usize + self.unsent().count() >= self.terms.max_probes as usize
    }

    /// Tells which probes the rest of the budget would buy.
    pub fn affordable(&self) -> impl Fn(usize) -> bool {
        let probes = &self.model().probes;
        let committed = self.paid + self.unsent().map(|pending| probes[pending.probe].cost).sum::<f64>();
        move |probe| self.terms.budget.is_none_or(|budget| committed + probes[probe].cost <= budget * ROUNDING)
    }

    /// Whether a probe that is not on offer is worth waiting for.
    pub fn may_return(&self, probe: usize, now: Seconds, offer: &Offer) -> bool {
        let was_served = offer.served.contains(probe) || self.usage[probe].failures > 0;
        !self.patience.has_run_out() && (was_served || now < self.agents_expected_until)
    }

    fn unsent(&self) -> impl Iterator<Item = &Pending> {
        self.pending.iter().filter(|pending| !pending.is_sent)
    }

    /// The place of `ticket`, if it is still without a reading.
    fn awaiting(&self, ticket: Ticket) -> Option<usize> {
        self.pending.iter().position(|pending| pending.ticket == ticket && pending.reading.is_none())
    }

    fn take(&mut self, probe: usize) {
        let limits = &self.planner.model().probes[probe];
        let usage = &mut self.usage[probe];
        usage.taken += 1;
        if limits.max_uses.is_some_and(|most| usage.taken >= most) {
            self.left.remove(probe);
        }
        if !limits.min_interval.is_zero() {
            // The interval starts with the reading, which is still to come.
            usage.ready_at = f64::INFINITY;
        }
    }

    fn keep(&mut self, step: Step) {
        let model = self.planner.model();
        self.usage[step.probe].ready_at = step.at + model.probes[step.probe].min_interval.as_secs_f64();
        self.usage[step.probe].failures_in_a_row = 0;
        self.read.insert(step.probe);
        if model.relations().is_some_and(|relations| self.moments.note(step.probe) + 1 >= relations.max_moments) {
            self.left.remove(step.probe);
        }
        self.steps.push(step);
        self.patience.renew();
    }
}

#[cfg(test)]
impl Step {
    /// Readings that took no time and cost nothing.
    pub fn all(readings: &[(usize, Reading)]) -> Vec<Self> {
        let step = |(&(probe, reading), ticket)| Self { ticket, probe, reading, at: 0.0, paid: 0.0, was_alone: true };
        readings.iter().zip(0..).map(step).collect()
    }
}
