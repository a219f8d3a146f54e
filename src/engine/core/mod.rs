//! The engine without I/O: many incidents, the agents that serve them, and their timers.
//!
//! Everything goes in through [`Core::handle`], with the time, and comes out of [`Core::next_output`].
//! An incident decides which probe it wants, the [`Dispatcher`] finds an agent for it, and this file
//! carries word between the two.

mod agenda;
mod costs;
mod diagnosis;
mod dispatch;
mod job;
mod keys;
mod messages;
mod models;
mod reasons;
mod running;
mod samples;
#[cfg(test)]
mod tests;
mod time;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use slotmap::{SecondaryMap, SlotMap};
use uuid::Uuid;

pub use diagnosis::Diagnosis;
pub use dispatch::{AgentInfo, AgentStatus, Answer, Hello, Tuning};
pub use job::Done;
pub use keys::{AgentId, ModelId, RequestId};
pub use messages::{Input, Load, Measure, Order, Output};
pub use samples::{Sample, SampleRequest};
pub use time::Micros;

use crate::common::value::Baseline;
use crate::incident::{Command, Ending, Event, Offer, Seconds};
use crate::model::Reading;
use crate::store::Record;
use agenda::Agenda;
use dispatch::{Dispatcher, Fate, News, Sharers};
use job::{Decision, Job};
use keys::IncidentKey;
use messages::ProbeOrder;
use models::{Models, Review};
use running::{Running, Timer};
use time::Timers;

/// What one model's incidents may do before the next model's have their turn, in likelihoods weighed.
const WORK_PER_MODEL: usize = 100_000;
/// What even the smallest model's decision counts as.
const LEAST_WORK: usize = 200;

pub struct Core<T> {
    now: Micros,
    /// Each key is that of an incident or of a sample.
    keys: SlotMap<IncidentKey, ()>,
    incidents: SecondaryMap<IncidentKey, Running<T>>,
    samples: SecondaryMap<IncidentKey, SampleRequest>,
    /// By the name of a map: its version, and what has been learned of each check.
    baselines: FxHashMap<Arc<str>, (ModelId, Vec<Option<Baseline>>)>,
    by_id: FxHashMap<Uuid, IncidentKey>,
    models: Models,
    agenda: Agenda,
    timers: Timers<Timer>,
    dispatcher: Dispatcher,
    outputs: VecDeque<Output<T>>,
    has_stopped: bool,
}

impl<T: Clone> Core<T> {
    /// Its clock starts at 0.
    pub fn new(tuning: Tuning) -> Self {
        Self {
            now: 0,
            keys: SlotMap::with_key(),
            incidents: SecondaryMap::new(),
            samples: SecondaryMap::new(),
            baselines: FxHashMap::default(),
            by_id: FxHashMap::default(),
            models: Models::default(),
            agenda: Agenda::default(),
            timers: Timers::new(),
            dispatcher: Dispatcher::new(tuning),
            outputs: VecDeque::new(),
            has_stopped: false,
        }
    }

    /// Call [`advance`](Self::advance) after one of these, or after a batch.
    pub fn handle(&mut self, now: Micros, input: Input<T>) {
        self.now = now;
        match input {
            Input::Start { diagnosis, model, age, tag } => self.start(diagnosis, model, age, tag),
            Input::Cancel { id, detail } => {
                if let Some(&key) = self.by_id.get(&id) {
                    self.end(key, Ending::Cancelled, detail.to_owned());
                }
            }
            Input::Abandon { id, up_to_epoch } => self.abandon(id, up_to_epoch),
            Input::Stop { detail } => self.stop(detail),
            Input::Sample(request) => self.start_sample(request),
            Input::Baselines { name, model, baselines } => {
                let earlier = self.baselines.insert(name, (model, baselines));
                earlier.filter(|(old, _)| *old != model).inspect(|(old, _)| self.dispatcher.forget_model(*old));
            }
            Input::AgentJoined(id, hello) => self.dispatcher.agent_joined(id, *hello),
            Input::AgentLeft(id) => self.dispatcher.agent_left(id, now),
            Input::Answer(answer) => self.dispatcher.answer(answer, now),
            Input::Done(Done::Prepared { model, planner }) => self.models.succeed(model, planner),
            Input::Done(Done::Decided { model, key, copy, decision }) => {
                if let Some(was_woken) = self.incidents.get_mut(key).and_then(|running| running.take_back(*copy)) {
                    self.note_progress(key);
                    self.follow(key, decision);
                    if was_woken {
                        self.wake(key);
                    }
                }
                self.agenda.free_thread(model);
                self.fill_threads(model);
            }
        }
        self.hear_dispatcher();
    }

