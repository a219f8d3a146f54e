//! From an incident's wish for a probe to a request at an agent, and back.
//!
//! A request needs room at its target and room at an agent. It waits in the queue of whichever it
//! lacks, and holds neither meanwhile.

mod backoff;
mod capacity;
mod fleet;
mod globs;
mod hello;
mod news;
mod paces;
mod queues;
mod requests;
mod subjects;
mod targets;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use slotmap::SecondaryMap;

pub use hello::{AgentInfo, AgentStatus, Hello};
pub use news::{Answer, FailureKind, Fate, News};
pub use requests::Sharers;

use super::keys::{AgentId, IncidentKey, ModelId, RequestId};
use super::time::{Micros, Timers, seconds};
use crate::common::subject::Subject;
use crate::common::text;
use crate::incident::{Offer, Seconds, Ticket};
use crate::model::Model;
use crate::model::map::Outcome;
use fleet::Fleet;
use paces::{Errand, Paces, Turn};
use queues::{Queues, Want};
use requests::{Question, Request, RequestIds, Requests, Scope, Stage};
use subjects::{SubjectKey, Subjects};
use targets::{TargetKey, Targets};

/// The longest that a request gathers sharers, so that a slow agent holds up nobody else.
const GATHERING: Micros = 250_000;
/// How long agents take to come back after a start or a lost connection. Ours retry every 4 s at most.
const RECONNECTION: Micros = 5_000_000;
/// Globs tried at one go against targets that are there already, which takes about a millisecond.
const MATCHES: usize = 5_000;
/// What trying a glob takes, in likelihoods weighed.
const WORK_PER_MATCH: usize = 20;
const FROM_THE_START: RequestId = RequestId(0);

#[derive(Debug, Clone)]
pub struct Tuning {
    /// For probes that have no `timeout` in their model.
    pub probe_timeout: Duration,
    /// How much longer than a probe's timeout an agent has to answer.
    pub grace: Duration,
    pub max_probes_per_target: usize,
    pub share_probes: bool,
}

pub struct Dispatcher {
    tuning: Tuning,
    askers: SecondaryMap<IncidentKey, Asker>,
    subjects: Subjects,
    targets: Targets,
    fleet: Fleet,
    requests: Requests,
    paces: Paces,
    in_flight: usize,
    queues: Queues,
    timers: Timers<RequestId>,
    /// Requests to place, and agents and targets that have gained room, since the last [`send`](Self::send).
    unplaced: Vec<RequestId>,
    freed_agents: Vec<AgentId>,
    freed_targets: Vec<TargetKey>,
    last_departure: Micros,
    news: VecDeque<News>,
}

/// What the dispatcher knows of an incident.
struct Asker {
    model_id: ModelId,
    model: Arc<Model>,
    subject: SubjectKey,
    target: TargetKey,
    requests: RequestIds,
}

impl Dispatcher {
    pub fn new(tuning: Tuning) -> Self {
        Self {
            tuning,
            askers: SecondaryMap::new(),
            subjects: Subjects::default(),
            targets: Targets::default(),
            fleet: Fleet::new(),
            requests: Requests::default(),
            paces: Paces::default(),
            in_flight: 0,
            queues: Queues::default(),
            timers: Timers::new(),
            unplaced: Vec::new(),
            freed_agents: Vec::new(),
            freed_targets: Vec::new(),
            last_departure: 0,
            news: VecDeque::new(),
        }
    }

    pub fn enter(&mut self, key: IncidentKey, subject: &Arc<Subject>, model_id: ModelId, model: Arc<Model>) {
        let target = self.targets.enter(&subject.target, self.tuning.max_probes_per_target);
        let subject = self.subjects.enter(subject);
        self.askers.insert(key, Asker { model_id, model, subject, target, requests: RequestIds::new() });
    }

    /// Takes an incident off its requests, and cancels those that nobody else wants.
    pub fn leave(&mut self, key: IncidentKey) {
        for id in std::mem::take(&mut self.askers[key].requests) {
            let request = &mut self.requests[id];
            if request.sharers.len() > 1 {
                request.sharers.retain(|(sharer, _)| *sharer != key);
            } else {
                self.news.extend(request.agent().map(|agent| News::Cancelled(agent, id)));
                self.remove(id);
            }
        }
        if let Some(asker) = self.askers.remove(key) {
            self.subjects.leave(asker.subject);
            self.targets.leave(asker.target, key);
        }
    }

    /// Makes sure that an incident's target has been matched against every pool. Returns the work that took.
    pub fn find_agents(&mut self, key: IncidentKey) -> usize {
        WORK_PER_MATCH * self.match_pools(self.askers[key].target)
    }

