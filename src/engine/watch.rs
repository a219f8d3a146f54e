//! Watchers. Publishing never waits for one: a watcher that falls behind catches up from the store.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, broadcast, watch};
use uuid::Uuid;

use super::{Engine, EngineError, Limit};
use crate::store::{Filter, Record, State, Timestamp};

/// Updates kept for filter watchers, all together. Falling further behind costs a query.
const BACKLOG: usize = 8_192;
const PAGE: usize = 200;
/// An ending is stamped before it is stored, and by another machine's clock if it is a replica's.
/// A watcher that catches up goes back this many seconds further than it strictly has to.
const SLACK: f64 = 60.0;

/// A shared store can take a write whose acknowledgement is lost, and which nobody then publishes.
const RECHECK: Duration = Duration::from_secs(10);

type Latest = Option<Arc<Record>>;

pub struct Hub {
    by_id: Mutex<HashMap<Uuid, watch::Sender<Latest>>>,
    all: broadcast::Sender<Arc<Record>>,
    /// The most seconds by which an ending was ever published late, as after an outage of the store.
    latest_by: AtomicU64,
}

impl Hub {
    pub fn new() -> Self {
        Self { by_id: Mutex::default(), all: broadcast::Sender::new(BACKLOG), latest_by: AtomicU64::new(0) }
    }

    pub fn publish(&self, record: Arc<Record>) {
        if let Some(ended_at) = record.ended_at.filter(|_| record.confirmed.is_none()) {
            self.latest_by.fetch_max(Timestamp::now().since(ended_at) as u64, Relaxed);
        }
        if let Some(latest) = self.by_id.lock().get(&record.id) {
            latest.send_if_modified(|latest| {
                let is_news = latest.as_ref().is_none_or(|old| old.progress() <= record.progress());
                is_news.then(|| *latest = Some(record.clone())).is_some()
            });
        }
        let _ = self.all.send(record);
    }
}

/// Yields the versions of one incident, up to its ending.
pub struct IncidentWatch {
    engine: Arc<Engine>,
    id: Uuid,
    updates: watch::Receiver<Latest>,
    first: Latest,
    last: Latest,
    _place: OwnedSemaphorePermit,
}

impl Engine {
    pub async fn watch_incident(self: &Arc<Self>, id: Uuid) -> Result<IncidentWatch, EngineError> {
        let _place = self.watchers.clone().try_acquire_owned().map_err(|_| self.refuse(Limit::Watchers))?;
        // Subscribing comes before reading, so that nothing falls between the two.
        let updates = self.hub.by_id.lock().entry(id).or_default().subscribe();
        let mut watch = IncidentWatch { engine: self.clone(), id, updates, first: None, last: None, _place };
        watch.first = Some(self.get(id).await?);
        Ok(watch)
    }

    pub fn watch_filter(self: &Arc<Self>, filter: Filter) -> Result<FilterWatch, EngineError> {
        let _place = self.watchers.clone().try_acquire_owned().map_err(|_| self.refuse(Limit::Watchers))?;
        Ok(FilterWatch {
            engine: self.clone(),
            updates: self.hub.all.subscribe(),
            catch_up: Some((filter.clone(), None)),
            page: VecDeque::new(),
            complete_to: Timestamp::now(),
            already_sent: HashMap::new(),
            filter: Filter { state: filter.state.filter(|&state| state != State::Running), ..filter },
            _place,
        })
    }
}

impl IncidentWatch {
    pub async fn next(&mut self) -> Option<Arc<Record>> {
        while self.first.is_none() {
            let last = self.last.as_ref().filter(|last| last.is_running())?;
            let latest = tokio::select! {
             changed = self.updates.changed() => changed.ok().map(|()| self.updates.borrow_and_update().clone())?,
             () = tokio::time::sleep(RECHECK), if self.engine.store.is_shared() => self.engine.store.get(self.id).await.ok().flatten(),
            };
            self.first = latest.filter(|new| new.progress() > last.progress());
        }
        self.last = self.first.take();
        self.last.clone()
    }
}

impl Drop for IncidentWatch {
    fn drop(&mut self) {
        let mut by_id = self.engine.hub.by_id.lock();
        // Our receiver goes while the lock is held, or two watchers could each leave it to the other.
        self.updates = watch::channel(None).1;
        if let Entry::Occupied(entry) = by_id.entry(self.id)
            && entry.get().receiver_count() == 0
        {
            entry.remove();
        }
    }
}

/// Yields what the store has that matches a filter, newest first, and then every change.
pub struct FilterWatch {
    engine: Arc<Engine>,
    filter: Filter,
    updates: broadcast::Receiver<Arc<Record>>,
    /// A query that is being paged through.
    catch_up: Option<(Filter, Option<Uuid>)>,
    page: VecDeque<Arc<Record>>,
    /// Everything published before this time has been seen.
    complete_to: Timestamp,
    /// Recent endings that the query returned, whose earlier versions may still be in `updates`.
    already_sent: HashMap<Uuid, Option<Arc<str>>>,
    _place: OwnedSemaphorePermit,
}

impl FilterWatch {
    pub async fn next(&mut self) -> Result<Arc<Record>, EngineError> {
        loop {
            if let Some(record) = self.page.pop_front() {
                return Ok(record);
            }
            if let Some((filter, before)) = self.catch_up.take() {
                self.fetch_page(filter, before).await?;
                continue;
            }
            let now = Timestamp::now();
            let in_step = self.updates.is_empty();
            match self.updates.recv().await {
                Ok(record) => {
                    if in_step {
                        self.complete_to = now;
                    }
                    let sent = self.already_sent.get(&record.id);
                    let is_old =
                        sent.is_some_and(|confirmed| record.confirmed.is_none() || *confirmed == record.confirmed);
                    if self.filter.matches(&record) && !is_old {
                        return Ok(record);
                    }
                }
                Err(broadcast::error::RecvError::Lagged(_)) => {
                    let slack = SLACK + self.engine.hub.latest_by.load(Relaxed) as f64;
                    let since = self.filter.active_since.max(Some(self.complete_to.plus(-slack)));
                    self.catch_up = Some((Filter { active_since: since, ..self.filter.clone() }, None));
                    (self.updates, self.complete_to) = (self.updates.resubscribe(), now);
                    self.already_sent.clear();
                }
                Err(broadcast::error::RecvError::Closed) => return Err(EngineError::Stopping),
            }
        }
    }

    async fn fetch_page(&mut self, filter: Filter, before: Option<Uuid>) -> Result<(), EngineError> {
        self.page = self.engine.list(&filter, before, PAGE).await?.into();
        let recent = self.page.iter().filter(|record| record.ended_at >= Some(self.complete_to.plus(-SLACK)));
        let room = BACKLOG.saturating_sub(self.already_sent.len());
        self.already_sent.extend(recent.take(room).map(|record| (record.id, record.confirmed.clone())));
        self.catch_up = self.page.get(PAGE - 1).map(|last| (filter, Some(last.id)));
        Ok(())
    }
}
