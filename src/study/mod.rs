//! Offline work. Everything here drives the same [`Incident`](crate::incident::Incident) as the
//! daemon does, on virtual time.

pub mod drive;
pub mod plot;
pub mod simulate;
pub mod stats;
