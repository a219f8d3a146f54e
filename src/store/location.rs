//! Which store to use, as the settings name it.

use std::convert::Infallible;
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use serde::Deserialize;

use super::{Memory, PostgresSettings, Store, StoreError, postgres, sqlite};

/// `memory`, a SQLite file's path, or a `postgres://` URL.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(from = "String")]
pub enum Location {
    Memory,
    Sqlite(PathBuf),
    Postgres(String),
}

impl Location {
    /// Catches other programs' ways of naming a store, and options that have no effect here.
    pub fn check(&self) -> Result<(), String> {
        match self {
            Self::Postgres(url) if !url.starts_with("postgres") => {
                Err("must be `memory`, a file's path, or a postgres:// URL".into())
            }
            Self::Postgres(url) => postgres::check(url).map_err(|why| format!("cannot be used: {why}")),
            Self::Sqlite(path) if path.ends_with(":memory:") => Err("is spelt `memory`, without colons".into()),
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
