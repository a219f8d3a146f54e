//! The default store: one SQLite file, used by one daemon at a time.

mod file;
mod watches;

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use rusqlite::{Connection, OptionalExtension, Params, params, params_from_iter};
use tokio::sync::Mutex;
use uuid::Uuid;

use super::sql::{self, Columns, Row};
use super::{Cutoff, Episode, Filter, Notice, Record, Store, StoreError, Summary, Timestamp, Write, WriteOutcome};

pub struct Sqlite {
    /// Reads have a connection of their own, so that a slow listing never delays a commit.
    reader: Handle,
    writer: Handle,
    /// Marks this process's incidents. Running ones with another mark are left from before.
    owner: i64,
    _lock: File,
}

/// A connection that is only used off the async runtime.
struct Handle(Arc<Mutex<Connection>>);

impl Handle {
    fn new(db: Connection) -> Self {
        Self(Arc::new(Mutex::new(db)))
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, StoreError> {
        let mut db = self.0.clone().lock_owned().await;
        blocking(move || work(&mut db)).await
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| StoreError::Unavailable(error.to_string()))?
}

impl Sqlite {
    pub async fn open(path: PathBuf) -> Result<Self, StoreError> {
        blocking(move || {
            // An absolute path is never taken for one of SQLite's special names, such as `:memory:`.
            let path = std::path::absolute(path).map_err(|error| StoreError::Unavailable(error.to_string()))?;
            let _lock = file::lock(&path)?;
            let writer = Handle::new(file::open_writer(&path)?);
            Ok(Self { reader: Handle::new(Connection::open(&path)?), writer, owner: rand::random(), _lock })
        })
        .await
    }
}

#[async_trait]
impl Store for Sqlite {
    async fn commit(&self, writes: Arc<[Write]>) -> Result<Vec<WriteOutcome>, StoreError> {
        let owner = self.owner;
        self.writer
            .run(move |db| {
                let transaction = db.transaction()?;
                if writes.is_empty() {
                    transaction.execute("INSERT INTO ballast VALUES (zeroblob(262144))", [])?;
                }
                let outcomes =
                    writes.iter().map(|write| apply(&transaction, owner, write)).collect::<Result<_, _>>()?;
                transaction.commit()?;
                if writes.is_empty() {
                    db.execute("DELETE FROM ballast", [])?;
                }
                Ok(outcomes)
            })
            .await
    }

    async fn get(&self, id: Uuid) -> Result<Option<Arc<Record>>, StoreError> {
        self.reader.run(move |db| Ok(records(db, sql::GET, [id.to_string()])?.pop())).await
    }

    async fn list(&self, filter: &Filter, before: Option<Uuid>, limit: usize) -> Result<Vec<Summary>, StoreError> {
        let (query, parameters) = sql::list(filter, before, limit);
        let decode = |row: &rusqlite::Row| sql::decode_summary(columns(row)?);
        self.reader
            .run(move |db| db.prepare(&query)?.query_and_then(params_from_iter(parameters), decode)?.collect())
            .await
    }

    async fn keep_model(&self, fingerprint: &str, source: Arc<str>) -> Result<(), StoreError> {
        let fingerprint = fingerprint.to_owned();
        let now = Timestamp::now();
        self.writer
            .run(move |db| {
                let upsert = "INSERT INTO models VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET wanted_at = ?2";
                db.execute(upsert, params![fingerprint, now.0, source])?;
                Ok(db.execute_batch(&sql::forget_models(now))?)
            })
            .await
    }

    async fn model(&self, fingerprint: &str) -> Result<Option<String>, StoreError> {
        let fingerprint = fingerprint.to_owned();
        self.reader.run(move |db| Ok(db.query_row(sql::MODEL, [fingerprint], |row| row.get(0)).optional()?)).await
    }

