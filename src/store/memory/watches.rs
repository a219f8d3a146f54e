//! Watches and mutes in memory.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;

use super::Memory;
use crate::store::{Mute, Notice, StoreError, Timestamp, WatchUpdate, Watches, WriteOutcome};

#[async_trait]
impl Watches for Memory {
    async fn claim_watch(&self, model: &str, _may_take_over: bool) -> Result<Option<i64>, StoreError> {
        Ok(Some(self.0.lock().watches.get(model).map_or(0, |(version, _)| *version)))
    }

    async fn update_watch(&self, update: Arc<WatchUpdate>) -> Result<WriteOutcome, StoreError> {
        let tables = &mut *self.0.lock();
        let (version, board) = tables.watches.entry(update.model.clone()).or_default();
        if *version != update.version {
            return Ok(WriteOutcome::Refused);
        }
        *version += 1;
        *board = update.board.clone().or(board.take());
        for (id, follow_up) in &update.follow_ups {
            if let Some(record) = tables.incidents.get_mut(id) {
                Arc::make_mut(record).follow_up = follow_up.clone().into();
            }
            if follow_up.closure.is_some() {
                tables.followed.remove(id);
            }
        }
        tables.add_notices(&update.notices);
        Ok(WriteOutcome::Applied)
    }

    async fn board(&self, model: &str) -> Result<Option<String>, StoreError> {
        Ok(self.0.lock().watches.get(model).and_then(|(_, board)| board.clone()))
    }

    async fn followed_models(&self) -> Result<Vec<(Arc<str>, u64)>, StoreError> {
        let tables = self.0.lock();
        let mut counts = BTreeMap::new();
        tables.followed.iter().for_each(|id| *counts.entry(tables.incidents[id].model.clone()).or_default() += 1);
        Ok(counts.into_iter().collect())
    }

    async fn add_notices(&self, notices: Vec<Notice>) -> Result<(), StoreError> {
        self.0.lock().add_notices(&notices);
        Ok(())
    }

    async fn set_mute(&self, Mute { model, component, until }: Mute, now: Timestamp) -> Result<(), StoreError> {
        let mutes = &mut self.0.lock().mutes;
        mutes.insert((model, component), until);
        mutes.retain(|_, until| *until > now);
        Ok(())
    }

    async fn mutes(&self, now: Timestamp) -> Result<Vec<Mute>, StoreError> {
        let mutes = self.0.lock().mutes.clone().into_iter().filter(|&(_, until)| until > now);
        Ok(mutes.map(|((model, component), until)| Mute { model, component, until }).collect())
    }
}
