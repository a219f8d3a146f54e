//! Maps: components, what each depends on, and how each is checked. `docs/maps.md` describes the file.
//!
//! A map is a model whose hypotheses are its components, followed by an all-clear, and whose probes are
//! its checks. What their readings prove is in `belief::map`.

mod check;
mod drill;
mod graph;
mod monitoring;
mod parse;
mod readings;
#[cfg(test)]
mod tests;
mod timing;

pub use crate::probes::proof::Contact;
pub use check::{Check, Site};
pub use drill::Drill;
#[cfg(test)]
pub use drill::Fault;
pub use graph::{Component, ComponentSet, Link, Map, Outage};
pub use monitoring::Monitoring;
pub(super) use parse::read;
pub use parse::{AGENT_KEYS, CHECK_KEYS, DEFAULT_SLOW, SIDE_BY_SIDE, is_map};
pub use readings::{FAILED, How, LEARNED_LIMIT, Outcome, PASSED, is_slow_category, slow_category, unqualified};
pub use timing::Timing;

pub const MAX_COMPONENTS: usize = 1_000;
pub const MAX_CHECKS: usize = 2_000;
/// The name of the hypothesis that nothing is wrong.
pub const ALL_CLEAR: &str = "all_clear";
/// What a map reports as its `unlisted`, since to programs 0 means that exactly one cause is present. No verdict
/// uses it. It also marks the incidents that maps stored before `is_map` was, so it must not change.
pub const UNLISTED: f64 = 0.02692307692307694;
