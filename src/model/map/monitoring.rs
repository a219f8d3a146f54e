//! A map's keys for rounds and recoveries. `docs/monitoring.md` describes them.

use std::time::Duration;

use crate::model::syntax::diagnostic::Findings;
use crate::model::syntax::fields::Fields;

pub(super) const KEYS: [&str; 5] = ["interval", "notify_after", "recover_after", "grace", "flap_window"];

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Monitoring {
    /// Between the starts of two rounds. Without it, there are none.
    pub interval: Option<Duration>,
    /// How long an outage must last before sinks hear of it, and how long it must be over.
    pub notify_after: Duration,
    pub recover_after: Duration,
    /// How long callers get to come back after their cause has.
    pub grace: Duration,
    /// An outage that has come back twice within this time is flapping.
    pub flap_window: Duration,
}

impl Default for Monitoring {
    fn default() -> Self {
        Self {
            interval: None,
            // Most servers restart within this time.
            notify_after: Duration::from_secs(15),
            recover_after: Duration::from_secs(15),
            // Balancers and pools commonly try a server again within a minute.
            grace: Duration::from_secs(60),
            flap_window: Duration::from_secs(600),
        }
    }
}

pub(super) fn read(root: &Fields, out: &mut Findings) -> Monitoring {
    let [interval, notify_after, recover_after, grace, flap_window] =
        KEYS.map(|key| root.get(key).and_then(|field| field.duration(out)));
    if let Some(field) = root.get("interval").filter(|_| interval == Some(Duration::ZERO)) {
        out.error(&field.span(), "`interval` cannot be zero", "leave it out to have no rounds");
    }
    let default = Monitoring::default();
    Monitoring {
        interval,
        notify_after: notify_after.unwrap_or(default.notify_after),
        recover_after: recover_after.unwrap_or(default.recover_after),
        grace: grace.unwrap_or(default.grace),
        flap_window: flap_window.unwrap_or(default.flap_window),
    }
}
