//! The engine without I/O: many incidents, the agents that serve them, and their timers.
//!
//! Inputs are method calls, time is a parameter, and what should happen next comes out as
//! [`Output`]s. The actor runs this on tokio; the simulation runs it on virtual time.

mod case;
mod costs;
mod dispatch;
mod fleet;
mod lane;
mod results;
mod run;
#[cfg(test)]
mod simulation;
mod site;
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

use super::catalog::Loaded;
use crate::incident::{Command, Ending, Event};
use crate::model::{Policy, ProbeSet};
use crate::policy::{GuideKey, Planner};
use crate::store::{Record, Subject};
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

/// Progress is stored this long after it is made, so that a quick incident is written only twice.
/// A crash forgets what was made since.
const CHECKPOINT_DELAY: Micros = 100_000;
/// Hypotheses × probes that one model's incidents may weigh before the next model has its turn.
const TURN: usize = 100_000;

#[derive(Debug, Clone)]
pub struct Tuning {
    /// For probes that have no `timeout` in their model.
    pub probe_timeout: Duration,
    /// How much longer than a probe's timeout an agent has to answer.
    pub grace: Duration,
    pub max_probes_per_target: usize,
    pub share_probes: bool,
}

pub enum Output {
    Probe(AgentId, ProbeOrder),
    Cancel(AgentId, RequestId),
    /// Solve this off the runtime, then call [`Core::solved`].
    Solve(Problem),
    Save(Save),
}

pub struct ProbeOrder {
    pub request: RequestId,
    pub incident: Uuid,
    pub model: Arc<str>,
    pub probe: Arc<str>,
    pub subject: Arc<Subject>,
    pub timeout: Duration,
    /// A probe that starts later than this could be cancelled before its timeout.
    pub start_within: Duration,
}

pub struct Problem {
    pub loaded: Arc<Loaded>,
    planner: Arc<Planner>,
    /// One guide that incidents wait for, or else all of a planner that is to replace their lane's.
    key: Option<GuideKey>,
}

impl Problem {
    /// Blocks for as long as the LPs take.
    pub fn solve(&self) {
        let model = self.planner.model();
        match &self.key {
            Some(key) => self.planner.solve(key),
            None if model.policy == Policy::Adaptive => {}
            None => (0..model.hypotheses.len()).for_each(|leader| _ = self.planner.guide(model.policy, leader)),
        }
    }

    fn name(&self) -> (usize, Option<GuideKey>) {
        (Arc::as_ptr(&self.planner).addr(), self.key.clone())
    }
}

/// A version of an incident for the store.
pub struct Save {
    pub record: Arc<Record>,
    pub loaded: Arc<Loaded>,
    pub slot: Slot,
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

    fn wake(&mut self, key: CaseKey) {
        let case = &mut self.cases[key];
        if !std::mem::replace(&mut case.ready, true) {
            self.lanes[case.lane].ready.push_back(key);
        }
    }

    /// Runs one incident's decision loop until it has to wait.
    fn step(&mut self, key: CaseKey) {
        let offered = self.offered(key);
        let readings = self.cases[key].incident.steps().len();
        let (until, starved) = loop {
            let case = &mut self.cases[key];
            match case.incident.poll(case.age(self.now), &offered) {
                Command::Ask { ticket, probe } => self.request(key, ticket, probe),
                Command::Wait { until, starved } => break (until, starved),
                Command::End(ending) => {
                    let served = self.fleet.served(&self.sites[case.site].pools, case.lane, case.incident.model());
                    let (ending, detail) = case.explain_ending(ending, &served, &offered);
                    return self.finish(key, ending, detail);
                }
                Command::Solve(guide) => {
                    let loaded = self.lanes[case.lane].loaded.clone();
                    let problem = Problem { loaded, planner: case.incident.planner().clone(), key: Some(guide) };
                    let waiting = self.solving.entry(problem.name()).or_default();
                    self.outputs.extend(waiting.is_empty().then_some(Output::Solve(problem)));
                    waiting.push(case.id());
                    break (case.incident.terms().deadline, false);
                }
            }
        };
        let case = &mut self.cases[key];
        self.sites[case.site].set_starved(key, starved);
        let due = case.time_at(until);
        if case.wake_at != Some(due) {
            case.wake_at.replace(due).map(|old| self.timers.remove(&(old, Timer::Case(key))));
            self.timers.insert((due, Timer::Case(key)));
        }
        if case.incident.steps().len() > readings {
            self.touch(key);
        }
    }

    /// The probes that some agent would run for this incident now.
    fn offered(&mut self, key: CaseKey) -> ProbeSet {
        let case = &self.cases[key];
        let (site, model) = (&self.sites[case.site], case.incident.model());
        let mut offered = self.fleet.served(&site.pools, case.lane, model);
        for (probe, _) in site.backed_off(case.subject(), self.now) {
            if site.gives_up_on(case.subject(), probe, &self.fleet, self.now)
                && let Some(index) = model.probe(probe)
            {
                offered.remove(index);
            }
        }
        offered
    }

    /// Notes that an incident has changed since it was last saved.
    fn touch(&mut self, key: CaseKey) {
        let open = self.cases.len();
        let case = &mut self.cases[key];
        if case.checkpoint_at.is_none() {
            // Each save writes every reading, so long incidents, and many, are saved less often.
            let due = self.now + CHECKPOINT_DELAY * (1 + case.incident.steps().len() / 500 + open / 2_000) as Micros;
            case.checkpoint_at = Some(due);
            self.timers.insert((due, Timer::Checkpoint(key)));
        }
    }

    fn checkpoint(&mut self, key: CaseKey) {
        let case = &mut self.cases[key];
        case.checkpoint_at.take().map(|due| self.timers.remove(&(due, Timer::Checkpoint(key))));
        let loaded = self.lanes[case.lane].loaded.clone();
        self.outputs.push_back(Output::Save(Save { record: Arc::new(case.record()), loaded, slot: None }));
    }

    fn finish(&mut self, key: CaseKey, ending: Ending, detail: String) {
        let mut case = self.remove(key);
        let record = Arc::new(case.final_record(self.now, ending, detail));
        let loaded = self.lanes[case.lane].loaded.clone();
        self.outputs.push_back(Output::Save(Save { record, loaded, slot: case.slot.take() }));
    }

    fn remove(&mut self, key: CaseKey) -> Case {
        for request in std::mem::take(&mut self.cases[key].requests) {
            self.withdraw(key, request);
        }
        let case = self.cases.remove(key);
        self.by_id.remove(&case.id());
        case.wake_at.map(|due| self.timers.remove(&(due, Timer::Case(key))));
        case.checkpoint_at.map(|due| self.timers.remove(&(due, Timer::Checkpoint(key))));
        self.lanes[case.lane].leave();
        for due in self.sites.leave(case.site, key, case.subject()) {
            self.timers.remove(&(due, Timer::Site(case.site)));
        }
        case
    }
}