    async fn adopt(&self, limit: usize) -> Result<Vec<Arc<Record>>, StoreError> {
        const ADOPT: &str = "
            UPDATE incidents SET owner = ?1, epoch = epoch + 1
            WHERE id IN (SELECT id FROM incidents WHERE state = 'running' AND owner <> ?1 LIMIT ?2)
            RETURNING body, epoch, follow_up";
        let owner = self.owner;
        self.writer
            .run(move |db| {
                let transaction = db.transaction()?;
                let adopted = records(&transaction, ADOPT, [owner, limit as i64])?;
                transaction.commit()?;
                Ok(adopted)
            })
            .await
    }

    async fn claim_notices(&self, sink: &str, limit: usize, hold: Duration) -> Result<Vec<Notice>, StoreError> {
        let claim = format!(
            "UPDATE notices SET attempts = attempts + 1, due_at = ?1
            WHERE rowid IN (SELECT rowid FROM notices WHERE sink = ?2 AND due_at <= ?3 AND {} ORDER BY due_at LIMIT ?4)
            RETURNING {}",
            sql::IS_FIRST_IN_LANE,
            sql::NOTICE_COLUMNS
        );
        let sink = sink.to_owned();
        let now = Timestamp::now();
        let until = now.plus(hold.as_secs_f64());
        self.writer.run(move |db| notices(db, &claim, params![until.0, sink, now.0, limit as i64])).await
    }

    async fn settle_notice(&self, notice: &Notice, retry_in: Option<Duration>) -> Result<(), StoreError> {
        const DELAY: &str = "UPDATE notices SET due_at = ?4 WHERE incident = ?1 AND sink = ?2 AND topic = ?3";
        const REMOVE: &str = "DELETE FROM notices WHERE incident = ?1 AND sink = ?2 AND topic = ?3";
        let id = notice.incident.to_string();
        let sink = notice.sink.clone();
        let topic = notice.topic as i64;
        self.writer
            .run(move |db| {
                match retry_in.map(|wait| Timestamp::now().plus(wait.as_secs_f64()).0) {
                    Some(due) => db.execute(DELAY, params![id, sink, topic, due]),
                    None => db.execute(REMOVE, params![id, sink, topic]),
                }?;
                Ok(())
            })
            .await
    }

    async fn notices(&self, incidents: &[Uuid]) -> Result<Vec<Notice>, StoreError> {
        let query = sql::notices(incidents);
        self.reader.run(move |db| notices(db, &query, [])).await
    }

    async fn waiting_sinks(&self) -> Result<Vec<(Arc<str>, u64)>, StoreError> {
        let decode = |row: &rusqlite::Row| Ok((row.get(0)?, row.get::<_, i64>(1)? as u64));
        self.reader.run(move |db| db.prepare_cached(sql::WAITING_SINKS)?.query_and_then([], decode)?.collect()).await
    }

    async fn episodes(&self, fingerprints: Vec<String>) -> Result<Vec<Episode>, StoreError> {
        let decode = |row: &rusqlite::Row| {
            let (fingerprint, version, key, starts_at, is_resolved, noted_at) = row.try_into()?;
            Ok(Episode { fingerprint, version, key, starts_at, is_resolved, noted_at: Timestamp(noted_at) })
        };
        self.reader
            .run(move |db| {
                let mut query = db.prepare_cached(&format!("{} WHERE fingerprint = ?", sql::EPISODES))?;
                let found = fingerprints.iter().filter_map(|one| query.query_row([one], decode).optional().transpose());
                Ok(found.collect::<Result<_, _>>()?)
            })
            .await
    }

    async fn advance_episodes(&self, episodes: Vec<Episode>) -> Result<Vec<String>, StoreError> {
        let upsert = format!("INSERT INTO episodes VALUES (?, ?, ?, ?, ?, ?) {}", sql::ADVANCE_EPISODE);
        self.writer
            .run(move |db| {
                let transaction = db.transaction()?;
                let mut stored = Vec::new();
                for Episode { fingerprint, version, key, starts_at, is_resolved, noted_at } in episodes {
                    let values = params![fingerprint, version, key, starts_at, is_resolved, noted_at.0];
                    if transaction.prepare_cached(&upsert)?.execute(values)? > 0 {
                        stored.push(fingerprint);
                    }
                }
                transaction.commit()?;
                Ok(stored)
            })
            .await
    }

