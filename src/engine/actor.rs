//! The task that owns the [`Core`]: it feeds it inputs and time, and carries out its outputs.

use std::sync::Arc;
use std::time::Duration;

use metrics::gauge;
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

/// What the daemon has to say to an agent.
pub enum Order {
    Probe(ProbeOrder),
    Cancel(RequestId),
}

enum Input {
    Result(AgentId, RequestId, Result<Value, String>),
    Joined(AgentId, Box<AgentInfo>, mpsc::Sender<Order>),
    Left(AgentId),
    Call(Box<dyn FnOnce(&mut Core) + Send>),
    /// Answered once the outputs of all earlier inputs have been carried out.
    Sync(oneshot::Sender<()>),
}

/// The actor's address. The actor ends when the last of these is dropped.
#[derive(Clone)]
pub struct Actor(mpsc::Sender<Input>);

/// The actor is gone, which happens only at shutdown or through a bug.
#[derive(Debug)]
pub struct Stopped;

impl Actor {
    /// Returns the address and the task to run. The journal may refer back to the address.
    pub fn new(tuning: Tuning, journal: Arc<Journal>) -> (Self, impl Future<Output = ()>) {
        let (sender, inbox) = mpsc::channel(INBOX);
        let state =
            State { core: Core::new(tuning), journal, agents: FxHashMap::default(), address: sender.downgrade() };
        (Self(sender), state.run(inbox))
    }

    pub async fn result(&self, agent: AgentId, request: RequestId, result: Result<Value, String>) {
        let _ = self.0.send(Input::Result(agent, request, result)).await;
    }

    pub async fn joined(&self, agent: AgentId, info: AgentInfo, orders: mpsc::Sender<Order>) {
        let _ = self.0.send(Input::Joined(agent, Box::new(info), orders)).await;
    }

    pub async fn left(&self, agent: AgentId) {
        let _ = self.0.send(Input::Left(agent)).await;
    }

    /// Has `work` done on the core, without waiting for it.
    pub async fn tell(&self, work: impl FnOnce(&mut Core) + Send + 'static) {
        let _ = self.0.send(Input::Call(Box::new(work))).await;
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
        let _ = self.0.send(Input::Sync(reply)).await;
        answer.await.map_err(|_| Stopped)
    }
}

struct State {
    core: Core,
    journal: Arc<Journal>,
    agents: FxHashMap<AgentId, mpsc::Sender<Order>>,
    address: mpsc::WeakSender<Input>,
}

impl State {
    async fn run(mut self, mut inbox: mpsc::Receiver<Input>) {
        let (queued, flying, agents) =
            (gauge!("probewise_queue_depth"), gauge!("probewise_probes_in_flight"), gauge!("probewise_agents"));
        let start = Instant::now();
        let mut alarm = std::pin::pin!(tokio::time::sleep_until(start));
        let (mut inputs, mut waiting) = (Vec::with_capacity(BATCH), Vec::new());
        let mut busy = false;
        loop {
            tokio::select! {
                biased;
                count = inbox.recv_many(&mut inputs, BATCH) => if count == 0 { return },
                () = tokio::task::yield_now(), if busy => {}
                () = &mut alarm, if !busy => {}
            }
            let now = start.elapsed().as_micros() as Micros;
            self.core.set_time(now);
            for input in inputs.drain(..) {
                match input {
                    Input::Result(agent, request, result) => self.core.result(agent, request, result),
                    Input::Joined(agent, info, orders) => {
                        self.agents.insert(agent, orders);
                        self.core.agent_joined(agent, *info);
                    }
                    Input::Left(agent) => self.drop_agent(agent),
                    Input::Call(work) => work(&mut self.core),
                    Input::Sync(reply) => waiting.push(reply),
                }
            }
            self.core.advance();
            while let Some(output) = self.core.next_output() {
                self.carry_out(output);
            }
            let requests = self.core.requests();
            queued.set(requests.0 as f64);
            flying.set(requests.1 as f64);
            agents.set(self.core.agent_count() as f64);
            waiting.drain(..).for_each(|reply| _ = reply.send(()));

            // An alarm that is too early is harmless, so it is only ever moved forward once it rings.
            let due = self.core.next_due().unwrap_or(Micros::MAX).min(now + 3_600_000_000);
            busy = due <= now;
            let due = start + Duration::from_micros(due.max(0) as u64);
            if !busy && (due < alarm.deadline() || alarm.is_elapsed()) {
                alarm.as_mut().reset(due);
            }
        }
    }

    fn carry_out(&mut self, output: Output) {
        match output {
            Output::Probe(agent, order) => self.send(agent, Order::Probe(order)),
            Output::Cancel(agent, request) => self.send(agent, Order::Cancel(request)),
            Output::Save(save) => self.journal.save(save),
            Output::Solve(problem) => {
                self.address.upgrade().map(|address| tokio::spawn(solve(problem, Actor(address))));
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
