//! From an incident's wish for a probe to a request at an agent.
//!
//! A run needs room at its target and room at an agent, and waits in the queue of whichever it
//! lacks while holding neither. Queues are ordered by request id, so the oldest wish goes first, and
//! since an incident has at most `max_parallel` wishes, none can crowd out the others.

use std::time::Duration;

use super::fleet::{AgentId, AgentInfo};
use super::run::{Job, Run, Stage};
use super::{CaseKey, Core, Micros, Output, ProbeOrder, RequestId, Timer};
use crate::engine::metrics::FailureKind;
use crate::incident::{Event, Ticket};

/// The longest that a run waits for its twin to land, so that a slow agent holds up nobody else.
const LINGER: Micros = 250_000;

impl Core {
    pub fn agent_joined(&mut self, agent: AgentId, info: AgentInfo) {
        let pool = self.fleet.add(agent, info);
        if self.fleet.pools[pool].size == 1 {
            for site in self.sites.reached_by(&self.fleet.pools[pool]) {
                self.sites[site].pools.push(pool);
                self.reconsider(site);
            }
        }
        self.runs.freed_agents.push(agent);
    }

    pub fn agent_left(&mut self, id: AgentId) {
        let Some(pool) = self.fleet.get(id).map(|agent| agent.pool) else { return };
        self.disturbed_at = self.now;
        // Whether a waiting run still has anyone to wait for is about to change.
        let has_doubts = self.fleet.pools[pool].size <= super::site::ENOUGH_AGENTS;
        for request in if has_doubts { self.fleet.pools[pool].queue.clone() } else { Default::default() } {
            self.loosen(request);
        }
        let Some((agent, emptied)) = self.fleet.remove(id) else { return };
        agent.doubted_until.map(|until| self.timers.remove(&(until, Timer::Agent(id))));
        for site in emptied.map(|pool| self.sites.reached_by(&pool)).unwrap_or_default() {
            self.sites[site].pools.retain(|key| *key != pool);
        }
        for request in agent.requests {
            self.fail(request, FailureKind::AgentLost, &format!("agent `{}` disconnected", agent.info.name));
        }
    }

    /// Finds or makes a run for a ticket.
    pub(super) fn request(&mut self, key: CaseKey, ticket: Ticket, probe: usize) {
        let case = &mut self.cases[key];
        let job = Job { lane: case.lane, probe, subject: case.subject().clone() };
        let shares = self.tuning.share_probes && self.sites[case.site].is_crowded();
        let mut twins = if shares { self.runs.twins(&job) } else { Default::default() };
        // An incident never counts one run twice, and never waits for its own.
        twins.retain(|twin| !case.requests.contains(twin));
        if let Some(&request) = twins.iter().find(|&&twin| self.runs.is_open(twin)) {
            self.runs[request].sharers.push((key, ticket));
            return case.requests.push(request);
        }
        let request = self.runs.create(job, case.site, (key, ticket), shares);
        case.requests.push(request);
        if twins.iter().any(|&twin| self.runs[twin].is_flying()) {
            self.runs[request].stage = Stage::Lingering(self.now + LINGER);
            self.timers.insert((self.now + LINGER, Timer::Run(request)));
        } else {
            self.runs.loose.push(request);
        }
    }

    /// Takes an incident off a run, and cancels the run if nobody else wants it.
    pub(super) fn withdraw(&mut self, key: CaseKey, request: RequestId) {
        let run = &mut self.runs[request];
        run.sharers.retain(|(sharer, _)| *sharer != key);
        if run.sharers.is_empty() {
            if let Stage::Flying { agent, .. } = run.stage {
                self.outputs.push_back(Output::Cancel(agent, request));
            }
            self.retire(request);
        }
    }

    /// Sends what can be sent: first what has been waiting, then what is new.
    pub(super) fn dispatch(&mut self) {
        while let Some(site) = self.runs.freed_sites.pop() {
            while self.sites.contains(site)
                && self.target_has_room(site)
                && let Some(&request) = self.sites[site].queue.first()
            {
                self.place(request);
            }
        }
        while let Some(id) = self.runs.freed_agents.pop() {
            // A run that this agent may not take goes back into the queue, so keep a cursor.
            let mut next = 0;
            while let Some(agent) = self.fleet.get(id).filter(|agent| agent.has_room())
                && let Some(&request) = self.fleet.pools[agent.pool].queue.range(next..).next()
            {
                next = request + 1;
                self.place(request);
            }
        }
        let mut loose = std::mem::take(&mut self.runs.loose);
        loose.sort_unstable();
        for request in loose {
            if self.runs.get(request).is_some_and(|run| run.stage == Stage::Loose) {
                self.place(request);
            }
        }
    }

