//! What an incident makes of its readings: what to ask next, when to stop, and what to say. Pure.
//!
//! Each kind of model has a folder here, and everything else knows them only as a [`Belief`]. What
//! [`closed`], [`related`] and [`open`] share is in [`bayes`]. `docs/method.md` has the derivations.

mod bayes;
mod closed;
mod interface;
mod map;
mod open;
mod related;
#[cfg(test)]
mod tests;

pub use interface::{Belief, Finding, Named, Next, Status};
pub use map::blind_spots;

use crate::model::{Model, ModelKind};
use crate::probing::{Step, Terms};
use bayes::Bayes;

/// The belief of an incident that has counted `steps`.
pub fn after(model: &Model, terms: &Terms, steps: &[Step]) -> Box<dyn Belief> {
    match &model.kind {
        ModelKind::Closed => Box::new(Bayes::new(closed::Closed::after(model, steps), terms)),
        ModelKind::Related(_) => Box::new(Bayes::new(related::Related::after(model, steps), terms)),
        ModelKind::Open(_) => Box::new(Bayes::new(open::Open::after(model, terms, steps), terms)),
        ModelKind::Map(_) => Box::new(map::MapBelief::after(model, terms, steps)),
    }
}

/// The belief before any reading, on the model's own terms.
pub fn prior(model: &Model) -> Box<dyn Belief> {
    after(model, &Terms::offline(model), &[])
}

/// The belief after `readings`, on the model's own terms.
#[cfg(test)]
pub fn of_readings(model: &Model, readings: &[(usize, crate::model::Reading)]) -> Box<dyn Belief> {
    after(model, &Terms::offline(model), &Step::all(readings))
}
