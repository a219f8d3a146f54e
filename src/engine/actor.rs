//! The task that owns the [`Core`]: it feeds it inputs and time, and carries out its outputs.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rustc_hash::FxHashMap;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;
use uuid::Uuid;

use super::admission::Slot;
use super::core::{
    AgentId, AgentStatus, Core, Done, Hello, Input, Load, Micros, Order, Output, Sample, SampleRequest, Tuning,
};
use super::error::EngineError;
use super::host::Host;
use super::journal::{Journal, Start};
use super::metrics::CoreMetrics;
use crate::store::Record;

/// Senders wait when this many messages do, which slows a flooding peer through flow control.
const INBOX: usize = 4_096;
/// Messages handled before incidents decide and timers fire.
const BATCH: usize = 256;
const HOUR: Micros = 3_600_000_000;

enum Message {
    Input(Input<Arc<Slot>>),
    Start(Start),
    Join(AgentId, Box<Hello>, mpsc::Sender<Order>),
    Sample(SampleRequest, oneshot::Sender<Sample>),
    Snapshot(Uuid, oneshot::Sender<Option<Record>>),
    Agents { after: AgentId, limit: usize, reply: oneshot::Sender<Vec<AgentStatus>> },
    Load(oneshot::Sender<Load>),
}

/// The actor's address.
#[derive(Clone)]
pub struct Actor(mpsc::Sender<Message>);

impl Actor {
    /// Returns the address, and the task to run.
    pub fn new(tuning: Tuning, journal: Arc<Journal>, host: Arc<dyn Host>) -> (Self, impl Future<Output = ()>) {
        let (inbox, messages) = mpsc::channel(INBOX);
        let core = Core::new(tuning);
        let metrics = CoreMetrics::new();
        let started = Instant::now();
        let task = Task {
            core,
            journal,
            host,
            metrics,
            started,
            agents: FxHashMap::default(),
            samples: FxHashMap::default(),
            jobs: FuturesUnordered::new(),
        };
        (Self(inbox), task.run(messages))
    }

    pub async fn send(&self, input: Input<Arc<Slot>>) {
        self.post(Message::Input(input)).await;
    }

    /// Waits once, for room for them all. Sent one by one into a full inbox, each would queue behind every other sender.
    pub async fn send_together(&self, inputs: impl ExactSizeIterator<Item = Input<Arc<Slot>>>) {
        assert!(inputs.len() <= INBOX, "there would never be room");
        let places = self.0.reserve_many(inputs.len()).await.into_iter().flatten();
        places.zip(inputs).for_each(|(place, input)| place.send(Message::Input(input)));
    }

    pub async fn start(&self, start: Start) {
        self.post(Message::Start(start)).await;
    }

    pub async fn join(&self, agent: AgentId, hello: Hello, orders: mpsc::Sender<Order>) {
        self.post(Message::Join(agent, Box::new(hello), orders)).await;
    }

    pub async fn sample(&self, request: SampleRequest) -> Result<Sample, EngineError> {
        self.ask(|reply| Message::Sample(request, reply)).await
    }

    /// If the incident has ended here, the journal has its ending by the time that this returns.
    pub async fn snapshot(&self, id: Uuid) -> Result<Option<Record>, EngineError> {
        self.ask(|reply| Message::Snapshot(id, reply)).await
    }

    pub async fn agents(&self, after: AgentId, limit: usize) -> Result<Vec<AgentStatus>, EngineError> {
        self.ask(|reply| Message::Agents { after, limit, reply }).await
    }

    /// Returns once all that follows at once from the messages so far has been carried out.
    pub async fn load(&self) -> Result<Load, EngineError> {
        self.ask(Message::Load).await
    }

    async fn ask<T>(&self, message: impl FnOnce(oneshot::Sender<T>) -> Message) -> Result<T, EngineError> {
        let (reply, answer) = oneshot::channel();
        self.post(message(reply)).await;
        Ok(answer.await?)
    }

    async fn post(&self, message: Message) {
        let _ = self.0.send(message).await;
    }
}

