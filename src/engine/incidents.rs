//! Reading, cancelling and confirming incidents, wherever they run.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexSet;
use uuid::Uuid;

use super::catalog::Loaded;
use super::core::Input;
use super::journal::Change;
use super::{Engine, EngineError};
use crate::common::text;
use crate::explain::Explained;
use crate::model::{Model, check_name, map};
use crate::store::{Filter, Record, State, StoreError, Summary, WriteOutcome};

/// How long a read waits for an ending to be stored before it makes do with the version before.
const SETTLE: Duration = Duration::from_secs(1);
/// Every component of a map may be a cause.
const MAX_CONFIRMED: usize = map::MAX_COMPONENTS;

impl Engine {
    /// The latest version of an incident. The store has the last word: an ending comes only from
    /// there, and whatever runs here may have been ended or taken over elsewhere.
    pub async fn get(&self, id: Uuid) -> Result<Arc<Record>, EngineError> {
        let here = self.actor.snapshot(id).await?;
        let stored = self.stored(id).await?;
        match here {
            _ if !stored.is_running() => Ok(stored),
            Some(here) if here.epoch >= stored.epoch => Ok(Arc::new(here)),
            _ => {
                self.journal.flush(SETTLE).await;
                self.stored(id).await
            }
        }
    }

    /// An incident as the store has it.
    pub async fn stored(&self, id: Uuid) -> Result<Arc<Record>, EngineError> {
        let record = self.checked(self.store.get(id).await)?.ok_or(EngineError::UnknownIncident(id))?;
        self.hub.saw_endings((!record.is_running()).then_some(id).into_iter());
        Ok(record)
    }

    pub async fn explain(&self, record: Arc<Record>) -> Result<Explained, EngineError> {
        let loaded = self.model_of(&record).await?;
        Ok(self.host.compute(move || Explained::new(loaded.planner.model().clone(), record)).await?)
    }

    pub async fn list(&self, filter: &Filter, before: Option<Uuid>, limit: usize) -> Result<Vec<Summary>, EngineError> {
        let texts = [&filter.model, &filter.target, &filter.cause, &filter.key];
        if texts.into_iter().flatten().any(|text| text.contains('\0')) {
            return Err(EngineError::Invalid("a filter cannot hold a NUL character".into()));
        }
        let listed = self.checked(self.store.list(filter, before, limit).await)?;
        self.hub.saw_endings(listed.iter().filter(|summary| !summary.is_running()).map(|summary| summary.id));
        Ok(listed)
    }

    /// Ends an incident, here or in the store, and returns how it ended.
    pub async fn cancel(&self, id: Uuid, detail: &'static str) -> Result<Arc<Record>, EngineError> {
        // Each round loses only to an adoption, and those are seconds apart.
        for _ in 0..3 {
            self.actor.send(Input::Cancel { id, detail }).await;
            let record = self.get(id).await?;
            if !record.is_running() {
                return Ok(record);
            }
            if let Some(cancelled) = self.cancel_stored(&record, detail).await? {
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
        let ended_at = Some(self.host.now().max(record.opened_at));
        let cancelled = Arc::new(Record { state: State::Cancelled, detail: detail.into(), ended_at, ..record.clone() });
        let outcome = self.journal.write(Change::Cancel(cancelled.clone(), self.model_of(record).await.ok())).await?;
        Ok((outcome == WriteOutcome::Applied).then_some(cancelled))
    }

    /// Records the true causes. They may be corrected later; the metrics count the first.
    pub async fn confirm(&self, id: Uuid, causes: &[String], new_cause: bool) -> Result<Arc<Record>, EngineError> {
        let record = self.get(id).await?;
        let loaded = self.model_of(&record).await?;
        let mut causes = checked_causes(loaded.model(), causes, new_cause).map_err(EngineError::Invalid)?.into_iter();
        if record.is_running() {
            return Err(EngineError::StillRunning);
        }
        let confirmed =
            Arc::new(Record { confirmed: causes.next(), also_confirmed: causes.collect(), ..Record::clone(&record) });
        if self.journal.write(Change::Confirm(confirmed.clone())).await? == WriteOutcome::Refused {
            return Err(EngineError::UnknownIncident(id));
        }
        if record.confirmed.is_none() {
            loaded.metrics.confirmed(loaded.model(), &confirmed);
        }
        self.review_drift(&record.model).await;
        Ok(confirmed)
    }

    async fn model_of(&self, record: &Record) -> Result<Arc<Loaded>, EngineError> {
        self.checked(self.catalog.by_fingerprint(&*self.store, &record.fingerprint).await)
    }

    fn checked<T>(&self, result: Result<T, StoreError>) -> Result<T, EngineError> {
        Ok(result.inspect_err(|error| self.health.saw(error))?)
    }
}

/// The names in `given`, each once. One like `a + b` is taken as a verdict spells it.
fn checked_causes(model: &Model, given: &[String], new_cause: bool) -> Result<IndexSet<Arc<str>>, String> {
    if !(1..=MAX_CONFIRMED).contains(&given.len()) {
        return Err(format!("name from 1 to {MAX_CONFIRMED} causes"));
    }
    let mut names = IndexSet::new();
    for name in given {
        check_name(name).map_err(|why| format!("the cause {why}"))?;
        match model.causes(name) {
            Some(causes) => names.extend(causes.into_iter().map(|cause| model.hypotheses[cause].name.clone())),
            None if new_cause => _ = names.insert(name.as_str().into()),
            None => {
                let hint = text::suggest(name, model.hypothesis_names());
                return Err(format!(
                    "model `{}` has no cause `{name}` ({hint}); use --new-cause (`new_cause`) if that is meant",
                    model.name
                ));
            }
        }
    }
    match names.iter().find(|name| model.hypothesis(name).is_some_and(|cause| model.is_all_clear(&[cause]))) {
        Some(name) if names.len() > 1 => {
            Err(format!("`{name}` says that nothing is wrong, so it cannot be one of several"))
        }
        _ => Ok(names),
    }
}
