//! The agent: it serves the probes of its own file to one or more daemons.

mod agree;
mod allow;
mod entry;
mod escape;
mod file;
mod job;
mod kinds;
mod load;
mod map;
mod net;
mod outcome;
mod perfdata;
mod process;
mod reaper;
mod stream;

pub use agree::disagreements;
pub use file::AgentFile;
pub use reaper::{adopt_orphans, probes_stopped, sweep_until_clear};
pub use stream::serve;
