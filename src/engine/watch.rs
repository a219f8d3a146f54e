//! Watchers of one incident, and of a filter. One that falls behind catches up from the store.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast::error::{RecvError, TryRecvError};
use tokio::sync::{OwnedSemaphorePermit, broadcast, watch};
use uuid::Uuid;

use super::hub::BACKLOG;
use super::{Engine, EngineError};
use crate::store::{Filter, State, Summary, Timestamp};

/// The incidents that a watcher holds while it catches up from the store.
const PAGE: usize = 200;
/// An ending is stamped before it is stored, and by another machine's clock if it is a replica's.
/// A watcher that catches up goes back this many seconds further than it strictly has to.
const SLACK: f64 = 60.0;
/// A failover of the database can hide a change from those who follow it.
const RECHECK: Duration = Duration::from_secs(10);

/// Yields the versions of one incident, up to its ending.
pub struct IncidentWatch {
    engine: Arc<Engine>,
    id: Uuid,
    updates: watch::Receiver<Option<Summary>>,
    next: Option<Summary>,
    last: Option<Summary>,
    _place: OwnedSemaphorePermit,
}

/// Yields what the store has that matches a filter, newest first, and then every change.
pub struct FilterWatch {
    engine: Arc<Engine>,
    filter: Filter,
    updates: broadcast::Receiver<Summary>,
    /// A query that is being paged through.
    catch_up: Option<(Filter, Option<Uuid>)>,
    page: VecDeque<Summary>,
    /// Updates that came during the query, less those that it has overtaken.
    held: VecDeque<Summary>,
    has_missed: bool,
    /// Everything published before this time has been seen.
    complete_to: Timestamp,
    _place: OwnedSemaphorePermit,
}

impl Engine {
    pub async fn watch_incident(self: &Arc<Self>, id: Uuid) -> Result<IncidentWatch, EngineError> {
        let _place = self.admission.watcher()?;
        // Subscribing comes before reading, so that nothing falls between the two.
        let updates = self.hub.subscribe(id);
        let mut watch = IncidentWatch { engine: self.clone(), id, updates, next: None, last: None, _place };
        watch.next = Some(self.get(id).await?.into());
        Ok(watch)
    }

    pub fn watch_filter(self: &Arc<Self>, filter: Filter) -> Result<FilterWatch, EngineError> {
        Ok(FilterWatch {
            _place: self.admission.watcher()?,
            engine: self.clone(),
            updates: self.hub.subscribe_to_all(),
            catch_up: Some((filter.clone(), None)),
            page: VecDeque::new(),
            held: VecDeque::new(),
            has_missed: false,
            complete_to: self.host.now(),
            filter: Filter { state: filter.state.filter(|&state| state != State::Running), ..filter },
        })
    }
}

impl IncidentWatch {
    pub async fn next(&mut self) -> Option<Summary> {
        while self.next.is_none() {
            let last = self.last.as_ref().filter(|last| last.is_running())?;
            let store = &self.engine.store;
            let latest = tokio::select! {
                biased;
                changed = self.updates.changed() => changed.ok().map(|()| self.updates.borrow_and_update().clone())?,
                () = tokio::time::sleep(RECHECK), if store.is_shared() => self.engine.stored(self.id).await.ok().map(Summary::from),
            };
            self.next = latest.filter(|new| new.progress() > last.progress());
        }
        self.last = self.next.take();
        self.last.clone()
    }
}

impl Drop for IncidentWatch {
    fn drop(&mut self) {
        self.engine.hub.unsubscribe(self.id, std::mem::replace(&mut self.updates, watch::channel(None).1));
    }
}

impl FilterWatch {
    pub async fn next(&mut self) -> Result<Summary, EngineError> {
        loop {
            if let Some(summary) = self.page.pop_front() {
                return Ok(summary);
            } else if let Some((filter, before)) = self.catch_up.clone() {
                self.fetch_page(filter, before).await?;
            } else if self.has_missed {
                self.start_again();
            } else if let Some(summary) = self.held.pop_front() {
                return Ok(summary);
            } else if let Some(summary) = self.receive().await? {
                return Ok(summary);
            }
        }
    }

    /// The next update, if it matches.
    async fn receive(&mut self) -> Result<Option<Summary>, EngineError> {
        if self.updates.is_empty() {
            self.complete_to = self.engine.host.now();
        }
        match self.updates.recv().await {
            Ok(summary) => return Ok(self.filter.matches(&summary).then_some(summary)),
            Err(RecvError::Lagged(_)) => self.has_missed = true,
            Err(RecvError::Closed) => return Err(EngineError::Stopping),
        }
        Ok(None)
    }

    /// Goes back to the store for all that may have been missed.
    fn start_again(&mut self) {
        let since = self.complete_to.plus(-SLACK - self.engine.hub.lateness());
        let active_since = self.filter.active_since.max(Some(since));
        self.catch_up = Some((Filter { active_since, ..self.filter.clone() }, None));
        self.updates = self.updates.resubscribe();
        self.complete_to = self.engine.host.now();
        self.held = VecDeque::new();
        self.has_missed = false;
    }

    async fn fetch_page(&mut self, filter: Filter, before: Option<Uuid>) -> Result<(), EngineError> {
        self.page = self.engine.list(&filter, before, PAGE).await?.into();
        self.catch_up = self.page.get(PAGE - 1).map(|last| (filter, Some(last.id)));
        while !self.has_missed {
            match self.updates.try_recv() {
                Ok(summary) => self.held.extend(self.filter.matches(&summary).then_some(summary)),
                Err(TryRecvError::Lagged(_)) => self.has_missed = true,
                Err(TryRecvError::Empty | TryRecvError::Closed) => break,
            }
            self.has_missed |= self.held.len() > BACKLOG;
        }
        let listed: HashMap<Uuid, &Summary> = self.page.iter().map(|summary| (summary.id, summary)).collect();
        self.held.retain(|update| {
            listed.get(&update.id).is_none_or(|listed| {
                update.progress() > listed.progress()
                    || update.confirmed.is_some() && update.confirmed != listed.confirmed
            })
        });
        Ok(())
    }
}
