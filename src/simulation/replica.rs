//! One daemon: the real engine and couriers, with its own agents and watchers. Dropping it is a crash.

use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::agents::{Agents, Measured, TARGET_CAP};
use super::clients::{Clients, Sink, Told};
use super::database::{Connection, LEASE};
use crate::engine::settings::Settings;
use crate::engine::{Engine, Loaded, Parts, Subscription};
use crate::notify::courier::{Courier, Pace};
use crate::store::State;

const PACES: [Pace; 2] = [
    Pace { group_wait: Duration::ZERO, gap: Duration::ZERO },
    Pace { group_wait: Duration::from_millis(300), gap: Duration::from_millis(100) },
];

pub struct Replica {
    pub engine: Arc<Engine>,
    pub connection: Arc<Connection>,
    pub agents: Arc<Agents>,
    /// What its watcher of everything has seen end, and the incidents that have a watcher of their own.
    pub told: Told,
    pub watched: Told,
    /// Tasks that go on, and calls that must return.
    pub tasks: JoinSet<()>,
    pub calls: JoinSet<()>,
}

impl Replica {
    /// Tries until the database lets it start. Replicas differ in what they call the second sink.
    pub async fn start(clients: Clients, loaded: Arc<Loaded>, measured: Arc<Measured>, sinks: [Told; 2]) -> Self {
        let chance = clients.chance.clone();
        let subscribe = |sink: String, receiver: &str| Subscription {
            sink: sink.into(),
            receiver: receiver.into(),
            states: State::ALL.into(),
            hears_recoveries: false,
            keeps_alerts: false,
            models: Vec::new(),
            wake: Arc::default(),
        };
        let subscriptions = [subscribe("hook".into(), "a"), subscribe(format!("chat {}", chance.pick(0..2)), "b")];
        let (engine, connection, mut tasks) = loop {
            let connection = clients.database.connect(chance.pick(0..u64::MAX));
            let mut tasks = JoinSet::new();
            let models = [("m".into(), loaded.clone())].into();
            let subscriptions = subscriptions.to_vec();
            let parts = Parts {
                settings: settings(),
                host: chance.clone(),
                store: connection.clone(),
                models,
                subscriptions,
                lease: LEASE,
            };
            match Engine::start_up(parts, &mut tasks).await {
                Ok(engine) => break (engine, connection, tasks),
                Err(_) => tasks.abort_all(),
            }
            chance.wait(100..500).await;
        };
        for ((subscription, told), pace) in subscriptions.into_iter().zip(sinks).zip(PACES) {
            let sink = Sink { clients: clients.clone(), told };
            tasks.spawn(Courier::new(engine.clone(), subscription, sink, pace).run(CancellationToken::new()));
        }
        let told = Told::default();
        let watched = Told::default();
        tasks.spawn(clients.watch_all(engine.clone(), told.clone()));
        let agents = Agents { chance, model: loaded.planner.model().clone(), measured, in_flight: Mutex::default() };
        let mut replica =
            Self { engine, connection, agents: Arc::new(agents), told, watched, tasks, calls: JoinSet::new() };
        replica.add_agent();
        replica
    }

    pub fn add_agent(&mut self) {
        self.tasks.spawn(self.agents.clone().serve(self.engine.clone()));
    }

    /// Passes on the panic of any of its tasks.
    pub fn reap(&mut self) {
        while let Some(result) = self.tasks.try_join_next().or_else(|| self.calls.try_join_next()) {
            result.unwrap();
        }
    }
}

fn settings() -> Settings {
    let mut settings = Settings::default();
    settings.dispatch.max_probes_per_target = NonZero::new(TARGET_CAP as u32).unwrap();
    settings.dispatch.probe_timeout = Duration::from_secs(4);
    settings.limits.max_probes_per_incident = NonZero::new(50).unwrap();
    settings
}