    /// Fires the timers that are due, lets each model's incidents decide for a while, and sends their probes.
    pub fn advance(&mut self, now: Micros) {
        self.now = now;
        self.dispatcher.catch_up(now);
        self.hear_dispatcher();
        while let Some(timer) = self.timers.pop(now) {
            match timer {
                Timer::Wake(key) => self.wake(key),
                Timer::Save(key) => self.save_progress(key),
            }
        }
        let mut previous = None;
        while let Some(model) = self.agenda.model_after(previous) {
            let mut work = 0;
            while work < WORK_PER_MODEL
                && let Some(key) = self.agenda.pop(model)
            {
                work += LEAST_WORK.max(self.decide(key));
            }
            self.fill_threads(model);
            previous = Some(model);
        }
        self.dispatcher.send(now);
        self.hear_dispatcher();
    }

    /// When [`advance`](Self::advance) is next needed, if no input comes first.
    pub fn next_due(&self) -> Option<Micros> {
        if self.agenda.has_ready() {
            return Some(self.now);
        }
        self.timers.next_due().into_iter().chain(self.dispatcher.next_due(self.now)).min()
    }

    pub fn next_output(&mut self) -> Option<Output<T>> {
        self.outputs.pop_front()
    }

    /// An incident as it is here, which may be ahead of the store, or behind it.
    pub fn snapshot(&self, id: Uuid) -> Option<Record> {
        self.by_id.get(&id).map(|&key| self.incidents[key].diagnosis.record())
    }

    pub fn load(&self) -> Load {
        let agents = self.dispatcher.agent_count();
        let (queued, in_flight) = self.dispatcher.request_counts();
        Load { agents, queued, in_flight, deciding: self.agenda.threads_in_use() }
    }

    pub fn agents(&self, after: AgentId, limit: usize) -> Vec<AgentStatus> {
        self.dispatcher.agents(after, limit)
    }

    /// Whether nothing is left of any incident.
    #[cfg(test)]
    pub fn is_clear(&self) -> bool {
        self.keys.is_empty() && self.by_id.is_empty() && self.timers.next_due().is_none() && self.dispatcher.is_clear()
    }

    fn start(&mut self, diagnosis: Box<Diagnosis>, model: ModelId, age: Seconds, tag: T) {
        let record = diagnosis.base().clone();
        let planner = diagnosis.incident.planner().clone();
        self.abandon(record.id, record.epoch);
        if self.has_stopped || self.by_id.contains_key(&record.id) {
            return;
        }
        for replaced in self.models.enter(model, &planner, self.now) {
            self.dispatcher.forget_model(replaced);
        }
        let key = self.keys.insert(());
        self.incidents.insert(key, Running::new(key, diagnosis, model, tag, age, self.now));
        self.by_id.insert(record.id, key);
        self.dispatcher.enter(key, &record.subject, model, planner.model().clone());
        self.review_costs(key);
        self.wake(key);
    }

    fn start_sample(&mut self, request: SampleRequest) {
        if self.has_stopped {
            return self.outputs.push_back(Output::Sampled(request.id, Sample::Unsent));
        }
        let key = self.keys.insert(());
        self.dispatcher.enter(key, &request.subject, request.model_id, request.model.clone());
        self.dispatcher.find_agents(key);
        self.dispatcher.ask(key, 0, request.check, self.now);
        self.samples.insert(key, request);
    }

    fn finish_sample(&mut self, key: IncidentKey, sample: Sample) {
        let Some(request) = self.samples.remove(key) else { return };
        self.keys.remove(key);
        self.dispatcher.leave(key);
        self.outputs.push_back(Output::Sampled(request.id, sample));
    }

    fn wake(&mut self, key: IncidentKey) {
        if let Some(running) = self.incidents.get_mut(key)
            && running.wake()
        {
            self.agenda.push(running.model, key);
        }
    }

