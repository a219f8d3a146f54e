//! The limits on what the daemon takes on.

use std::num::NonZero;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::catalog::Loaded;
use super::error::{EngineError, Limit};
use super::settings::Limits;

pub struct Admission {
    limits: Limits,
    incidents: Arc<Semaphore>,
    agents: Arc<Semaphore>,
    watchers: Arc<Semaphore>,
    open_rate: Mutex<Rate>,
}

/// A place among the open incidents. It is given back once the ending is stored.
pub struct Slot {
    pub loaded: Arc<Loaded>,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Admission {
    pub fn new(limits: Limits) -> Self {
        Limit::ALL.into_iter().for_each(|limit| limit.count(0));
        let places = |limit: NonZero<u32>| Arc::new(Semaphore::new(limit.get() as usize));
        Self {
            incidents: places(limits.max_open_incidents),
            agents: places(limits.max_agents),
            watchers: places(limits.max_watchers),
            open_rate: Mutex::new(Rate::new(limits.max_opens_per_second.get())),
            limits,
        }
    }

    pub fn agent(&self) -> Result<OwnedSemaphorePermit, EngineError> {
        self.agents.clone().try_acquire_owned().map_err(|_| self.refuse(Limit::Agents))
    }

    pub fn watcher(&self) -> Result<OwnedSemaphorePermit, EngineError> {
        self.watchers.clone().try_acquire_owned().map_err(|_| self.refuse(Limit::Watchers))
    }

    pub fn opening(&self) -> Result<(), EngineError> {
        if self.open_rate.lock().take() { Ok(()) } else { Err(self.refuse(Limit::OpenRate)) }
    }

    pub fn free_slots(&self) -> usize {
        self.incidents.available_permits()
    }

    pub fn slot(&self, loaded: &Arc<Loaded>) -> Option<Arc<Slot>> {
        Some(Slot::new(loaded, Some(self.incidents.clone().try_acquire_owned().ok()?)))
    }

    /// For an incident that is ours already, even if others have just taken the room.
    pub fn slot_in_any_case(&self, loaded: &Arc<Loaded>) -> Arc<Slot> {
        self.slot(loaded).unwrap_or_else(|| Slot::new(loaded, None))
    }

    /// Counts a refusal, and words it.
    pub fn refuse(&self, limit: Limit) -> EngineError {
        limit.count(1);
        let value = match limit {
            Limit::OpenIncidents => self.limits.max_open_incidents,
            Limit::OpenRate => self.limits.max_opens_per_second,
            Limit::Agents => self.limits.max_agents,
            Limit::Watchers => self.limits.max_watchers,
            Limit::Connections => self.limits.max_connections,
        };
        EngineError::Overloaded { limit, value: value.get() }
    }
}

impl Slot {
    fn new(loaded: &Arc<Loaded>, _permit: Option<OwnedSemaphorePermit>) -> Arc<Self> {
        loaded.metrics.open.increment(1);
        Arc::new(Self { loaded: loaded.clone(), _permit })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.loaded.metrics.open.decrement(1);
    }
}

/// A token bucket that holds one second's worth.
struct Rate {
    per_second: f64,
    tokens: f64,
    filled_at: Instant,
}

impl Rate {
    fn new(per_second: u32) -> Self {
        Self { per_second: per_second.into(), tokens: per_second.into(), filled_at: Instant::now() }
    }

    fn take(&mut self) -> bool {
        let now = Instant::now();
        self.tokens = (self.tokens + (now - self.filled_at).as_secs_f64() * self.per_second).min(self.per_second);
        self.filled_at = now;
        let granted = self.tokens >= 1.0;
        self.tokens -= f64::from(granted);
        granted
    }
}
