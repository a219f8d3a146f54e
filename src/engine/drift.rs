//! Notices when confirmed incidents show a calibrated model to be wrong more often than its δ.
//!
//! It goes by what the store holds, so replicas agree and a restart forgets nothing.

use std::collections::HashMap;
use std::sync::Arc;

use metrics::gauge;
use parking_lot::Mutex;
use statrs::function::beta::beta_reg;
use tokio::sync::Notify;

use super::{Engine, Loaded};
use crate::model::{Model, Promise};
use crate::store::{Drift, Filter, State, StoreError, Summary};

/// The latest so many confirmed verdicts are tested, so that a good past does not hide a bad present.
const WINDOWS: [usize; 3] = [20, 50, 200];
/// Errors are beyond chance if δ would give as many this seldom. It is small because the test is
/// repeated with each confirmation.
const CHANCE: f64 = 1e-3;

#[derive(Default)]
pub struct Drifts {
    /// By the name of a model: the calibration that has drifted, and how far.
    found: Mutex<HashMap<Arc<str>, (String, Drift)>>,
    /// Held during a review, so that an earlier one cannot overwrite a later.
    reviewing: tokio::sync::Mutex<()>,
    wanted: Notify,
}

impl Drifts {
    pub fn of(&self, model: &Model) -> Option<Drift> {
        let checksum = &model.calibration.as_ref()?.checksum;
        self.found.lock().get(&model.name).filter(|(drifted, _)| drifted == checksum).map(|(_, drift)| *drift)
    }

    /// Has every model reviewed soon.
    pub fn ask_for_review(&self) {
        self.wanted.notify_one();
    }
}

pub async fn run(engine: Arc<Engine>) {
    loop {
        engine.drifts.wanted.notified().await;
        for name in engine.models().keys() {
            engine.review_drift(name).await;
        }
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    }
}

impl Engine {
    /// If the store fails, it is tried again later.
    pub(super) async fn review_drift(&self, name: &Arc<str>) {
        let _turn = self.drifts.reviewing.lock().await;
        let current = self.models().get(name).cloned();
        let drift = match &current {
            Some(loaded) => self.drift_of(loaded).await,
            None => Ok(None),
        };
        let Ok(drift) = drift.inspect_err(|_| self.drifts.ask_for_review()) else { return };
        gauge!("probewise_model_drifted", "model" => name.clone()).set(f64::from(drift.is_some()));
        let mut found = self.drifts.found.lock();
        let was_sound = found.remove(name).is_none();
        if let Some((checksum, drift)) = drift {
            if was_sound {
                tracing::warn!(model = &**name, "the model has drifted: {drift}; fit it again");
            }
            found.insert(name.clone(), (checksum, drift));
        }
    }

    async fn drift_of(&self, loaded: &Loaded) -> Result<Option<(String, Drift)>, StoreError> {
        let model = loaded.model();
        let Some(calibration) = &model.calibration else { return Ok(None) };
        let of_model = Filter { model: Some(model.name.to_string()), ..Filter::default() };
        let latest = self.store.list(&of_model, None, 1).await?.pop();
        let confirmed = Filter { state: Some(State::Decided), confirmed: true, ..of_model };
        let confirmed = self.store.list(&confirmed, None, 2 * WINDOWS[2]).await?;

        // A new runbook makes a new text of the same calibration.
        let mut is_same = HashMap::new();
        for record in confirmed.iter().chain(&latest) {
            if !is_same.contains_key(&record.fingerprint) {
                let then = match self.catalog.by_fingerprint(&*self.store, &record.fingerprint).await {
                    Err(error) if error.is_passing() => return Err(error),
                    then => then.ok().and_then(|then| Some(then.model().calibration.as_ref()?.checksum.clone())),
                };
                is_same.insert(record.fingerprint.clone(), then.as_ref() == Some(&calibration.checksum));
            }
        }
        let counts = |record: &&Summary| {
            let had_usual_terms = record.promise == Promise::Calibrated || record.drift.is_some();
            is_same[&record.fingerprint] && (had_usual_terms || !calibration.covers(model.delta, model.policy))
        };
        let errors = Vec::from_iter(confirmed.iter().filter(counts).map(|record| !record.is_borne_out(model)));
        // Retention may have taken the incidents that showed it, which is no sign that it is over.
        let known = self.drifts.of(model).or(latest.as_ref().filter(counts).and_then(|record| record.drift));
        let drift =
            beyond_chance(&errors, calibration.delta).or(known.filter(|drift| errors.len() < drift.of as usize));
        Ok(drift.map(|drift| (calibration.checksum.clone(), drift)))
    }
}

/// `errors` says of each verdict, latest first, whether it was wrong.
fn beyond_chance(errors: &[bool], delta: f64) -> Option<Drift> {
    WINDOWS.into_iter().find_map(|window| {
        let of = window.min(errors.len());
        let wrong = errors[..of].iter().filter(|&&is_wrong| is_wrong).count();
        // One mistake is no trend, however small δ is.
        let is_drift = wrong >= 2 && beta_reg(wrong as f64, (of - wrong + 1) as f64, delta) < CHANCE;
        is_drift.then_some(Drift { wrong: wrong as u32, of: of as u32 })
    })
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};
    use rand_xoshiro::Xoshiro256PlusPlus;

    use super::*;

    #[test]
    fn drift_is_found_soon_and_chance_is_seldom_taken_for_it() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut alarms = |error: f64, confirmed: usize| {
            let run = |_: &usize| {
                let mut errors = Vec::from_iter((0..confirmed).map(|_| rng.random_bool(error)));
                errors.extend((0..200).map(|_| rng.random_bool(0.05)));
                (0..confirmed).any(|latest| beyond_chance(&errors[latest..], 0.05).is_some())
            };
            (0..300).filter(run).count()
        };
        assert!(alarms(0.05, 100) <= 12 && alarms(0.4, 30) >= 285);
        assert_eq!(beyond_chance(&[true; 3], 0.05), Some(Drift { wrong: 3, of: 3 }));
        assert_eq!(beyond_chance(&[true], 1e-9), None);
    }
}