    /// Lets an incident decide, here if that is quick. Returns about how much work that was.
    fn decide(&mut self, key: IncidentKey) -> usize {
        if !self.incidents.get_mut(key).is_some_and(|running| running.take_up(self.now)) {
            return 0;
        }
        let work = self.dispatcher.find_agents(key);
        let running = &mut self.incidents[key];
        if !running.diagnosis.incident.planner().is_quick() && !running.is_out_of_time(self.now) {
            self.await_thread(key);
            return work;
        }
        let offer = self.brief(key);
        let running = &mut self.incidents[key];
        let age = running.age(self.now);
        let incident = &mut running.diagnosis.incident;
        let readings = incident.steps().len();
        let size = incident.planner().work();
        let decision = Decision::of(incident, age, &offer);
        if incident.steps().len() > readings {
            self.note_progress(key);
        }
        self.follow(key, decision);
        work + size
    }

    /// Brings an incident up to date before it decides, and returns what it may choose from.
    fn brief(&mut self, key: IncidentKey) -> Offer {
        let running = &mut self.incidents[key];
        let agents_expected_until = running.age(self.dispatcher.agents_expected_until());
        running.diagnosis.incident.expect_agents_until(agents_expected_until);
        running.diagnosis.incident.replan(self.models.in_use(running.model).planner());
        self.dispatcher.offer(key, self.now)
    }

    fn await_thread(&mut self, key: IncidentKey) {
        let running = &mut self.incidents[key];
        running.await_thread(&mut self.timers);
        self.agenda.await_thread(running.model, key);
    }

    fn fill_threads(&mut self, model: ModelId) {
        while let Some(key) =
            self.agenda.take_thread(model, |key| self.incidents.get(key).is_some_and(Running::awaits_thread))
        {
            // The offer may grow while the copy decides.
            self.dispatcher.set_starved(key, true);
            let offer = self.brief(key);
            let running = &mut self.incidents[key];
            let copy = running.send_copy();
            let age = running.age(self.now);
            self.outputs.push_back(Output::Job(Job::Decide { model, key, copy, age, offer }));
        }
    }

    fn follow(&mut self, key: IncidentKey, Decision { asks, then }: Decision) {
        for (ticket, probe) in asks {
            self.dispatcher.ask(key, ticket, probe, self.now);
        }
        match then {
            Command::Wait { until, starved } => {
                self.dispatcher.set_starved(key, starved);
                self.incidents[key].sleep_until(until, &mut self.timers);
            }
            Command::End(ending @ Ending::Inconclusive(reason)) => {
                let offer = self.dispatcher.offer(key, self.now);
                let diagnosis = &self.incidents[key].diagnosis;
                let detail = reasons::detail(&diagnosis.incident, reason, &offer, &diagnosis.base().subject.target);
                self.end(key, ending, detail);
            }
            Command::End(ending) => self.end(key, ending, String::new()),
            Command::Solve(_) | Command::Ask { .. } => self.await_thread(key),
        }
    }

    fn hear_dispatcher(&mut self) {
        while let Some(news) = self.dispatcher.next_news() {
            match news {
                News::Sent { agent, request, probe, timeout, start_within, mut sharers } => {
                    let order = self.order(sharers[0].0, request, probe, timeout, start_within);
                    self.outputs.push_back(Output::Order(agent, Order::Probe(Box::new(order))));
                    sharers.retain(|(key, _)| self.incidents.contains_key(*key));
                    if let Some(&(first, _)) = sharers.first() {
                        self.measure(first, Measure::Sent { probe, sharers: sharers.len() });
                    }
                    for (key, ticket) in sharers {
                        self.incidents[key].handle(Event::Sent(ticket));
                        self.note_progress(key);
                    }
                }
                News::Settled { probe, took, fate, mut sharers } => {
                    for &(key, _) in &sharers {
                        if self.samples.contains_key(key) {
                            self.finish_sample(key, Sample::from(&fate));
                        }
                    }
                    sharers.retain(|(key, _)| self.incidents.contains_key(*key));
                    let Some(&(first, _)) = sharers.first() else { continue };
                    if let Some(seconds) = took {
                        self.learn_cost(first, probe, seconds, matches!(fate, Fate::Read { .. }));
                    }
                    self.settle(probe, &fate, &sharers);
                }
                News::Cancelled(agent, request) => self.outputs.push_back(Output::Order(agent, Order::Cancel(request))),
                News::OfferGrew(key) => self.wake(key),
                News::Discarded => self.outputs.push_back(Output::Discarded),
            }
        }
    }

