//! Running an incident's decision loop, and the work that is too slow to do in the core.

use std::sync::Arc;

use smallvec::SmallVec;

use super::keys::{IncidentKey, ModelId};
use crate::incident::{Command, Incident, Offer, Seconds, Ticket};
use crate::model::Policy;
use crate::policy::Planner;

/// What an incident has to say before it needs news.
pub struct Decision {
    pub asks: SmallVec<[(Ticket, usize); 2]>,
    /// Anything but another [`Command::Ask`].
    pub then: Command,
}

impl Decision {
    pub fn of(incident: &mut Incident, age: Seconds, offer: &Offer) -> Self {
        let mut asks = SmallVec::new();
        loop {
            match incident.poll(age, offer) {
                Command::Ask { ticket, probe } => asks.push((ticket, probe)),
                then => return Self { asks, then },
            }
        }
    }
}

pub enum Job {
    /// Decides on a copy, so that the original can be shown, saved or cancelled meanwhile.
    Decide { model: ModelId, key: IncidentKey, copy: Box<Incident>, age: Seconds, offer: Offer },
    /// Solves the guides of a planner that is to replace its model's.
    Prepare { model: ModelId, planner: Arc<Planner> },
}

pub enum Done {
    Decided { model: ModelId, key: IncidentKey, copy: Box<Incident>, decision: Decision },
    Prepared { model: ModelId, planner: Arc<Planner> },
}

impl Job {
    /// Blocks for as long as it takes.
    pub fn run(self) -> Done {
        match self {
            Self::Decide { model, key, mut copy, age, offer } => {
                let mut decision = Decision::of(&mut copy, age, &offer);
                while let Command::Solve(guide) = &decision.then {
                    copy.planner().solve(guide);
                    let Decision { asks, then } = Decision::of(&mut copy, age, &offer);
                    decision.asks.extend(asks);
                    decision.then = then;
                }
                Done::Decided { model, key, copy, decision }
            }
            Self::Prepare { model, planner } => {
                let policy = planner.model().policy;
                let leaders = if policy == Policy::Adaptive { 0 } else { planner.model().hypotheses.len() };
                (0..leaders).for_each(|leader| _ = planner.guide(policy, leader));
                Done::Prepared { model, planner }
            }
        }
    }
}
