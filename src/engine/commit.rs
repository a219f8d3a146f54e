//! Group commit: all that waits in the journal goes into one transaction, and only what the store has
//! accepted is run, counted, shown to watchers and notified.

use std::sync::Arc;
use std::time::Duration;

use metrics::{Histogram, counter, histogram};
use tokio::time::{Instant, sleep, timeout_at};

use super::Engine;
use super::catalog::Loaded;
use super::core::Input;
use super::hub::Publisher;
use super::journal::{Change, Entry};
use crate::model::AND;
use crate::store::{Record, StoreError, Topic, Write, WriteOutcome};

/// A store that is away is not hammered, and its return is noticed soon.
const RETRY: Duration = Duration::from_millis(500);
/// How often an ending that the store rejects is offered again, in case someone has mended the store.
const RETRY_REJECTED: Duration = Duration::from_secs(10);

struct Committer {
    engine: Arc<Engine>,
    commit_time: Histogram,
    /// Entries for the next batch.
    again: Vec<Entry>,
    /// Endings that the store rejects. They hold up nothing, and keep their slots, which bounds them.
    rejected: Vec<Entry>,
}

/// Writes for as long as the daemon runs.
pub async fn run(engine: Arc<Engine>) {
    let commit_time = histogram!("probewise_store_commit_seconds");
    let mut committer = Committer { engine: engine.clone(), commit_time, again: Vec::new(), rejected: Vec::new() };
    let mut rejected_due = Instant::now();
    loop {
        // While writing fails, empty batches find out when it works again.
        if engine.health.is_writing() && committer.rejected.is_empty() {
            engine.journal.changed().await;
        } else if engine.health.is_writing() {
            let _ = timeout_at(rejected_due, engine.journal.changed()).await;
        }
        let mut batches = vec![engine.journal.take()];
        if !committer.rejected.is_empty() && Instant::now() >= rejected_due {
            rejected_due = Instant::now() + RETRY_REJECTED;
            batches.splice(..0, committer.rejected.drain(..).map(|entry| vec![entry]));
        }
        let result = committer.commit_all(batches).await;
        engine.health.wrote(result.as_ref().err());
        let is_held_up = result.is_err() || !committer.again.is_empty();
        engine.journal.finish(std::mem::take(&mut committer.again));
        if is_held_up {
            sleep(RETRY).await;
        }
    }
}