    pub fn offer(&mut self, key: IncidentKey, now: Micros) -> Offer {
        let asker = &self.askers[key];
        let served = self.fleet.served(self.targets[asker.target].pools(), asker.model_id, &asker.model);
        let troubles = self.subjects.backoffs(asker.subject).troubles(&asker.model, now);
        Offer { troubles: troubles.filter(|trouble| served.contains(trouble.probe)).collect(), served }
    }

    /// Says whether an incident wants to hear when its offer grows.
    pub fn set_starved(&mut self, key: IncidentKey, is_starved: bool) {
        self.targets[self.askers[key].target].set_starved(key, is_starved);
    }

    /// Until when agents that are missing may only be reconnecting.
    pub fn agents_expected_until(&self) -> Micros {
        self.last_departure + RECONNECTION
    }

    /// Finds or makes a request for a ticket.
    pub fn ask(&mut self, key: IncidentKey, ticket: Ticket, probe: usize, now: Micros) {
        let errand = self.errand(&self.askers[key], probe);
        let asker = &mut self.askers[key];
        let is_paced = errand.is_some() && !asker.model.probes[probe].min_interval.is_zero();
        let is_shareable = is_paced || self.tuning.share_probes && self.subjects.is_shared(asker.subject);
        let scope = errand.map_or(Scope::Subject(asker.subject), Scope::Errand);
        let question = Question { model: asker.model_id, probe, scope };
        let mut equal = if is_shareable { self.requests.asking(&question) } else { RequestIds::new() };
        // An incident never counts one request twice, and never waits for its own.
        equal.retain(|id| !asker.requests.contains(id));
        if let Some(&id) = equal.iter().find(|&&id| self.requests[id].can_be_joined()) {
            self.requests[id].sharers.push((key, ticket));
            asker.requests.push(id);
            return;
        }
        let id = self.requests.create(question, (key, ticket), is_shareable);
        asker.requests.push(id);
        if !is_paced && equal.iter().any(|&other| self.requests[other].agent().is_some()) {
            self.requests[id].stage = Stage::Gathering;
            self.timers.set(&mut self.requests[id].alarm, now + GATHERING, id);
        } else {
            self.unplaced.push(id);
        }
    }

    pub fn agent_joined(&mut self, id: AgentId, hello: Hello) {
        if let Some(founder) = self.fleet.add(id, hello) {
            self.targets.expect_pool(founder.named_targets());
        }
        self.freed_agents.push(id);
    }

    pub fn agent_left(&mut self, id: AgentId, now: Micros) {
        let Some(departure) = self.fleet.remove(id) else { return };
        self.last_departure = now;
        if departure.was_last {
            self.place_anew(Want::AgentIn(departure.pool));
        }
        for request in departure.requests {
            self.fail(request, FailureKind::AgentLost, &format!("agent `{}` disconnected", departure.name), now);
        }
    }

    /// Anything but the first answer, from the agent that was asked, to a request that is still wanted, is dropped.
    pub fn answer(&mut self, Answer { agent, request: id, result, remarks }: Answer, now: Micros) {
        let Some(request) = self.requests.get(id).filter(|request| request.agent() == Some(agent)) else {
            return self.news.push_back(News::Discarded);
        };
        let probe = request.question.probe;
        let Asker { model, subject, .. } = &self.askers[request.sharers[0].0];
        let value = match result {
            Ok(value) => value,
            Err(error) => return self.fail(id, FailureKind::Error, &error, now),
        };
        let reading = match model.accept(probe, &value) {
            Ok(reading) => model.qualify(reading, remarks.qualifier),
            Err(unusable) => return self.fail(id, FailureKind::Unusable, &unusable.to_string(), now),
        };
        if let Some(errand) = request.errand() {
            self.paces.note_outcome(errand, Outcome::of(reading), remarks.retry_after, now);
        }
        self.subjects.backoffs_mut(*subject).succeeded(&model.probes[probe].name, agent);
        self.fleet.count_reading(agent);
        let note = Some(text::note(&remarks.note)).filter(|note| !note.is_empty()).map(Arc::from);
        self.settle(id, Fate::Read { reading, value, note, took: remarks.took }, now);
    }

    /// Fires the timers that are due, and goes on matching targets against new pools.
    pub fn catch_up(&mut self, now: Micros) {
        self.fleet.forgive(now);
        while let Some(id) = self.timers.pop(now) {
            if let Some(agent) = self.requests[id].agent() {
                self.news.push_back(News::Cancelled(agent, id));
                self.fail(id, FailureKind::Silence, "the agent did not answer in time", now);
            } else {
                self.unplace(id);
            }
        }
        let mut tried = 0;
        while tried < MATCHES
            && let Some(target) = self.targets.next_unmatched()
        {
            tried += 1 + self.match_pools(target);
        }
    }

