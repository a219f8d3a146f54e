//! Executions of probes, each wanted by one incident or shared by several.
//!
//! An incident only ever joins a run that has not been sent. Runs that are in flight at a given
//! moment are mostly the slow ones, so joining those would overstate timeouts and high latencies.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::fleet::{AgentId, PoolKeys};
use super::{CaseKey, Micros, RequestId};
use crate::incident::Ticket;
use crate::subject::Subject;

/// Keeps the search for one sharer short. A larger storm just takes several runs.
const MAX_SHARERS: usize = 1_024;

/// Two runs with equal jobs would measure the same thing.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Job {
    pub lane: usize,
    pub probe: usize,
    pub subject: Arc<Subject>,
}

pub struct Run {
    pub job: Job,
    pub site: usize,
    pub sharers: SmallVec<[(CaseKey, Ticket); 1]>,
    pub stage: Stage,
    /// Whether later incidents can find it.
    listed: bool,
}

#[derive(PartialEq)]
pub enum Stage {
    /// About to be placed.
    Loose,
    /// Gathering sharers while a twin is in flight, at most until this time.
    Lingering(Micros),
    /// In its site's queue.
    AwaitingTarget,
    /// In these pools' queues.
    AwaitingAgent(PoolKeys),
    Flying {
        agent: AgentId,
        sent_at: Micros,
        due: Micros,
    },
}

#[derive(Default)]
pub struct Runs {
    runs: FxHashMap<RequestId, Run>,
    twins: HashMap<Job, SmallVec<[RequestId; 2]>>,
    last_id: RequestId,
    pub flying: usize,
    /// Runs to place, and agents and sites that have gained room, since the last dispatch.
    pub loose: Vec<RequestId>,
    pub freed_agents: Vec<AgentId>,
    pub freed_sites: Vec<usize>,
}

impl Runs {
    pub fn len(&self) -> usize {
        self.runs.len()
    }

    pub fn has_loose(&self) -> bool {
        !(self.loose.is_empty() && self.freed_agents.is_empty() && self.freed_sites.is_empty())
    }

    pub fn get(&self, request: RequestId) -> Option<&Run> {
        self.runs.get(&request)
    }

    /// The listed runs of `job`.
    pub fn twins(&self, job: &Job) -> SmallVec<[RequestId; 2]> {
        self.twins.get(job).cloned().unwrap_or_default()
    }

    /// Whether another incident can still join.
    pub fn is_open(&self, request: RequestId) -> bool {
        !self[request].is_flying() && self[request].sharers.len() < MAX_SHARERS
    }

    pub fn create(&mut self, job: Job, site: usize, sharer: (CaseKey, Ticket), listed: bool) -> RequestId {
        self.last_id += 1;
        if listed {
            self.twins.entry(job.clone()).or_default().push(self.last_id);
        }
        self.runs.insert(self.last_id, Run { job, site, sharers: smallvec![sharer], stage: Stage::Loose, listed });
        self.last_id
    }

    /// Removes a run, and returns it with the twins that are left.
    pub fn remove(&mut self, request: RequestId) -> (Run, SmallVec<[RequestId; 2]>) {
        let run = self.runs.remove(&request).expect("only live runs are removed");
        let mut left = SmallVec::new();
        if run.listed
            && let Entry::Occupied(mut twins) = self.twins.entry(run.job.clone())
        {
            twins.get_mut().retain(|twin| *twin != request);
            left = if twins.get().is_empty() { twins.remove() } else { twins.get().clone() };
        }
        (run, left)
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty() && self.twins.is_empty() && self.flying == 0
    }
}

impl Run {
    pub fn is_flying(&self) -> bool {
        matches!(self.stage, Stage::Flying { .. })
    }
}

impl Index<RequestId> for Runs {
    type Output = Run;

    fn index(&self, request: RequestId) -> &Run {
        &self.runs[&request]
    }
}

impl IndexMut<RequestId> for Runs {
    fn index_mut(&mut self, request: RequestId) -> &mut Run {
        self.runs.get_mut(&request).expect("only live runs are indexed")
    }
}
