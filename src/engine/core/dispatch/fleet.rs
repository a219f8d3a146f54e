//! The connected agents. Those that serve the same probes and targets form a pool, and routing works
//! on pools, so its cost does not grow with the number of agents.

use std::collections::{BTreeSet, HashMap};
use std::hash::{Hash, Hasher};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::capacity::{Vacancies, Workload};
use super::hello::{AgentInfo, AgentStatus, Hello};
use crate::engine::core::keys::{AgentId, ModelId, RequestId};
use crate::engine::core::time::{Alarm, Micros, Timers};
use crate::model::{Model, ProbeSet};

/// How long other agents are preferred to one that has failed.
const PROBATION: Micros = 5_000_000;

/// Numbers the pools, oldest first. A key that outlives its pool finds nothing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PoolKey(u64);
pub type PoolKeys = SmallVec<[PoolKey; 2]>;

pub struct Fleet {
    agents: FxHashMap<AgentId, Agent>,
    pools: FxHashMap<PoolKey, Pool>,
    newest: PoolKey,
    by_duties: HashMap<Duties, PoolKey>,
    /// Pools that name their targets outright, and those that must be asked about each target.
    by_target: HashMap<String, PoolKeys>,
    with_globs: BTreeSet<PoolKey>,
    probations: Timers<AgentId>,
}

struct Agent {
    info: Arc<AgentInfo>,
    pool: PoolKey,
    workload: Workload,
    probation: Alarm<AgentId>,
    readings: u64,
    failures: u64,
}

struct Pool {
    /// The hello of the agent that founded it.
    hello: Hello,
    size: usize,
    vacancies: Vacancies,
    served: FxHashMap<ModelId, ProbeSet>,
}

/// Compares agents by what they run, and where.
struct Duties(Arc<AgentInfo>);

/// What is left of an agent that has gone.
pub struct Departure {
    pub name: String,
    pub requests: Vec<RequestId>,
    pub pool: PoolKey,
    pub was_last: bool,
}

impl Fleet {
    pub fn new() -> Self {
        let (agents, pools, newest, by_duties, by_target, with_globs) = Default::default();
        Self { agents, pools, newest, by_duties, by_target, with_globs, probations: Timers::new() }
    }

    pub fn len(&self) -> usize {
        self.agents.len()
    }

    pub fn contains(&self, agent: AgentId) -> bool {
        self.agents.contains_key(&agent)
    }

    /// Adds an agent. If that founds a pool, returns the pool's hello.
    pub fn add(&mut self, id: AgentId, hello: Hello) -> Option<&Hello> {
        let info = hello.info.clone();
        let key = self.by_duties.get(&Duties(info.clone())).copied().unwrap_or_else(|| self.found_pool(hello));
        let pool = self.pools.get_mut(&key)?;
        pool.size += 1;
        let workload = pool.vacancies.add(id, info.max_in_flight);
        self.agents.insert(id, Agent { info, pool: key, workload, probation: Alarm::UNSET, readings: 0, failures: 0 });
        (pool.size == 1).then_some(&pool.hello)
    }

    pub fn remove(&mut self, id: AgentId) -> Option<Departure> {
        let mut agent = self.agents.remove(&id)?;
        self.probations.clear(&mut agent.probation);
        let pool = self.pools.get_mut(&agent.pool)?;
        pool.size -= 1;
        let requests = pool.vacancies.remove(agent.workload).collect();
        let was_last = pool.size == 0;
        if was_last {
            self.dissolve_pool(agent.pool);
        }
        Some(Departure { name: agent.info.name.clone(), requests, pool: agent.pool, was_last })
    }

    pub fn newest_pool(&self) -> PoolKey {
        self.newest
    }

    pub fn has_pool(&self, pool: PoolKey) -> bool {
        self.pools.contains_key(&pool)
    }

    /// The pools newer than `after` that reach `target`. Adds to `tried` the globs that had to be tried.
    pub fn pools_reaching(&self, target: &str, after: PoolKey, tried: &mut usize) -> PoolKeys {
        let named = self.by_target.get(target).into_iter().flatten().filter(|&&pool| pool > after);
        let others = self.with_globs.range((Excluded(after), Unbounded));
        named.chain(others.filter(|pool| self.pools[pool].hello.reaches(target, tried))).copied().collect()
    }

    /// Those of `pools` that serve `probe`.
    pub fn serving(&self, pools: &[PoolKey], probe: &str) -> PoolKeys {
        let serves = |key: &PoolKey| self.pools.get(key).is_some_and(|pool| pool.hello.info.probes.contains(probe));
        pools.iter().copied().filter(serves).collect()
    }

    /// Whether all agents in `pools` run a map's checks as the map has them.
    pub fn follow_map(&self, pools: &[PoolKey]) -> bool {
        pools.iter().filter_map(|key| self.pools.get(key)).all(|pool| pool.hello.info.follows_map)
    }

