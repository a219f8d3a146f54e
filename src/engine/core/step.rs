//! Takes one incident forward: runs its decision loop, saves its progress, and ends it.

use std::sync::Arc;

use super::case::Case;
use super::{CaseKey, Core, Micros, Output, Problem, RECONNECTION, Save, Timer};
use crate::incident::{Command, Ending};
use crate::model::ProbeSet;

/// Progress is stored this long after it is made, so that a quick incident is written only twice.
/// A crash forgets what was made since.
const CHECKPOINT_DELAY: Micros = 100_000;

impl Core {
    pub(super) fn wake(&mut self, key: CaseKey) {
        let case = &mut self.cases[key];
        if !std::mem::replace(&mut case.ready, true) {
            self.lanes[case.lane].ready.push_back(key);
        }
    }

    /// Runs one incident's decision loop until it has to wait.
    pub(super) fn step(&mut self, key: CaseKey) {
        let offered = self.offered(key);
        let case = &mut self.cases[key];
        case.incident.expect_agents_until(case.age(self.disturbed_at + RECONNECTION));
        let readings = case.incident.steps().len();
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
    pub(super) fn touch(&mut self, key: CaseKey) {
        let open = self.cases.len();
        let case = &mut self.cases[key];
        if case.checkpoint_at.is_none() {
            // Each save writes every reading, so long incidents, and many, are saved less often.
            let due = self.now + CHECKPOINT_DELAY * (1 + case.incident.steps().len() / 500 + open / 2_000) as Micros;
            case.checkpoint_at = Some(due);
            self.timers.insert((due, Timer::Checkpoint(key)));
        }
    }

    pub(super) fn checkpoint(&mut self, key: CaseKey) {
        let case = &mut self.cases[key];
        case.checkpoint_at.take().map(|due| self.timers.remove(&(due, Timer::Checkpoint(key))));
        let loaded = self.lanes[case.lane].loaded.clone();
        self.outputs.push_back(Output::Save(Save { record: Arc::new(case.record()), loaded, slot: None }));
    }

    pub(super) fn finish(&mut self, key: CaseKey, ending: Ending, detail: String) {
        let mut case = self.remove(key);
        let record = Arc::new(case.final_record(self.now, ending, detail));
        let loaded = self.lanes[case.lane].loaded.clone();
        self.outputs.push_back(Output::Save(Save { record, loaded, slot: case.slot.take() }));
    }

    pub(super) fn remove(&mut self, key: CaseKey) -> Case {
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
