//! Where incidents are kept: in memory, in SQLite or in PostgreSQL, behind one trait.
//!
//! A write always carries an incident's whole [`Record`], so repeating one changes nothing.

mod follow_up;
mod location;
mod memory;
mod notice;
mod postgres;
mod record;
mod sql;
mod sqlite;
mod summary;
#[cfg(test)]
mod tests;
mod timestamp;
mod transfer;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use uuid::Uuid;

pub use follow_up::{Closure, FailingCheck, FollowUp, Thread};
pub use location::Location;
pub use memory::Memory;
pub use notice::{Notice, Topic};
pub use postgres::PostgresSettings;
pub use record::{Alert, Drift, Failure, Filter, Record, State, StoredReading, Suspect, Verdict};
pub use summary::Summary;
pub use timestamp::Timestamp;
pub use transfer::copy;
pub use watch::{Mute, WatchUpdate, Watches};

#[async_trait]
pub trait Store: Watches {
    /// Makes `writes` durable, and returns one outcome for each. A batch holds at most one write
    /// per incident. An empty batch tests whether writing works.
    async fn commit(&self, writes: Arc<[Write]>) -> Result<Vec<WriteOutcome>, StoreError>;

    async fn get(&self, id: Uuid) -> Result<Option<Arc<Record>>, StoreError>;

    /// Up to `limit` matches with ids below `before`, newest first.
    async fn list(&self, filter: &Filter, before: Option<Uuid>, limit: usize) -> Result<Vec<Summary>, StoreError>;

    /// Keeps a model's text for at least a day, and for as long as an incident refers to it.
    async fn keep_model(&self, fingerprint: &str, source: Arc<str>) -> Result<(), StoreError>;

    async fn model(&self, fingerprint: &str) -> Result<Option<String>, StoreError>;

    /// Takes over up to `limit` running incidents that no live daemon owns, raising their epochs.
    async fn adopt(&self, limit: usize) -> Result<Vec<Arc<Record>>, StoreError>;

    /// Up to `limit` notices for `sink` that are due. They are not due again for `hold`.
    async fn claim_notices(&self, sink: &str, limit: usize, hold: Duration) -> Result<Vec<Notice>, StoreError>;

    /// Makes a notice due again after `retry_in`, or with `None` removes it.
    async fn settle_notice(&self, notice: &Notice, retry_in: Option<Duration>) -> Result<(), StoreError>;

    /// Every notice that is waiting for `incidents`.
    async fn notices(&self, incidents: &[Uuid]) -> Result<Vec<Notice>, StoreError>;

    /// The sinks that notices are waiting for, with how many each has.
    async fn waiting_sinks(&self) -> Result<Vec<(Arc<str>, u64)>, StoreError>;

    /// What is known of the alerts with these fingerprints.
    async fn episodes(&self, fingerprints: Vec<String>) -> Result<Vec<Episode>, StoreError>;

    /// Stores each of `episodes` that is new, or one version on from the stored one. Returns the
    /// fingerprints of those. No two have the same.
    async fn advance_episodes(&self, episodes: Vec<Episode>) -> Result<Vec<String>, StoreError>;

    /// Removes the episodes that were noted before `noted_before`, and whose incident has gone.
    async fn forget_episodes(&self, noted_before: Timestamp) -> Result<(), StoreError>;

    /// Removes up to [`PRUNE_BATCH`] of the incidents that `cutoff` gives up. Returns how many went.
    async fn prune(&self, cutoff: &Cutoff) -> Result<usize, StoreError>;

    /// Whether other daemons may be using this store. The methods below matter only then.
    fn is_shared(&self) -> bool {
        false
    }

    /// Extends this daemon's hold on its incidents.
    async fn renew_lease(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Lets other daemons adopt this one's incidents at once.
    async fn release_lease(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Waits a moment, then passes on what other daemons have written since the last call.
    async fn follow(&self, _changed: &(dyn Fn(Summary) + Sync)) -> Result<(), StoreError> {
        std::future::pending().await
    }
}

/// Small enough that pruning never holds up a commit for long.
pub const PRUNE_BATCH: usize = 2_000;

/// Which ended incidents to remove.
#[derive(Debug, Clone)]
pub struct Cutoff {
    /// Those that ended before this go.
    pub expired: Timestamp,
    /// The oldest beyond this many go too, if they ended before `settled`.
    pub keep: usize,
    pub settled: Timestamp,
    /// One that is being followed, or has a notice for any of these, stays until twice `keep` is passed.
    pub sinks: Vec<Arc<str>>,
}

#[derive(Debug, Clone)]
pub enum Write {
    /// Adds an incident and its notices, unless its id or key is taken.
    Open(Arc<Record>, Vec<Notice>),
    /// Replaces a running incident of the same epoch, and adds its notices. A repeat adds none.
    Advance(Arc<Record>, Vec<Notice>),
    /// Replaces an incident that has ended, but for its follow-up.
    Confirm(Arc<Record>),
}

impl Write {
    pub fn record(&self) -> &Arc<Record> {
        let (Self::Open(record, _) | Self::Advance(record, _) | Self::Confirm(record)) = self;
        record
    }

    pub fn notices(&self) -> &[Notice] {
        match self {
            Self::Open(_, notices) | Self::Advance(_, notices) => notices,
            Self::Confirm(_) => &[],
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteOutcome {
    Applied,
    /// The write's condition did not hold, and nothing changed.
    Refused,
}

/// The latest time that an alert has fired.
#[derive(Debug, Clone, PartialEq)]
pub struct Episode {
    pub fingerprint: String,
    /// Rises by one with each change, so that of two replicas' changes only one is taken.
    pub version: i64,
    /// Of the incident that diagnoses it.
    pub key: String,
    /// As the alert spelt it.
    pub starts_at: String,
    pub is_resolved: bool,
    pub noted_at: Timestamp,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum StoreError {
    /// Nothing was changed.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    /// The answer was lost, so a write may have been made, or may yet be.
    #[error("the store is unavailable: {0}")]
    Unsure(String),
    /// The store works, and will never take something that it was given.
    #[error("the store refuses this: {0}")]
    Rejected(String),
    #[error("the store's disk is full")]
    Full,
    #[error("the store is damaged ({0}); restore it from a backup, or move it away to start empty")]
    Damaged(String),
    #[error("the incident's model cannot be loaded: {0}")]
    UnreadableModel(String),
    #[error("the store is in use by another daemon")]
    InUse,
    #[error("the store has format {found}, from a newer Probewise; this one reads up to {known}")]
    Newer { found: i64, known: usize },
}

impl StoreError {
    /// Whether the same call may work later.
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::Unsure(_) | Self::Full)
    }
}
