//! Opening an incident: check, admit, store, and only then run and acknowledge.

use std::sync::Arc;

use super::admission::Slot;
use super::catalog::Loaded;
use super::core::Diagnosis;
use super::journal::{Change, Start};
use super::{Engine, EngineError, Limit, OpenRequest};
use crate::common::text;
use crate::model::Promise;
use crate::store::{Filter, Record, StoreError, Summary, WriteOutcome};

impl Engine {
    /// Returns the incident, and whether this call created it.
    pub async fn open(&self, request: OpenRequest) -> Result<(Summary, bool), EngineError> {
        request.check().map_err(EngineError::Invalid)?;
        let loaded = &self.loaded(&request.model)?;
        request.check_against(loaded).map_err(EngineError::Invalid)?;
        self.readiness()?;
        self.admission.opening()?;
        let mut record = request.into_record(loaded, &self.settings, self.host.new_id(), self.host.now());
        if let Some(drift) = self.drifts.of(loaded.model()) {
            record.promise = Promise::Uncalibrated;
            record.drift = Some(drift);
        }
        record.muted = self.mutes_of(&record.model).into_iter().map(|mute| mute.component).collect();
        let record = Arc::new(record);
        let Some(slot) = self.admission.slot(loaded) else {
            let holder = self.holder_of_key(&record).await?;
            return Ok((holder.ok_or_else(|| self.admission.refuse(Limit::OpenIncidents))?, false));
        };
        // The journal starts it once it is stored, even if the caller has gone by then.
        let start = self.prepare(record.clone(), slot).await?;
        if self.journal.write(Change::Open(start)).await? == WriteOutcome::Applied {
            return Ok((record.into(), true));
        }
        let vanished = || StoreError::Unavailable("the key's incident was just removed; try again".into());
        Ok((self.holder_of_key(&record).await?.ok_or_else(vanished)?, false))
    }

    /// The current version of a model.
    pub fn loaded(&self, name: &str) -> Result<Arc<Loaded>, EngineError> {
        let models = self.catalog.current();
        models.get(name).cloned().ok_or_else(|| EngineError::UnknownModel {
            name: text::clip(name, 200).to_owned(),
            hint: text::suggest(name, models.keys().map(|name| &**name)),
        })
    }

    /// Makes a record ready for the core.
    pub(super) async fn prepare(&self, record: Arc<Record>, slot: Arc<Slot>) -> Result<Start, EngineError> {
        let planner = slot.loaded.planner.clone();
        let is_quick = planner.is_quick() && record.readings.is_empty();
        let resume = move || Box::new(Diagnosis::resume(record, planner));
        let diagnosis = if is_quick { resume() } else { self.host.compute(resume).await? };
        Ok(Start { diagnosis, slot })
    }

    /// The incident that has `wanted`'s key. One about something else is an error, since its verdict
    /// would be taken for the caller's.
    async fn holder_of_key(&self, wanted: &Record) -> Result<Option<Summary>, EngineError> {
        let Some(key) = wanted.key.as_deref() else { return Ok(None) };
        match self.list(&Filter { key: Some(key.to_owned()), ..Filter::default() }, None, 1).await?.pop() {
            Some(holder) if holder.model != wanted.model || holder.subject.target != wanted.subject.target => {
                Err(EngineError::KeyTaken(holder.id))
            }
            holder => Ok(holder),
        }
    }
}
