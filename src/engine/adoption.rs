//! Incidents that change hands: taking over those that a crash or another daemon left behind, and
//! letting go of those that another daemon has ended or taken.

use std::sync::Arc;
use std::time::Duration;

use metrics::counter;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::core::Input;
use super::{Engine, EngineError};
use crate::store::{Record, StoreError};

/// The incidents taken in one transaction, which keeps that short.
const BATCH: usize = 1_000;
/// How often the store is asked. It adds little to the lease that a dead replica's incidents wait for anyway.
const PAUSE: Duration = Duration::from_millis(500);

/// Returns whether all that there were have been taken.
pub async fn adopt(engine: &Engine) -> Result<bool, StoreError> {
    loop {
        let _adopting = engine.adopting.lock().await;
        let room = engine.admission.free_slots().min(BATCH);
        if room == 0 || engine.health.is_stopping() || engine.store.is_shared() && !engine.lease.can_judge_others() {
            return Ok(false);
        }
        let adopted = engine.store.adopt(room).await?;
        for record in &adopted {
            // The incident is ours now, so a passing fault must not lose it.
            while matches!(resume(engine, record).await, Err(EngineError::Store(error)) if error.is_passing())
                && !engine.health.is_stopping()
            {
                sleep(PAUSE).await;
            }
        }
        if !adopted.is_empty() {
            counter!("probewise_incidents_resumed_total").increment(adopted.len() as u64);
            tracing::info!(count = adopted.len(), "resumed incidents");
        }
        if adopted.len() < room {
            return Ok(true);
        }
    }
}

async fn resume(engine: &Engine, record: &Arc<Record>) -> Result<(), EngineError> {
    match engine.catalog.by_fingerprint(&*engine.store, &record.fingerprint).await {
        Ok(loaded) => {
            let slot = engine.admission.slot_in_any_case(&loaded);
            engine.actor.start(engine.prepare(record.clone(), slot).await?).await;
        }
        Err(error) if error.is_passing() => return Err(error.into()),
        Err(error) => {
            tracing::error!(id = %record.id, %error, "an incident cannot be resumed, and is cancelled");
            engine.cancel_stored(record, &error.to_string()).await?;
        }
    }
    Ok(())
}

pub async fn keep_adopting(engine: Arc<Engine>) {
    loop {
        sleep(PAUSE).await;
        match adopt(&engine).await {
            Ok(true) if !engine.store.is_shared() => return std::future::pending().await,
            Ok(_) => {}
            Err(error) => engine.health.saw(&error),
        }
    }
}

/// Shows other daemons' writes to this one's watchers, and lets go of what they have taken over.
pub async fn follow(engine: Arc<Engine>) {
    loop {
        let publisher = engine.hub.begin();
        let lost = Mutex::new(Vec::new());
        let result = engine
            .store
            .follow(&|summary| {
                if !summary.is_running() || summary.epoch > 0 {
                    lost.lock().push((summary.id, if summary.is_running() { summary.epoch - 1 } else { i64::MAX }));
                }
                if summary.confirmed.is_some() {
                    engine.drifts.ask_for_review();
                }
                publisher.publish(summary);
            })
            .await;
        drop(publisher);
        for (id, up_to_epoch) in lost.into_inner() {
            engine.actor.send(Input::Abandon { id, up_to_epoch }).await;
        }
        if let Err(error) = result {
            engine.health.saw(&error);
            sleep(PAUSE).await;
        }
    }
}
