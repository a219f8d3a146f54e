//! Keeps the store within its retention.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use metrics::gauge;
use tokio::time::{Instant, sleep};

use super::{Engine, subscriptions};
use crate::store::{Cutoff, PRUNE_BATCH, StoreError};

/// Seconds for which an ending is kept in any case, so that those who wait for it see it.
const SETTLING: u64 = 5;
const HOUR: Duration = Duration::from_secs(3_600);

/// Prunes each second while incidents end, and each minute otherwise.
pub async fn run(engine: Arc<Engine>) {
    let mut quiet_for = 0;
    let mut tidied_at = Instant::now();
    let mut stranded = HashSet::new();
    loop {
        quiet_for = if engine.has_endings.swap(false, Relaxed) { 0 } else { quiet_for + 1 };
        if quiet_for <= 2 * SETTLING || quiet_for % 60 == 0 {
            prune(&engine, &mut stranded).await.unwrap_or_else(|error| engine.health.saw(&error));
        }
        if tidied_at.elapsed() >= HOUR {
            tidied_at = Instant::now();
            tidy(&engine).await.unwrap_or_else(|error| engine.health.saw(&error));
        }
        sleep(Duration::from_secs(1)).await;
    }
}

/// Notices that no sink would deliver are `stranded`. They keep no incident in the store.
async fn prune(engine: &Engine, stranded: &mut HashSet<Arc<str>>) -> Result<(), StoreError> {
    let waiting = engine.store.waiting_sinks().await?.into_iter();
    let (served, unserved): (Vec<_>, Vec<_>) =
        waiting.partition(|(address, _)| engine.subscriptions.sink_at(address).is_some());
    gauge!("probewise_notices_stranded").set(unserved.iter().map(|(_, count)| *count as f64).sum::<f64>());
    for (address, notices) in unserved.iter().filter(|(address, _)| !stranded.contains(address)) {
        let sink = subscriptions::split(address).0;
        tracing::warn!(sink, notices, "notices wait for a sink that is gone; a sink of that name would get them");
    }
    *stranded = unserved.into_iter().map(|(address, _)| address).collect();

    let now = engine.host.now();
    let retention = &engine.settings.retention;
    let cutoff = Cutoff {
        expired: now.plus(-retention.max_age.as_secs_f64()),
        keep: retention.max_incidents,
        settled: now.plus(-(SETTLING as f64)),
        sinks: served.into_iter().map(|(address, _)| address).chain(engine.subscriptions.addresses()).collect(),
    };
    while engine.store.prune(&cutoff).await? == PRUNE_BATCH {
        tokio::task::yield_now().await;
    }
    Ok(())
}

/// Says that the current models are still wanted, and forgets the alerts whose incidents have gone.
async fn tidy(engine: &Engine) -> Result<(), StoreError> {
    for loaded in engine.catalog.current().values() {
        engine.store.keep_model(&loaded.fingerprint, loaded.source.clone()).await?;
    }
    engine.store.forget_episodes(engine.host.now().plus(-HOUR.as_secs_f64())).await
}
