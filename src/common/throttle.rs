//! Keeps a warning that others can provoke from flooding the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A failure that repeats stays visible in the log, and cannot flood it.
const GAP: Duration = Duration::from_secs(2);

pub struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// True at most once in two seconds.
    pub fn allows(&self) -> bool {
        let mut last = self.0.lock();
        let is_due = last.is_none_or(|last| last.elapsed() >= GAP);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}
