//! The task that owns the [`Core`]: it feeds it inputs and time, and carries out its outputs.

use std::sync::{Arc, Weak};
use std::time::Duration;

use metrics::{Gauge, gauge};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::core::{AgentId, AgentInfo, Core, Micros, Output, ProbeOrder, Problem, RequestId, Tuning};
use super::journal::Journal;
use crate::model::Value;

/// Senders wait when this many inputs do, which slows a flooding peer through flow control.
const INBOX: usize = 4_096;
/// Inputs handled before incidents are stepped and timers fired.
const BATCH: usize = 256;
/// With at most this many probes in flight, there is nothing to batch.
const QUIET: usize = 16;

/// What the daemon has to say to an agent.
pub enum Order {
    Probe(ProbeOrder),
    Cancel(RequestId),
}

enum Input {
    Result(AgentId, RequestId, Result<Value, String>, String),
    Joined(AgentId, Box<AgentInfo>, mpsc::Sender<Order>),
    Left(AgentId),
    Call(Box<dyn FnOnce(&mut Core) + Send>),
    /// Answered once the outputs of all earlier inputs have been carried out.
    Sync(oneshot::Sender<()>),
    /// The next turn is due sooner than the task thinks.
    Wake,
}

/// The actor's address. The actor ends when the last of these is dropped.
#[derive(Clone)]
pub struct Actor {
    inbox: mpsc::Sender<Input>,
    state: Arc<Mutex<State>>,
}

/// The actor is gone, which happens only at shutdown or through a bug.
#[derive(Debug)]
pub struct Stopped;

impl Actor {
    /// Returns the address, and the task to run.
    pub fn new(tuning: Tuning, journal: Arc<Journal>) -> (Self, impl Future<Output = ()>) {
        let (inbox, receiver) = mpsc::channel(INBOX);
        let state = Arc::new_cyclic(|own| {
            Mutex::new(State {
                core: Core::new(tuning),
                journal,
                agents: FxHashMap::default(),
                address: (inbox.downgrade(), own.clone()),
                gauges: ["probewise_queue_depth", "probewise_probes_in_flight", "probewise_agents"]
                    .map(|name| gauge!(name)),
                start: Instant::now(),
                alarm: 0,
            })
        });
        (Self { inbox, state: state.clone() }, run(state, receiver))
    }

    pub async fn result(&self, agent: AgentId, request: RequestId, result: Result<Value, String>, note: String) {
        // On a quiet daemon, the caller takes the turn itself. Handing over would wake another thread,
        // which takes longer than the turn does. On a busy one, batches are the better deal.
        let input = Input::Result(agent, request, result, note);
        let input = match self.state.try_lock().filter(|state| state.is_quiet() && self.inbox.capacity() == INBOX) {
            None => Some(input),
            Some(mut state) => (state.turn([input]) < state.alarm).then_some(Input::Wake),
        };
        if let Some(input) = input {
            let _ = self.inbox.send(input).await;
        }
    }

    pub async fn joined(&self, agent: AgentId, info: AgentInfo, orders: mpsc::Sender<Order>) {
        let _ = self.inbox.send(Input::Joined(agent, Box::new(info), orders)).await;
    }

    pub async fn left(&self, agent: AgentId) {
        let _ = self.inbox.send(Input::Left(agent)).await;
    }

    /// Has `work` done on the core, without waiting for it.
    pub async fn tell(&self, work: impl FnOnce(&mut Core) + Send + 'static) {
        let _ = self.inbox.send(Input::Call(Box::new(work))).await;
    }

    pub async fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Core) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        let (reply, answer) = oneshot::channel();
        self.tell(move |core| _ = reply.send(work(core))).await;
        answer.await.map_err(|_| Stopped)
    }

    /// Returns once a whole turn has run after everything sent so far.
    pub async fn sync(&self) -> Result<(), Stopped> {
        let (reply, answer) = oneshot::channel();
        let _ = self.inbox.send(Input::Sync(reply)).await;
        answer.await.map_err(|_| Stopped)
    }
}

