//! The engine without I/O: many incidents, the agents that serve them, and their timers.
//!
//! Inputs are method calls, time is a parameter, and what should happen next comes out as
//! [`Output`]s. The actor runs this on tokio; the simulation runs it on virtual time.

mod case;
mod costs;
mod dispatch;
mod fleet;
mod lane;
mod output;
mod results;
mod run;
#[cfg(test)]
mod simulation;
mod site;
mod step;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use slab::Slab;
use tokio::sync::OwnedSemaphorePermit;
use uuid::Uuid;

pub use fleet::{AgentId, AgentInfo, AgentStatus};
pub use output::{Output, ProbeOrder, Problem, Save};

use super::catalog::Loaded;
use crate::incident::{Ending, Event};
use crate::policy::GuideKey;
use crate::store::Record;
use case::Case;
use fleet::Fleet;
use lane::Lane;
use run::Runs;
use site::Sites;

/// Microseconds on a clock that never steps.
pub type Micros = i64;
pub type RequestId = u64;
/// A place among the daemon's open incidents. It is given back once the ending is stored.
pub type Slot = Option<OwnedSemaphorePermit>;

/// Hypotheses × probes that one model's incidents may weigh before the next model has its turn.
const TURN: usize = 100_000;

/// How long agents take to come back after a start or a lost connection. Ours retry every 4 s at most.
const RECONNECTION: Micros = 5_000_000;

#[derive(Debug, Clone)]
pub struct Tuning {
    /// For probes that have no `timeout` in their model.
    pub probe_timeout: Duration,
    /// How much longer than a probe's timeout an agent has to answer.
    pub grace: Duration,
    pub max_probes_per_target: usize,
    pub share_probes: bool,
}

type CaseKey = usize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Case(CaseKey),
    Checkpoint(CaseKey),
    /// A request has lingered long enough, or its agent has been silent too long.
    Run(RequestId),
    /// A backoff at this site ends.
    Site(usize),
    /// An agent's last failure is forgiven.
    Agent(AgentId),
}

pub struct Core {
    tuning: Tuning,
    now: Micros,
    /// When the core started or an agent last left.
    disturbed_at: Micros,
    cases: Slab<Case>,
    by_id: FxHashMap<Uuid, CaseKey>,
    lanes: Slab<Lane>,
    sites: Sites,
    fleet: Fleet,
    runs: Runs,
    timers: BTreeSet<(Micros, Timer)>,
    /// The incidents waiting for each LP that is being solved, by the planner's address.
    solving: HashMap<(usize, Option<GuideKey>), Vec<Uuid>>,
    outputs: VecDeque<Output>,
}

impl Core {
    pub fn new(tuning: Tuning) -> Self {
        Self {
            tuning,
            now: 0,
            disturbed_at: 0,
            cases: Slab::new(),
            by_id: FxHashMap::default(),
            lanes: Slab::new(),
            sites: Sites::default(),
            fleet: Fleet::default(),
            runs: Runs::default(),
            timers: BTreeSet::new(),
            solving: HashMap::new(),
            outputs: VecDeque::new(),
        }
    }

    /// Sets the time for the calls that follow.
    pub fn set_time(&mut self, now: Micros) {
        self.now = now;
    }

    /// Runs a stored incident that opened `age` seconds ago, new or adopted.
    pub fn start(&mut self, loaded: Arc<Loaded>, record: Arc<Record>, age: f64, slot: Slot) {
        self.abandon(record.id, record.epoch);
        if self.by_id.contains_key(&record.id) {
            return;
        }
        let lane = self.lane_for(loaded);
        self.lanes[lane].enter();
        self.outputs.extend(self.lanes[lane].review(self.now).map(Output::Solve));
        let site = self.sites.enter(&record.subject.target, &self.fleet);
        let case = Case::new(record, self.lanes[lane].planner.clone(), self.now, age, lane, site, slot);
        let id = case.id();
        let key = self.cases.insert(case);
        self.by_id.insert(id, key);
        self.wake(key);
    }

    /// Returns whether the incident was running here.
    pub fn cancel(&mut self, id: Uuid, detail: &str) -> bool {
        let Some(&key) = self.by_id.get(&id) else { return false };
        self.cases[key].incident.handle(Event::Cancelled);
        self.finish(key, Ending::Cancelled, detail.to_owned());
        true
    }

