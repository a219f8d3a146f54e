//! Offline work. Everything here drives the same [`Incident`](crate::incident::Incident) as the
//! daemon does, on virtual time.

pub mod backtest;
mod drive;
pub mod fit;
pub mod history;
#[cfg(test)]
mod map_tests;
#[cfg(test)]
mod open_tests;
pub mod plot;
#[cfg(test)]
mod random_map_tests;
#[cfg(test)]
mod related_tests;
pub mod simulate;
pub mod stats;
#[cfg(test)]
mod tests;
