//! A store that lasts as long as the process.

mod watches;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::time::Instant;
use uuid::Uuid;

use super::{
    Cutoff, Episode, Filter, Notice, PRUNE_BATCH, Record, Store, StoreError, Summary, Timestamp, Topic, Write,
    WriteOutcome,
};

#[derive(Default)]
pub struct Memory(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    incidents: BTreeMap<Uuid, Arc<Record>>,
    running: usize,
    keys: HashMap<Arc<str>, Uuid>,
    /// Each text with the time at which it was last wanted.
    models: HashMap<String, (Arc<str>, Instant)>,
    /// By incident, sink and topic, each with the time when it is due.
    notices: BTreeMap<(Uuid, Arc<str>, Topic), (Notice, Instant)>,
    episodes: HashMap<String, Episode>,
    followed: BTreeSet<Uuid>,
    /// By model: the version and the board.
    watches: HashMap<Arc<str>, (i64, Option<String>)>,
    /// By model and component.
    mutes: BTreeMap<(Arc<str>, Arc<str>), Timestamp>,
}

impl Tables {
    fn apply(&mut self, write: &Write) -> WriteOutcome {
        let mut record = write.record().clone();
        let stored = self.incidents.get(&record.id);
        if let Some(old) = stored.filter(|old| old.follow_up != record.follow_up) {
            Arc::make_mut(&mut record).follow_up = old.follow_up.clone();
        }
        let allowed = match write {
            Write::Open(..) => stored.is_none() && record.key.as_ref().is_none_or(|key| !self.keys.contains_key(key)),
            Write::Advance(..) if stored == Some(&record) => return WriteOutcome::Applied,
            Write::Advance(..) => stored.is_some_and(|old| old.is_running() && old.epoch == record.epoch),
            Write::Confirm(_) => stored.is_some_and(|old| !old.is_running()),
        };
        if !allowed {
            return WriteOutcome::Refused;
        }
        self.running += usize::from(record.is_running());
        match self.incidents.insert(record.id, record.clone()) {
            Some(old) => self.running -= usize::from(old.is_running()),
            None => self.keys.extend(record.key.clone().map(|key| (key, record.id))),
        }
        self.followed.extend(record.is_followed().then_some(record.id));
        self.add_notices(write.notices());
        WriteOutcome::Applied
    }

    fn add_notices(&mut self, notices: &[Notice]) {
        for notice in notices.iter().filter(|notice| self.incidents.contains_key(&notice.incident)) {
            let fresh = Notice { attempts: 0, ..notice.clone() };
            self.notices.entry(key_of(notice)).or_insert((fresh, Instant::now()));
        }
    }
}

fn key_of(notice: &Notice) -> (Uuid, Arc<str>, Topic) {
    (notice.incident, notice.sink.clone(), notice.topic)
}

#[cfg(test)]
impl Memory {
    /// What adoption does to a record in a shared store.
    pub fn raise_epoch(&self, id: Uuid) -> Arc<Record> {
        let incidents = &mut self.0.lock().incidents;
        let record = incidents.get_mut(&id).unwrap();
        Arc::make_mut(record).epoch += 1;
        record.clone()
    }

    /// What a takeover does to a watch in a shared store.
    pub fn raise_version(&self, model: &str) {
        self.0.lock().watches.entry(model.into()).or_default().0 += 1;
    }
}

#[async_trait]
impl Store for Memory {
    async fn commit(&self, writes: Arc<[Write]>) -> Result<Vec<WriteOutcome>, StoreError> {
        let mut tables = self.0.lock();
        Ok(writes.iter().map(|write| tables.apply(write)).collect())
    }

    async fn get(&self, id: Uuid) -> Result<Option<Arc<Record>>, StoreError> {
        Ok(self.0.lock().incidents.get(&id).cloned())
    }

    async fn list(&self, filter: &Filter, before: Option<Uuid>, limit: usize) -> Result<Vec<Summary>, StoreError> {
        let tables = self.0.lock();
        let before = before.unwrap_or(Uuid::max());
        let candidates = match filter.key.as_deref().map(|key| tables.keys.get(key)) {
            None => tables.incidents.range(..before),
            Some(Some(&id)) if id < before => tables.incidents.range(id..=id),
            Some(_) => return Ok(Vec::new()),
        };
        Ok(candidates
            .rev()
            .map(|(_, record)| record)
            .filter(|r| filter.matches(r))
            .take(limit)
            .cloned()
            .map(Summary::from)
            .collect())
    }

