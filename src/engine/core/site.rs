//! What the engine keeps per target, for as long as the target has an incident.

use std::collections::{BTreeSet, HashMap};
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use slab::Slab;

use super::fleet::{AgentId, Fleet, Pool, PoolKeys};
use super::{CaseKey, Micros, RequestId};
use crate::subject::Subject;

/// The first backoff, which doubles up to the last. The last is below the default `agent_wait`, so
/// that a waiting incident retries a probe several times before it gives up.
const FIRST_BACKOFF: Micros = 250_000;
const LAST_BACKOFF: Micros = 4_000_000;
/// When this many agents fail at a probe, the fault is taken to lie with the probe or the target,
/// and the rest of a large pool is spared.
pub const ENOUGH_AGENTS: usize = 3;
/// Backoffs kept per subject. The oldest make room.
const MAX_BACKOFFS: usize = 1_024;

#[derive(Default)]
pub struct Sites {
    sites: Slab<Site>,
    by_target: HashMap<Arc<str>, usize>,
}

#[derive(Default)]
pub struct Site {
    target: Arc<str>,
    incidents: usize,
    /// The pools that reach this target.
    pub pools: PoolKeys,
    pub in_flight: usize,
    /// Requests waiting for the target to have room, oldest first.
    pub queue: BTreeSet<RequestId>,
    /// Requests waiting for an agent.
    pub agentless: BTreeSet<RequestId>,
    /// Incidents waiting for more probes to be on offer.
    pub starved: BTreeSet<CaseKey>,
    /// Times at which a backoff ends, each of which has a timer.
    pub alarms: BTreeSet<Micros>,
    /// By subject, since a probe may fail only for one incident's labels.
    backoffs: HashMap<Arc<Subject>, Vec<Backoff>>,
}

/// One agent's trouble with one probe for one subject. Nothing wider can be inferred from a failure.
struct Backoff {
    probe: Arc<str>,
    agent: AgentId,
    length: Micros,
    until: Micros,
}

impl Sites {
    /// Counts an incident in, and returns its site.
    pub fn enter(&mut self, target: &str, fleet: &Fleet) -> usize {
        let key = self.by_target.get(target).copied().unwrap_or_else(|| {
            let (pools, target) = (fleet.pools_reaching(target), Arc::<str>::from(target));
            let key = self.sites.insert(Site { target: target.clone(), pools, ..Site::default() });
            self.by_target.insert(target, key);
            key
        });
        self.sites[key].incidents += 1;
        key
    }

    /// Counts an incident out. If it was the last, returns the alarms that are no longer needed.
    pub fn leave(&mut self, key: usize, case: CaseKey, subject: &Subject) -> BTreeSet<Micros> {
        let site = &mut self.sites[key];
        site.backoffs.remove(subject);
        site.set_starved(case, false);
        site.incidents -= 1;
        if site.incidents > 0 {
            return BTreeSet::new();
        }
        let site = self.sites.remove(key);
        self.by_target.remove(&site.target);
        site.alarms
    }

    pub fn contains(&self, key: usize) -> bool {
        self.sites.contains(key)
    }

    pub fn reached_by(&self, pool: &Pool) -> Vec<usize> {
        match pool.named_targets() {
            Some(targets) => targets.iter().filter_map(|target| self.by_target.get(&**target)).copied().collect(),
            None => self.sites.iter().filter(|(_, site)| pool.reaches(&site.target)).map(|(key, _)| key).collect(),
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.sites.is_empty() && self.by_target.is_empty()
    }
}

impl Index<usize> for Sites {
    type Output = Site;

    fn index(&self, key: usize) -> &Site {
        &self.sites[key]
    }
}

impl IndexMut<usize> for Sites {
    fn index_mut(&mut self, key: usize) -> &mut Site {
        &mut self.sites[key]
    }
}

impl Site {
    /// Incidents without a target share a site, but nothing says that they are about the same thing.
    pub fn is_named(&self) -> bool {
        !self.target.is_empty()
    }

    /// Whether there is anyone to share a probe with.
    pub fn is_crowded(&self) -> bool {
        self.is_named() && self.incidents > 1
    }

    pub fn set_starved(&mut self, case: CaseKey, starved: bool) {
        if starved {
            self.starved.insert(case)
        } else {
            self.starved.remove(&case)
        };
    }

    /// Backs off, for twice as long as last time, and returns when that ends.
    pub fn back_off(&mut self, subject: &Arc<Subject>, probe: &Arc<str>, agent: AgentId, now: Micros) -> Micros {
        let backoffs = self.backoffs.entry(subject.clone()).or_default();
        let earlier = backoffs.iter().position(|b| b.agent == agent && b.probe == *probe);
        let length = match earlier.map(|index| backoffs.remove(index)) {
            // Requests that were out together failed for one reason.
            Some(backoff) if backoff.until > now => backoff.length,
            Some(backoff) => (2 * backoff.length).min(LAST_BACKOFF),
            None => FIRST_BACKOFF,
        };
        if backoffs.len() == MAX_BACKOFFS {
            backoffs.remove(0);
        }
        backoffs.push(Backoff { probe: probe.clone(), agent, length, until: now + length });
        now + length
    }

    pub fn recovered(&mut self, subject: &Subject, probe: &str, agent: AgentId) {
        if !self.backoffs.is_empty()
            && let Some(backoffs) = self.backoffs.get_mut(subject)
        {
            backoffs.retain(|backoff| backoff.agent != agent || *backoff.probe != *probe);
        }
    }

    /// The probes and agents that are being left alone for `subject`.
    pub fn backed_off(&self, subject: &Subject, now: Micros) -> impl Iterator<Item = (&str, AgentId)> {
        let current = self.backoffs.get(subject).into_iter().flatten().filter(move |backoff| backoff.until > now);
        current.map(|backoff| (&*backoff.probe, backoff.agent))
    }

    /// The pools that serve `probe` here.
    pub fn pools_for(&self, probe: &str, fleet: &Fleet) -> PoolKeys {
        self.pools.iter().copied().filter(|&pool| fleet.pools[pool].serves(probe)).collect()
    }

    /// Whether no agent is left to try for `probe` just now.
    pub fn gives_up_on(&self, subject: &Subject, probe: &str, fleet: &Fleet, now: Micros) -> bool {
        let failing = self
            .backed_off(subject, now)
            .filter(|&(other, agent)| other == probe && fleet.get(agent).is_some())
            .count();
        let serving = || self.pools_for(probe, fleet).iter().map(|&pool| fleet.pools[pool].size).sum::<usize>();
        failing > 0 && failing >= serving().min(ENOUGH_AGENTS)
    }
}