struct State {
    core: Core,
    journal: Arc<Journal>,
    agents: FxHashMap<AgentId, mpsc::Sender<Order>>,
    address: (mpsc::WeakSender<Input>, Weak<Mutex<State>>),
    gauges: [Gauge; 3],
    start: Instant,
    /// When the actor's task next takes a turn unasked.
    alarm: Micros,
}

async fn run(state: Arc<Mutex<State>>, mut inbox: mpsc::Receiver<Input>) {
    let mut alarm = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
    let (mut inputs, mut busy) = (Vec::with_capacity(BATCH), false);
    loop {
        tokio::select! {
            biased;
            count = inbox.recv_many(&mut inputs, BATCH) => if count == 0 { return },
            () = tokio::task::yield_now(), if busy => {}
            () = &mut alarm, if !busy => {}
        }
        let mut state = state.lock();
        let (due, now) = (state.turn(inputs.drain(..)), state.now());
        busy = due <= now;
        // An alarm that is too early is harmless, so it is only ever put later once it has rung.
        if !busy && (due < state.alarm || state.alarm <= now) {
            state.alarm = due.min(now + 3_600_000_000);
            alarm.as_mut().reset(state.start + Duration::from_micros(state.alarm as u64));
        }
    }
}

impl State {
    /// Returns when the next turn is due.
    fn turn(&mut self, inputs: impl IntoIterator<Item = Input>) -> Micros {
        self.core.set_time(self.now());
        let mut waiting = Vec::new();
        for input in inputs {
            match input {
                Input::Result(agent, request, result, note) => self.core.result(agent, request, result, &note),
                Input::Joined(agent, info, orders) => {
                    self.agents.insert(agent, orders);
                    self.core.agent_joined(agent, *info);
                }
                Input::Left(agent) => self.drop_agent(agent),
                Input::Call(work) => work(&mut self.core),
                Input::Sync(reply) => waiting.push(reply),
                Input::Wake => {}
            }
        }
        self.core.advance();
        while let Some(output) = self.core.next_output() {
            self.carry_out(output);
        }
        let (queued, flying) = self.core.requests();
        self.gauges
            .iter()
            .zip([queued, flying, self.core.agent_count()])
            .for_each(|(gauge, value)| gauge.set(value as f64));
        waiting.into_iter().for_each(|reply| _ = reply.send(()));
        self.core.next_due().unwrap_or(Micros::MAX)
    }

    fn now(&self) -> Micros {
        self.start.elapsed().as_micros() as Micros
    }

    fn is_quiet(&self) -> bool {
        self.core.requests().1 <= QUIET
    }

    fn carry_out(&mut self, output: Output) {
        match output {
            Output::Probe(agent, order) => self.send(agent, Order::Probe(order)),
            Output::Cancel(agent, request) => self.send(agent, Order::Cancel(request)),
            Output::Save(save) => self.journal.save(save),
            Output::Solve(problem) => {
                if let Some((inbox, state)) = self.address.0.upgrade().zip(self.address.1.upgrade()) {
                    tokio::spawn(solve(problem, Actor { inbox, state }));
                }
            }
        }
    }

    /// Never waits: an agent that has stopped reading its stream is dropped instead.
    fn send(&mut self, agent: AgentId, order: Order) {
        if let Some(Err(error)) = self.agents.get(&agent).map(|orders| orders.try_send(order)) {
            if matches!(error, mpsc::error::TrySendError::Full(_)) {
                tracing::warn!(agent, "dropping an agent that does not read its stream");
            }
            self.drop_agent(agent);
        }
    }

    fn drop_agent(&mut self, agent: AgentId) {
        self.agents.remove(&agent);
        self.core.agent_left(agent);
    }
}

async fn solve(problem: Problem, actor: Actor) {
    let problem = Arc::new(problem);
    let (asked, solving, solved) = (problem.clone(), problem.clone(), problem.clone());
    let _turn = problem.loaded.solvers.acquire().await;
    if actor.ask(move |core| core.still_wants(&asked)).await.unwrap_or(false) {
        let _ = tokio::task::spawn_blocking(move || solving.solve()).await;
        actor.tell(move |core| core.solved(&solved)).await;
    }
}
