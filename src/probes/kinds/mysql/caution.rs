//! TLS that breaks off, as with a client certificate that the server rejects, leaves no way to finish the handshake.
//! So after each such attempt the probe waits twice as long, and never comes near the hundred that lock a host out.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::probes::net::Route;

/// The attempts that need no wait. Several may be under way at once, and a diagnosis needs a few.
const FREE_ATTEMPTS: u32 = 5;
/// The servers that one probe keeps count for.
const MOST_SERVERS: usize = 1_024;

/// By host and port: the attempts that have not been finished, and when the last began.
#[derive(Default)]
pub struct Caution(Mutex<HashMap<(String, u16), (u32, Instant)>>);

impl Caution {
    /// Whether TLS may be tried now. If so, it counts as broken off until [`finish`](Self::finish).
    pub fn begin(&self, route: &Route, now: Instant) -> bool {
        let mut servers = self.0.lock();
        let server = (route.host.clone(), route.port);
        let (attempts, last) = servers.get(&server).copied().unwrap_or((0, now));
        let wait = attempts.checked_sub(FREE_ATTEMPTS).map_or(0, |beyond| 2_u64.saturating_pow(beyond));
        let has_room = attempts > 0 || servers.len() < MOST_SERVERS;
        if !has_room || now.saturating_duration_since(last) < Duration::from_secs(wait) {
            return false;
        }
        servers.insert(server, (attempts + 1, now));
        true
    }

    pub fn finish(&self, route: &Route) {
        self.0.lock().remove(&(route.host.clone(), route.port));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::probes::net::Via;

    #[test]
    fn ten_years_of_broken_tls_stay_far_from_a_lock_out() {
        let route = Route { host: "db".to_owned(), port: 3306, via: Via::Network, tls: None };
        let caution = Caution::default();
        let start = Instant::now();
        let hours = (0..10 * 365 * 24).map(|hour| start + Duration::from_secs(hour * 3_600));
        assert!(hours.filter(|&now| caution.begin(&route, now)).count() < 40);
        caution.finish(&route);
        assert!(caution.begin(&route, start));
    }
}