    /// Drops an incident of at most this epoch without a word: it has ended or moved elsewhere.
    pub fn abandon(&mut self, id: Uuid, up_to_epoch: i64) {
        if let Some(&key) = self.by_id.get(&id).filter(|&&key| self.cases[key].epoch() <= up_to_epoch) {
            self.remove(key);
        }
    }

    /// Saves and drops every incident, for another daemon or a restart to resume.
    pub fn suspend(&mut self) {
        for key in self.cases.iter().map(|(key, _)| key).collect::<Vec<_>>() {
            if self.cases[key].checkpoint_at.is_some() {
                self.checkpoint(key);
            }
            self.remove(key);
        }
    }

    /// Whether a problem is still worth solving. If not, it is forgotten.
    pub fn still_wants(&mut self, problem: &Problem) -> bool {
        let waiting = self.solving.get(&problem.name());
        let is_wanted = problem.key.is_none() || waiting.into_iter().flatten().any(|id| self.by_id.contains_key(id));
        if !is_wanted {
            self.solving.remove(&problem.name());
        }
        is_wanted
    }

    pub fn solved(&mut self, problem: &Problem) {
        self.lanes.iter_mut().for_each(|(_, lane)| lane.adopt(&problem.planner));
        let waiting = self.solving.remove(&problem.name());
        for id in waiting.into_iter().flatten() {
            if let Some(&key) = self.by_id.get(&id) {
                self.wake(key);
            }
        }
    }

    /// Fires the timers that are due, and gives each model's incidents a turn.
    pub fn advance(&mut self) {
        while let Some(&(_, timer)) = self.timers.first().filter(|(due, _)| *due <= self.now) {
            self.timers.pop_first();
            match timer {
                Timer::Case(key) => {
                    self.cases[key].wake_at = None;
                    self.wake(key);
                }
                Timer::Checkpoint(key) => self.checkpoint(key),
                Timer::Run(request) => self.run_is_due(request),
                Timer::Site(site) => self.backoff_ended(site),
                Timer::Agent(agent) => self.fleet.forgive(agent),
            }
        }
        for lane in 0..self.lanes.capacity() {
            let Some(model) = self.lanes.get(lane).map(|lane| lane.loaded.model()) else { continue };
            for _ in 0..TURN.div_ceil(model.hypotheses.len() * model.probes.len()).min(512) {
                let Some(key) = self.lanes[lane].ready.pop_front() else { break };
                // The key may be left from an incident that has gone.
                if self.cases.get_mut(key).is_some_and(|case| std::mem::take(&mut case.ready)) {
                    self.step(key);
                }
            }
        }
        self.dispatch();
    }

    /// When [`advance`](Self::advance) is next needed, if no input comes first.
    pub fn next_due(&self) -> Option<Micros> {
        let busy = self.runs.has_loose() || self.lanes.iter().any(|(_, lane)| !lane.ready.is_empty());
        if busy { Some(self.now) } else { self.timers.first().map(|&(due, _)| due) }
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// An incident as it is now, which may be ahead of the store.
    pub fn snapshot(&self, id: Uuid) -> Option<Record> {
        self.by_id.get(&id).map(|&key| self.cases[key].record())
    }

    pub fn running(&self) -> Vec<Uuid> {
        self.cases.iter().map(|(_, case)| case.id()).collect()
    }

    /// Requests that wait to be sent, and requests at agents.
    pub fn requests(&self) -> (usize, usize) {
        (self.runs.len() - self.runs.flying, self.runs.flying)
    }

    pub fn agent_count(&self) -> usize {
        self.fleet.len()
    }

    pub fn agents(&self, after: AgentId, limit: usize) -> Vec<AgentStatus> {
        self.fleet.statuses(after, limit)
    }

    fn lane_for(&mut self, loaded: Arc<Loaded>) -> usize {
        if let Some((key, _)) = self.lanes.iter().find(|(_, lane)| lane.loaded.fingerprint == loaded.fingerprint) {
            return key;
        }
        // Another version of the model has come, so the idle earlier ones can go.
        let fleet = &mut self.fleet;
        self.lanes.retain(|key, lane| {
            let stays = !lane.is_idle() || lane.loaded.model().name != loaded.model().name;
            if !stays {
                fleet.forget_lane(key);
            }
            stays
        });
        self.lanes.insert(Lane::new(loaded, self.now))
    }
}
