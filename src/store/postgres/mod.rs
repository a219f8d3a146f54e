//! A store that several daemons share. PostgreSQL does all the coordination.
//!
//! A daemon owns its running incidents under one lease, timed by the database's clock. Adopting an
//! incident raises its epoch, and every write names the epoch that it expects. So leases only decide
//! *when* an incident moves; that it has one verdict rests on the epoch alone.

mod link;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_postgres::types::ToSql;
use uuid::Uuid;

pub use link::describe;

use super::sql::{self, Row};
use super::{Cutoff, Filter, Notice, Outcome, PostgresSettings, Record, Store, StoreError, Timestamp, Write};
use link::{Link, Target};

/// A store's format is the number of these that it has had. Only ever add to the end.
const MIGRATIONS: &[&str] = &[include_str!("1.sql")];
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
    /// Names this process in what it writes.
    writer: i64,
    /// Names its lease. See [`Postgres::disown_if_unsure`].
    owner: AtomicI64,
    leased: AtomicBool,
    notified: Arc<Notify>,
    /// The snapshot up to which [`Store::follow`] has passed changes on.
    followed: Mutex<String>,
}

impl Postgres {
    pub async fn open(url: &str, settings: &PostgresSettings) -> Result<Self, StoreError> {
        let target = Target::new(url, settings)?;
        let (writer, notified) = (rand::random::<i64>(), Arc::new(Notify::new()));
        let store = Self {
            writes: Link::new(target.clone(), None),
            reads: Link::new(target.clone(), None),
            leases: Link::new(target.clone(), None),
            adoptions: Link::new(target.clone(), None),
            feed: Link::new(target, Some((notified.clone(), writer.to_string()))),
            lease: settings.lease,
            writer,
            owner: AtomicI64::new(rand::random()),
            leased: AtomicBool::new(false),
            notified,
            followed: Mutex::default(),
        };
        store.migrate().await?;
        let snapshot = store.snapshot().await?;
        *store.followed.lock() = snapshot;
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

    /// The lease to put incidents under, taken out first if it is new.
    async fn owner(&self) -> Result<i64, StoreError> {
        if !self.leased.load(SeqCst) {
            self.renew_lease().await?;
        }
        Ok(self.owner.load(SeqCst))
    }

    /// A statement that failed on the way back may still have given us incidents that we know
    /// nothing of. So the lease is left to expire, and all that it holds is adopted afresh.
    fn disown_if_unsure<T>(&self, result: Result<T, StoreError>) -> Result<T, StoreError> {
        result.inspect_err(|_| {
            self.owner.store(rand::random(), SeqCst);
            self.leased.store(false, SeqCst);
        })
    }
}

#[async_trait]
impl Store for Postgres {
    async fn commit(&self, writes: Arc<[Write]>) -> Result<Vec<Outcome>, StoreError> {
        let rows: Vec<Row> = writes.iter().map(|write| Row::new(write.record())).collect();
        fn column<'a, T>(rows: &'a [Row], cell: impl Fn(&'a Row) -> T) -> Vec<T> {
            rows.iter().map(cell).collect()
        }
        let kind = |write: &Write| match write {
            Write::Open(..) => "open",
            Write::Advance(..) => "advance",
            Write::Confirm(_) => "confirm",
        };
        let kinds: Vec<&str> = writes.iter().map(kind).collect();
        let notices = writes.iter().zip(&rows).flat_map(|(write, row)| write.sinks().iter().map(|s| (&*row.id, &**s)));
        let (noticed, sinks): (Vec<&str>, Vec<&str>) = notices.unzip();
        let owner = self.owner().await?;
        let parameters: [&(dyn ToSql + Sync); 16] = [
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
            &owner,
            &self.writer,
            &noticed,
            &sinks,
        ];
        let result = self.writes.query(include_str!("commit.sql"), &parameters).await;
        let result = if kinds.contains(&"open") { self.disown_if_unsure(result) } else { result }?;
        let applied: HashSet<&str> = result[0].try_get::<_, Vec<&str>>(0)?.into_iter().collect();
        Ok(column(&rows, |row| if applied.contains(&*row.id) { Outcome::Applied } else { Outcome::Refused }))
    }

    async fn get(&self, id: Uuid) -> Result<Option<Arc<Record>>, StoreError> {
        Ok(records(self.reads.query(sql::GET, &[&id.to_string()]).await?)?.pop())
    }

