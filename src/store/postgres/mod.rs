//! A store that several daemons share. PostgreSQL does all the coordination.
//!
//! A daemon owns its running incidents under one lease, timed by the database's clock. Adopting an
//! incident raises its epoch, and every write names the epoch that it expects. So leases only decide
//! *when* an incident moves; that it has one verdict rests on the epoch alone.

mod link;
mod target;
mod watches;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell};
use tokio_postgres::types::ToSql;
use uuid::Uuid;

pub use target::{PostgresSettings, Target, check, describe};

use super::sql::{self, Columns, Row};
use super::{Cutoff, Episode, Filter, Notice, Record, Store, StoreError, Summary, Timestamp, Write, WriteOutcome};
use link::{Link, Server};

/// A store's format is the number of these that it has had. Only ever add to the end.
const MIGRATIONS: &[&str] = &[include_str!("1.sql"), include_str!("2.sql"), include_str!("3.sql")];
/// How often changes are looked for when no notification comes, and at most when many do.
const POLL: Duration = Duration::from_secs(1);
const DEBOUNCE: Duration = Duration::from_millis(10);

pub struct Postgres {
    /// Separate connections, so that no kind of work waits behind another.
    writes: Link,
    reads: Link,
    leases: Link,
    adoptions: Link,
    feed: Link,

    lease: Duration,
    /// Names this process in its lease and in what it writes.
    name: i64,
    first_lease: OnceCell<()>,
    /// Whether the database's encoding has every character.
    is_unicode: bool,
    /// Incidents that are being adopted. They stay here until it is known which of them are ours.
    adopting: Mutex<Vec<String>>,
    notified: Arc<Notify>,
    /// The snapshot up to which [`Store::follow`] has passed changes on.
    followed: Mutex<String>,
}

impl Postgres {
    pub async fn open(url: &str, settings: &PostgresSettings) -> Result<Self, StoreError> {
        let server = Server::new(Target::new(url, settings).map_err(StoreError::Unavailable)?);
        let name = rand::random::<i64>();
        let notified = Arc::new(Notify::new());
        let mut store = Self {
            writes: Link::new(&server, None),
            reads: Link::new(&server, None),
            leases: Link::new(&server, None),
            adoptions: Link::new(&server, None),
            feed: Link::new(&server, Some((notified.clone(), name.to_string()))),
            lease: settings.lease,
            name,
            first_lease: OnceCell::new(),
            is_unicode: true,
            adopting: Mutex::default(),
            notified,
            followed: Mutex::default(),
        };
        store.migrate().await?;
        let encoding: String = store.reads.query("SHOW server_encoding", &[]).await?[0].try_get(0)?;
        store.is_unicode = matches!(&*encoding, "UTF8" | "SQL_ASCII");
        if !store.is_unicode {
            tracing::warn!(
                encoding,
                "the database is not in UTF8, and will refuse targets and keys that it cannot spell"
            );
        }
        *store.followed.get_mut() = store.snapshot().await?;
        Ok(store)
    }

    /// Replicas that start together take turns under an advisory lock, and each step checks the
    /// version again once it has the lock.
    async fn migrate(&self) -> Result<(), StoreError> {
        let mut script = "
            SELECT pg_advisory_xact_lock(hashtext('probewise'));
            DO $$ BEGIN IF to_regnamespace('probewise') IS NULL THEN CREATE SCHEMA probewise; END IF; END $$;
            CREATE TABLE IF NOT EXISTS probewise.format AS SELECT 0::bigint AS version;"
            .to_owned();
        for (done, migration) in MIGRATIONS.iter().enumerate() {
            script += &format!(
                "DO $migration$ BEGIN IF (SELECT version FROM format) = {done} THEN
                    {migration}
                    UPDATE format SET version = version + 1;
                END IF; END $migration$;"
            );
        }
        self.writes.script(&script).await?;
        let rows = self.writes.query("SELECT version FROM format", &[]).await?;
        let row = rows.first().ok_or_else(|| StoreError::Damaged("the table `format` is empty".into()))?;
        sql::migrations_after(row.try_get(0)?, MIGRATIONS).map(drop)
    }

    async fn snapshot(&self) -> Result<String, StoreError> {
        Ok(self.feed.query("SELECT pg_current_snapshot()::text", &[]).await?[0].try_get(0)?)
    }

    /// Nothing may be put under a lease that has not been taken out.
    async fn take_out_lease(&self) -> Result<(), StoreError> {
        self.first_lease.get_or_try_init(|| self.renew_lease()).await.copied()
    }
}