    async fn forget_episodes(&self, noted_before: Timestamp) -> Result<(), StoreError> {
        self.writer.run(move |db| Ok(db.execute_batch(&sql::forget_episodes(noted_before))?)).await
    }

    async fn prune(&self, cutoff: &Cutoff) -> Result<usize, StoreError> {
        let statement = sql::prune(cutoff);
        let sinks = cutoff.sinks.clone();
        self.writer.run(move |db| Ok(db.execute(&statement, params_from_iter(sinks))?)).await
    }
}

fn apply(db: &Connection, owner: i64, write: &Write) -> rusqlite::Result<WriteOutcome> {
    let Row { id, record, causes: cause, body, follow_up } = Row::new(write.record());
    let state = record.state.name();
    let ended_at = record.ended_at.map(|time| time.0);
    let Record { key, model, fingerprint, subject, confirmed, epoch, .. } = record;
    let changed = match write {
        Write::Open(..) => db
            .prepare_cached(
                "INSERT INTO incidents VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
            )?
            .execute(params![
                id,
                key,
                model,
                fingerprint,
                subject.target,
                state,
                cause,
                confirmed,
                ended_at,
                owner,
                epoch,
                body,
                follow_up,
                record.is_followed()
            ]),
        Write::Advance(..) => db
            .prepare_cached(
                "UPDATE incidents SET state = ?2, cause = ?3, ended_at = ?4, body = ?5, is_followed = ?7
                 WHERE id = ?1 AND epoch = ?6 AND state = 'running'",
            )?
            .execute(params![id, state, cause, ended_at, body, epoch, record.is_followed()]),
        Write::Confirm(_) => db
            .prepare_cached("UPDATE incidents SET confirmed = ?2, body = ?3 WHERE id = ?1 AND state <> 'running'")?
            .execute(params![id, confirmed, body]),
    }?;
    if changed == 0 {
        // An equal body is our own ending, whose acknowledgement was lost.
        let mut same = db.prepare_cached("SELECT 1 FROM incidents WHERE id = ? AND epoch = ? AND body = ?")?;
        let is_repeat = matches!(write, Write::Advance(..)) && same.exists(params![id, epoch, body])?;
        return Ok(if is_repeat { WriteOutcome::Applied } else { WriteOutcome::Refused });
    }
    add_notices(db, write.notices())?;
    Ok(WriteOutcome::Applied)
}

fn add_notices(db: &Connection, notices: &[Notice]) -> rusqlite::Result<()> {
    const ADD: &str = "
        INSERT INTO notices (incident, sink, topic, lane, place) SELECT id, ?2, ?3, ?4, ?5 FROM incidents WHERE id = ?1
        ON CONFLICT DO NOTHING";
    for Notice { incident, sink, topic, lane, place, .. } in notices {
        db.prepare_cached(ADD)?.execute(params![incident.to_string(), sink, *topic as i64, lane, place])?;
    }
    Ok(())
}

fn columns<'a>(row: &'a rusqlite::Row) -> rusqlite::Result<Columns<'a>> {
    Ok(Columns { body: row.get_ref(0)?.as_str()?, epoch: row.get(1)?, follow_up: row.get_ref(2)?.as_str_or_null()? })
}

fn records(db: &Connection, query: &str, parameters: impl Params) -> Result<Vec<Arc<Record>>, StoreError> {
    let decode = |row: &rusqlite::Row| sql::decode(columns(row)?);
    db.prepare(query)?.query_and_then(parameters, decode)?.collect()
}

fn notices(db: &Connection, query: &str, parameters: impl Params) -> Result<Vec<Notice>, StoreError> {
    let decode = |row: &rusqlite::Row| sql::notice(row.try_into()?);
    db.prepare(query)?.query_and_then(parameters, decode)?.collect()
}
