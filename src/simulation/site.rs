//! A small system under a monitored map, with replicas of the real engine, monitor and couriers that watch it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::chance::Chance;
use super::database::{Connection, Database, LEASE};
use crate::common::value::Baseline;
use crate::engine::{AgentInfo, Engine, Loaded, Order, Parts, Subscription};
use crate::model::{Qualifier, Remarks, Value};
use crate::monitor::{Intervals, Monitor};
use crate::notify::courier::{Courier, Pace, Receiver, Undelivered};
use crate::notify::gather::Waiting;
use crate::store::{Filter, Record, State, Store, Summary, Thread, Topic};

const COMPONENTS: &str = "components = [
  { name = 'web', needs = ['db'], uses = ['mail'], checks = [{ kind = 'http', deep = true }] },
  { name = 'db', checks = [{ kind = 'http' }] },
  { name = 'mail', checks = [{ kind = 'http' }] },
]";

/// What is wrong with a component.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    Dead,
    /// It answers with errors, as it does when it lacks what it needs.
    Erring,
    Frozen,
    /// It takes this many milliseconds.
    Takes(u64),
    /// One request in this many fails.
    Flaky(u64),
    /// Its check cannot be run.
    Unreadable,
}

pub struct Site {
    pub chance: Arc<Chance>,
    pub database: Arc<Database>,
    loaded: Arc<Loaded>,
    faults: Mutex<BTreeMap<&'static str, Fault>>,
    /// What a sink has been told, with the outage of each message.
    heard: Mutex<Vec<(Uuid, String)>>,
    pub probes: AtomicU64,
}

/// Dropping it is a crash.
pub struct Watchman {
    pub engine: Arc<Engine>,
    pub monitor: Arc<Monitor>,
    pub connection: Arc<Connection>,
    pub tasks: JoinSet<()>,
    /// Its agent leaves when this is cancelled.
    pub dismissal: CancellationToken,
}

pub fn source(keys: &str) -> String {
    format!("name = 'm'\n{keys}\n{COMPONENTS}")
}

impl Site {
    /// `keys` are the map's own.
    pub fn new(chance: Arc<Chance>, keys: &str) -> Arc<Self> {
        Arc::new(Self {
            database: Database::new(chance.clone()),
            chance,
            loaded: Loaded::parse("", &source(keys)).unwrap().0,
            faults: Mutex::default(),
            heard: Mutex::default(),
            probes: AtomicU64::default(),
        })
    }

    pub fn set(&self, component: &'static str, fault: Option<Fault>) {
        let mut faults = self.faults.lock();
        faults.remove(component);
        faults.extend(fault.map(|fault| (component, fault)));
    }

    /// Like `db, recovered`. A message that was at once sent again counts once.
    pub fn heard(&self) -> String {
        let mut heard = self.heard.lock().clone();
        heard.dedup();
        Vec::from_iter(heard.into_iter().map(|(_, words)| words)).join(", ")
    }

    pub fn outages_heard(&self) -> Vec<Uuid> {
        self.heard.lock().iter().map(|&(outage, _)| outage).collect()
    }

    /// Oldest first.
    pub async fn incidents(&self) -> Vec<Summary> {
        self.database.tables.list(&Filter::default(), None, usize::MAX).await.unwrap().into_iter().rev().collect()
    }

    /// Tries until the database lets it start. Replicas differ in what they call their sink.
    pub async fn start_replica(self: Arc<Self>) -> Watchman {
        let subscription = Subscription {
            sink: format!("chat {}", self.chance.pick(0..2)).into(),
            receiver: "a".into(),
            states: vec![State::Decided, State::Inconclusive],
            hears_recoveries: true,
            keeps_alerts: false,
            models: Vec::new(),
            wake: Arc::default(),
        };
        loop {
            let connection = self.database.connect(self.chance.pick(0..u64::MAX));
            let parts = Parts {
                settings: Default::default(),
                host: self.chance.clone(),
                store: connection.clone(),
                models: [("m".into(), self.loaded.clone())].into(),
                subscriptions: vec![subscription.clone()],
                lease: LEASE,
            };
            let mut tasks = JoinSet::new();
            if let Ok(engine) = Engine::start_up(parts, &mut tasks).await {
                let monitor = Monitor::new(engine.clone(), Intervals::default());
                let dismissal = CancellationToken::new();
                tasks.spawn(self.clone().serve(engine.clone(), dismissal.clone()));
                tasks.spawn(monitor.clone().run());
                tasks.spawn(
                    Courier::new(engine.clone(), subscription, self, Pace::default()).run(CancellationToken::new()),
                );
                return Watchman { engine, monitor, connection, tasks, dismissal };
            }
            tasks.abort_all();
            self.chance.wait(100..500).await;
        }
    }

