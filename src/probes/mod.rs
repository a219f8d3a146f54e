//! Runs one probe against one target. `kinds` has a file for each kind, and the rest is what they share.

pub mod allow;
pub mod docker;
mod escape;
pub mod job;
pub mod kinds;
pub mod net;
pub mod outcome;
mod perfdata;
mod process;
pub mod proof;
pub mod reaper;
mod secrets;
