//! The background work that keeps the engine and the store in step.

use std::sync::Arc;
use std::time::{Duration, Instant};

use metrics::{counter, gauge};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::Engine;
use super::catalog::Loaded;
use crate::model::Policy;
use crate::policy::Bounds;
use crate::store::{Cutoff, PRUNE_BATCH, StoreError, Timestamp};

const ADOPT_BATCH: usize = 1_000;
const ADOPT_EVERY: Duration = Duration::from_millis(500);
/// Seconds for which an ending is kept in any case, so that those who wait for it see it.
const SETTLING: u64 = 5;
const PRUNE_EVERY: Duration = Duration::from_secs(1);

/// Resumes incidents that a crash or another daemon left behind. Returns whether all were taken.
pub async fn adopt(engine: &Engine) -> Result<bool, StoreError> {
    loop {
        let _turn = engine.adopting.lock().await;
        let room = engine.slots.available_permits().min(ADOPT_BATCH);
        if room == 0 || engine.health.is_stopping() {
            return Ok(false);
        }
        let adopted = engine.store.adopt(room).await?;
        let count = adopted.len();
        for record in adopted {
            // The incident is ours now, so a passing fault must not lose it.
            let loaded = loop {
                match engine.catalog.by_fingerprint(&*engine.store, &record.fingerprint).await {
                    Err(StoreError::Unavailable(_)) if !engine.health.is_stopping() => sleep(ADOPT_EVERY).await,
                    found => break found,
                }
            };
            match loaded {
                Ok(loaded) => engine.start(loaded, record, engine.slots.clone().try_acquire_owned().ok()).await,
                Err(StoreError::Unavailable(_)) => {}
                Err(error) => {
                    tracing::error!(id = %record.id, %error, "an incident cannot be resumed, and is cancelled");
                    let _ = engine.cancel_stored(&record, &error.to_string()).await;
                }
            }
        }
        if count > 0 {
            counter!("probewise_incidents_resumed_total").increment(count as u64);
            tracing::info!(count, "resumed incidents");
        }
        if count < room {
            return Ok(true);
        }
    }
}

pub async fn keep_adopting(engine: Arc<Engine>) {
    loop {
        sleep(ADOPT_EVERY).await;
        match adopt(&engine).await {
            Ok(true) if !engine.store.is_shared() => return std::future::pending().await,
            Ok(_) => {}
            Err(error) => engine.health.saw(&error),
        }
    }
}

pub async fn keep_lease(engine: Arc<Engine>, every: Duration) {
    loop {
        // Held so that the lease cannot be renewed just after it was released.
        let released = engine.lease_released.lock().await;
        if !*released {
            engine.health.renewed(engine.store.renew_lease().await.as_ref().err());
        }
        drop(released);
        sleep(every).await;
    }
}

/// Shows other daemons' writes to this one's watchers, and lets go of what they have taken over.
pub async fn follow(engine: Arc<Engine>) {
    loop {
        let lost = Mutex::new(Vec::new());
        let result = engine
            .store
            .follow(&|record| {
                lost.lock().push((record.id, if record.is_running() { record.epoch - 1 } else { i64::MAX }));
                engine.hub.publish(record);
            })
            .await;
        let lost = lost.into_inner();
        if !lost.is_empty() {
            engine.actor.tell(move |core| lost.into_iter().for_each(|(id, epoch)| core.abandon(id, epoch))).await;
        }
        if let Err(error) = result {
            engine.health.saw(&error);
            sleep(ADOPT_EVERY).await;
        }
    }
}

/// Enforces retention each second while incidents end, and each minute otherwise.
pub async fn prune(engine: Arc<Engine>) {
    let retention = &engine.settings.retention;
    let (mut quiet_for, mut touched_at) = (0, Instant::now());
    loop {
        quiet_for = if engine.take_endings() > 0 { 0 } else { quiet_for + 1 };
        if quiet_for <= 2 * SETTLING || quiet_for % 60 == 0 {
            let now = Timestamp::now();
            let expired = now.plus(-retention.max_age.as_secs_f64());
            let cutoff = Cutoff { expired, keep: retention.max_incidents, settled: now.plus(-(SETTLING as f64)) };
            loop {
                match engine.store.prune(cutoff).await {
                    Ok(PRUNE_BATCH) => tokio::task::yield_now().await,
                    Ok(_) => break,
                    Err(error) => break engine.health.saw(&error),
                }
            }
        }
        if touched_at.elapsed().as_secs() >= 3_600 {
            touched_at = Instant::now();
            for loaded in engine.catalog.current().values() {
                let _ = engine.store.keep_model(&loaded.fingerprint, loaded.source.clone()).await;
            }
        }
        sleep(PRUNE_EVERY).await;
    }
}

/// Exports each model's lower bound. A map has none.
/// That takes one LP per hypothesis, so it is done on a thread
/// of the lowest priority, which stops early for a model that has been replaced.
pub fn export_bounds(models: Vec<Arc<Loaded>>) {
    let models: Vec<_> = models.iter().filter(|loaded| loaded.model().map.is_none()).map(Arc::downgrade).collect();
    let work = move || {
        let _ = rustix::process::nice(19);
        for model in models {
            let mut leader = 0;
            while let Some(loaded) = model.upgrade() {
                if leader == loaded.model().hypotheses.len() {
                    let bound = Bounds::of(&loaded.planner).lower(loaded.model().delta);
                    gauge!("probewise_model_lower_bound_cost", "model" => loaded.model().name.clone()).set(bound);
                    break;
                }
                loaded.planner.guide(Policy::CostAware, leader);
                leader += 1;
            }
        }
    };
    if let Err(error) = std::thread::Builder::new().name("bounds".into()).spawn(work) {
        tracing::warn!(%error, "cannot work out the models' lower bounds");
    }
}
