//! The connected agents. Those that said the same hello form a pool, and routing works on pools, so
//! its cost does not grow with the number of agents.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use slab::Slab;
use smallvec::SmallVec;
use wildmatch::WildMatch;

use super::{Micros, RequestId};
use crate::model::{Model, ProbeSet};
use crate::store::Timestamp;

/// Numbers a connection. A reconnected agent gets a new one, whatever its name.
pub type AgentId = u64;
pub type PoolKey = usize;
pub type PoolKeys = SmallVec<[PoolKey; 4]>;

#[derive(Debug, Clone, Default)]
pub struct AgentInfo {
    pub name: String,
    pub probes: BTreeSet<String>,
    /// Globs. None means any target.
    pub targets: BTreeSet<String>,
    pub max_in_flight: usize,
    pub address: String,
    pub identity: String,
    pub connected_at: Timestamp,
}

#[derive(Debug, Clone)]
pub struct AgentStatus {
    pub id: AgentId,
    pub info: Arc<AgentInfo>,
    pub in_flight: usize,
    pub readings: u64,
    pub failures: u64,
}

#[derive(Default)]
pub struct Fleet {
    agents: FxHashMap<AgentId, Agent>,
    pub pools: Slab<Pool>,
    by_hello: HashMap<(BTreeSet<String>, BTreeSet<String>), PoolKey>,
    /// Pools that name their targets outright, as a host's own agent does.
    by_target: HashMap<String, PoolKeys>,
    /// Pools that must be asked about each target.
    with_globs: BTreeSet<PoolKey>,
    turns: u64,
}

pub struct Agent {
    pub info: Arc<AgentInfo>,
    pub pool: PoolKey,
    pub requests: FxHashSet<RequestId>,
    /// Set after a failure: until then, other agents are preferred.
    pub doubted_until: Option<Micros>,
    readings: u64,
    failures: u64,
    last_turn: u64,
}

/// Lowest first: trusted, then least loaded, then longest unused.
type Standing = (bool, usize, u64, AgentId);

pub struct Pool {
    /// The hello of the agent that founded the pool.
    hello: Arc<AgentInfo>,
    globs: Vec<WildMatch>,
    pub size: usize,
    free: BTreeSet<Standing>,
    /// Requests waiting for one of these agents, oldest first.
    pub queue: BTreeSet<RequestId>,
    /// Which of each lane's probes the pool serves.
    served: FxHashMap<usize, ProbeSet>,
}

impl Agent {
    pub fn has_room(&self) -> bool {
        self.requests.len() < self.info.max_in_flight
    }

    fn standing(&self, id: AgentId) -> Standing {
        (self.doubted_until.is_some(), self.requests.len(), self.last_turn, id)
    }
}

impl Pool {
    pub fn serves(&self, probe: &str) -> bool {
        self.hello.probes.contains(probe)
    }

    pub fn reaches(&self, target: &str) -> bool {
        let named = &self.hello.targets;
        named.is_empty() || named.contains(target) || self.globs.iter().any(|glob| glob.matches(target))
    }

    /// The pool's targets, if it reaches no others.
    pub fn named_targets(&self) -> Option<&BTreeSet<String>> {
        (self.globs.is_empty() && !self.hello.targets.is_empty()).then_some(&self.hello.targets)
    }
}

impl Fleet {
    pub fn len(&self) -> usize {
        self.agents.len()
    }

    pub fn get(&self, id: AgentId) -> Option<&Agent> {
        self.agents.get(&id)
    }

    /// Adds an agent and returns its pool, whose size is 1 if it is new.
    pub fn add(&mut self, id: AgentId, info: AgentInfo) -> PoolKey {
        let info = Arc::new(info);
        let pool = *self.by_hello.entry((info.probes.clone(), info.targets.clone())).or_insert_with(|| {
            let globs =
                info.targets.iter().filter(|target| target.contains(['*', '?'])).map(|glob| WildMatch::new(glob));
            let (free, queue, served) = Default::default();
            let key =
                self.pools.insert(Pool { hello: info.clone(), globs: globs.collect(), size: 0, free, queue, served });
            match self.pools[key].named_targets() {
                Some(targets) => targets.iter().for_each(|t| self.by_target.entry(t.clone()).or_default().push(key)),
                None => _ = self.with_globs.insert(key),
            }
            key
        });
        let agent = Agent {
            info,
            pool,
            requests: FxHashSet::default(),
            doubted_until: None,
            readings: 0,
            failures: 0,
            last_turn: 0,
        };
        self.pools[pool].size += 1;
        self.pools[pool].free.insert(agent.standing(id));
        self.agents.insert(id, agent);
        pool
    }

