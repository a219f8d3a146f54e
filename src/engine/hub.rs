//! Passes what the store has accepted on to watchers, and never waits for one.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use slotmap::{DefaultKey, SlotMap};
use tokio::sync::{broadcast, watch};
use uuid::Uuid;

use super::host::Host;
use crate::incident::Seconds;
use crate::store::Summary;

/// Updates kept for filter watchers, all together. Falling further behind costs a query.
pub const BACKLOG: usize = 8_192;

pub struct Hub {
    state: Mutex<State>,
    all: broadcast::Sender<Summary>,
    host: Arc<dyn Host>,
}

#[derive(Default)]
struct State {
    by_id: HashMap<Uuid, watch::Sender<Option<Summary>>>,
    /// For each publisher, the incidents that have been seen to end since it began.
    overtaken: SlotMap<DefaultKey, FxHashSet<Uuid>>,
    lateness: Seconds,
}

/// Publishes what one call to the store returns. The answer can be slow, and an incident may be seen to
/// end meanwhile: its earlier versions are then held back.
pub struct Publisher<'a> {
    hub: &'a Hub,
    key: DefaultKey,
}

impl Hub {
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self { state: Mutex::default(), all: broadcast::Sender::new(BACKLOG), host }
    }

    /// Call this before the store.
    pub fn begin(&self) -> Publisher<'_> {
        Publisher { hub: self, key: self.state.lock().overtaken.insert(FxHashSet::default()) }
    }

    /// Notes endings that were read from the store, and may not have been published yet.
    pub fn saw_endings(&self, ids: impl Iterator<Item = Uuid> + Clone) {
        self.state.lock().overtaken.values_mut().for_each(|ended| ended.extend(ids.clone()));
    }

    /// The most by which an ending was ever published late, as after an outage of the store.
    pub fn lateness(&self) -> Seconds {
        self.state.lock().lateness
    }

    pub fn subscribe_to_all(&self) -> broadcast::Receiver<Summary> {
        self.all.subscribe()
    }

    pub fn subscribe(&self, id: Uuid) -> watch::Receiver<Option<Summary>> {
        self.state.lock().by_id.entry(id).or_default().subscribe()
    }

    pub fn unsubscribe(&self, id: Uuid, updates: watch::Receiver<Option<Summary>>) {
        let mut state = self.state.lock();
        // While the lock is held, or two watchers could each leave it to the other.
        drop(updates);
        if let Entry::Occupied(entry) = state.by_id.entry(id)
            && entry.get().receiver_count() == 0
        {
            entry.remove();
        }
    }
}

impl Publisher<'_> {
    pub fn publish(&self, summary: Summary) {
        let mut state = self.hub.state.lock();
        match summary.ended_at {
            None if state.overtaken[self.key].contains(&summary.id) => return,
            None => {}
            Some(ended_at) => {
                let others = state.overtaken.iter_mut().filter(|(key, _)| *key != self.key);
                others.for_each(|(_, ended)| _ = ended.insert(summary.id));
                if summary.confirmed.is_none() {
                    state.lateness = state.lateness.max(self.hub.host.now().since(ended_at));
                }
            }
        }
        if let Some(latest) = state.by_id.get(&summary.id) {
            latest.send_if_modified(|latest| {
                let is_news = latest.as_ref().is_none_or(|old| old.progress() <= summary.progress());
                if is_news {
                    *latest = Some(summary.clone());
                }
                is_news
            });
        }
        let _ = self.hub.all.send(summary);
    }
}

impl Drop for Publisher<'_> {
    fn drop(&mut self) {
        self.hub.state.lock().overtaken.remove(self.key);
    }
}
