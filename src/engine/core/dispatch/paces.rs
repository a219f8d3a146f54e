//! When a map's checks may run again. This holds over all incidents, and outlasts them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::fleet::PoolKeys;
use crate::common::subject::Subject;
use crate::engine::core::time::Micros;
use crate::model::map::Outcome;

/// A server that asks for a longer rest is tried again after this, so that one odd header cannot blind a map for good.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3_600);
/// No incident waits for a server that has asked for a longer rest than this. It does without the check.
const LONGEST_WAIT: Micros = 10_000_000;
/// A request reaches its server some time after it is sent, and at the latest when it is answered. That time is added
/// to the interval, up to this part of it.
const MOST_LAG: Micros = 5;
/// How long a pass is remembered. A limit that a diagnosis trips shows at its next request, 250 ms later by default.
/// Rounds are further apart than this.
const MEMORY: Micros = 750_000;
/// With more errands than this, the one whose rest ends first is forgotten.
const MOST_KNOWN: usize = 100_000;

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

#[derive(Clone, Copy, Default)]
struct Pace {
    rests_until: Micros,
    /// Whether that rest is one that a 429 asked for.
    is_limited: bool,
    passed_at: Option<Micros>,
}

#[derive(Default)]
pub struct Paces {
    known: HashMap<Arc<Errand>, Pace>,
    by_end: BTreeSet<(Micros, Arc<Errand>)>,
}

impl Paces {
    pub fn turn(&self, errand: &Errand, now: Micros) -> Turn {
        let Pace { rests_until, is_limited, .. } = self.known.get(errand).copied().unwrap_or_default();
        match rests_until - now {
            ..=0 => Turn::Now,
            rest if is_limited && rest > LONGEST_WAIT => Turn::Barred(rest),
            _ => Turn::At(rests_until),
        }
    }

    /// Notes a request that was sent at `sent_at`, and may have reached its server only `now`.
    pub fn note_visit(&mut self, errand: &Arc<Errand>, min_interval: Duration, sent_at: Micros, now: Micros) {
        let interval = min_interval.as_micros() as Micros;
        let lag = (now - sent_at).min(interval / MOST_LAG);
        self.change(errand, now, |pace| pace.rest_until(sent_at + lag + interval, false));
    }

    /// With a 429, `retry_after` says how long to stay away. With any other failure it is a forecast, which some proxies
    /// put on every error page. That is heeded only if the probing could be to blame: if the check has only just passed.
    pub fn note_outcome(&mut self, errand: &Arc<Errand>, outcome: Outcome, retry_after: Option<Duration>, now: Micros) {
        let wait = retry_after.unwrap_or_default().min(LONGEST_RETRY_AFTER).as_micros() as Micros;
        self.change(errand, now, |pace| {
            if outcome == Outcome::RateLimited {
                pace.rest_until(now + wait, true);
            } else if outcome.is_pass() {
                pace.passed_at = Some(now);
            } else if pace.passed_at.is_some_and(|then| now - then < MEMORY) {
                pace.rest_until(now + wait.min(LONGEST_WAIT), false);
            }
        });
    }

    fn change(&mut self, errand: &Arc<Errand>, now: Micros, change: impl FnOnce(&mut Pace)) {
        let pace = self.known.entry(errand.clone()).or_default();
        self.by_end.remove(&(pace.rests_until, errand.clone()));
        change(pace);
        self.by_end.insert((pace.rests_until, errand.clone()));
        while self.by_end.first().is_some_and(|&(end, _)| end + MEMORY <= now || self.by_end.len() > MOST_KNOWN)
            && let Some((_, oldest)) = self.by_end.pop_first()
        {
            self.known.remove(&oldest);
        }
    }
}

impl Pace {
    fn rest_until(&mut self, time: Micros, is_limited: bool) {
        if time > self.rests_until {
            self.rests_until = time;
            self.is_limited = is_limited;
        }
    }
}
