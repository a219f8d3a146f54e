//! A shared store that is slow, pauses, restarts, loses answers and rejects some text. Its tables are
//! those of the real memory store.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep_until, timeout};
use uuid::Uuid;

use super::chance::Chance;
use crate::store::*;

pub const LEASE: Duration = Duration::from_secs(2);
/// No record that holds this is taken.
pub const POISON: &str = "poison";

pub struct Database {
    chance: Arc<Chance>,
    pub tables: Memory,
    /// In milliseconds, as all times here.
    pub paused_until: AtomicU64,
    pub down_until: AtomicU64,
    state: Mutex<Books>,
    written: Notify,
}

#[derive(Default)]
struct Books {
    /// The replica of each running incident.
    owners: BTreeMap<Uuid, u64>,
    leases: BTreeMap<u64, u64>,
    /// The replica that watches each map.
    watchers: BTreeMap<String, u64>,
    /// Who wrote what.
    log: Vec<(u64, Uuid)>,
    endings: BTreeMap<Uuid, Arc<Record>>,
}

/// One replica's way to the database.
pub struct Connection {
    database: Arc<Database>,
    replica: u64,
    pub frozen_until: AtomicU64,
    followed: AtomicUsize,
    /// Adopted, with the answer lost.
    adopted: Mutex<Vec<Arc<Record>>>,
}

impl Database {
    pub fn new(chance: Arc<Chance>) -> Arc<Self> {
        let (tables, paused_until, down_until, state, written) = Default::default();
        Arc::new(Self { chance, tables, paused_until, down_until, state, written })
    }

    pub fn connect(self: &Arc<Self>, replica: u64) -> Arc<Connection> {
        let followed = self.state.lock().log.len().into();
        let (frozen_until, adopted) = Default::default();
        Arc::new(Connection { database: self.clone(), replica, frozen_until, followed, adopted })
    }

    pub fn ending(&self, id: Uuid) -> Option<Arc<Record>> {
        self.state.lock().endings.get(&id).cloned()
    }

    pub fn endings(&self) -> Vec<Arc<Record>> {
        self.state.lock().endings.values().cloned().collect()
    }

    pub fn running(&self) -> usize {
        self.state.lock().owners.len()
    }

    async fn commit(&self, replica: u64, writes: Arc<[Write]>) -> Result<Vec<WriteOutcome>, StoreError> {
        let is_poisoned = |record: &Record| {
            record.subject.target == POISON || record.failures.iter().any(|failure| *failure.last_error == *POISON)
        };
        if writes.iter().any(|write| is_poisoned(write.record())) {
            return Err(StoreError::Rejected(POISON.into()));
        }
        let outcomes = self.tables.commit(writes.clone()).await?;
        let mut books = self.state.lock();
        for (write, _) in writes.iter().zip(&outcomes).filter(|(_, outcome)| **outcome == WriteOutcome::Applied) {
            let record = write.record();
            books.log.push((replica, record.id));
            if let Write::Open(..) = write {
                books.owners.insert(record.id, replica);
            } else if let Write::Advance(..) = write
                && !record.is_running()
            {
                books.owners.remove(&record.id);
                assert_eq!(
                    books.endings.entry(record.id).or_insert(record.clone()),
                    record,
                    "a second ending was stored"
                );
            }
        }
        self.written.notify_waiters();
        Ok(outcomes)
    }

    fn claim_watch(&self, replica: u64, model: &str, may_take_over: bool) -> bool {
        let Books { watchers, leases, .. } = &mut *self.state.lock();
        let watcher = watchers.entry(model.to_owned()).or_insert(replica);
        let is_alive = leases.get(watcher).is_some_and(|&until| until > self.chance.millis());
        if *watcher != replica && may_take_over && !is_alive {
            *watcher = replica;
            self.tables.raise_version(model);
        }
        *watcher == replica
    }

    fn adopt(&self, replica: u64, limit: usize) -> Vec<Arc<Record>> {
        let Books { owners, leases, log, .. } = &mut *self.state.lock();
        let now = self.chance.millis();
        let is_alive = |replica: &u64| leases.get(replica).is_some_and(|&until| until > now);
        let orphans = owners.iter_mut().filter(|(_, owner)| is_alive(&replica) && !is_alive(owner)).take(limit);
        let adopt = |(&id, owner): (&Uuid, &mut u64)| {
            *owner = replica;
            log.push((replica, id));
            self.tables.raise_epoch(id)
        };
        orphans.map(adopt).collect()
    }
}

impl Connection {
    /// The way there or back, which may take long or break.
    async fn travel(&self) -> Result<(), StoreError> {
        let Database { chance, paused_until, down_until, .. } = &*self.database;
        chance.wait(if chance.goes_wrong(0.03) { 0..600 } else { 0..4 }).await;
        while let until = paused_until.load(Relaxed).max(self.frozen_until.load(Relaxed))
            && until > chance.millis()
        {
            sleep_until(chance.at(until + chance.pick(0..20))).await;
        }
        if chance.millis() < down_until.load(Relaxed) || chance.goes_wrong(0.01) {
            return Err(StoreError::Unsure("the connection broke".into()));
        }
        Ok(())
    }

    async fn call<T>(&self, work: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
        if self.database.chance.millis() < self.database.down_until.load(Relaxed) {
            return Err(StoreError::Unavailable("connection refused".into()));
        }
        self.travel().await?;
        let result = work.await;
        self.travel().await.and(result)
    }