    /// Has everything at a site look again at which agents there are.
    pub(super) fn reconsider(&mut self, site: usize) {
        for request in self.sites[site].agentless.clone() {
            self.loosen(request);
        }
        for key in std::mem::take(&mut self.sites[site].starved) {
            self.wake(key);
        }
    }

    /// Has a run that is not in flight placed anew.
    pub(super) fn loosen(&mut self, request: RequestId) {
        self.vacate(request);
        self.runs.loose.push(request);
    }

    /// Removes a run from everything that refers to it, except its sharers.
    pub(super) fn retire(&mut self, request: RequestId) -> Run {
        self.vacate(request);
        let (run, twins) = self.runs.remove(request);
        for twin in twins {
            if matches!(self.runs[twin].stage, Stage::Lingering(_)) {
                self.loosen(twin);
            }
        }
        run
    }

    /// Gives up whatever place a run holds.
    fn vacate(&mut self, request: RequestId) {
        let run = &mut self.runs[request];
        let key = run.site;
        let site = &mut self.sites[key];
        match std::mem::replace(&mut run.stage, Stage::Loose) {
            Stage::Loose => {}
            Stage::Lingering(due) => _ = self.timers.remove(&(due, Timer::Run(request))),
            Stage::AwaitingTarget => _ = site.queue.remove(&request),
            Stage::AwaitingAgent(pools) => {
                site.agentless.remove(&request);
                pools.iter().for_each(|&pool| _ = self.fleet.pools[pool].queue.remove(&request));
            }
            Stage::Flying { agent, due, .. } => {
                self.timers.remove(&(due, Timer::Run(request)));
                self.fleet.release(agent, request);
                self.runs.flying -= 1;
                site.in_flight -= 1;
                self.runs.freed_agents.push(agent);
                self.runs.freed_sites.extend((!site.queue.is_empty()).then_some(key));
            }
        }
    }

    fn target_has_room(&self, site: usize) -> bool {
        !self.sites[site].is_named() || self.sites[site].in_flight < self.tuning.max_probes_per_target
    }

    /// Sends a run, queues it, or hands it back to its incidents to plan around.
    fn place(&mut self, request: RequestId) {
        self.vacate(request);
        let run = &self.runs[request];
        let probe = &*self.lanes[run.job.lane].loaded.model().probes[run.job.probe].name;
        let (key, site) = (run.site, &self.sites[run.site]);
        let (pools, subject) = (site.pools_for(probe, &self.fleet), &run.job.subject);
        let is_allowed = |agent| site.backed_off(subject, self.now).all(|pair| pair != (probe, agent));
        if pools.is_empty() || site.gives_up_on(subject, probe, &self.fleet, self.now) {
            let run = self.retire(request);
            self.tell_sharers(request, &run, Event::Failed);
        } else if !self.target_has_room(key) {
            self.sites[key].queue.insert(request);
            self.runs[request].stage = Stage::AwaitingTarget;
        } else if let Some(agent) = self.fleet.pick(&pools, is_allowed) {
            self.send(request, agent);
        } else {
            self.sites[key].agentless.insert(request);
            pools.iter().for_each(|&pool| _ = self.fleet.pools[pool].queue.insert(request));
            self.runs[request].stage = Stage::AwaitingAgent(pools);
        }
    }

    fn send(&mut self, request: RequestId, agent: AgentId) {
        let run = &mut self.runs[request];
        let loaded = &self.lanes[run.job.lane].loaded;
        let (model, probe) = (loaded.model(), &loaded.model().probes[run.job.probe]);
        let timeout = probe.timeout.unwrap_or_else(|| {
            let slow = if model.costs_are_seconds() { (4.0 * probe.cost).min(86_400.0) } else { 0.0 };
            self.tuning.probe_timeout.max(Duration::from_secs_f64(slow))
        });
        let due = self.now + (timeout + self.tuning.grace).as_micros() as Micros;
        run.stage = Stage::Flying { agent, sent_at: self.now, due };
        self.timers.insert((due, Timer::Run(request)));
        self.fleet.assign(agent, request);
        self.sites[run.site].in_flight += 1;

        let (metrics, sharers) = (&loaded.metrics.probes[run.job.probe], run.sharers.clone());
        metrics.sent.increment(1);
        metrics.shared.increment(sharers.len() as u64 - 1);
        metrics.paid_cost.increment(probe.cost * sharers.len() as f64);
        let order = ProbeOrder {
            request,
            incident: self.cases[sharers[0].0].id(),
            model: model.name.clone(),
            probe: probe.name.clone(),
            subject: run.job.subject.clone(),
            timeout,
            start_within: self.tuning.grace.mul_f64(0.75),
        };
        self.outputs.push_back(Output::Probe(agent, order));
        self.runs.flying += 1;
        for (key, ticket) in sharers {
            self.cases[key].incident.handle(Event::Sent(ticket));
            self.touch(key);
        }
    }
}