    /// The probes of `model` that any of `pools` serves.
    pub fn served(&mut self, pools: &[PoolKey], id: ModelId, model: &Model) -> ProbeSet {
        let mut all = ProbeSet::none(model.probes.len());
        for key in pools {
            let Some(Pool { served, hello, .. }) = self.pools.get_mut(key) else { continue };
            let serves = |probe: usize| hello.info.probes.contains(&*model.probes[probe].name);
            all.add_all(served.entry(id).or_insert_with(|| ProbeSet::matching(model.probes.len(), serves)));
        }
        all
    }

    pub fn forget_model(&mut self, id: ModelId) {
        self.pools.values_mut().for_each(|pool| _ = pool.served.remove(&id));
    }

    /// Whether `pools` have an agent that is not among `tried`.
    pub fn has_other(&self, pools: &[PoolKey], tried: &[AgentId]) -> bool {
        let size: usize = pools.iter().filter_map(|key| self.pools.get(key)).map(|pool| pool.size).sum();
        size > tried.iter().filter(|&&agent| self.contains(agent)).count()
    }

    /// The best agent with room in `pools`.
    pub fn pick(&self, pools: &[PoolKey], avoid: &[AgentId]) -> Option<AgentId> {
        pools.iter().filter_map(|key| self.pools.get(key)?.vacancies.best(avoid)).min().map(|rank| rank.agent)
    }

    /// The pool of an agent that has room.
    pub fn pool_with_room(&self, id: AgentId) -> Option<PoolKey> {
        self.agents.get(&id).filter(|agent| agent.workload.has_room()).map(|agent| agent.pool)
    }

    pub fn assign(&mut self, id: AgentId, request: RequestId) {
        self.change(id, |vacancies, workload| vacancies.assign(workload, request));
    }

    pub fn release(&mut self, id: AgentId, request: RequestId) {
        self.change(id, |vacancies, workload| vacancies.release(workload, request));
    }

    pub fn count_reading(&mut self, id: AgentId) {
        self.agents.entry(id).and_modify(|agent| agent.readings += 1);
    }

    pub fn count_failure(&mut self, id: AgentId, now: Micros) {
        let Some(agent) = self.agents.get_mut(&id) else { return };
        agent.failures += 1;
        self.probations.set(&mut agent.probation, now + PROBATION, id);
        self.change(id, |vacancies, workload| vacancies.set_doubted(workload, true));
    }

    /// Trusts again the agents whose last failure is long enough ago.
    pub fn forgive(&mut self, now: Micros) {
        while let Some(id) = self.probations.pop(now) {
            self.change(id, |vacancies, workload| vacancies.set_doubted(workload, false));
        }
    }

    pub fn statuses(&self, after: AgentId, limit: usize) -> Vec<AgentStatus> {
        let status = |(&id, agent): (&AgentId, &Agent)| AgentStatus {
            id,
            info: agent.info.clone(),
            in_flight: agent.workload.in_flight(),
            readings: agent.readings,
            failures: agent.failures,
        };
        let mut later: Vec<_> = self.agents.iter().filter(|(id, _)| **id > after).collect();
        later.sort_unstable_by_key(|(id, _)| **id);
        later.into_iter().take(limit).map(status).collect()
    }

    /// Changes an agent's workload, if it is still here.
    fn change(&mut self, id: AgentId, change: impl FnOnce(&mut Vacancies, &mut Workload)) {
        if let Some(agent) = self.agents.get_mut(&id)
            && let Some(pool) = self.pools.get_mut(&agent.pool)
        {
            change(&mut pool.vacancies, &mut agent.workload);
        }
    }

    fn found_pool(&mut self, hello: Hello) -> PoolKey {
        self.newest.0 += 1;
        let key = self.newest;
        self.by_duties.insert(Duties(hello.info.clone()), key);
        match hello.named_targets() {
            Some(targets) => targets.iter().for_each(|name| self.by_target.entry(name.clone()).or_default().push(key)),
            None => _ = self.with_globs.insert(key),
        }
        self.pools.insert(key, Pool { hello, size: 0, vacancies: Vacancies::default(), served: FxHashMap::default() });
        key
    }

    fn dissolve_pool(&mut self, key: PoolKey) {
        let Some(Pool { hello, .. }) = self.pools.remove(&key) else { return };
        self.by_duties.remove(&Duties(hello.info.clone()));
        self.with_globs.remove(&key);
        for target in hello.named_targets().into_iter().flatten() {
            let Some(pools) = self.by_target.get_mut(target) else { continue };
            pools.retain(|pool| *pool != key);
            if pools.is_empty() {
                self.by_target.remove(target);
            }
        }
    }
}

impl PartialEq for Duties {
    fn eq(&self, other: &Self) -> bool {
        self.0.probes == other.0.probes
            && self.0.targets == other.0.targets
            && self.0.follows_map == other.0.follows_map
    }
}

impl Eq for Duties {}

impl Hash for Duties {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.0.probes, &self.0.targets).hash(state);
    }
}
