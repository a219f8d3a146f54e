//! What comes back from agents, or fails to. This is the only way into a posterior.

use std::sync::Arc;

use metrics::counter;

use super::fleet::AgentId;
use super::run::{Run, Stage};
use super::{Core, Micros, Output, RequestId, Timer};
use crate::engine::metrics::FailureKind;
use crate::incident::{Event, Ticket};
use crate::model::{Reading, Value};
use crate::text;

/// How long other agents are preferred to one that has failed.
const DOUBT: Micros = 5_000_000;

impl Core {
    /// Takes an agent's value or error. Anything but the first answer, from the agent that was
    /// asked, to a request that is still wanted, is dropped.
    pub fn result(&mut self, from: AgentId, request: RequestId, result: Result<Value, String>, note: &str) {
        let asked = |run: &&Run| matches!(run.stage, Stage::Flying { agent, .. } if agent == from);
        let Some(run) = self.runs.get(request).filter(asked) else {
            return counter!("probewise_results_discarded_total").increment(1);
        };
        let model = self.lanes[run.job.lane].loaded.model();
        let probe = &model.probes[run.job.probe];
        match result.map(|value| model.accept(run.job.probe, &value).map(|reading| (reading, value))) {
            Err(error) => self.fail(request, FailureKind::Error, &error),
            Ok(Err(unusable)) => self.fail(request, FailureKind::Unusable, &unusable.to_string()),
            Ok(Ok((reading, value))) => {
                self.sites[run.site].recovered(&run.job.subject, &probe.name, from);
                self.fleet.count_reading(from);
                self.time(request, true);
                let run = self.retire(request);
                if reading == Reading::Foreign || !note.is_empty() {
                    let note = Some(text::note(note)).filter(|note| !note.is_empty()).map(Arc::from);
                    for &(key, ticket) in &run.sharers {
                        self.cases[key].remark(ticket, value.clone(), note.clone());
                    }
                }
                self.tell_sharers(request, &run, |ticket| Event::Answered(ticket, reading));
            }
        }
    }

    pub(super) fn run_is_due(&mut self, request: RequestId) {
        match self.runs[request].stage {
            Stage::Flying { agent, .. } => {
                self.outputs.push_back(Output::Cancel(agent, request));
                self.fail(request, FailureKind::Silence, "the agent did not answer in time");
            }
            _ => self.loosen(request),
        }
    }

    pub(super) fn backoff_ended(&mut self, site: usize) {
        self.sites[site].alarms.pop_first();
        self.reconsider(site);
    }

    /// Ends a run in flight without a reading. Its incidents learn nothing about their target.
    pub(super) fn fail(&mut self, request: RequestId, kind: FailureKind, error: &str) {
        let Run { job, site, stage: Stage::Flying { agent, .. }, .. } = &self.runs[request] else { return };
        let (site, agent, loaded) = (*site, *agent, &self.lanes[job.lane].loaded);
        let (probe, error) = (loaded.model().probes[job.probe].name.clone(), Arc::from(text::clip(error, 300)));
        loaded.metrics.probes[job.probe].failed(kind);
        tracing::debug!(model = &*loaded.model().name, probe = &*probe, agent, ?kind, ?error, "probe failed");

        if kind != FailureKind::AgentLost {
            self.time(request, false);
            if self.fleet.count_failure(agent, self.now + DOUBT) {
                self.timers.insert((self.now + DOUBT, Timer::Agent(agent)));
            }
            let until = self.sites[site].back_off(&self.runs[request].job.subject, &probe, agent, self.now);
            self.sites[site].alarms.insert(until);
            self.timers.insert((until, Timer::Site(site)));
        }
        let run = self.retire(request);
        for &(key, _) in &run.sharers {
            self.cases[key].note_failure(&probe, &error);
            self.touch(key);
        }
        self.tell_sharers(request, &run, Event::Failed);
    }

    /// Passes the fate of a retired run on to its incidents.
    pub(super) fn tell_sharers(&mut self, request: RequestId, run: &Run, event: impl Fn(Ticket) -> Event) {
        for &(key, ticket) in &run.sharers {
            let (case, planner) = (&mut self.cases[key], &self.lanes[run.job.lane].planner);
            case.requests.retain(|other| *other != request);
            case.incident.handle(event(ticket));
            if !Arc::ptr_eq(case.incident.planner(), planner) {
                case.incident.replan(planner.clone());
            }
            self.wake(key);
        }
    }

    /// Records how long a run was in flight.
    fn time(&mut self, request: RequestId, usable: bool) {
        let Run { job, stage: Stage::Flying { sent_at, .. }, .. } = &self.runs[request] else { return };
        let (lane, seconds) = (&mut self.lanes[job.lane], (self.now - sent_at) as f64 / 1e6);
        lane.loaded.metrics.probes[job.probe].latency.record(seconds);
        lane.observe(job.probe, seconds, usable, self.now);
        self.outputs.extend(lane.review(self.now).map(Output::Solve));
    }
}
