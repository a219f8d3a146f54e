//! Where incidents are kept: in memory, in SQLite or in PostgreSQL, behind one trait.
//!
//! A write always carries an incident's whole [`Record`], so repeating one changes nothing.

mod memory;
mod postgres;
mod record;
mod sql;
mod sqlite;
#[cfg(test)]
mod tests;
mod transfer;

use std::convert::Infallible;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use serde::Deserialize;
use uuid::Uuid;

pub use memory::Memory;
pub use record::{Alert, Failure, Filter, Record, State, StoredReading, Timestamp, Verdict};
pub use transfer::copy;

#[async_trait]
pub trait Store: Send + Sync {
    /// Makes `writes` durable, and returns one outcome for each. A batch holds at most one write
    /// per incident. An empty batch tests whether writing works.
    async fn commit(&self, writes: Arc<[Write]>) -> Result<Vec<Outcome>, StoreError>;

    async fn get(&self, id: Uuid) -> Result<Option<Arc<Record>>, StoreError>;

    /// Up to `limit` matches with ids below `before`, newest first.
    async fn list(&self, filter: &Filter, before: Option<Uuid>, limit: usize) -> Result<Vec<Arc<Record>>, StoreError>;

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

    /// Removes up to [`PRUNE_BATCH`] of the incidents that `cutoff` gives up. Returns how many went.
    async fn prune(&self, cutoff: Cutoff) -> Result<usize, StoreError>;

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
    async fn follow(&self, _changed: &(dyn Fn(Arc<Record>) + Sync)) -> Result<(), StoreError> {
        std::future::pending().await
    }
}

/// Small enough that pruning never holds up a commit for long.
pub const PRUNE_BATCH: usize = 2_000;

/// Which ended incidents to remove. One with a waiting notice stays until twice `keep` is passed.
#[derive(Debug, Clone, Copy)]
pub struct Cutoff {
    /// Those that ended before this go.
    pub expired: Timestamp,
    /// The oldest beyond this many go too, if they ended before `settled`.
    pub keep: usize,
    pub settled: Timestamp,
}

#[derive(Debug, Clone)]
pub enum Write {
    /// Adds an incident unless its id or key is taken, with a notice for each sink.
    Open(Arc<Record>, Vec<Arc<str>>),
    /// Replaces a running incident of the same epoch, and adds a notice for each sink.
    Advance(Arc<Record>, Vec<Arc<str>>),
    /// Replaces an incident that has ended.
    Confirm(Arc<Record>),
}

impl Write {
    pub fn record(&self) -> &Arc<Record> {
        let (Self::Open(record, _) | Self::Advance(record, _) | Self::Confirm(record)) = self;
        record
    }

    pub fn sinks(&self) -> &[Arc<str>] {
        match self {
            Self::Open(_, sinks) | Self::Advance(_, sinks) => sinks,
            Self::Confirm(_) => &[],
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Applied,
    /// The write's condition did not hold, and nothing changed.
    Refused,
}

/// An ending that a sink has yet to be told of.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notice {
    pub incident: Uuid,
    pub sink: Arc<str>,
    /// How often it has been claimed, this time included.
    pub attempts: u32,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum StoreError {
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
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

/// `memory`, a SQLite file's path, or a `postgres://` URL.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(from = "String")]
pub enum Location {
    Memory,
    Sqlite(PathBuf),
    Postgres(String),
}

/// What a `postgres://` URL leaves unsaid.
#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PostgresSettings {
    pub password_file: Option<PathBuf>,
    /// The authority that signed the server's certificate. Without it, the system's are trusted.
    pub ca_file: Option<PathBuf>,
    /// How long a silent replica keeps its incidents.
    #[serde(with = "humantime_serde")]
    pub lease: Duration,
}

impl Default for PostgresSettings {
    fn default() -> Self {
        Self { password_file: None, ca_file: None, lease: Duration::from_secs(5) }
    }
}

impl Location {
    /// Catches other programs' ways of naming a store.
    pub fn check(&self) -> Result<(), &'static str> {
        match self {
            Self::Postgres(url) if !url.starts_with("postgres") => {
                Err("must be `memory`, a file's path, or a postgres:// URL")
            }
            Self::Sqlite(path) if path.ends_with(":memory:") => Err("is spelt `memory`, without colons"),
            _ => Ok(()),
        }
    }
    /// Opens the store, creating or migrating its schema.
    pub async fn open(&self, postgres: &PostgresSettings) -> Result<Arc<dyn Store>, StoreError> {
        Ok(match self {
            Self::Memory => Arc::new(Memory::default()),
            Self::Sqlite(path) => Arc::new(sqlite::Sqlite::open(path.clone()).await?),
            Self::Postgres(url) => Arc::new(postgres::Postgres::open(url, postgres).await?),
        })
    }
}

impl From<String> for Location {
    fn from(text: String) -> Self {
        match text.as_str() {
            "memory" => Self::Memory,
            url if url.contains("://") => Self::Postgres(text),
            _ => Self::Sqlite(text.into()),
        }
    }
}

impl FromStr for Location {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(text.to_owned().into())
    }
}

/// Leaves out the parts of a URL that can hold a password.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Memory => f.write_str("memory"),
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(url) => write!(f, "PostgreSQL at {}", postgres::describe(url)),
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
