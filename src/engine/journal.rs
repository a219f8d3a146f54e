//! The changes that wait to be stored. They are bounded by the open incidents and the calls in
//! progress, however long the store is away.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashSet};
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;
use uuid::Uuid;

use super::admission::Slot;
use super::catalog::Loaded;
use super::core::Diagnosis;
use crate::store::{Record, StoreError, WriteOutcome};

/// Calls, and saves, in one transaction. More would only make every one of them wait longer.
const BATCH: usize = 2_048;
/// About 10 MB, so that a batch of long incidents stays well within a database's timeout.
const BATCH_READINGS: usize = 100_000;

/// An incident that is ready to run.
pub struct Start {
    pub diagnosis: Box<Diagnosis>,
    pub slot: Arc<Slot>,
}

pub enum Change {
    Open(Start),
    /// The progress or the ending of an incident that runs here.
    Save(Arc<Record>, Arc<Slot>),
    /// The ending of one that does not, with its model if that can be loaded.
    Cancel(Arc<Record>, Option<Arc<Loaded>>),
    Confirm(Arc<Record>),
}

pub struct Entry {
    pub change: Change,
    /// A caller who waits is told of the first attempt, whatever comes of it.
    pub reply: Option<oneshot::Sender<Result<WriteOutcome, StoreError>>>,
    /// Whether an earlier attempt may have been stored.
    pub is_unsure: bool,
    /// Whether the store has rejected it as it is, so that what agents wrote is left out.
    pub is_plain: bool,
    number: u64,
    since: Instant,
}

pub struct Journal {
    backlog: Mutex<Backlog>,
    wake: Notify,
    finished: Notify,
}

#[derive(Default)]
struct Backlog {
    /// Both oldest first. Only the latest version of an incident is saved.
    calls: VecDeque<Entry>,
    saves: IndexMap<Uuid, Entry, FxBuildHasher>,
    next_number: u64,
    /// The entries with lower numbers are done with.
    done_below: u64,
    /// When the oldest entry that is being written was made.
    writing_since: Option<Instant>,
}

impl Change {
    pub fn record(&self) -> &Arc<Record> {
        match self {
            Self::Open(start) => start.diagnosis.base(),
            Self::Save(record, _) | Self::Cancel(record, _) | Self::Confirm(record) => record,
        }
    }
}

impl Entry {
    /// The record as it is to be stored.
    pub fn record(&self) -> Arc<Record> {
        let record = self.change.record();
        if self.is_plain { Arc::new(record.without_quotes()) } else { record.clone() }
    }
}

impl Journal {
    pub fn new() -> Self {
        Self { backlog: Mutex::default(), wake: Notify::new(), finished: Notify::new() }
    }

    /// It is tried until the store answers.
    pub fn save(&self, record: Arc<Record>, slot: Arc<Slot>) {
        let mut backlog = self.backlog.lock();
        let id = record.id;
        let change = Change::Save(record, slot);
        if let Some(earlier) = backlog.saves.get_mut(&id) {
            earlier.change = change;
            earlier.is_plain = false;
        } else {
            let entry = backlog.entry(change);
            backlog.saves.insert(id, entry);
        }
        self.wake.notify_one();
    }

    pub async fn write(&self, change: Change) -> Result<WriteOutcome, StoreError> {
        let (reply, outcome) = oneshot::channel();
        {
            let mut backlog = self.backlog.lock();
            let entry = Entry { reply: Some(reply), ..backlog.entry(change) };
            backlog.calls.push_back(entry);
        }
        self.wake.notify_one();
        outcome.await.unwrap_or_else(|_| Err(StoreError::Unavailable("the daemon is stopping".into())))
    }

    /// Waits up to `patience` for the changes so far. Returns whether they are stored.
    pub async fn flush(&self, patience: Duration) -> bool {
        let number = self.backlog.lock().next_number;
        let stored = async {
            loop {
                let finished = self.finished.notified();
                if self.backlog.lock().done_below >= number {
                    break;
                }
                finished.await;
            }
        };
        tokio::time::timeout(patience, stored).await.is_ok()
    }

    /// How long the oldest change has been waiting.
    pub fn lag(&self) -> Duration {
        let backlog = self.backlog.lock();
        let oldest = backlog.oldest().map(|entry| entry.since).into_iter().chain(backlog.writing_since).min();
        oldest.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Returns at once, or else when there may be something to [`take`](Self::take).
    pub async fn changed(&self) {
        if self.backlog.lock().oldest().is_none() {
            self.wake.notified().await;
        }
    }

    /// The next batch, which has at most one entry for each incident. Call [`finish`](Self::finish) after it.
    pub fn take(&self) -> Vec<Entry> {
        let mut backlog = self.backlog.lock();
        backlog.writing_since = backlog.oldest().map(|entry| entry.since);
        let mut readings = 0;
        let fits = |entry: &&Entry| {
            let before = readings;
            readings += entry.change.record().readings.len();
            before < BATCH_READINGS
        };
        let saves = backlog.saves.values().take(BATCH).take_while(fits).count();
        let mut batch: Vec<Entry> = backlog.saves.drain(..saves).map(|(_, entry)| entry).collect();

        let mut ids: FxHashSet<Uuid> = batch.iter().map(|entry| entry.change.record().id).collect();
        let calls = backlog.calls.len().min(BATCH);
        let (now, later): (Vec<_>, Vec<_>) =
            backlog.calls.drain(..calls).partition(|entry| ids.insert(entry.change.record().id));
        later.into_iter().rev().for_each(|entry| backlog.calls.push_front(entry));
        batch.extend(now);
        batch
    }

    /// Takes back the entries that must be tried again.
    pub fn finish(&self, again: Vec<Entry>) {
        let mut backlog = self.backlog.lock();
        if !again.is_empty() {
            let (saves, calls): (Vec<_>, Vec<_>) =
                again.into_iter().partition(|entry| matches!(entry.change, Change::Save(..)));
            backlog.calls.extend(calls);
            backlog.calls.make_contiguous().sort_by_key(|entry| entry.number);
            for entry in saves {
                let id = entry.change.record().id;
                let number = entry.number;
                let since = entry.since;
                let latest = backlog.saves.entry(id).or_insert(entry);
                latest.number = number;
                latest.since = since;
            }
            backlog.saves.sort_by(|_, a, _, b| a.number.cmp(&b.number));
        }
        backlog.writing_since = None;
        backlog.done_below = backlog.oldest().map_or(backlog.next_number, |entry| entry.number);
        self.finished.notify_waiters();
    }
}

impl Backlog {
    fn entry(&mut self, change: Change) -> Entry {
        let number = self.next_number;
        self.next_number += 1;
        Entry { change, reply: None, is_unsure: false, is_plain: false, number, since: Instant::now() }
    }

    fn oldest(&self) -> Option<&Entry> {
        self.calls.front().into_iter().chain(self.saves.values().next()).min_by_key(|entry| entry.number)
    }
}
