//! The targets of running incidents: how many probes each may take, and which pools reach it.

use std::collections::{BTreeSet, HashMap};
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use slotmap::SlotMap;

use super::fleet::{Fleet, PoolKey, PoolKeys};
use crate::engine::core::keys::IncidentKey;

slotmap::new_key_type! {
    pub struct TargetKey;
}

#[derive(Default)]
pub struct Targets {
    targets: SlotMap<TargetKey, Target>,
    by_name: HashMap<Arc<str>, TargetKey>,
    /// Targets that have yet to be matched against new pools, and whether all will have to be after those.
    unmatched: Vec<TargetKey>,
    are_all_unmatched: bool,
}

pub struct Target {
    name: Arc<str>,
    incidents: usize,
    in_flight: usize,
    cap: usize,
    /// The pools that reach it, among those up to `matched_to`. Some may have gone since.
    pools: PoolKeys,
    matched_to: PoolKey,
    /// Incidents that wait for more probes to be on offer.
    starved: BTreeSet<IncidentKey>,
}

impl Targets {
    /// Counts an incident in. At most `cap` probes may be in flight at one target.
    pub fn enter(&mut self, name: &str, cap: usize) -> TargetKey {
        let key = self.by_name.get(name).copied().unwrap_or_else(|| {
            // Nothing says that incidents without a target are about the same thing.
            let cap = if name.is_empty() { usize::MAX } else { cap };
            let name = Arc::<str>::from(name);
            let (pools, matched_to, starved) = Default::default();
            let target = Target { name: name.clone(), incidents: 0, in_flight: 0, cap, pools, matched_to, starved };
            *self.by_name.entry(name).or_insert(self.targets.insert(target))
        });
        self.targets[key].incidents += 1;
        key
    }

    pub fn leave(&mut self, key: TargetKey, incident: IncidentKey) {
        let target = &mut self.targets[key];
        target.starved.remove(&incident);
        target.incidents -= 1;
        if target.incidents == 0 {
            self.by_name.remove(&target.name);
            self.targets.remove(key);
        }
    }

    /// False for a target that has gone.
    pub fn has_room(&self, key: TargetKey) -> bool {
        self.targets.get(key).is_some_and(|target| target.in_flight < target.cap)
    }

    /// Notes that a new pool reaches these targets, or with `None` may reach any.
    pub fn expect_pool(&mut self, names: Option<&BTreeSet<String>>) {
        match names {
            Some(names) => self.unmatched.extend(names.iter().filter_map(|name| self.by_name.get(&**name))),
            None => self.are_all_unmatched = true,
        }
    }

    pub fn has_unmatched(&self) -> bool {
        self.are_all_unmatched || !self.unmatched.is_empty()
    }

    pub fn next_unmatched(&mut self) -> Option<TargetKey> {
        if self.unmatched.is_empty() && std::mem::take(&mut self.are_all_unmatched) {
            self.unmatched.extend(self.targets.keys());
            self.unmatched.reverse();
        }
        self.unmatched.pop()
    }

    /// Matches a target against the pools that are new to it, and returns whether any reaches it.
    pub fn match_pools(&mut self, key: TargetKey, fleet: &Fleet, tried: &mut usize) -> bool {
        let Some(target) = self.targets.get_mut(key).filter(|target| target.matched_to < fleet.newest_pool()) else {
            return false;
        };
        let new = fleet.pools_reaching(&target.name, target.matched_to, tried);
        target.matched_to = fleet.newest_pool();
        target.pools.retain(|pool| fleet.has_pool(*pool));
        target.pools.extend_from_slice(&new);
        !new.is_empty()
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.targets.is_empty() && self.by_name.is_empty()
    }
}

impl Target {
    pub fn pools(&self) -> &[PoolKey] {
        &self.pools
    }

    pub fn admit(&mut self) {
        self.in_flight += 1;
    }

    pub fn release(&mut self) {
        self.in_flight -= 1;
    }

    pub fn set_starved(&mut self, incident: IncidentKey, is_starved: bool) {
        if is_starved {
            self.starved.insert(incident);
        } else {
            self.starved.remove(&incident);
        }
    }

    pub fn take_starved(&mut self) -> BTreeSet<IncidentKey> {
        std::mem::take(&mut self.starved)
    }
}

impl Index<TargetKey> for Targets {
    type Output = Target;

    fn index(&self, key: TargetKey) -> &Target {
        &self.targets[key]
    }
}

impl IndexMut<TargetKey> for Targets {
    fn index_mut(&mut self, key: TargetKey) -> &mut Target {
        &mut self.targets[key]
    }
}
