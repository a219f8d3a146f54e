//! Reading, cancelling and confirming incidents, wherever they run.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::catalog::Loaded;
use super::explain::Explained;
use super::{Engine, EngineError};
use crate::model::check_name;
use crate::store::{Filter, Outcome, Record, State, StoreError, Timestamp, Write};
use crate::text;

/// How long a read waits for an ending to be stored before it makes do with the version before.
const SETTLE: Duration = Duration::from_secs(1);

impl Engine {
    /// The latest version of an incident. An ending only ever comes from the store.
    pub async fn get(&self, id: Uuid) -> Result<Arc<Record>, EngineError> {
        if let Some(record) = self.actor.ask(move |core| core.snapshot(id)).await? {
            return Ok(Arc::new(record));
        }
        let record = self.stored(id).await?;
        if !record.is_running() {
            return Ok(record);
        }
        self.actor.sync().await?;
        self.journal.flush(SETTLE).await;
        self.stored(id).await
    }

    pub async fn explain(&self, record: Arc<Record>) -> Result<Explained, EngineError> {
        let loaded = self.model_of(&record).await?;
        let replay = tokio::task::spawn_blocking(move || Explained::new(loaded.model(), record));
        replay.await.map_err(|_| EngineError::Stopping)
    }

    pub async fn list(
        &self,
        filter: &Filter,
        before: Option<Uuid>,
        limit: usize,
    ) -> Result<Vec<Arc<Record>>, EngineError> {
        let texts = [&filter.model, &filter.target, &filter.cause, &filter.key];
        if texts.into_iter().flatten().any(|text| text.contains('\0')) {
            return Err(EngineError::Invalid("a filter cannot hold a NUL character".into()));
        }
        self.checked(self.store.list(filter, before, limit).await)
    }

    /// Ends an incident, here or in the store, and returns how it ended.
    pub async fn cancel(&self, id: Uuid, detail: &'static str) -> Result<Arc<Record>, EngineError> {
        // Each round loses only to an adoption, and those are seconds apart.
        for _ in 0..3 {
            self.actor.tell(move |core| _ = core.cancel(id, detail)).await;
            let record = self.get(id).await?;
            if !record.is_running() {
                return Ok(record);
            }
            if let Some(cancelled) = self.cancel_stored(&record, detail).await? {
                self.actor.tell(move |core| core.abandon(id, i64::MAX)).await;
                return Ok(cancelled);
            }
        }
        Err(StoreError::Unavailable("the incident keeps changing hands; try again".into()).into())
    }

    /// Ends an incident that is not running here. `None` means that it has changed since it was read.
    pub(super) async fn cancel_stored(
        &self,
        record: &Record,
        detail: &str,
    ) -> Result<Option<Arc<Record>>, EngineError> {
        let ended_at = Some(Timestamp::now().max(record.opened_at));
        let cancelled = Arc::new(Record { state: State::Cancelled, detail: detail.into(), ended_at, ..record.clone() });
        if self.journal.write(Write::Advance(cancelled.clone(), self.sinks_for(&cancelled))).await? == Outcome::Refused
        {
            return Ok(None);
        }
        match self.model_of(record).await {
            Ok(loaded) => self.announce(&loaded, cancelled.clone()),
            Err(_) => self.hub.publish(cancelled.clone()),
        }
        Ok(Some(cancelled))
    }

    /// Records the true cause. It may be corrected later; the metrics count the first one.
    pub async fn confirm(&self, id: Uuid, cause: &str, new_cause: bool) -> Result<Arc<Record>, EngineError> {
        check_name(cause).map_err(|why| EngineError::Invalid(format!("the cause {why}")))?;
        let record = self.get(id).await?;
        let loaded = self.model_of(&record).await?;
        if !new_cause && loaded.model().hypothesis(cause).is_none() {
            let hint = text::suggest(cause, loaded.model().hypothesis_names());
            let message = format!(
                "model `{}` has no cause `{cause}` ({hint}); use --new-cause (`new_cause`) if that is meant",
                record.model
            );
            return Err(EngineError::Invalid(message));
        }
        if record.is_running() {
            return Err(EngineError::StillRunning);
        }
        let confirmed = Arc::new(Record { confirmed: Some(cause.into()), ..Record::clone(&record) });
        if self.journal.write(Write::Confirm(confirmed.clone())).await? == Outcome::Refused {
            return Err(EngineError::UnknownIncident(id));
        }
        if record.confirmed.is_none() {
            loaded.metrics.confirmed(&confirmed);
        }
        self.hub.publish(confirmed.clone());
        Ok(confirmed)
    }

    async fn stored(&self, id: Uuid) -> Result<Arc<Record>, EngineError> {
        self.checked(self.store.get(id).await)?.ok_or(EngineError::UnknownIncident(id))
    }

    async fn model_of(&self, record: &Record) -> Result<Arc<Loaded>, EngineError> {
        self.checked(self.catalog.by_fingerprint(&*self.store, &record.fingerprint).await)
    }

    fn checked<T>(&self, result: Result<T, StoreError>) -> Result<T, EngineError> {
        Ok(result.inspect_err(|error| self.health.saw(error))?)
    }
}