#[async_trait]
impl Store for Postgres {
    async fn commit(&self, writes: Arc<[Write]>) -> Result<Vec<WriteOutcome>, StoreError> {
        let mut rows: Vec<Row> = writes.iter().map(|write| Row::new(write.record())).collect();
        if !self.is_unicode {
            rows.iter_mut().for_each(|row| row.body = in_ascii(&row.body));
        }
        let kind = |write: &Write| match write {
            Write::Open(..) => "open",
            Write::Advance(..) => "advance",
            Write::Confirm(_) => "confirm",
        };
        let kinds: Vec<&str> = writes.iter().map(kind).collect();
        let notices = NoticeColumns::of(writes.iter().flat_map(Write::notices));
        self.take_out_lease().await?;
        let parameters: [&(dyn ToSql + Sync); 20] = [
            &kinds,
            &column(&rows, |row| &*row.id),
            &column(&rows, |row| row.record.key.as_deref()),
            &column(&rows, |row| &*row.record.model),
            &column(&rows, |row| &*row.record.fingerprint),
            &column(&rows, |row| &*row.record.subject.target),
            &column(&rows, |row| row.record.state.name()),
            &column(&rows, |row| row.causes.as_deref()),
            &column(&rows, |row| row.record.confirmed.as_deref()),
            &column(&rows, |row| row.record.ended_at.map(|time| time.0)),
            &column(&rows, |row| row.record.epoch),
            &column(&rows, |row| &*row.body),
            &self.name,
            &column(&rows, |row| row.follow_up.as_deref()),
            &column(&rows, |row| row.record.is_followed()),
            &notices.incidents,
            &notices.sinks,
            &notices.topics,
            &notices.lanes,
            &notices.places,
        ];
        let result = self.writes.query(include_str!("commit.sql"), &parameters).await?;
        let applied: HashSet<&str> = result[0].try_get::<_, Vec<&str>>(0)?.into_iter().collect();
        Ok(column(&rows, |row| if applied.contains(&*row.id) { WriteOutcome::Applied } else { WriteOutcome::Refused }))
    }

    async fn get(&self, id: Uuid) -> Result<Option<Arc<Record>>, StoreError> {
        Ok(self.reads.decode(sql::GET, &[&id.to_string()], record).await?.pop())
    }

    async fn list(&self, filter: &Filter, before: Option<Uuid>, limit: usize) -> Result<Vec<Summary>, StoreError> {
        let (query, parameters) = sql::list(filter, before, limit);
        let parameters: Vec<&(dyn ToSql + Sync)> = parameters.iter().map(|text| text as _).collect();
        self.reads.decode(&query, &parameters, summary).await
    }

    async fn keep_model(&self, fingerprint: &str, source: Arc<str>) -> Result<(), StoreError> {
        const UPSERT: &str =
            "INSERT INTO models VALUES ($1, $2, $3) ON CONFLICT (fingerprint) DO UPDATE SET wanted_at = $2";
        let now = Timestamp::now();
        self.reads.query(UPSERT, &[&fingerprint, &now.0, &&*source]).await?;
        self.reads.script(&sql::forget_models(now)).await
    }

    async fn model(&self, fingerprint: &str) -> Result<Option<String>, StoreError> {
        Ok(self.reads.query(sql::MODEL, &[&fingerprint]).await?.first().map(|row| row.try_get(0)).transpose()?)
    }

    /// In three steps that can each be repeated, so that an answer that is lost loses no incident.
    async fn adopt(&self, limit: usize) -> Result<Vec<Arc<Record>>, StoreError> {
        const ORPHANS: &str = include_str!("orphans.sql");
        const FETCH: &str =
            "SELECT body, epoch, follow_up FROM incidents WHERE id = ANY ($1) AND owner = $2 AND state = 'running'";
        self.take_out_lease().await?;
        let lease = self.lease.as_secs_f64();
        let mut ids = self.adopting.lock().clone();
        if ids.is_empty() {
            let find = format!("{ORPHANS} LIMIT {limit}");
            ids = self.adoptions.decode(&find, &[&self.name, &lease], |row| Ok(row.try_get(0)?)).await?;
            self.adopting.lock().clone_from(&ids);
        }
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        // No row comes back, since the locks are held until the reply has been written.
        let take = format!(
            "WITH taken AS MATERIALIZED ({ORPHANS} AND id = ANY ($3) FOR UPDATE SKIP LOCKED)
            UPDATE incidents SET owner = $1, epoch = epoch + 1, writer = $1, written_in = pg_current_xact_id()
            WHERE id IN (SELECT id FROM taken)"
        );
        self.adoptions.query(&take, &[&self.name, &lease, &ids]).await?;
        let adopted = self.adoptions.decode(FETCH, &[&ids, &self.name], record).await;
        if !adopted.as_ref().is_err_and(StoreError::is_passing) {
            self.adopting.lock().clear();
        }
        adopted
    }

