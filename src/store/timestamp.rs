//! Wall-clock time as it is stored.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::incident::Seconds;

/// Microseconds since 1970.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub i64);

impl Timestamp {
    pub fn now() -> Self {
        Self(SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_micros() as i64))
    }

    pub fn plus(self, seconds: Seconds) -> Self {
        Self(self.0.saturating_add((seconds * 1e6) as i64))
    }

    pub fn since(self, earlier: Self) -> Seconds {
        self.0.saturating_sub(earlier.0) as f64 / 1e6
    }

    /// The lowest id that an incident opened at this time can have.
    pub(super) fn first_id(self) -> Uuid {
        Uuid::from_u128((self.0.max(0) as u128 / 1_000) << 80)
    }
}

/// RFC 3339 in UTC, to the millisecond or, with `{:#}`, to the second.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        /// In microseconds. RFC 3339 has no later year.
        const YEAR_9999: i64 = 253_402_300_799_000_000;
        let time = UNIX_EPOCH + Duration::from_micros(self.0.clamp(0, YEAR_9999) as u64);
        let format = if f.alternate() { humantime::format_rfc3339_seconds } else { humantime::format_rfc3339_millis };
        format(time).fmt(f)
    }
}