impl Committer {
    /// A batch that is rejected is halved until the entry to blame stands alone.
    async fn commit_all(&mut self, mut batches: Vec<Vec<Entry>>) -> Result<(), StoreError> {
        let engine = self.engine.clone();
        while let Some(mut batch) = batches.pop() {
            if batch.is_empty() && engine.health.is_writing() {
                continue;
            }
            let publisher = engine.hub.begin();
            let started = Instant::now();
            let error = match engine.store.commit(batch.iter().map(|entry| self.write_for(entry)).collect()).await {
                Ok(outcomes) => {
                    self.commit_time.record(started.elapsed());
                    for (entry, outcome) in batch.into_iter().zip(outcomes) {
                        self.settle(entry, outcome, &publisher).await;
                    }
                    continue;
                }
                Err(error) => error,
            };
            counter!("probewise_store_errors_total").increment(1);
            match (&error, batch.len()) {
                (StoreError::Rejected(_), 1) => {
                    batches.extend(self.reject(batch.remove(0), error).map(|plain| vec![plain]))
                }
                (StoreError::Rejected(_), 2..) => batches.extend([batch.split_off(batch.len() / 2), batch]),
                _ => {
                    batch.iter_mut().for_each(|entry| entry.is_unsure |= matches!(error, StoreError::Unsure(_)));
                    batch.into_iter().chain(batches.into_iter().flatten()).for_each(|entry| self.fail(entry, &error));
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    fn write_for(&self, entry: &Entry) -> Write {
        let record = entry.record();
        let is_news = !record.is_running() && !record.is_held_back();
        let notices = if is_news { self.engine.subscriptions.notices(&record, Topic::Ending, 0) } else { Vec::new() };
        match entry.change {
            Change::Open(_) => Write::Open(record, notices),
            Change::Save(..) | Change::Cancel(..) => Write::Advance(record, notices),
            Change::Confirm(_) => Write::Confirm(record),
        }
    }

    /// A call that may have been stored is repeated until that is known, or nobody would run or announce it.
    fn fail(&mut self, mut entry: Entry, error: &StoreError) {
        if let Some(reply) = entry.reply.take() {
            let _ = reply.send(Err(error.clone()));
        }
        if entry.is_unsure || matches!(entry.change, Change::Save(..)) {
            self.again.push(entry);
        }
    }

    /// Returns the entry if it is worth trying in another form.
    fn reject(&mut self, mut entry: Entry, error: StoreError) -> Option<Entry> {
        let id = entry.change.record().id;
        if !matches!(entry.change, Change::Save(..)) {
            entry.reply.map(|reply| reply.send(Err(error)));
        } else if !std::mem::replace(&mut entry.is_plain, true) {
            return Some(entry);
        } else if !entry.change.record().is_running() {
            tracing::error!(%id, %error, "an incident's ending cannot be stored, and is kept to be tried again");
            entry.is_plain = false;
            self.rejected.push(entry);
        }
        None
    }

    async fn settle(&mut self, mut entry: Entry, mut outcome: WriteOutcome, publisher: &Publisher<'_>) {
        let engine = self.engine.clone();
        let record = entry.record();
        if matches!(entry.change, Change::Open(_)) && entry.is_unsure && outcome == WriteOutcome::Refused {
            // It may be in its own way. If it has changed since, whoever changed it has taken care of it.
            match engine.store.get(record.id).await {
                Ok(Some(stored)) if stored.is_running() && stored.epoch == record.epoch => {
                    outcome = WriteOutcome::Applied
                }
                Err(error) if error.is_passing() => return self.fail(entry, &error),
                _ => {}
            }
        }
        let reply = entry.reply.take();
        let abandon = |up_to_epoch| Input::Abandon { id: record.id, up_to_epoch };
        match (entry.change, outcome) {
            (Change::Open(start), WriteOutcome::Applied) => engine.actor.start(start).await,
            (Change::Save(_, slot), WriteOutcome::Applied) => {
                // The slot is free by the time that anyone hears of the ending.
                let loaded = slot.loaded.clone();
                drop(slot);
                announce(&engine, Some(&loaded), &record);
            }
            // Another daemon has ended or adopted it.
            (Change::Save(..), WriteOutcome::Refused) => engine.actor.send(abandon(record.epoch)).await,
            (Change::Cancel(_, loaded), WriteOutcome::Applied) => {
                engine.actor.send(abandon(i64::MAX)).await;
                announce(&engine, loaded.as_deref(), &record);
            }
            (Change::Confirm(_), WriteOutcome::Applied) => engine.actor.send(abandon(i64::MAX)).await,
            (_, WriteOutcome::Refused) => {}
        }
        if outcome == WriteOutcome::Applied {
            publisher.publish(record.into());
        }
        reply.map(|reply| reply.send(Ok(outcome)));
    }
}

/// Counts and logs an ending that the store has accepted, and wakes its sinks.
fn announce(engine: &Engine, loaded: Option<&Loaded>, record: &Record) {
    if record.is_running() {
        return;
    }
    loaded.inspect(|loaded| loaded.metrics.ended(loaded.model(), record));
    engine.has_endings.store(true, std::sync::atomic::Ordering::Relaxed);
    engine.subscriptions.wake_for(record, Topic::Ending);
    tracing::info!(
        target: "probewise::incidents",
        id = %record.id,
        model = &*record.model,
        target = ?record.subject.target,
        state = record.state.name(),
        cause = record.cause(),
        causes = (!record.further.is_empty()).then(|| record.causes().collect::<Vec<_>>().join(AND)),
        reason = record.reason.map(|reason| reason.name()),
        paid_cost = record.paid_cost,
        "incident ended"
    );
}
