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

/// How libpq's other form of address starts. Taken for a file, it would give each replica a store of its own.
const KEYWORDS: [&str; 7] = ["host=", "hostaddr=", "port=", "dbname=", "user=", "password=", "service="];

impl Location {
    /// Catches other programs' ways of naming a store, and options that have no effect here.
    pub fn check(&self) -> Result<(), String> {
        match self {
            Self::Postgres(url) if !url.starts_with("postgres") || !url.contains("://") => {
                Err("must be `memory`, a file's path, or a postgres:// URL".into())
            }
            Self::Postgres(url) => postgres::check(url).map_err(|why| format!("cannot be used: {why}")),
            Self::Sqlite(path) if path.ends_with(":memory:") => Err("is spelt `memory`, without colons".into()),
            _ => Ok(()),
        }
    }

    /// Why the files that a connection needs cannot be used, if they cannot.
    pub fn trouble_with_files(&self, settings: &PostgresSettings) -> Option<String> {
        let Self::Postgres(url) = self else { return None };
        postgres::Target::new(url, settings).err()
    }

    /// Opens the store, creating or migrating its schema.
    pub async fn open(&self, postgres: &PostgresSettings) -> Result<Arc<dyn Store>, StoreError> {
        self.check().map_err(|why| StoreError::Unavailable(format!("its name {why}")))?;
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
            url if url.contains("://") || KEYWORDS.iter().any(|keyword| url.starts_with(keyword)) => {
                Self::Postgres(text)
            }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keywords_for_libpq_are_not_taken_for_a_file() {
        let location = Location::from("host=db user=me password=secret".to_owned());
        assert!(location.check().unwrap_err().contains("postgres:// URL"));
        assert!(!location.to_string().contains("secret"));
    }

    #[test]
    fn a_missing_file_is_found_without_connecting() {
        let location = Location::from("postgres://db/d?sslrootcert=absent.pem".to_owned());
        assert!(location.trouble_with_files(&PostgresSettings::default()).unwrap().contains("absent.pem"));
    }
}
