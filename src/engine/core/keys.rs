//! The names by which the parts of the core refer to one another's things.

/// Numbers a connection. A reconnected agent gets a new one, whatever its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AgentId(pub u64);

/// Numbers the executions of probes, oldest first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub u64);

/// Names one version of one model.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ModelId(pub u64);

slotmap::new_key_type! {
    /// A running incident, or a sample that is being taken. A key that outlives its incident finds nothing.
    pub struct IncidentKey;
}
