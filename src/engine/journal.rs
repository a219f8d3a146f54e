//! Group commit: everything that waits goes into one transaction, and only what the store has
//! accepted is counted, shown to watchers and notified.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use metrics::{counter, gauge, histogram};
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use uuid::Uuid;

use super::Engine;
use super::core::Save;
use crate::store::{Outcome, StoreError, Write};

/// Writes of each kind in one transaction. More would only make every one of them wait longer.
const BATCH: usize = 2_048;
/// About 10 MB, so that a batch of long incidents stays well within a database's timeout.
const BATCH_READINGS: usize = 100_000;
const RETRY: Duration = Duration::from_millis(500);

type Reply = oneshot::Sender<Result<Outcome, StoreError>>;

/// Bounded by the open incidents and the calls in progress, however long the store is away.
#[derive(Default)]
pub struct Journal {
    backlog: Mutex<Backlog>,
    wake: Notify,
}

#[derive(Default)]
struct Backlog {
    /// Each is tried once, and its caller told the outcome.
    calls: Vec<(Write, Reply)>,
    /// The latest version of each incident. These are tried until the store answers.
    saves: IndexMap<Uuid, Save>,
    /// Told once the saves that were ahead of them are stored.
    flushes: Vec<oneshot::Sender<()>>,
    /// Since when the oldest unstored change has been waiting.
    since: Option<Instant>,
}

impl Journal {
    pub fn save(&self, save: Save) {
        self.add(|backlog| _ = backlog.saves.insert(save.record.id, save));
    }

    pub async fn write(&self, write: Write) -> Result<Outcome, StoreError> {
        let (reply, outcome) = oneshot::channel();
        self.add(|backlog| backlog.calls.push((write, reply)));
        outcome.await.unwrap_or_else(|_| Err(StoreError::Unavailable("the daemon is stopping".into())))
    }

    /// Waits up to `patience` for what has been saved so far. Returns whether it is stored.
    pub async fn flush(&self, patience: Duration) -> bool {
        let (reply, flushed) = oneshot::channel();
        self.add(|backlog| backlog.flushes.push(reply));
        matches!(tokio::time::timeout(patience, flushed).await, Ok(Ok(())))
    }

    pub fn export_lag(&self) {
        let since = self.backlog.lock().since;
        gauge!("probewise_store_lag_seconds").set(since.map_or(0.0, |since| since.elapsed().as_secs_f64()));
    }

    fn add(&self, change: impl FnOnce(&mut Backlog)) {
        let mut backlog = self.backlog.lock();
        change(&mut backlog);
        backlog.since.get_or_insert_with(Instant::now);
        self.wake.notify_one();
    }
}

/// Writes for as long as the daemon runs.
pub(super) async fn run(engine: Arc<Engine>) {
    let (journal, commit_time) = (&engine.journal, histogram!("probewise_store_commit_seconds"));
    // Saves are taken all at once and worked off in batches, so that newcomers cannot starve them.
    let (mut saves, mut flushes): (Vec<Save>, Vec<oneshot::Sender<()>>) = Default::default();
    let mut taken_at = Instant::now();
    loop {
        if saves.is_empty() && engine.health.is_writing() {
            journal.wake.notified().await;
        }
        let calls = {
            let mut backlog = journal.backlog.lock();
            if saves.is_empty() {
                taken_at = Instant::now();
                saves.extend(backlog.saves.drain(..).map(|(_, save)| save));
                flushes.append(&mut backlog.flushes);
            }
            backlog.flushes.retain(|flush| !flush.is_closed());
            take_calls(&mut backlog, &saves[start_of_batch(&saves)..])
        };
        let first_save = start_of_batch(&saves);
        let advances =
            saves[first_save..].iter().map(|save| Write::Advance(save.record.clone(), engine.sinks_for(&save.record)));
        let writes: Arc<[Write]> = calls.iter().map(|(write, _)| write.clone()).chain(advances).collect();

        let started = Instant::now();
        let idle = writes.is_empty() && engine.health.is_writing();
        let result = if idle { Ok(Vec::new()) } else { engine.store.commit(writes).await };
        engine.health.wrote(result.as_ref().err());
        match result {
            Ok(outcomes) => {
                commit_time.record(started.elapsed());
                let mut outcomes = outcomes.into_iter();
                calls.into_iter().zip(&mut outcomes).for_each(|((_, reply), outcome)| _ = reply.send(Ok(outcome)));
                for (Save { record, loaded, slot }, outcome) in saves.drain(first_save..).zip(outcomes) {
                    drop(slot);
                    match outcome {
                        Outcome::Applied => engine.announce(&loaded, record),
                        // Another daemon has ended or adopted it.
                        Outcome::Refused => engine.actor.tell(move |core| core.abandon(record.id, record.epoch)).await,
                    }
                }
            }
            Err(error) => {
                counter!("probewise_store_errors_total").increment(1);
                calls.into_iter().for_each(|(_, reply)| _ = reply.send(Err(error.clone())));
                flushes.retain(|flush| !flush.is_closed());
                tokio::time::sleep(RETRY).await;
            }
        }
        if saves.is_empty() {
            flushes.drain(..).for_each(|flush| _ = flush.send(()));
            let mut backlog = journal.backlog.lock();
            let more = !(backlog.calls.is_empty() && backlog.saves.is_empty() && backlog.flushes.is_empty());
            backlog.since = more.then_some(taken_at);
            if more {
                journal.wake.notify_one();
            }
        }
    }
}

/// Where the next batch begins. It is taken from the end.
fn start_of_batch(saves: &[Save]) -> usize {
    let before =
        saves.iter().rev().scan(0, |sum, save| Some(std::mem::replace(sum, *sum + save.record.readings.len())));
    saves.len() - before.take(BATCH).take_while(|&readings| readings < BATCH_READINGS).count()
}

/// The next batch of calls, leaving for later any second write to one incident.
fn take_calls(backlog: &mut Backlog, saves: &[Save]) -> Vec<(Write, Reply)> {
    let mut written: rustc_hash::FxHashSet<Uuid> = saves.iter().map(|save| save.record.id).collect();
    backlog.calls.extract_if(.., |(write, _)| written.insert(write.record().id)).take(BATCH).collect()
}