    async fn list(&self, filter: &Filter, before: Option<Uuid>, limit: usize) -> Result<Vec<Arc<Record>>, StoreError> {
        let (query, parameters) = sql::list(filter, before, limit);
        let parameters: Vec<&(dyn ToSql + Sync)> = parameters.iter().map(|text| text as _).collect();
        records(self.reads.query(&query, &parameters).await?)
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

    async fn adopt(&self, limit: usize) -> Result<Vec<Arc<Record>>, StoreError> {
        // `owners` hops along the index from one owner to the next, so finding nothing to adopt is
        // cheap. Only ids come back, since the locks are held until the reply has been written.
        const ADOPT: &str = "
            WITH RECURSIVE owners (owner) AS (
                SELECT min(owner) FROM incidents WHERE state = 'running'
                UNION ALL
                SELECT (SELECT min(owner) FROM incidents WHERE state = 'running' AND owner > owners.owner)
                FROM owners WHERE owner IS NOT NULL
            ),
            orphans AS MATERIALIZED (
                SELECT id FROM incidents WHERE state = 'running' AND owner = ANY (ARRAY(
                    SELECT owner FROM owners WHERE EXISTS (SELECT 1 FROM leases WHERE owner = $1 AND expires_at > now())
                    -- After a restart of the database, everyone gets one more lease to come back in.
                    EXCEPT SELECT owner FROM leases
                    WHERE greatest(expires_at, pg_postmaster_start_time() + make_interval(secs => $4)) > now()
                )) LIMIT $3 FOR UPDATE SKIP LOCKED
            )
            UPDATE incidents SET owner = $1, epoch = epoch + 1, writer = $2, written_in = pg_current_xact_id()
            WHERE id IN (SELECT id FROM orphans) RETURNING id";
        const FETCH: &str =
            "SELECT body, epoch FROM incidents WHERE id = ANY ($1) AND owner = $2 AND state = 'running'";
        let owner = self.owner().await?;
        let adopt = async {
            let rows = self
                .adoptions
                .query(ADOPT, &[&owner, &self.writer, &(limit as i64), &self.lease.as_secs_f64()])
                .await?;
            let ids: Vec<&str> = rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?;
            if ids.is_empty() { Ok(Vec::new()) } else { records(self.adoptions.query(FETCH, &[&ids, &owner]).await?) }
        };
        self.disown_if_unsure(adopt.await)
    }

    async fn claim_notices(&self, sink: &str, limit: usize, hold: Duration) -> Result<Vec<Notice>, StoreError> {
        const CLAIM: &str = "
            WITH due AS MATERIALIZED (
                SELECT incident FROM notices WHERE sink = $1 AND due_at <= now()
                ORDER BY due_at LIMIT $2 FOR UPDATE SKIP LOCKED
            )
            UPDATE notices SET attempts = attempts + 1, due_at = now() + make_interval(secs => $3)
            WHERE sink = $1 AND incident IN (SELECT incident FROM due) RETURNING incident, sink, attempts";
        notices(self.reads.query(CLAIM, &[&sink, &(limit as i64), &hold.as_secs_f64()]).await?)
    }

    async fn settle_notice(&self, notice: &Notice, retry_in: Option<Duration>) -> Result<(), StoreError> {
        const DELAY: &str =
            "UPDATE notices SET due_at = now() + make_interval(secs => $3) WHERE incident = $1 AND sink = $2";
        let (id, sink) = (notice.incident.to_string(), &*notice.sink);
        match retry_in {
            Some(wait) => self.reads.query(DELAY, &[&id, &sink, &wait.as_secs_f64()]).await,
            None => self.reads.query("DELETE FROM notices WHERE incident = $1 AND sink = $2", &[&id, &sink]).await,
        }
        .map(drop)
    }

    async fn notices(&self, incidents: &[Uuid]) -> Result<Vec<Notice>, StoreError> {
        notices(self.reads.query(&sql::notices(incidents), &[]).await?)
    }

    async fn prune(&self, cutoff: Cutoff) -> Result<usize, StoreError> {
        self.reads.script("DELETE FROM leases WHERE expires_at < now() - interval '1 hour'").await?;
        Ok(self.reads.query(&(sql::prune(cutoff) + " RETURNING 1"), &[]).await?.len())
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn renew_lease(&self) -> Result<(), StoreError> {
        const RENEW: &str = "
            INSERT INTO leases VALUES ($1, now() + make_interval(secs => $2))
            ON CONFLICT (owner) DO UPDATE SET expires_at = excluded.expires_at";
        let owner = self.owner.load(SeqCst);
        self.leases.query(RENEW, &[&owner, &self.lease.as_secs_f64()]).await?;
        self.leased.store(owner == self.owner.load(SeqCst), SeqCst);
        Ok(())
    }

    async fn release_lease(&self) -> Result<(), StoreError> {
        self.leases.query("DELETE FROM leases WHERE owner = $1", &[&self.owner.load(SeqCst)]).await.map(drop)
    }

    /// Transactions commit in any order, so a counter or a time would make a leaky cursor. The
    /// cursor is a snapshot instead: a row is news if that snapshot could not see it.
    async fn follow(&self, changed: &(dyn Fn(Arc<Record>) + Sync)) -> Result<(), StoreError> {
        const PAGE: usize = 2_000;
        const CHANGES: &str = "
            WITH news AS MATERIALIZED (
                SELECT id FROM incidents
                WHERE written_in >= pg_snapshot_xmin($1::text::pg_snapshot)
                  AND NOT pg_visible_in_snapshot(written_in, $1::text::pg_snapshot)
                  AND pg_visible_in_snapshot(written_in, $2::text::pg_snapshot)
                  AND writer <> $3
            )
            SELECT body, epoch FROM incidents
            WHERE id IN (SELECT id FROM news WHERE id > $4 ORDER BY id LIMIT $5) ORDER BY id";
        tokio::time::sleep(DEBOUNCE).await;
        let _ = tokio::time::timeout(POLL, self.notified.notified()).await;
        let to = self.snapshot().await?;
        let from = self.followed.lock().clone();
        let mut after = Uuid::nil();
        loop {
            let rows =
                self.feed.query(CHANGES, &[&from, &to, &self.writer, &after.to_string(), &(PAGE as i64)]).await?;
            let page = records(rows)?;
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

fn records(rows: Vec<tokio_postgres::Row>) -> Result<Vec<Arc<Record>>, StoreError> {
    rows.iter().map(|row| sql::decode(row.try_get(0)?, row.try_get(1)?)).collect()
}

fn notices(rows: Vec<tokio_postgres::Row>) -> Result<Vec<Notice>, StoreError> {
    rows.iter().map(|row| sql::notice(row.try_get(0)?, row.try_get(1)?, row.try_get(2)?)).collect()
}
