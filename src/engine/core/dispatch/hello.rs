//! What is known of an agent.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::globs::Globs;
use crate::engine::core::keys::AgentId;
use crate::store::Timestamp;

#[derive(Debug, Clone, Default)]
pub struct AgentInfo {
    pub name: String,
    pub probes: BTreeSet<String>,
    /// Globs. None means any target.
    pub targets: BTreeSet<String>,
    pub max_in_flight: usize,
    /// Whether it runs a map's checks as the map has them, so that they depend on their placeholders alone.
    pub follows_map: bool,
    pub address: String,
    pub identity: String,
    pub connected_at: Timestamp,
}

#[derive(Debug, Clone)]
pub struct AgentStatus {
    pub id: AgentId,
    pub info: Arc<AgentInfo>,
    pub in_flight: usize,
    pub readings: u64,
    pub failures: u64,
}

/// An agent's hello, ready to be asked about targets.
pub struct Hello {
    pub(super) info: Arc<AgentInfo>,
    globs: Globs,
}

impl Hello {
    /// Takes some milliseconds for thousands of globs.
    pub fn new(info: AgentInfo) -> Self {
        Self { globs: Globs::new(&info.targets), info: Arc::new(info) }
    }

    /// Adds to `tried` the names and globs that had to be tried.
    pub(super) fn reaches(&self, target: &str, tried: &mut usize) -> bool {
        *tried += 1;
        self.info.targets.is_empty() || self.info.targets.contains(target) || self.globs.matches(target, tried)
    }

    /// The agent's targets, if it reaches no others, as a host's own agent does.
    pub(super) fn named_targets(&self) -> Option<&BTreeSet<String>> {
        (self.globs.is_empty() && !self.info.targets.is_empty()).then_some(&self.info.targets)
    }
}
