//! The agent: it serves the probes of its own file to one or more daemons.

mod agree;
mod check;
mod entry;
mod file;
mod load;
mod map;
mod simulated;
mod stream;

pub use crate::probes::reaper::{adopt_orphans, end_orphans, probes_stopped};
pub use agree::disagreements;
pub use file::AgentFile;
pub use stream::serve;