    /// An agent for every check.
    pub async fn serve(self: Arc<Self>, engine: Arc<Engine>, dismissal: CancellationToken) {
        let probes = engine.loaded("m").unwrap().model().probes.iter().map(|probe| probe.name.to_string()).collect();
        let info = AgentInfo { probes, max_in_flight: 16, follows_map: true, ..AgentInfo::default() };
        let (session, mut orders) = engine.connect(info).await.unwrap();
        let mut running = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                () = dismissal.cancelled() => return session.close().await,
                Some(order) = orders.recv() => if let Order::Probe(order) = order {
                    self.probes.fetch_add(1, Relaxed);
                    let (took, result, qualifier) = self.check(order.probe.split(['/', '.']).nth(1).unwrap(), order.timeout, order.baseline);
                    let remarks = Remarks { qualifier, took: Some(took), ..Remarks::default() };
                    running.push(sleep(took).map(move |()| (order.request, result, remarks)));
                },
                Some((request, result, remarks)) = running.next() => session.report(request, result, remarks).await,
            }
        }
    }

    fn check(
        &self,
        component: &str,
        timeout: Duration,
        baseline: Option<Baseline>,
    ) -> (Duration, Result<Value, String>, Option<Qualifier>) {
        let faults = self.faults.lock();
        let through_db = match faults.get("db").filter(|_| component == "web") {
            Some(Fault::Dead) => Some(Fault::Erring),
            Some(Fault::Unreadable) | None => None,
            Some(&fault) => Some(fault),
        };
        let quick = Duration::from_millis(5);
        let category = |name: &str| Ok(Value::Category(name.into()));
        match faults.get(component).copied().or(through_db) {
            Some(Fault::Dead) => (quick, category("failed"), Some(Qualifier::OwnFault)),
            Some(Fault::Erring) => (quick, category("failed"), None),
            Some(Fault::Flaky(one_in)) if self.chance.pick(0..one_in) == 0 => (quick, category("failed"), None),
            Some(Fault::Frozen) => (timeout, Ok(Value::TimedOut), None),
            Some(Fault::Unreadable) => (quick, Err("no such program".into()), None),
            Some(Fault::Takes(millis)) => {
                let took = Duration::from_millis(millis);
                let is_slow = took > baseline.map_or(Duration::from_secs(1), |baseline| baseline.slow_after);
                (took, category(if is_slow { "slow_250ms" } else { "passed" }), None)
            }
            Some(Fault::Flaky(_)) | None => (quick, category("passed"), None),
        }
    }
}

impl Receiver for Arc<Site> {
    async fn deliver(&self, record: Arc<Record>, alike: &[Waiting]) -> Result<(), Undelivered> {
        self.chance.wait(0..200).await;
        if self.chance.goes_wrong(0.3) {
            return Err(Undelivered::Failed("broken".into()));
        }
        let mut causes = Vec::from_iter(record.causes());
        causes.sort_unstable();
        let words = match alike[0].notice.topic {
            Topic::Recovery => "recovered".to_owned(),
            _ if record.thread == Some(Thread::Agents) => "unreadable".to_owned(),
            _ if record.follow_up.flapping.is_some() => format!("{} flaps", causes.join("+")),
            _ if record.failing.iter().all(|check| check.is_slow) => format!("{} is slow", causes.join("+")),
            _ => causes.join("+"),
        };
        self.heard.lock().push((record.outage_start().incident, words));
        Ok(())
    }
}

impl Watchman {
    /// Passes on the panic of any of its tasks.
    pub fn reap(&mut self) {
        while let Some(result) = self.tasks.try_join_next() {
            result.unwrap();
        }
    }
}
