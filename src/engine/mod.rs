//! Many incidents and agents on tokio, with the store behind them.
//!
//! A reading flows one way: [`Session::report`] → [`actor`] → [`core`] → [`journal`] → the store,
//! and from there to metrics, watchers and notifications.

mod actor;
mod agents;
mod catalog;
mod core;
mod error;
mod health;
mod incidents;
mod journal;
mod keeper;
mod metrics;
mod open;
pub mod settings;
mod watch;

use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinSet;
use tokio_util::task::TaskTracker;

pub use self::core::{AgentInfo, AgentStatus};
pub use actor::Order;
pub use agents::Session;
pub use catalog::{Loaded, Models};
pub use error::{EngineError, Limit};
pub use open::{MAX_TIMEOUT, OpenRequest};

use crate::model::AND;
use crate::store::{Record, State, Store, StoreError, Timestamp};
use settings::Settings;

pub struct Engine {
    settings: Settings,
    store: Arc<dyn Store>,
    catalog: catalog::Catalog,
    actor: actor::Actor,
    journal: Arc<journal::Journal>,
    hub: watch::Hub,
    health: health::Health,
    subscriptions: ArcSwap<Vec<Subscription>>,

    slots: Arc<Semaphore>,
    agents: Arc<Semaphore>,
    watchers: Arc<Semaphore>,
    open_rate: Mutex<open::Rate>,

    last_agent: AtomicU64,
    /// Since retention was last enforced.
    endings: AtomicU64,
    /// Shutdown waits for these three, so that nothing is taken on after the handover.
    opening: TaskTracker,
    adopting: tokio::sync::Mutex<()>,
    lease_released: tokio::sync::Mutex<bool>,
}

/// A sink's wish to hear of some endings.
pub struct Subscription {
    pub sink: Arc<str>,
    pub states: Vec<State>,
    /// None means all.
    pub models: Vec<String>,
    /// Woken when a notice has been stored.
    pub wake: Arc<Notify>,
}

impl Engine {
    /// Starts the engine's tasks in `tasks`, none of which ever ends, and resumes stored incidents.
    pub async fn start_up(
        settings: Settings,
        store: Arc<dyn Store>,
        models: Models,
        subscriptions: Vec<Subscription>,
        lease: Duration,
        tasks: &mut JoinSet<()>,
    ) -> Result<Arc<Self>, StoreError> {
        let places = |limit: NonZero<u32>| Arc::new(Semaphore::new(limit.get() as usize));
        let journal = Arc::<journal::Journal>::default();
        let (actor, actor_task) = actor::Actor::new(settings.dispatch.tuning(), journal.clone());
        let engine = Arc::new(Self {
            store,
            catalog: catalog::Catalog::default(),
            actor,
            journal,
            hub: watch::Hub::new(),
            health: health::Health::default(),
            subscriptions: ArcSwap::from_pointee(subscriptions),
            slots: places(settings.limits.max_open_incidents),
            agents: places(settings.limits.max_agents),
            watchers: places(settings.limits.max_watchers),
            open_rate: Mutex::new(open::Rate::new(settings.limits.max_opens_per_second.get())),
            last_agent: AtomicU64::new(0),
            endings: AtomicU64::new(0),
            opening: TaskTracker::new(),
            adopting: tokio::sync::Mutex::default(),
            lease_released: tokio::sync::Mutex::default(),
            settings,
        });
        Limit::ALL.into_iter().for_each(|limit| limit.count(0));
        tasks.spawn(actor_task);
        tasks.spawn(journal::run(engine.clone()));
        if engine.store.is_shared() {
            tasks.spawn(keeper::keep_lease(engine.clone(), lease / 5));
            tasks.spawn(keeper::follow(engine.clone()));
        }
        engine.set_models(models).await?;
        keeper::adopt(&engine).await?;
        tasks.spawn(keeper::keep_adopting(engine.clone()));
        tasks.spawn(keeper::prune(engine.clone()));
        Ok(engine)
    }

    pub fn models(&self) -> Arc<Models> {
        self.catalog.current()
    }

    /// New incidents use these. Running ones keep the model that they began with.
    pub async fn set_models(&self, models: Models) -> Result<(), StoreError> {
        let fresh = self.catalog.replace(&*self.store, models).await?;
        fresh.iter().for_each(|loaded| metrics::ModelMetrics::declare(loaded.model()));
        keeper::export_bounds(fresh);
        Ok(())
    }

