//! One incident as a state machine: events in, commands out. Pure.
//!
//! This is the only decision loop. The daemon, the simulator and the backtest each feed it
//! [`Event`]s and call [`Incident::poll`] until it says to wait or to end. What to ask and when to
//! stop is up to the model's [`Belief`].

#[cfg(test)]
mod open_tests;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub use crate::probing::{Ending, Offer, Reason, Seconds, Step, Terms, Ticket, Trouble};

use crate::belief::{self, Belief, Next};
use crate::model::{Model, Reading};
use crate::policy::{GuideKey, Planner};
use crate::probing::{Pending, Probing};

#[derive(Debug, Clone)]
pub struct Incident {
    probing: Probing,
    belief: Box<dyn Belief>,
    ending: Option<Ending>,
}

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

impl Incident {
    pub fn new(planner: Arc<Planner>, terms: Terms) -> Self {
        Self::resume(planner, terms, &[], 0.0, 0)
    }

    /// Carries on from stored readings. Probes that were in flight stay paid for and are forgotten.
    pub fn resume(planner: Arc<Planner>, terms: Terms, steps: &[Step], paid: f64, sent: u32) -> Self {
        let belief = belief::after(planner.model(), &terms, steps);
        Self { probing: Probing::resume(planner, terms, steps, paid, sent), belief, ending: None }
    }

    pub fn handle(&mut self, event: Event) {
        match event {
            // A probe that goes out while the ending is being worked out is still paid for.
            Event::Sent(ticket) => self.probing.note_sent(ticket),
            _ if self.ending.is_some() => {}
            Event::Answered(ticket, reading) => self.probing.note_answer(ticket, reading),
            Event::Failed(ticket) => self.probing.note_failure(ticket, true),
            Event::RanDry(ticket) => self.probing.note_failure(ticket, false),
        }
    }

    /// The next thing to do, given the probes that could be sent now.
    pub fn poll(&mut self, now: Seconds, offer: &Offer) -> Command {
        if self.ending.is_none() && self.belief.counts_on_arrival() {
            let steps = self.probing.count_arrived(now);
            self.belief.count(self.probing.model(), &steps);
        }
        loop {
            if let Some(ending) = self.ending {
                return Command::End(ending);
            }
            // Where the order is fixed, a slot is refilled before the next reading is counted, even if that
            // one is here already. So no choice depends on how soon a reading came.
            match self.belief.next(&mut self.probing, now, offer) {
                Next::End(ending) => self.ending = Some(ending),
                Next::Ask(probe) => return self.ask(probe, now, offer),
                Next::Solve(key) => return Command::Solve(key),
                obstacle => {
                    if let Some(step) = self.probing.count(0, now) {
                        self.belief.count(self.probing.model(), &[step]);
                    } else if let Some(wait) = self.wait(&obstacle, now, offer) {
                        return wait;
                    }
                }
            }
        }
    }

    fn ask(&mut self, probe: usize, now: Seconds, offer: &Offer) -> Command {
        if offer.trouble(probe).is_none() {
            self.probing.patience.pause(now);
        }
        Command::Ask { ticket: self.probing.ask(probe, now), probe }
    }

    /// Waits for `obstacle` to pass, or gives up on it.
    fn wait(&mut self, obstacle: &Next, now: Seconds, offer: &Offer) -> Option<Command> {
        let Probing { pending, patience, terms, .. } = &mut self.probing;
        let is_idle = pending.is_empty();
        let starved = matches!(obstacle, Next::Blocked(Reason::NoAgent | Reason::ProbesFailing));
        let is_retry = |pending: &Pending| offer.trouble(pending.probe).is_some();
        let (limit, reason) = match *obstacle {
            Next::Blocked(reason) if is_idle && starved => (patience.ends_at(now, terms.patience), reason),
            Next::Blocked(reason) if is_idle => (now, reason),
            Next::Cool(until) => (until, Reason::Deadline),
            _ if !is_idle && pending.iter().all(is_retry) => (terms.deadline, Reason::ProbesFailing),
            _ => (terms.deadline, Reason::Deadline),
        };
        let mut until = limit.min(terms.deadline);
        if now >= until {
            self.give_up(reason);
            return None;
        }
        if starved {
            until = until.min(now + offer.next_retry());
            if self.model().is_open() && now < self.probing.agents_expected_until {
                until = until.min(self.probing.agents_expected_until);
            }
        }
        Some(Command::Wait { until, starved })
    }

    /// Ends for want of a probe that would help.
    fn give_up(&mut self, reason: Reason) {
        // Weaker probes may now stand in for those that never came back, or a claim leave them out.
        let may_do_without =
            matches!(reason, Reason::NoAgent | Reason::ProbesFailing) && self.probing.patience.run_out();
        if !may_do_without {
            self.ending = Some(self.belief.give_up(&self.probing, reason));
        }
    }

    /// Says that a probe that nobody serves may be back by `time`. No claim leaves it out before then.
    pub fn expect_agents_until(&mut self, time: Seconds) {
        self.probing.agents_expected_until = time;
    }

    /// Plans with other costs from now on. `planner` must be for the same model.
    pub fn replan(&mut self, planner: &Arc<Planner>) {
        if !Arc::ptr_eq(planner, &self.probing.planner) {
            self.probing.planner = planner.clone();
        }
    }

    pub fn planner(&self) -> &Arc<Planner> {
        &self.probing.planner
    }

    pub fn model(&self) -> &Model {
        self.probing.model()
    }

    pub fn terms(&self) -> &Terms {
        &self.probing.terms
    }

    pub fn belief(&self) -> &dyn Belief {
        &*self.belief
    }

    /// The probes that have no uses left.
    pub fn used_up(&self) -> impl Iterator<Item = usize> {
        self.planner().informative().iter().filter(|&probe| !self.probing.left.contains(probe))
    }

    /// Whether `probe` has been tried and has never given a reading.
    pub fn has_only_failed(&self, probe: usize) -> bool {
        self.probing.usage[probe].failures > 0 && !self.probing.read.contains(probe)
    }

    pub fn steps(&self) -> &[Step] {
        &self.probing.steps
    }

    pub fn paid(&self) -> f64 {
        self.probing.paid
    }

    pub fn sent(&self) -> u32 {
        self.probing.sent
    }

    /// Whether a budget or a missing probe has had a say in what was asked. A calibration does not
    /// cover such a run.
    pub fn was_constrained(&self) -> bool {
        self.probing.was_constrained
    }
}
