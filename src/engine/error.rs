//! Why the engine refuses a call. The API turns these into statuses.

use tokio::sync::oneshot::error::RecvError;
use uuid::Uuid;

use crate::store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum EngineError {
    #[error("{0}")]
    Invalid(String),
    #[error("unknown model `{name}`; {hint}")]
    UnknownModel { name: String, hint: String },
    #[error("no incident has the id {0}")]
    UnknownIncident(Uuid),
    #[error("this key belongs to incident {0}, which has another model or target")]
    KeyTaken(Uuid),
    #[error("the incident is still running; wait for it to end, or cancel it")]
    StillRunning,
    #[error("refused: the limit `limits.{}` of {value} is reached", limit.setting())]
    Overloaded { limit: Limit, value: u32 },
    #[error("the daemon is stopping")]
    Stopping,
    #[error(transparent)]
    Store(#[from] StoreError),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Limit {
    OpenIncidents,
    OpenRate,
    Agents,
    Watchers,
    Connections,
}

impl Limit {
    pub const ALL: [Self; 5] = [Self::OpenIncidents, Self::OpenRate, Self::Agents, Self::Watchers, Self::Connections];

    pub fn setting(self) -> &'static str {
        match self {
            Self::OpenIncidents => "max_open_incidents",
            Self::OpenRate => "max_opens_per_second",
            Self::Agents => "max_agents",
            Self::Watchers => "max_watchers",
            Self::Connections => "max_connections",
        }
    }

    /// Counts `refusals` that this limit caused.
    pub fn count(self, refusals: u64) {
        metrics::counter!("probewise_refusals_total", "limit" => self.setting()).increment(refusals);
    }
}

/// Whoever was to answer has gone, which happens only at shutdown or through a bug.
impl From<RecvError> for EngineError {
    fn from(_: RecvError) -> Self {
        Self::Stopping
    }
}
