//! Opening a SQLite file: locking, checking and migrating it.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use rusqlite::{Connection, ErrorCode};

use crate::store::{StoreError, sql};

/// A store's format is the number of these that it has had. Only ever add to the end.
const MIGRATIONS: &[&str] = &[include_str!("1.sql"), include_str!("2.sql"), include_str!("3.sql")];
/// "PrWs", which tells our files from other programs' databases.
const APPLICATION_ID: i64 = 0x5072_5773;

/// The store holds the text of maps, which may have passwords in it.
const OWNER_ONLY: u32 = 0o600;

/// Keeps other daemons away for as long as it is open. SQLite's own locks are left free, so that
/// `sqlite3` can take a backup meanwhile.
pub fn lock(path: &Path) -> Result<File, StoreError> {
    if path.is_dir() {
        return Err(StoreError::Unavailable("the path is a directory; name a file in it".into()));
    }
    let mut name = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned()).into_os_string();
    name.push("-lock");
    let file = File::create(name).map_err(|error| StoreError::Unavailable(error.to_string()))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(StoreError::InUse),
        Err(TryLockError::Error(error)) => Err(StoreError::Unavailable(error.to_string())),
    }
}

/// A file that is refused is left as it was.
pub fn open_writer(path: &Path) -> Result<Connection, StoreError> {
    // If this fails, the file is there already, or SQLite will say why it cannot be.
    let _ = File::options().write(true).create_new(true).mode(OWNER_ONLY).open(path);
    let mut db = Connection::open(path)?;
    let number = |query| db.query_row(query, [], |row| row.get::<_, i64>(0));
    if number("PRAGMA application_id")? != APPLICATION_ID && number("SELECT count(*) FROM sqlite_schema")? > 0 {
        return Err(StoreError::Unavailable("the file is another program's database".into()));
    }
    let migrations = sql::migrations_after(number("PRAGMA user_version")?, MIGRATIONS)?;
    let check: String = db.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    if check != "ok" {
        return Err(StoreError::Damaged(check.replace('\n', " ")));
    }
    keep_private(path);
    db.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON;
         PRAGMA cache_size = -16384; PRAGMA wal_autocheckpoint = 4096; PRAGMA journal_size_limit = 33554432;",
    )?;
    if !migrations.is_empty() {
        let transaction = db.transaction()?;
        migrations.iter().try_for_each(|migration| transaction.execute_batch(migration))?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", MIGRATIONS.len() as i64)?;
        transaction.commit()?;
    }
    Ok(db)
}

/// SQLite gives the files that it makes beside the store the store's own mode. Older ones may be there already.
fn keep_private(path: &Path) {
    for ending in ["", "-wal", "-shm"] {
        let mut name = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned()).into_os_string();
        name.push(ending);
        let is_shared = fs::metadata(&name).is_ok_and(|file| file.permissions().mode() & 0o077 != 0);
        if is_shared && let Err(error) = fs::set_permissions(&name, fs::Permissions::from_mode(OWNER_ONLY)) {
            tracing::warn!(file = ?name, %error, "others can read the store");
        }
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DiskFull) => Self::Full,
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) | None => Self::Damaged(error.to_string()),
            Some(ErrorCode::TooBig | ErrorCode::ConstraintViolation) => Self::Rejected(error.to_string()),
            Some(_) => Self::Unavailable(error.to_string()),
        }
    }
}
