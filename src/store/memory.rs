//! A store that lasts as long as the process.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use uuid::Uuid;

use super::{Cutoff, Filter, Notice, Outcome, PRUNE_BATCH, Record, Store, StoreError, Timestamp, Write};

#[derive(Default)]
pub struct Memory(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    incidents: BTreeMap<Uuid, Arc<Record>>,
    running: usize,
    keys: HashMap<Arc<str>, Uuid>,
    /// Each text with the time at which it was last wanted.
    models: HashMap<String, (Arc<str>, Timestamp)>,
    /// Attempts and due times.
    notices: BTreeMap<(Uuid, Arc<str>), (u32, Timestamp)>,
}

impl Tables {
    fn apply(&mut self, write: &Write) -> Outcome {
        let record = write.record();
        let stored = self.incidents.get(&record.id);
        let allowed = match write {
            Write::Open(..) => stored.is_none() && record.key.as_ref().is_none_or(|key| !self.keys.contains_key(key)),
            Write::Advance(..) => {
                stored.is_some_and(|old| old.is_running() && old.epoch == record.epoch || old == record)
            }
            Write::Confirm(_) => stored.is_some_and(|old| !old.is_running()),
        };
        if !allowed {
            return Outcome::Refused;
        }
        self.running += usize::from(record.is_running());
        match self.incidents.insert(record.id, record.clone()) {
            Some(old) => self.running -= usize::from(old.is_running()),
            None => self.keys.extend(record.key.clone().map(|key| (key, record.id))),
        }
        for sink in write.sinks() {
            self.notices.entry((record.id, sink.clone())).or_default();
        }
        Outcome::Applied
    }
}

#[async_trait]
impl Store for Memory {
    async fn commit(&self, writes: Arc<[Write]>) -> Result<Vec<Outcome>, StoreError> {
        let mut tables = self.0.lock();
        Ok(writes.iter().map(|write| tables.apply(write)).collect())
    }

    async fn get(&self, id: Uuid) -> Result<Option<Arc<Record>>, StoreError> {
        Ok(self.0.lock().incidents.get(&id).cloned())
    }

    async fn list(&self, filter: &Filter, before: Option<Uuid>, limit: usize) -> Result<Vec<Arc<Record>>, StoreError> {
        let tables = self.0.lock();
        let before = before.unwrap_or(Uuid::max());
        let candidates = match filter.key.as_deref().map(|key| tables.keys.get(key)) {
            None => tables.incidents.range(..before),
            Some(Some(&id)) if id < before => tables.incidents.range(id..=id),
            Some(_) => return Ok(Vec::new()),
        };
        Ok(candidates.rev().map(|(_, record)| record).filter(|r| filter.matches(r)).take(limit).cloned().collect())
    }

    async fn keep_model(&self, fingerprint: &str, source: Arc<str>) -> Result<(), StoreError> {
        let Tables { models, incidents, .. } = &mut *self.0.lock();
        let now = Timestamp::now();
        models.insert(fingerprint.to_owned(), (source, now));
        models.retain(|fingerprint, (_, wanted_at)| {
            now.since(*wanted_at) < 86_400.0 || incidents.values().any(|record| *record.fingerprint == **fingerprint)
        });
        Ok(())
    }

    async fn model(&self, fingerprint: &str) -> Result<Option<String>, StoreError> {
        Ok(self.0.lock().models.get(fingerprint).map(|(source, _)| source.to_string()))
    }

    async fn adopt(&self, _limit: usize) -> Result<Vec<Arc<Record>>, StoreError> {
        Ok(Vec::new())
    }

    async fn claim_notices(&self, sink: &str, limit: usize, hold: Duration) -> Result<Vec<Notice>, StoreError> {
        let now = Timestamp::now();
        let notices = &mut self.0.lock().notices;
        let due = notices.iter_mut().filter(|((_, name), (_, due))| **name == *sink && *due <= now);
        let claim = |((incident, sink), state): (&(Uuid, Arc<str>), &mut (u32, Timestamp))| {
            *state = (state.0 + 1, now.plus(hold.as_secs_f64()));
            Notice { incident: *incident, sink: sink.clone(), attempts: state.0 }
        };
        Ok(due.take(limit).map(claim).collect())
    }

    async fn settle_notice(&self, notice: &Notice, retry_in: Option<Duration>) -> Result<(), StoreError> {
        let notices = &mut self.0.lock().notices;
        let key = (notice.incident, notice.sink.clone());
        if let Some(((attempts, _), wait)) = notices.remove(&key).zip(retry_in) {
            notices.insert(key, (attempts, Timestamp::now().plus(wait.as_secs_f64())));
        }
        Ok(())
    }

    async fn notices(&self, incidents: &[Uuid]) -> Result<Vec<Notice>, StoreError> {
        let notices = &self.0.lock().notices;
        let waiting = notices.iter().filter(|((incident, _), _)| incidents.contains(incident));
        Ok(waiting.map(|((id, sink), state)| Notice { incident: *id, sink: sink.clone(), attempts: state.0 }).collect())
    }

    async fn prune(&self, cutoff: Cutoff) -> Result<usize, StoreError> {
        let mut tables = self.0.lock();
        let beyond = |keep: usize| (tables.incidents.len() - tables.running).saturating_sub(keep);
        let (surplus, excess) = (beyond(cutoff.keep), beyond(cutoff.keep.saturating_mul(2)));
        let has_notice =
            |id: Uuid| tables.notices.range((id, Arc::from(""))..).next().is_some_and(|((other, _), _)| *other == id);
        let ended = tables.incidents.values().filter(|record| !record.is_running()).enumerate();
        let doomed = ended.take_while(|(place, record)| *place < surplus || record.opened_at < cutoff.expired).filter(
            |(place, record)| {
                let limit = if *place < surplus { cutoff.settled.max(cutoff.expired) } else { cutoff.expired };
                record.ended_at < Some(limit) && (*place < excess || !has_notice(record.id))
            },
        );
        let doomed: Vec<_> = doomed.take(PRUNE_BATCH).map(|(_, record)| record.clone()).collect();
        for record in &doomed {
            tables.incidents.remove(&record.id);
            record.key.as_ref().map(|key| tables.keys.remove(key));
        }
        if !tables.notices.is_empty() && !doomed.is_empty() {
            let gone: HashSet<Uuid> = doomed.iter().map(|record| record.id).collect();
            tables.notices.retain(|(incident, _), _| !gone.contains(incident));
        }
        Ok(doomed.len())
    }
}
