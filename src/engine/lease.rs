//! A replica's hold on its incidents, and what its renewals say of the other replicas'.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::health::Health;
use crate::store::{Store, StoreError};

/// Several renewals in a row may fail before the lease is lost.
const RENEWALS_PER_LEASE: u32 = 5;

pub struct Lease {
    length: Duration,
    times: Mutex<Times>,
    /// Held during a renewal, so that none comes just after the release.
    is_released: tokio::sync::Mutex<bool>,
}

struct Times {
    renewed_at: Instant,
    /// One lease after the store came back from its last outage.
    settled_at: Instant,
}

impl Lease {
    pub fn new(length: Duration) -> Self {
        let times = Mutex::new(Times { renewed_at: Instant::now(), settled_at: Instant::now() });
        Self { length, times, is_released: false.into() }
    }

    pub async fn keep(&self, store: &dyn Store, health: &Health) {
        loop {
            let is_released = self.is_released.lock().await;
            if !*is_released {
                health.renewed(store.renew_lease().await.inspect(|()| self.note_renewal()).as_ref().err());
            }
            drop(is_released);
            sleep(self.length / RENEWALS_PER_LEASE).await;
        }
    }

    pub async fn release(&self, store: &dyn Store) -> Result<(), StoreError> {
        *self.is_released.lock().await = true;
        store.release_lease().await
    }

    /// Whether an expired lease means that its replica has gone. It may instead have been kept from
    /// the store just as this one was.
    pub fn can_judge_others(&self) -> bool {
        let times = self.times.lock();
        !self.is_outage(times.renewed_at) && Instant::now() >= times.settled_at
    }

    fn note_renewal(&self) {
        let mut times = self.times.lock();
        let now = Instant::now();
        if self.is_outage(times.renewed_at) {
            times.settled_at = now + self.length;
        }
        times.renewed_at = now;
    }

    /// Another replica's lease runs out in an outage of four fifths of its length, at the soonest.
    fn is_outage(&self, renewed_at: Instant) -> bool {
        renewed_at.elapsed() > self.length.mul_f64(0.7)
    }
}