    fn tables(&self) -> &Memory {
        &self.database.tables
    }

    async fn set_lease(&self, length: Duration) -> Result<(), StoreError> {
        self.call(async {
            let until = self.database.chance.millis() + length.as_millis() as u64;
            self.database.state.lock().leases.insert(self.replica, until);
            Ok(())
        })
        .await
    }
}

#[async_trait]
impl Watches for Connection {
    async fn claim_watch(&self, model: &str, may_take_over: bool) -> Result<Option<i64>, StoreError> {
        self.call(async {
            let is_ours = self.database.claim_watch(self.replica, model, may_take_over);
            Ok(self.tables().claim_watch(model, true).await?.filter(|_| is_ours))
        })
        .await
    }

    async fn update_watch(&self, update: Arc<WatchUpdate>) -> Result<WriteOutcome, StoreError> {
        self.call(self.tables().update_watch(update)).await
    }

    async fn board(&self, model: &str) -> Result<Option<String>, StoreError> {
        self.call(self.tables().board(model)).await
    }

    async fn followed_models(&self) -> Result<Vec<(Arc<str>, u64)>, StoreError> {
        self.call(self.tables().followed_models()).await
    }

    async fn add_notices(&self, notices: Vec<Notice>) -> Result<(), StoreError> {
        self.call(self.tables().add_notices(notices)).await
    }

    async fn set_mute(&self, mute: Mute, now: Timestamp) -> Result<(), StoreError> {
        self.call(self.tables().set_mute(mute, now)).await
    }

    async fn mutes(&self, now: Timestamp) -> Result<Vec<Mute>, StoreError> {
        self.call(self.tables().mutes(now)).await
    }
}

#[async_trait]
impl Store for Connection {
    async fn commit(&self, writes: Arc<[Write]>) -> Result<Vec<WriteOutcome>, StoreError> {
        self.call(self.database.commit(self.replica, writes)).await
    }

    async fn get(&self, id: Uuid) -> Result<Option<Arc<Record>>, StoreError> {
        self.call(self.tables().get(id)).await
    }

    async fn list(&self, filter: &Filter, before: Option<Uuid>, limit: usize) -> Result<Vec<Summary>, StoreError> {
        self.call(self.tables().list(filter, before, limit)).await
    }

    async fn keep_model(&self, fingerprint: &str, source: Arc<str>) -> Result<(), StoreError> {
        self.call(self.tables().keep_model(fingerprint, source)).await
    }

    async fn model(&self, fingerprint: &str) -> Result<Option<String>, StoreError> {
        self.call(self.tables().model(fingerprint)).await
    }

    async fn adopt(&self, limit: usize) -> Result<Vec<Arc<Record>>, StoreError> {
        self.call(async {
            self.adopted.lock().extend(self.database.adopt(self.replica, limit));
            Ok(())
        })
        .await?;
        Ok(std::mem::take(&mut self.adopted.lock()))
    }

    async fn claim_notices(&self, sink: &str, limit: usize, hold: Duration) -> Result<Vec<Notice>, StoreError> {
        self.call(self.tables().claim_notices(sink, limit, hold)).await
    }

    async fn settle_notice(&self, notice: &Notice, retry_in: Option<Duration>) -> Result<(), StoreError> {
        self.call(self.tables().settle_notice(notice, retry_in)).await
    }

    async fn notices(&self, incidents: &[Uuid]) -> Result<Vec<Notice>, StoreError> {
        self.call(self.tables().notices(incidents)).await
    }

    async fn waiting_sinks(&self) -> Result<Vec<(Arc<str>, u64)>, StoreError> {
        self.call(self.tables().waiting_sinks()).await
    }

    async fn episodes(&self, fingerprints: Vec<String>) -> Result<Vec<Episode>, StoreError> {
        self.call(self.tables().episodes(fingerprints)).await
    }

    async fn advance_episodes(&self, episodes: Vec<Episode>) -> Result<Vec<String>, StoreError> {
        self.call(self.tables().advance_episodes(episodes)).await
    }

    async fn forget_episodes(&self, noted_before: Timestamp) -> Result<(), StoreError> {
        self.call(self.tables().forget_episodes(noted_before)).await
    }

    async fn prune(&self, cutoff: &Cutoff) -> Result<usize, StoreError> {
        self.call(self.tables().prune(cutoff)).await
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn renew_lease(&self) -> Result<(), StoreError> {
        self.set_lease(LEASE).await
    }

    async fn release_lease(&self) -> Result<(), StoreError> {
        self.set_lease(Duration::ZERO).await
    }

    async fn follow(&self, changed: &(dyn Fn(Summary) + Sync)) -> Result<(), StoreError> {
        let _ = timeout(Duration::from_secs(1), self.database.written.notified()).await;
        self.database.chance.wait(10..100).await;
        let read = async {
            let log = self.database.state.lock().log[self.followed.load(Relaxed)..].to_vec();
            let last_writers: BTreeMap<Uuid, u64> = log.iter().map(|&(writer, id)| (id, writer)).collect();
            let mut news = Vec::new();
            for (id, _) in last_writers.into_iter().filter(|&(_, writer)| writer != self.replica) {
                news.extend(self.tables().get(id).await?);
            }
            Ok((news, log.len()))
        };
        let (news, entries) = self.call(read).await?;
        self.followed.fetch_add(entries, Relaxed);
        news.into_iter().for_each(|record| changed(record.into()));
        Ok(())
    }
}
