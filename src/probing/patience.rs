//! How long an incident goes on without a reading while the probes that it wants are missing or failing.

use super::Seconds;

#[derive(Debug, Clone, Default)]
pub struct Patience {
    /// Since when it has been used up, and for how long before that, since the last reading.
    since: Option<Seconds>,
    before: Seconds,
    has_run_out: bool,
}

impl Patience {
    /// Starts the clock, unless it is running, and returns when `allowed` will have passed on it.
    pub fn ends_at(&mut self, now: Seconds, allowed: Seconds) -> Seconds {
        *self.since.get_or_insert(now) + allowed - self.before
    }

    pub fn spent(&self, now: Seconds) -> Seconds {
        self.before + self.since.map_or(0.0, |since| now - since)
    }

    /// Stops the clock. Waiting for a sound probe, even at a busy agent, takes no patience.
    pub fn pause(&mut self, now: Seconds) {
        self.before = self.spent(now);
        self.since = None;
    }

    pub fn renew(&mut self) {
        self.since = None;
        self.before = 0.0;
    }

    /// Notes that a wait was in vain. Returns whether it was the first.
    pub fn run_out(&mut self) -> bool {
        !std::mem::replace(&mut self.has_run_out, true)
    }

    /// Once it has, the incident waits only for probes that it cannot do without.
    pub fn has_run_out(&self) -> bool {
        self.has_run_out
    }
}
