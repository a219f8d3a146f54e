//! The simulation's clock and dice, which are all that it depends on.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use tokio::time::{Instant, sleep};
use uuid::Uuid;

use crate::engine::Host;
use crate::store::Timestamp;

/// Faults stop after this many milliseconds.
pub const CALM: u64 = 12_000;

pub struct Chance {
    rng: Mutex<Xoshiro256PlusPlus>,
    started: Instant,
    calm: u64,
}

impl Chance {
    pub fn new(seed: u64) -> Arc<Self> {
        Self::with_faults_until(CALM, seed)
    }

    pub fn with_faults_until(calm: u64, seed: u64) -> Arc<Self> {
        Arc::new(Self { rng: Mutex::new(Xoshiro256PlusPlus::seed_from_u64(seed)), started: Instant::now(), calm })
    }

    pub fn millis(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    pub fn at(&self, millis: u64) -> Instant {
        self.started + Duration::from_millis(millis)
    }

    pub fn rng(&self) -> MutexGuard<'_, Xoshiro256PlusPlus> {
        self.rng.lock()
    }

    pub fn pick(&self, range: Range<u64>) -> u64 {
        self.rng().random_range(range)
    }

    pub fn goes_wrong(&self, chance: f64) -> bool {
        self.millis() < self.calm && self.rng().random_bool(chance)
    }

    pub fn wait(&self, millis: Range<u64>) -> impl Future<Output = ()> + use<> {
        sleep(Duration::from_millis(self.pick(millis)))
    }
}

impl Host for Chance {
    fn now(&self) -> Timestamp {
        Timestamp(1_800_000_000_000_000 + self.started.elapsed().as_micros() as i64)
    }

    fn new_id(&self) -> Uuid {
        Uuid::from_u64_pair((self.now().0 as u64 / 1_000) << 16, self.pick(0..u64::MAX))
    }

    fn spawn(&self, work: Box<dyn FnOnce() + Send>) {
        let wait = self.wait(if self.goes_wrong(0.05) { 0..500 } else { 0..10 });
        tokio::spawn(async {
            wait.await;
            work();
        });
    }
}

/// Those of the variable `SEEDS`, or a few hundred.
pub fn seeds() -> Range<u64> {
    let range = std::env::var("SEEDS").unwrap_or("0..500".into());
    let (from, to) = range.split_once("..").expect("SEEDS is a range like 0..500");
    from.parse().unwrap()..to.parse().unwrap()
}
