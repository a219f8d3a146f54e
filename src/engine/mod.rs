//! Many incidents and agents on tokio, with the store behind them.
//!
//! A reading flows one way: [`Session::report`] → [`actor`] → [`core`] → [`journal`] → [`commit`] → the
//! store, and from there to metrics, watchers and sinks.

mod actor;
mod admission;
mod adoption;
mod agents;
mod catalog;
mod commit;
mod core;
mod drift;
mod error;
mod health;
mod host;
mod hub;
mod incidents;
mod journal;
mod lease;
mod lifecycle;
mod metrics;
mod open;
mod request;
mod retention;
pub mod settings;
mod subscriptions;
mod watch;
mod watching;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use arc_swap::ArcSwap;

pub use self::core::{AgentId, AgentInfo, AgentStatus, Load, Order, RequestId, Sample};
pub use agents::{Report, Session};
pub use catalog::{Loaded, Models};
pub use error::{EngineError, Limit};
pub use host::{Host, Machine};
pub use lifecycle::Parts;
pub use request::{MAX_TIMEOUT, OpenRequest};
pub use subscriptions::{Subscription, Subscriptions};

use crate::store::{Mute, Store, StoreError};

pub struct Engine {
    settings: settings::Settings,
    host: Arc<dyn Host>,
    store: Arc<dyn Store>,
    catalog: catalog::Catalog,
    admission: admission::Admission,
    actor: actor::Actor,
    journal: Arc<journal::Journal>,
    hub: hub::Hub,
    subscriptions: Subscriptions,
    drifts: drift::Drifts,
    health: health::Health,
    lease: lease::Lease,
    /// Held during an adoption. Shutdown waits for it, so that nothing is taken on after the handover.
    adopting: tokio::sync::Mutex<()>,
    last_agent: AtomicU64,
    last_sample: AtomicU64,
    /// As they were last read from the store.
    mutes: ArcSwap<Vec<Mute>>,
    /// Since retention was last enforced.
    has_endings: AtomicBool,
}

impl Engine {
    pub fn models(&self) -> Arc<Models> {
        self.catalog.current()
    }

    /// New incidents use these. Running ones keep the model that they began with. Returns those that have changed.
    pub async fn set_models(&self, models: Models) -> Result<Vec<Arc<Loaded>>, StoreError> {
        let before = self.models();
        let fresh = self.catalog.replace(&*self.store, models).await?;
        fresh.iter().for_each(|loaded| metrics::ModelMetrics::declare(loaded.model()));
        let now = self.models();
        let removed = before.keys().filter(|name| !now.contains_key(*name));
        for name in Vec::from_iter(removed.chain(fresh.iter().map(|loaded| &loaded.model().name))) {
            self.review_drift(name).await;
        }
        Ok(fresh)
    }

    pub fn subscriptions(&self) -> &Subscriptions {
        &self.subscriptions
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

    /// Returns once the core has caught up with its inputs, and never if it is stuck.
    pub async fn heartbeat(&self) -> Result<Load, EngineError> {
        self.actor.load().await
    }

    /// Brings the gauges that depend on the time up to date.
    pub fn refresh_metrics(&self) {
        ::metrics::gauge!("probewise_store_lag_seconds").set(self.journal.lag());
        ::metrics::gauge!("probewise_ready").set(f64::from(self.readiness().is_ok()));
    }
}