    /// The order for a request that `key` was the first to want.
    fn order(
        &self,
        key: IncidentKey,
        request: RequestId,
        probe: usize,
        timeout: Duration,
        start_within: Duration,
    ) -> ProbeOrder {
        let (incident, model_id, model, subject) = match self.samples.get(key) {
            Some(sample) => (None, sample.model_id, &*sample.model, &sample.subject),
            None => {
                let Running { diagnosis, model, .. } = &self.incidents[key];
                (Some(diagnosis.base().id), *model, diagnosis.incident.model(), &diagnosis.base().subject)
            }
        };
        let learned = self.baselines.get(&model.name).filter(|(version, _)| *version == model_id);
        ProbeOrder {
            request,
            incident,
            model: model.name.clone(),
            probe: model.probes[probe].name.clone(),
            subject: subject.clone(),
            timeout,
            start_within,
            baseline: learned.and_then(|(_, baselines)| baselines[probe]),
        }
    }

    /// Tells incidents what became of a probe. This is the only way into a belief.
    fn settle(&mut self, probe: usize, fate: &Fate, sharers: &Sharers) {
        if let Fate::Failed { kind, .. } = *fate {
            self.measure(sharers[0].0, Measure::Failed { probe, kind });
        }
        for &(key, ticket) in sharers {
            let running = &mut self.incidents[key];
            match fate {
                Fate::Read { reading, value, note, .. } => {
                    if *reading == Reading::Foreign || note.is_some() {
                        running.diagnosis.remark(ticket, value.clone(), note.clone());
                    }
                    running.handle(Event::Answered(ticket, *reading));
                }
                Fate::Failed { error, .. } => {
                    running.diagnosis.note_failure(probe, error);
                    running.handle(Event::Failed(ticket));
                    self.note_progress(key);
                }
                Fate::Barred(why) => {
                    running.diagnosis.note_failure(probe, why);
                    running.handle(Event::RanDry(ticket));
                }
                Fate::Unsent => running.handle(Event::Failed(ticket)),
            }
            self.wake(key);
        }
    }

    fn learn_cost(&mut self, key: IncidentKey, probe: usize, seconds: Seconds, is_usable: bool) {
        self.measure(key, Measure::Took { probe, seconds });
        self.models.in_use(self.incidents[key].model).observe(probe, seconds, is_usable, self.now);
        self.review_costs(key);
    }

    fn review_costs(&mut self, key: IncidentKey) {
        let model = self.incidents[key].model;
        if let Some(Review { costs, successor }) = self.models.in_use(model).review(self.now) {
            self.measure(key, Measure::LearnedCosts(costs));
            self.outputs.extend(successor.map(|planner| Output::Job(Job::Prepare { model, planner })));
        }
    }

    fn measure(&mut self, key: IncidentKey, measure: Measure) {
        self.outputs.push_back(Output::Measured(measure, self.incidents[key].tag.clone()));
    }

    fn note_progress(&mut self, key: IncidentKey) {
        let incidents = self.incidents.len();
        self.incidents[key].note_progress(incidents, self.now, &mut self.timers);
    }

    fn save_progress(&mut self, key: IncidentKey) {
        let running = &mut self.incidents[key];
        let record = running.take_progress(&mut self.timers);
        self.outputs.extend(record.map(|record| Output::Save(record, running.tag.clone())));
    }

    fn end(&mut self, key: IncidentKey, ending: Ending, detail: String) {
        let running = self.remove(key);
        let record = running.diagnosis.final_record(running.age(self.now), ending, detail);
        self.outputs.push_back(Output::Save(Arc::new(record), running.tag));
    }

    fn abandon(&mut self, id: Uuid, up_to_epoch: i64) {
        if let Some(&key) = self.by_id.get(&id)
            && self.incidents[key].diagnosis.base().epoch <= up_to_epoch
        {
            self.remove(key);
        }
    }

    fn stop(&mut self, detail: Option<&str>) {
        self.has_stopped = true;
        Vec::from_iter(self.samples.keys()).into_iter().for_each(|key| self.finish_sample(key, Sample::Unsent));
        for key in Vec::from_iter(self.incidents.keys()) {
            if let Some(detail) = detail {
                self.end(key, Ending::Cancelled, detail.to_owned());
            } else {
                self.save_progress(key);
                self.remove(key);
            }
        }
    }

    fn remove(&mut self, key: IncidentKey) -> Running<T> {
        let mut running = self.incidents.remove(key).expect("only running incidents are removed");
        self.keys.remove(key);
        running.clear_timers(&mut self.timers);
        self.by_id.remove(&running.diagnosis.base().id);
        self.models.leave(running.model);
        self.dispatcher.leave(key);
        running
    }
}
