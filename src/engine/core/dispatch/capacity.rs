//! Which agents have room for a probe, and which of those comes first.

use std::collections::BTreeSet;

use rustc_hash::FxHashSet;

use crate::engine::core::keys::{AgentId, RequestId};

/// One agent's requests, and its record.
pub struct Workload {
    agent: AgentId,
    limit: usize,
    requests: FxHashSet<RequestId>,
    /// Whether it has failed lately.
    is_doubted: bool,
    last_request: RequestId,
}

/// Lowest first: trusted, then least loaded, then longest unused.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    is_doubted: bool,
    in_flight: usize,
    last_request: RequestId,
    pub agent: AgentId,
}

/// The agents of one pool that have room. A workload changes only through here, which keeps them in order.
#[derive(Default)]
pub struct Vacancies(BTreeSet<Rank>);

impl Workload {
    pub fn in_flight(&self) -> usize {
        self.requests.len()
    }

    pub fn has_room(&self) -> bool {
        self.requests.len() < self.limit
    }

    fn rank(&self) -> Rank {
        let Self { agent, is_doubted, last_request, .. } = *self;
        Rank { is_doubted, in_flight: self.in_flight(), last_request, agent }
    }
}

impl Vacancies {
    pub fn add(&mut self, agent: AgentId, limit: usize) -> Workload {
        let mut workload =
            Workload { agent, limit, requests: FxHashSet::default(), is_doubted: false, last_request: RequestId(0) };
        self.change(&mut workload, |_| ());
        workload
    }

    /// Returns the requests that the agent had.
    pub fn remove(&mut self, workload: Workload) -> impl Iterator<Item = RequestId> + use<> {
        self.0.remove(&workload.rank());
        workload.requests.into_iter()
    }

    pub fn best(&self, avoid: &[AgentId]) -> Option<&Rank> {
        self.0.iter().find(|rank| !avoid.contains(&rank.agent))
    }

    pub fn assign(&mut self, workload: &mut Workload, request: RequestId) {
        self.change(workload, |workload| {
            workload.requests.insert(request);
            workload.last_request = workload.last_request.max(request);
        });
    }

    pub fn release(&mut self, workload: &mut Workload, request: RequestId) {
        self.change(workload, |workload| _ = workload.requests.remove(&request));
    }

    pub fn set_doubted(&mut self, workload: &mut Workload, is_doubted: bool) {
        self.change(workload, |workload| workload.is_doubted = is_doubted);
    }

    fn change(&mut self, workload: &mut Workload, change: impl FnOnce(&mut Workload)) {
        self.0.remove(&workload.rank());
        change(workload);
        if workload.has_room() {
            self.0.insert(workload.rank());
        }
    }
}