    pub fn set_subscriptions(&self, subscriptions: Vec<Subscription>) {
        self.subscriptions.store(Arc::new(subscriptions));
    }

    pub fn store(&self) -> &dyn Store {
        &*self.store
    }

    /// Whether new incidents would be accepted.
    pub fn readiness(&self) -> Result<(), EngineError> {
        if self.health.is_stopping() {
            return Err(EngineError::Stopping);
        }
        self.health.store_trouble().map_or(Ok(()), |trouble| Err(trouble.into()))
    }

    /// Returns once the engine has run a whole turn, and never if it is stuck.
    pub async fn heartbeat(&self) -> Result<(), EngineError> {
        Ok(self.actor.sync().await?)
    }

    /// Brings the gauges that depend on the time up to date.
    pub fn refresh_metrics(&self) {
        self.journal.export_lag();
        ::metrics::gauge!("probewise_ready").set(f64::from(self.readiness().is_ok()));
    }

    /// Stops taking incidents and leaves the running ones where they can be resumed. A replica
    /// hands them over at once; a lone daemon first works on for up to `drain`. With `forget`, what
    /// is left is cancelled instead, so that its watchers hear of it.
    pub async fn shut_down(&self, drain: Duration, forget: bool) {
        const PATIENCE: Duration = Duration::from_secs(3);
        self.health.stop();
        self.opening.close();
        let _ = tokio::time::timeout(PATIENCE, async { (self.opening.wait().await, self.adopting.lock().await) }).await;

        let started = Instant::now();
        while !self.store.is_shared() && started.elapsed() < drain {
            let _ = self.actor.sync().await;
            if self.actor.ask(|core| core.requests() == (0, 0)).await.unwrap_or(true) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        self.actor
            .tell(move |core| {
                for id in if forget { core.running() } else { Vec::new() } {
                    core.cancel(id, "the daemon stopped");
                }
                core.suspend();
            })
            .await;
        let _ = self.actor.sync().await;
        if !self.journal.flush(PATIENCE).await {
            tracing::warn!("the latest progress was not stored; those incidents resume from an earlier point");
        }
        let release = async {
            *self.lease_released.lock().await = true;
            self.store.release_lease().await
        };
        if !matches!(tokio::time::timeout(PATIENCE, release).await, Ok(Ok(()))) {
            tracing::warn!("the lease was not released; other replicas take over when it expires");
        }
    }

    async fn start(&self, loaded: Arc<Loaded>, record: Arc<Record>, slot: core::Slot) {
        self.actor
            .tell(move |core| {
                let age = Timestamp::now().since(record.opened_at);
                core.start(loaded, record, age, slot);
            })
            .await;
    }

    /// Tells everyone of a version that the store has accepted.
    fn announce(&self, loaded: &Loaded, record: Arc<Record>) {
        if !record.is_running() {
            loaded.metrics.ended(loaded.model(), &record);
            self.endings.fetch_add(1, Ordering::Relaxed);
            self.subscriptions.load().iter().filter(|s| s.wants(&record)).for_each(|s| s.wake.notify_one());
            tracing::info!(
                target: "probewise::incidents",
                id = %record.id,
                model = &*record.model,
                target = ?record.subject.target,
                state = record.state.name(),
                cause = record.cause(),
                causes = (!record.further.is_empty()).then(|| record.causes().collect::<Vec<_>>().join(AND)),
                reason = record.reason.map(|reason| reason.name()),
                paid_cost = record.paid_cost,
                "incident ended"
            );
        }
        self.hub.publish(record);
    }

    fn sinks_for(&self, record: &Record) -> Vec<Arc<str>> {
        self.subscriptions.load().iter().filter(|s| s.wants(record)).map(|s| s.sink.clone()).collect()
    }

    fn take_endings(&self) -> u64 {
        self.endings.swap(0, Ordering::Relaxed)
    }

    fn refuse(&self, limit: Limit) -> EngineError {
        limit.count(1);
        let limits = &self.settings.limits;
        let value = match limit {
            Limit::OpenIncidents => limits.max_open_incidents,
            Limit::OpenRate => limits.max_opens_per_second,
            Limit::Agents => limits.max_agents,
            Limit::Watchers => limits.max_watchers,
            Limit::Connections => limits.max_connections,
        };
        EngineError::Overloaded { limit, value: value.get() }
    }
}

impl Subscription {
    fn wants(&self, record: &Record) -> bool {
        !record.is_running()
            && self.states.contains(&record.state)
            && (self.models.is_empty() || self.models.iter().any(|model| **model == *record.model))
    }
}
