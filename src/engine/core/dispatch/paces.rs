//! When a map's checks may run again. This holds over all incidents, and outlasts them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::fleet::PoolKeys;
use crate::engine::core::time::Micros;
use crate::subject::Subject;

/// A server that asks for a longer rest is tried again after this, so that one odd header cannot blind a map for good.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3_600);
/// No incident waits for a server that has asked for a longer rest than this. It does without the check.
const LONGEST_WAIT: Micros = 10_000_000;
/// A request reaches its server some time after it is sent, and at the latest when it is answered. That time is added
/// to the interval, up to this part of it.
const MOST_LAG: Micros = 5;
/// With more errands than this at rest, the one that is nearest to the end of its rest is forgotten.
const MOST_RESTING: usize = 100_000;

/// What a check asks of a server. Incidents with equal errands would make the same request.
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Errand {
    pub check: Arc<str>,
    /// As much of the incident's subject as the request depends on.
    pub subject: Subject,
    /// The agents that would run it. To others, the same address may be another server.
    pub pools: PoolKeys,
}

pub enum Turn {
    Now,
    At(Micros),
    /// Its server has asked to be left alone for so long yet.
    Barred(Micros),
}

#[derive(Clone, Copy)]
struct Rest {
    until: Micros,
    was_asked_for: bool,
}

#[derive(Default)]
pub struct Paces {
    resting: HashMap<Arc<Errand>, Rest>,
    by_end: BTreeSet<(Micros, Arc<Errand>)>,
}

impl Paces {
    pub fn turn(&self, errand: &Errand, now: Micros) -> Turn {
        match self.resting.get(errand) {
            Some(rest) if rest.was_asked_for && rest.until - now > LONGEST_WAIT => Turn::Barred(rest.until - now),
            Some(rest) if rest.until > now => Turn::At(rest.until),
            _ => Turn::Now,
        }
    }

    /// Notes a request that was sent at `sent_at`, and may have reached its server only `now`.
    pub fn note_visit(&mut self, errand: &Arc<Errand>, min_interval: Duration, sent_at: Micros, now: Micros) {
        let interval = min_interval.as_micros() as Micros;
        let lag = (now - sent_at).min(interval / MOST_LAG);
        self.prolong(errand, Rest { until: sent_at + lag + interval, was_asked_for: false }, now);
    }

    pub fn note_retry_after(&mut self, errand: &Arc<Errand>, wait: Duration, now: Micros) {
        let until = now + wait.min(LONGEST_RETRY_AFTER).as_micros() as Micros;
        self.prolong(errand, Rest { until, was_asked_for: true }, now);
    }

    fn prolong(&mut self, errand: &Arc<Errand>, rest: Rest, now: Micros) {
        if rest.until <= self.resting.get(errand).map_or(now, |known| known.until) {
            return;
        }
        if let Some(known) = self.resting.insert(errand.clone(), rest) {
            self.by_end.remove(&(known.until, errand.clone()));
        }
        self.by_end.insert((rest.until, errand.clone()));
        while self.by_end.first().is_some_and(|&(until, _)| until <= now || self.by_end.len() > MOST_RESTING)
            && let Some((_, over)) = self.by_end.pop_first()
        {
            self.resting.remove(&over);
        }
    }
}