    /// Sends what can be sent: first what has been waiting, then what is new.
    pub fn send(&mut self, now: Micros) {
        while let Some(target) = self.freed_targets.pop() {
            while self.targets.has_room(target)
                && let Some(id) = self.queues.first(Want::RoomAt(target), FROM_THE_START)
            {
                self.place(id, now);
            }
        }
        while let Some(agent) = self.freed_agents.pop() {
            // A request that avoids this agent goes back into the queue.
            let mut previous = FROM_THE_START;
            while let Some(pool) = self.fleet.pool_with_room(agent)
                && let Some(id) = self.queues.first(Want::AgentIn(pool), previous)
            {
                self.place(id, now);
                previous = id;
            }
        }
        let mut unplaced = std::mem::take(&mut self.unplaced);
        unplaced.sort_unstable();
        for id in unplaced {
            if self.requests.get(id).is_some_and(|request| matches!(request.stage, Stage::Unplaced)) {
                self.place(id, now);
            }
        }
    }

    pub fn next_due(&self, now: Micros) -> Option<Micros> {
        let is_settled = self.unplaced.is_empty() && self.freed_agents.is_empty() && self.freed_targets.is_empty();
        if is_settled && !self.targets.has_unmatched() { self.timers.next_due() } else { Some(now) }
    }

    pub fn next_news(&mut self) -> Option<News> {
        self.news.pop_front()
    }

    pub fn forget_model(&mut self, id: ModelId) {
        self.fleet.forget_model(id);
    }

    pub fn agent_count(&self) -> usize {
        self.fleet.len()
    }

    pub fn agents(&self, after: AgentId, limit: usize) -> Vec<AgentStatus> {
        self.fleet.statuses(after, limit)
    }

    /// Requests that wait to be sent, and requests at agents.
    pub fn request_counts(&self) -> (usize, usize) {
        (self.requests.len() - self.in_flight, self.in_flight)
    }

    #[cfg(test)]
    pub fn is_clear(&self) -> bool {
        let is_idle = self.requests.is_empty() && self.queues.is_empty() && self.in_flight == 0;
        is_idle && self.askers.is_empty() && self.subjects.is_empty() && self.targets.is_empty()
    }

    /// What `probe` asks of a server for this incident, if it is a map's check.
    fn errand(&self, asker: &Asker, probe: usize) -> Option<Arc<Errand>> {
        let inputs = &asker.model.as_map()?.checks[probe].inputs;
        let check = asker.model.probes[probe].name.clone();
        let pools = self.fleet.serving(self.targets[asker.target].pools(), &check);
        let whole = self.subjects.get(asker.subject);
        let subject = if self.fleet.follow_map(&pools) { inputs.used_of(whole) } else { whole.clone() };
        Some(Arc::new(Errand { check, subject, pools }))
    }

    /// Returns the globs that had to be tried.
    fn match_pools(&mut self, target: TargetKey) -> usize {
        let mut tried = 0;
        if self.targets.match_pools(target, &self.fleet, &mut tried) {
            self.place_anew(Want::NewPoolFor(target));
            self.news.extend(self.targets[target].take_starved().into_iter().map(News::OfferGrew));
        }
        tried
    }

    /// Sends a request, queues it, or hands it back to its incidents to plan around.
    fn place(&mut self, id: RequestId, now: Micros) {
        self.vacate(id);
        let request = &mut self.requests[id];
        let Asker { model, subject, target, .. } = &self.askers[request.sharers[0].0];
        let probe = &model.probes[request.question.probe].name;
        let backoffs = self.subjects.backoffs(*subject);
        let pools = self.fleet.serving(self.targets[*target].pools(), probe);
        let (tried, avoided_until) = backoffs.tried(probe, now);
        let any = || self.fleet.pick(&pools, &[]).filter(|_| now >= avoided_until);
        let turn = request.errand().map_or(Turn::Now, |errand| self.paces.turn(errand, now));
        if pools.is_empty() || backoffs.is_resting(probe, now) {
            self.settle(id, Fate::Unsent, now);
        } else if let Turn::Barred(rest) = turn {
            let why = format!("its server asked for no more requests for {:.0} s", seconds(rest));
            self.settle(id, Fate::Barred(why.into()), now);
        } else if let Turn::At(time) = turn {
            request.stage = Stage::Gathering;
            self.timers.set(&mut request.alarm, time, id);
        } else if request.goes_to_target() && !self.targets.has_room(*target) {
            request.stage = Stage::Queued(self.queues.join(id, [Want::RoomAt(*target)]));
        } else if let Some(agent) = self.fleet.pick(&pools, tried).or_else(any) {
            self.launch(id, agent, now);
        } else {
            if now < avoided_until {
                self.timers.set(&mut request.alarm, avoided_until, id);
            }
            let wants = pools.into_iter().map(Want::AgentIn).chain([Want::NewPoolFor(*target)]);
            request.stage = Stage::Queued(self.queues.join(id, wants));
        }
    }