    async fn claim_notices(&self, sink: &str, limit: usize, hold: Duration) -> Result<Vec<Notice>, StoreError> {
        let claim = format!(
            "WITH due AS MATERIALIZED (
                SELECT incident, topic FROM notices WHERE sink = $1 AND due_at <= now() AND {}
                ORDER BY due_at LIMIT $2 FOR UPDATE SKIP LOCKED
            )
            UPDATE notices SET attempts = attempts + 1, due_at = now() + make_interval(secs => $3)
            WHERE sink = $1 AND (incident, topic) IN (SELECT * FROM due) RETURNING {}",
            sql::IS_FIRST_IN_LANE,
            sql::NOTICE_COLUMNS
        );
        notices(self.reads.query(&claim, &[&sink, &(limit as i64), &hold.as_secs_f64()]).await?)
    }

    async fn settle_notice(&self, notice: &Notice, retry_in: Option<Duration>) -> Result<(), StoreError> {
        const DELAY: &str = "
            UPDATE notices SET due_at = now() + make_interval(secs => $4) WHERE incident = $1 AND sink = $2 AND topic = $3";
        const REMOVE: &str = "DELETE FROM notices WHERE incident = $1 AND sink = $2 AND topic = $3";
        let id = notice.incident.to_string();
        let sink = &*notice.sink;
        let topic = notice.topic as i64;
        match retry_in {
            Some(wait) => self.reads.query(DELAY, &[&id, &sink, &topic, &wait.as_secs_f64()]).await,
            None => self.reads.query(REMOVE, &[&id, &sink, &topic]).await,
        }
        .map(drop)
    }

    async fn notices(&self, incidents: &[Uuid]) -> Result<Vec<Notice>, StoreError> {
        notices(self.reads.query(&sql::notices(incidents), &[]).await?)
    }

    async fn waiting_sinks(&self) -> Result<Vec<(Arc<str>, u64)>, StoreError> {
        let decode =
            |row: tokio_postgres::Row| Ok((row.try_get::<_, &str>(0)?.into(), row.try_get::<_, i64>(1)? as u64));
        self.reads.decode(sql::WAITING_SINKS, &[], decode).await
    }

    async fn episodes(&self, fingerprints: Vec<String>) -> Result<Vec<Episode>, StoreError> {
        let decode = |row: tokio_postgres::Row| {
            Ok(Episode {
                fingerprint: row.try_get(0)?,
                version: row.try_get(1)?,
                key: row.try_get(2)?,
                starts_at: row.try_get(3)?,
                is_resolved: row.try_get(4)?,
                noted_at: Timestamp(row.try_get(5)?),
            })
        };
        self.reads.decode(&format!("{} WHERE fingerprint = ANY ($1)", sql::EPISODES), &[&fingerprints], decode).await
    }

    async fn advance_episodes(&self, episodes: Vec<Episode>) -> Result<Vec<String>, StoreError> {
        // In one order on every replica, so that they cannot deadlock.
        const INSERT: &str = "
            INSERT INTO episodes SELECT * FROM
            unnest($1::text[], $2::bigint[], $3::text[], $4::text[], $5::boolean[], $6::bigint[]) ORDER BY 1";
        let parameters: [&(dyn ToSql + Sync); 6] = [
            &column(&episodes, |episode| &episode.fingerprint),
            &column(&episodes, |episode| episode.version),
            &column(&episodes, |episode| &episode.key),
            &column(&episodes, |episode| &episode.starts_at),
            &column(&episodes, |episode| episode.is_resolved),
            &column(&episodes, |episode| episode.noted_at.0),
        ];
        let statement = format!("{INSERT} {} RETURNING fingerprint", sql::ADVANCE_EPISODE);
        self.writes.decode(&statement, &parameters, |row| Ok(row.try_get(0)?)).await
    }

    async fn forget_episodes(&self, noted_before: Timestamp) -> Result<(), StoreError> {
        self.reads.script(&sql::forget_episodes(noted_before)).await
    }

    async fn prune(&self, cutoff: &Cutoff) -> Result<usize, StoreError> {
        let sinks = column(&cutoff.sinks, |sink| &**sink);
        let sinks = column(&sinks, |sink| sink as &(dyn ToSql + Sync));
        self.reads.script("DELETE FROM leases WHERE expires_at < now() - interval '1 hour'").await?;
        Ok(self.reads.query(&(sql::prune(cutoff) + " RETURNING 1"), &sinks).await?.len())
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn renew_lease(&self) -> Result<(), StoreError> {
        const RENEW: &str = "
            INSERT INTO leases VALUES ($1, now() + make_interval(secs => $2))
            ON CONFLICT (owner) DO UPDATE SET expires_at = excluded.expires_at";
        self.leases.query(RENEW, &[&self.name, &self.lease.as_secs_f64()]).await.map(drop)
    }

    async fn release_lease(&self) -> Result<(), StoreError> {
        self.leases.query("DELETE FROM leases WHERE owner = $1", &[&self.name]).await.map(drop)
    }

    /// Transactions commit in any order, so a counter or a time would make a leaky cursor. The
    /// cursor is a snapshot instead: a row is news if that snapshot could not see it.
    async fn follow(&self, changed: &(dyn Fn(Summary) + Sync)) -> Result<(), StoreError> {
        /// The changes read in one query, which bounds the memory of a replica that is catching up.
        const PAGE: usize = 2_000;
        const CHANGES: &str = "
            WITH news AS MATERIALIZED (
                SELECT id FROM incidents
                WHERE written_in >= pg_snapshot_xmin($1::text::pg_snapshot)
                  AND NOT pg_visible_in_snapshot(written_in, $1::text::pg_snapshot)
                  AND pg_visible_in_snapshot(written_in, $2::text::pg_snapshot)
                  AND writer <> $3
            )
            SELECT body, epoch, follow_up FROM incidents
            WHERE id IN (SELECT id FROM news WHERE id > $4 ORDER BY id LIMIT $5) ORDER BY id";
        tokio::time::sleep(DEBOUNCE).await;
        let _ = tokio::time::timeout(POLL, self.notified.notified()).await;
        let to = self.snapshot().await?;
        let from = self.followed.lock().clone();
        let mut after = Uuid::nil();
        loop {
            let page = self
                .feed
                .decode(CHANGES, &[&from, &to, &self.name, &after.to_string(), &(PAGE as i64)], summary)
                .await?;
            let next = page.get(PAGE - 1).map(|last| last.id);
            page.into_iter().for_each(changed);
            match next {
                Some(id) => after = id,
                None => break,
            }
        }
        *self.followed.lock() = to;
        Ok(())
    }
}