    /// Removes an agent, and returns it with its pool if it was the last of that.
    pub fn remove(&mut self, id: AgentId) -> Option<(Agent, Option<Pool>)> {
        let agent = self.agents.remove(&id)?;
        let pool = &mut self.pools[agent.pool];
        pool.free.remove(&agent.standing(id));
        pool.size -= 1;
        if pool.size > 0 {
            return Some((agent, None));
        }
        let pool = self.pools.remove(agent.pool);
        self.by_hello.remove(&(agent.info.probes.clone(), agent.info.targets.clone()));
        self.with_globs.remove(&agent.pool);
        for target in pool.named_targets().into_iter().flatten() {
            let mut others = self.by_target.remove(target).unwrap_or_default();
            others.retain(|key| *key != agent.pool);
            self.by_target.extend((!others.is_empty()).then(|| (target.clone(), others)));
        }
        Some((agent, Some(pool)))
    }

    pub fn pools_reaching(&self, target: &str) -> PoolKeys {
        let matching = self.with_globs.iter().filter(|&&key| self.pools[key].reaches(target));
        self.by_target.get(target).into_iter().flatten().chain(matching).copied().collect()
    }

    /// The probes of a lane's model that any of `pools` serves.
    pub fn served(&mut self, pools: &[PoolKey], lane: usize, model: &Model) -> ProbeSet {
        let mut all = ProbeSet::none(model.probes.len());
        for &key in pools {
            let Pool { served, hello, .. } = &mut self.pools[key];
            let work_out = || ProbeSet::matching(model.probes.len(), |p| hello.probes.contains(&*model.probes[p].name));
            all.add_all(served.entry(lane).or_insert_with(work_out));
        }
        all
    }

    pub fn forget_lane(&mut self, lane: usize) {
        self.pools.iter_mut().for_each(|(_, pool)| _ = pool.served.remove(&lane));
    }

    /// The best agent with room in `pools`, among those that `allowed` accepts.
    pub fn pick(&self, pools: &[PoolKey], allowed: impl Fn(AgentId) -> bool) -> Option<AgentId> {
        let best_of = |&key: &PoolKey| self.pools[key].free.iter().find(|standing| allowed(standing.3));
        pools.iter().filter_map(best_of).min().map(|standing| standing.3)
    }

    pub fn assign(&mut self, id: AgentId, request: RequestId) {
        self.turns += 1;
        let turn = self.turns;
        self.update(id, |agent| {
            agent.requests.insert(request);
            agent.last_turn = turn;
        });
    }

    pub fn release(&mut self, id: AgentId, request: RequestId) {
        self.update(id, |agent| _ = agent.requests.remove(&request));
    }

    pub fn count_reading(&mut self, id: AgentId) {
        self.agents.entry(id).and_modify(|agent| agent.readings += 1);
    }

    /// Counts a failure. Returns whether that starts a doubt, which [`forgive`](Self::forgive) ends.
    pub fn count_failure(&mut self, id: AgentId, doubt_until: Micros) -> bool {
        let mut starts = false;
        self.update(id, |agent| {
            agent.failures += 1;
            starts = agent.doubted_until.is_none();
            agent.doubted_until.get_or_insert(doubt_until);
        });
        starts
    }

    pub fn forgive(&mut self, id: AgentId) {
        self.update(id, |agent| agent.doubted_until = None);
    }

    pub fn statuses(&self, after: AgentId, limit: usize) -> Vec<AgentStatus> {
        let status = |(&id, agent): (&AgentId, &Agent)| AgentStatus {
            id,
            info: agent.info.clone(),
            in_flight: agent.requests.len(),
            readings: agent.readings,
            failures: agent.failures,
        };
        let mut later: Vec<_> = self.agents.iter().filter(|(id, _)| **id > after).collect();
        later.sort_unstable_by_key(|(id, _)| **id);
        later.into_iter().take(limit).map(status).collect()
    }

    /// Changes an agent, if it is still here, and keeps its place among the free ones right.
    fn update(&mut self, id: AgentId, change: impl FnOnce(&mut Agent)) {
        let Some(agent) = self.agents.get_mut(&id) else { return };
        let free = &mut self.pools[agent.pool].free;
        free.remove(&agent.standing(id));
        change(agent);
        if agent.has_room() {
            free.insert(agent.standing(id));
        }
    }
}