    fn launch(&mut self, id: RequestId, agent: AgentId, now: Micros) {
        let request = &mut self.requests[id];
        let probe = request.question.probe;
        let asker = &self.askers[request.sharers[0].0];
        let timeout = self.tuning.timeout(&asker.model, probe);
        let grace = self.tuning.grace;
        request.stage = Stage::InFlight { agent, sent_at: now };
        self.timers.set(&mut request.alarm, now + (timeout + grace).as_micros() as Micros, id);
        self.fleet.assign(agent, id);
        if request.goes_to_target() {
            self.targets[asker.target].admit();
        }
        if let Some(errand) = request.errand() {
            self.paces.note_visit(errand, asker.model.probes[probe].min_interval, now, now);
        }
        self.in_flight += 1;
        let start_within = grace.mul_f64(0.75);
        let sharers = request.sharers.clone();
        self.news.push_back(News::Sent { agent, request: id, probe, timeout, start_within, sharers });
    }

    /// Ends a request in flight without a reading.
    fn fail(&mut self, id: RequestId, kind: FailureKind, error: &str, now: Micros) {
        let request = &self.requests[id];
        let Stage::InFlight { agent, sent_at } = request.stage else { return };
        let Asker { model, subject, target, .. } = &self.askers[request.sharers[0].0];
        let probe = &model.probes[request.question.probe].name;
        let error = Arc::from(text::clip(error, 300));
        tracing::debug!(model = &*model.name, probe = &**probe, agent = agent.0, ?kind, ?error, "probe failed");

        // A lost agent is expected back, under another id.
        let pools = self.fleet.serving(self.targets[*target].pools(), probe);
        let has_other = |tried: &[AgentId]| kind == FailureKind::AgentLost || self.fleet.has_other(&pools, tried);
        self.subjects.backoffs_mut(*subject).failed(probe, agent, sent_at, now, has_other);
        self.fleet.count_failure(agent, now);
        self.settle(id, Fate::Failed { kind, error }, now);
    }

    /// Removes a request, and reports its fate.
    fn settle(&mut self, id: RequestId, fate: Fate, now: Micros) {
        let request = &self.requests[id];
        if let (Some(errand), &Stage::InFlight { sent_at, .. }) = (request.errand(), &request.stage) {
            let probe = &self.askers[request.sharers[0].0].model.probes[request.question.probe];
            self.paces.note_visit(errand, probe.min_interval, sent_at, now);
        }
        let took: Option<Seconds> = match (&request.stage, &fate) {
            (_, Fate::Failed { kind: FailureKind::AgentLost, .. }) => None,
            (Stage::InFlight { sent_at, .. }, _) => Some(seconds(now - sent_at)),
            _ => None,
        };
        let Request { question, sharers, .. } = self.remove(id);
        for &(key, _) in &sharers {
            self.askers[key].requests.retain(|other| *other != id);
        }
        self.news.push_back(News::Settled { probe: question.probe, took, fate, sharers });
    }

    /// Equal requests that have been gathering sharers behind this one go next.
    fn remove(&mut self, id: RequestId) -> Request {
        self.vacate(id);
        let request = self.requests.remove(id);
        for other in self.requests.asking(&request.question) {
            if matches!(self.requests[other].stage, Stage::Gathering) {
                self.unplace(other);
            }
        }
        request
    }

    fn place_anew(&mut self, want: Want) {
        while let Some(id) = self.queues.first(want, FROM_THE_START) {
            self.unplace(id);
        }
    }

    fn unplace(&mut self, id: RequestId) {
        self.vacate(id);
        self.unplaced.push(id);
    }

    /// Gives up whatever a request holds.
    fn vacate(&mut self, id: RequestId) {
        let request = &mut self.requests[id];
        self.timers.clear(&mut request.alarm);
        match std::mem::replace(&mut request.stage, Stage::Unplaced) {
            Stage::Unplaced | Stage::Gathering => {}
            Stage::Queued(places) => self.queues.leave(id, places),
            Stage::InFlight { agent, .. } => {
                let target = self.askers[request.sharers[0].0].target;
                self.fleet.release(agent, id);
                if request.goes_to_target() {
                    self.targets[target].release();
                }
                self.in_flight -= 1;
                if !self.queues.is_empty() {
                    self.freed_agents.push(agent);
                    self.freed_targets.push(target);
                }
            }
        }
    }
}

impl Tuning {
    fn timeout(&self, model: &Model, probe: usize) -> Duration {
        let probe = &model.probes[probe];
        probe.timeout.unwrap_or_else(|| {
            let slow = if model.costs_are_seconds() { (4.0 * probe.cost).min(86_400.0) } else { 0.0 };
            self.probe_timeout.max(Duration::from_secs_f64(slow))
        })
    }
}
