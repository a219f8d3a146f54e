//! Starting the engine, and stopping it so that nothing is lost.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::actor::Actor;
use super::admission::Admission;
use super::core::Input;
use super::hub::Hub;
use super::journal::Journal;
use super::lease::Lease;
use super::settings::Settings;
use super::{Engine, Host, Models, Subscription, adoption, commit, drift, retention};
use crate::store::{Store, StoreError};

/// How long each step of a shutdown waits for the store.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Parts {
    pub settings: Settings,
    pub host: Arc<dyn Host>,
    pub store: Arc<dyn Store>,
    pub models: Models,
    pub subscriptions: Vec<Subscription>,
    /// How long a silent replica keeps its incidents, if the store is shared.
    pub lease: Duration,
}

impl Engine {
    /// Starts the engine's tasks in `tasks`, none of which ever ends, and resumes stored incidents.
    pub async fn start_up(parts: Parts, tasks: &mut JoinSet<()>) -> Result<Arc<Self>, StoreError> {
        let Parts { settings, host, store, models, subscriptions, lease } = parts;
        let journal = Arc::new(Journal::new());
        let (actor, actor_task) = Actor::new(settings.dispatch.tuning(), journal.clone(), host.clone());
        let engine = Arc::new(Self {
            admission: Admission::new(settings.limits.clone()),
            hub: Hub::new(host.clone()),
            lease: Lease::new(lease),
            catalog: Default::default(),
            subscriptions: Default::default(),
            drifts: Default::default(),
            health: Default::default(),
            adopting: Default::default(),
            last_agent: Default::default(),
            last_sample: Default::default(),
            mutes: Default::default(),
            has_endings: Default::default(),
            settings,
            host,
            store,
            actor,
            journal,
        });
        engine.subscriptions.set(subscriptions);
        tasks.spawn(actor_task);
        tasks.spawn(commit::run(engine.clone()));
        if engine.store.is_shared() {
            let keeper = engine.clone();
            tasks.spawn(async move { keeper.lease.keep(&*keeper.store, &keeper.health).await });
            tasks.spawn(adoption::follow(engine.clone()));
        }
        engine.set_models(models).await?;
        engine.refresh_mutes().await?;
        adoption::adopt(&engine).await?;
        tasks.spawn(adoption::keep_adopting(engine.clone()));
        tasks.spawn(drift::run(engine.clone()));
        tasks.spawn(retention::run(engine.clone()));
        Ok(engine)
    }

    /// Stops taking incidents and leaves the running ones where they can be resumed. A replica
    /// hands them over at once; a lone daemon first works on for up to `drain`. With `forget`, what
    /// is left is cancelled instead, so that its watchers hear of it.
    pub async fn shut_down(&self, drain: Duration, forget: bool) {
        self.health.stop();
        let _ = tokio::join!(self.journal.flush(PATIENCE), timeout(PATIENCE, self.adopting.lock()));

        let started = Instant::now();
        while !self.store.is_shared()
            && started.elapsed() < drain
            && self.actor.load().await.is_ok_and(|load| load.queued + load.in_flight + load.deciding > 0)
        {
            sleep(Duration::from_millis(20)).await;
        }
        self.actor.send(Input::Stop { detail: forget.then_some("the daemon stopped") }).await;
        let _ = self.actor.load().await;
        if !self.journal.flush(PATIENCE).await {
            tracing::warn!("the latest progress was not stored; those incidents resume from an earlier point");
        }
        if !matches!(timeout(PATIENCE, self.lease.release(&*self.store)).await, Ok(Ok(()))) {
            tracing::warn!("the lease was not released; other replicas take over when it expires");
        }
    }
}