struct Task {
    core: Core<Arc<Slot>>,
    journal: Arc<Journal>,
    host: Arc<dyn Host>,
    metrics: CoreMetrics,
    started: Instant,
    agents: FxHashMap<AgentId, mpsc::Sender<Order>>,
    samples: FxHashMap<u64, oneshot::Sender<Sample>>,
    jobs: FuturesUnordered<oneshot::Receiver<Done>>,
}

impl Task {
    async fn run(mut self, mut inbox: mpsc::Receiver<Message>) {
        let mut alarm = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
        let mut messages = Vec::with_capacity(BATCH);
        let mut alarm_at = 0;
        let mut is_busy = false;
        loop {
            tokio::select! {
                biased;
                Some(done) = self.jobs.next() => {
                    // A job that panics takes the daemon with it, to be restarted in a known state.
                    let Ok(done) = done else { return };
                    messages.push(Message::Input(Input::Done(done)));
                    messages.extend(std::iter::from_fn(|| inbox.try_recv().ok()).take(BATCH));
                }
                count = inbox.recv_many(&mut messages, BATCH) => if count == 0 { return },
                () = tokio::task::yield_now(), if is_busy => {}
                () = &mut alarm, if !is_busy => {}
            }
            let now = self.started.elapsed().as_micros() as Micros;
            self.work(now, messages.drain(..));
            let due = self.core.next_due().unwrap_or(Micros::MAX).min(now + HOUR);
            is_busy = due <= now;
            // An alarm that is too early is harmless, so it is only ever put later once it has rung.
            if !is_busy && (due < alarm_at || alarm_at <= now) {
                alarm_at = due;
                alarm.as_mut().reset(self.started + Duration::from_micros(due as u64));
            }
        }
    }

    fn work(&mut self, now: Micros, messages: impl Iterator<Item = Message>) {
        let mut waiting = Vec::new();
        for message in messages {
            match message {
                Message::Input(input) => {
                    if let Input::AgentLeft(agent) = input {
                        self.agents.remove(&agent);
                    }
                    self.core.handle(now, input);
                }
                Message::Start(Start { diagnosis, slot }) => {
                    let age = self.host.now().since(diagnosis.base().opened_at);
                    self.core.handle(now, Input::Start { diagnosis, model: slot.loaded.id, age, tag: slot });
                }
                Message::Join(agent, hello, orders) => {
                    self.agents.insert(agent, orders);
                    self.core.handle(now, Input::AgentJoined(agent, hello));
                }
                Message::Sample(request, reply) => {
                    self.samples.insert(request.id, reply);
                    self.core.handle(now, Input::Sample(request));
                }
                Message::Snapshot(id, reply) => {
                    self.carry_out(now);
                    let _ = reply.send(self.core.snapshot(id));
                }
                Message::Agents { after, limit, reply } => _ = reply.send(self.core.agents(after, limit)),
                Message::Load(reply) => waiting.push(reply),
            }
        }
        self.core.advance(now);
        self.carry_out(now);
        let load = self.core.load();
        self.metrics.set_load(load);
        waiting.into_iter().for_each(|reply| _ = reply.send(load));
    }

    fn carry_out(&mut self, now: Micros) {
        while let Some(output) = self.core.next_output() {
            match output {
                Output::Order(agent, order) => self.order(now, agent, order),
                Output::Job(job) => self.jobs.push(self.host.compute(|| job.run())),
                Output::Save(record, slot) => self.journal.save(record, slot),
                Output::Measured(measure, slot) => slot.loaded.metrics.count(slot.loaded.model(), measure),
                Output::Sampled(id, sample) => _ = self.samples.remove(&id).map(|reply| reply.send(sample)),
                Output::Discarded => self.metrics.count_discarded(),
            }
        }
    }

    /// Never waits: an agent that has stopped reading its stream is dropped instead.
    fn order(&mut self, now: Micros, agent: AgentId, order: Order) {
        let Some(error) = self.agents.get(&agent).and_then(|orders| orders.try_send(order).err()) else { return };
        if matches!(error, mpsc::error::TrySendError::Full(_)) {
            tracing::warn!(agent = agent.0, "dropping an agent that does not read its stream");
        }
        self.agents.remove(&agent);
        self.core.handle(now, Input::AgentLeft(agent));
    }
}