fn column<'a, R, T>(rows: &'a [R], cell: impl Fn(&'a R) -> T) -> Vec<T> {
    rows.iter().map(cell).collect()
}

/// The same JSON, spelt so that any encoding can hold it.
fn in_ascii(json: &str) -> String {
    let spell = |unit: u16| match u8::try_from(unit) {
        Ok(byte) if byte.is_ascii() => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    json.encode_utf16().map(spell).collect()
}

/// Notices as the arrays that a statement unnests.
#[derive(Default)]
struct NoticeColumns<'a> {
    incidents: Vec<String>,
    sinks: Vec<&'a str>,
    topics: Vec<i64>,
    lanes: Vec<Option<&'a str>>,
    places: Vec<i64>,
}

impl<'a> NoticeColumns<'a> {
    fn of(notices: impl IntoIterator<Item = &'a Notice>) -> Self {
        let mut columns = Self::default();
        for notice in notices {
            columns.incidents.push(notice.incident.to_string());
            columns.sinks.push(&notice.sink);
            columns.topics.push(notice.topic as i64);
            columns.lanes.push(notice.lane.as_deref());
            columns.places.push(notice.place);
        }
        columns
    }
}

fn columns(row: &tokio_postgres::Row) -> Result<Columns<'_>, StoreError> {
    Ok(Columns { body: row.try_get(0)?, epoch: row.try_get(1)?, follow_up: row.try_get(2)? })
}

fn record(row: tokio_postgres::Row) -> Result<Arc<Record>, StoreError> {
    sql::decode(columns(&row)?)
}

fn summary(row: tokio_postgres::Row) -> Result<Summary, StoreError> {
    sql::decode_summary(columns(&row)?)
}

fn notices(rows: Vec<tokio_postgres::Row>) -> Result<Vec<Notice>, StoreError> {
    let notice = |row: &tokio_postgres::Row| {
        let incident = row.try_get(0)?;
        let sink = row.try_get(1)?;
        let topic = row.try_get(2)?;
        sql::notice((incident, sink, topic, row.try_get(3)?, row.try_get(4)?, row.try_get(5)?))
    };
    rows.iter().map(notice).collect()
}