    async fn keep_model(&self, fingerprint: &str, source: Arc<str>) -> Result<(), StoreError> {
        let Tables { models, incidents, .. } = &mut *self.0.lock();
        let now = Instant::now();
        models.insert(fingerprint.to_owned(), (source, now));
        models.retain(|fingerprint, (_, wanted_at)| {
            (now - *wanted_at).as_secs() < 86_400
                || incidents.values().any(|record| *record.fingerprint == **fingerprint)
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
        let now = Instant::now();
        let notices = &mut self.0.lock().notices;
        let mut first_places = HashMap::new();
        for (notice, _) in notices.values() {
            let Some(lane) = notice.lane.clone() else { continue };
            let first = first_places.entry(lane).or_insert(notice.place);
            *first = notice.place.min(*first);
        }
        let is_first = |notice: &Notice| notice.lane.as_ref().is_none_or(|lane| first_places[lane] == notice.place);
        let due = notices.values_mut().filter(|(notice, due)| *notice.sink == *sink && *due <= now && is_first(notice));
        let claim = |(notice, due): &mut (Notice, Instant)| {
            notice.attempts += 1;
            *due = now + hold;
            notice.clone()
        };
        Ok(due.take(limit).map(claim).collect())
    }

    async fn settle_notice(&self, notice: &Notice, retry_in: Option<Duration>) -> Result<(), StoreError> {
        let notices = &mut self.0.lock().notices;
        if let Some(((stored, _), wait)) = notices.remove(&key_of(notice)).zip(retry_in) {
            notices.insert(key_of(notice), (stored, Instant::now() + wait));
        }
        Ok(())
    }

    async fn notices(&self, incidents: &[Uuid]) -> Result<Vec<Notice>, StoreError> {
        let notices = &self.0.lock().notices;
        Ok(notices.values().map(|(notice, _)| notice).filter(|it| incidents.contains(&it.incident)).cloned().collect())
    }

    async fn waiting_sinks(&self) -> Result<Vec<(Arc<str>, u64)>, StoreError> {
        let mut counts = BTreeMap::new();
        self.0.lock().notices.keys().for_each(|(_, sink, _)| *counts.entry(sink.clone()).or_default() += 1);
        Ok(counts.into_iter().collect())
    }

    async fn episodes(&self, fingerprints: Vec<String>) -> Result<Vec<Episode>, StoreError> {
        let episodes = &self.0.lock().episodes;
        Ok(fingerprints.iter().filter_map(|fingerprint| episodes.get(fingerprint)).cloned().collect())
    }

    async fn advance_episodes(&self, mut episodes: Vec<Episode>) -> Result<Vec<String>, StoreError> {
        let stored = &mut self.0.lock().episodes;
        episodes.retain(|new| stored.get(&new.fingerprint).is_none_or(|old| old.version + 1 == new.version));
        stored.extend(episodes.iter().map(|episode| (episode.fingerprint.clone(), episode.clone())));
        Ok(episodes.into_iter().map(|episode| episode.fingerprint).collect())
    }

    async fn forget_episodes(&self, noted_before: Timestamp) -> Result<(), StoreError> {
        let Tables { episodes, keys, .. } = &mut *self.0.lock();
        episodes.retain(|_, episode| episode.noted_at >= noted_before || keys.contains_key(&*episode.key));
        Ok(())
    }

    async fn prune(&self, cutoff: &Cutoff) -> Result<usize, StoreError> {
        let mut tables = self.0.lock();
        let beyond = |keep: usize| (tables.incidents.len() - tables.running).saturating_sub(keep);
        let surplus = beyond(cutoff.keep);
        let excess = beyond(cutoff.keep.saturating_mul(2));
        let has_notice = |id: Uuid| {
            let has_one_for = |sink: &Arc<str>| {
                Topic::ALL.iter().any(|&topic| tables.notices.contains_key(&(id, sink.clone(), topic)))
            };
            cutoff.sinks.iter().any(has_one_for)
        };
        let ended = tables.incidents.values().filter(|record| !record.is_running()).enumerate();
        let doomed = ended.take_while(|(place, record)| *place < surplus || record.opened_at < cutoff.expired).filter(
            |(place, record)| {
                let limit = if *place < surplus { cutoff.settled.max(cutoff.expired) } else { cutoff.expired };
                record.ended_at < Some(limit) && (*place < excess || !record.is_followed() && !has_notice(record.id))
            },
        );
        let doomed: Vec<_> = doomed.take(PRUNE_BATCH).map(|(_, record)| record.clone()).collect();
        for record in &doomed {
            tables.incidents.remove(&record.id);
            tables.followed.remove(&record.id);
            record.key.as_ref().map(|key| tables.keys.remove(key));
        }
        if !tables.notices.is_empty() && !doomed.is_empty() {
            let gone: HashSet<Uuid> = doomed.iter().map(|record| record.id).collect();
            tables.notices.retain(|(incident, ..), _| !gone.contains(incident));
        }
        Ok(doomed.len())
    }
}
