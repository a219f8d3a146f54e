//! Replicas of the real engine and couriers on virtual time. They crash, freeze and hand over; their
//! database pauses, restarts, rejects records and loses answers; their agents and sinks fail.
//!
//! What is said is checked as it is said. Once the faults stop, every incident must end, every watcher
//! and sink hear of it, and new incidents be decided. `SEEDS=0..10000 cargo test simulation` runs more
//! seeds, and `SEEDS=7..8` replays one. [`outages`] does the same for rounds and recoveries.

mod agents;
mod chance;
mod clients;
mod database;
mod outages;
mod replica;
mod site;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rayon::prelude::*;
use tokio::task::JoinSet;
use tokio::time::{sleep, sleep_until};

use crate::engine::{Host, Loaded};
use crate::incident::Reason;
use crate::model::{Value, testing};
use crate::policy::Planner;
use crate::store::{Record, State, Timestamp};
use agents::{HICCUP, MODEL, Measured, SLOW_FAILURE};
use chance::{CALM, Chance};
use clients::{Clients, Told};
use database::Database;
use replica::Replica;

const REPLICAS: usize = 3;
/// In milliseconds. By then, the requests and leases of the time of faults have run out.
const QUIET: u64 = CALM + 7_000;

#[derive(Clone, Copy)]
enum Event {
    Open(&'static str),
    Meddle,
    Watch,
    Join,
    Crash,
    HandOver,
    Freeze,
    Pause,
    Restart,
}

struct World {
    chance: Arc<Chance>,
    clients: Clients,
    loaded: Arc<Loaded>,
    measured: Arc<Measured>,
    sinks: [Told; 2],
    replicas: Vec<Replica>,
    starting: JoinSet<Replica>,
}

impl World {
    fn new(seed: u64) -> Self {
        let chance = Chance::new(seed);
        let parallel = chance.pick(1..5);
        let learns = chance.goes_wrong(0.3);
        let source = format!("max_parallel = {parallel}\nlearn_costs = {learns}{MODEL}");
        let planner = Planner::new(testing::parse(&source));
        let loaded = Loaded::new(if chance.goes_wrong(0.3) { planner.slowed() } else { planner }, &source);
        let clients =
            Clients { chance: chance.clone(), database: Database::new(chance.clone()), opened: Arc::default() };
        let (measured, sinks, replicas, starting) = Default::default();
        Self { chance, clients, loaded, measured, sinks, replicas, starting }
    }

    /// The events of the time of faults, in order.
    fn plan(&self) -> Vec<(u64, Event)> {
        let chance = &self.chance;
        let mut plan = Vec::new();
        // In bursts, so that queues form, probes are shared and calls race.
        for _ in 0..5 {
            let at = chance.pick(0..CALM - 1_000);
            for (event, count, within) in
                [(Event::Open("none"), 4, 50), (Event::Meddle, 6, 400), (Event::Watch, 1, 200)]
            {
                plan.extend((0..count).map(|_| (at + chance.pick(0..within), event)));
            }
            let fault = [Event::Crash, Event::HandOver, Event::Freeze, Event::Pause, Event::Restart]
                [chance.pick(0..5) as usize];
            plan.push((at + chance.pick(0..600), fault));
        }
        plan.extend((0..12).map(|_| (chance.pick(0..CALM), Event::Join)));
        plan.sort_by_key(|&(at, _)| at);
        plan
    }

    async fn run(&mut self) {
        (0..REPLICAS).for_each(|_| self.start_replica());
        for (at, event) in self.plan() {
            sleep_until(self.chance.at(at)).await;
            self.happen(event);
        }
        sleep_until(self.chance.at(CALM)).await;
        while let Some(replica) = self.starting.join_next().await {
            self.replicas.push(replica.unwrap());
        }
        for replica in &mut self.replicas {
            (0..self.chance.pick(1..4)).for_each(|_| replica.add_agent());
        }
        sleep_until(self.chance.at(QUIET)).await;
        ["none", SLOW_FAILURE, HICCUP].into_iter().for_each(|trouble| self.happen(Event::Open(trouble)));
        while let Some(unfinished) = self.unfinished().await {
            assert!(self.chance.millis() < 300_000, "{unfinished}");
            sleep(Duration::from_millis(500)).await;
        }
    }

    fn start_replica(&mut self) {
        self.starting.spawn(Replica::start(
            self.clients.clone(),
            self.loaded.clone(),
            self.measured.clone(),
            self.sinks.clone(),
        ));
    }

    fn happen(&mut self, event: Event) {
        self.replicas.extend(std::iter::from_fn(|| self.starting.try_join_next()).map(Result::unwrap));
        if self.replicas.is_empty() {
            return;
        }
        let clients = self.clients.clone();
        let database = &self.clients.database;
        let now = self.chance.millis();
        let place = self.chance.pick(0..self.replicas.len() as u64) as usize;
        let until = CALM.min(now + self.chance.pick(0..5_000));
        let replica = &mut self.replicas[place];
        replica.reap();
        let engine = replica.engine.clone();
        match event {
            Event::Open(trouble) => _ = replica.calls.spawn(clients.open(engine, trouble)),
            Event::Meddle => _ = replica.calls.spawn(clients.meddle(engine)),
            Event::Watch => _ = replica.calls.spawn(clients.watch_one(engine, replica.watched.clone())),
            Event::Join => replica.add_agent(),
            Event::Freeze => replica.connection.frozen_until.store(until, Relaxed),
            Event::Pause => database.paused_until.store(until, Relaxed),
            Event::Restart => database.down_until.store(until, Relaxed),
            Event::Crash | Event::HandOver => {
                let mut old = self.replicas.remove(place);
                if let Event::HandOver = event {
                    tokio::spawn(async move {
                        engine.shut_down(Duration::ZERO, false).await;
                        old.reap();
                    });
                }
                self.start_replica();
            }
        }
    }

    /// What has yet to happen, if anything.
    async fn unfinished(&mut self) -> Option<&'static str> {
        self.replicas.iter_mut().for_each(Replica::reap);
        let database = &self.clients.database;
        let endings = self.clients.database.endings().len();
        if self.replicas.iter().any(|replica| !replica.calls.is_empty()) {
            return Some("a call or a watch never returns");
        } else if database.running() > 0 || self.clients.opened.lock().iter().any(|&id| database.ending(id).is_none()) {
            return Some("an incident never ends");
        } else if self.replicas.iter().any(|replica| replica.told.lock().len() < endings) {
            return Some("a watcher misses an ending");
        } else if self.sinks.iter().any(|told| told.lock().len() < endings) {
            return Some("a sink misses an ending");
        }
        for replica in &self.replicas {
            let load = replica.engine.heartbeat().await.unwrap();
            if load.queued + load.in_flight + load.deciding > 0 {
                return Some("a request outlives its incident");
            }
        }
        None
    }

    fn check(&self, record: &Record, quiet_from: Timestamp) {
        let model = self.loaded.model();
        let mut counted = HashSet::new();
        let mut cost = 0.0;
        for reading in &record.readings {
            let Value::Number(number) = reading.value else { panic!("a garbled value was counted") };
            assert_eq!(
                self.measured.lock().get(&number.to_bits()),
                Some(&(record.subject.clone(), reading.probe.clone()))
            );
            assert!(counted.insert(number.to_bits()), "a reading was counted twice");
            cost += model.probes[model.probe(&reading.probe).unwrap()].cost;
        }
        assert!(cost <= record.paid_cost + 1e-9 && record.paid_cost <= record.terms.budget.unwrap_or(f64::MAX) + 1e-9);
        let uses = |probe: &str| record.readings.iter().filter(|reading| *reading.probe == *probe).count();
        assert!(uses("limited") <= 2);
        if record.opened_at >= quiet_from {
            let is_settled = record.state == State::Decided || record.reason == Some(Reason::NoFit);
            assert!(is_settled, "a failing probe was not planned around: {record:?}");
            assert!(uses("weak") <= 10, "a passing error was paid for in weak probes: {record:?}");
        }
    }
}

/// The endings of one seed.
fn simulate(seed: u64) -> Vec<Arc<Record>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    let run = async {
        let mut world = World::new(seed);
        let quiet_from = world.chance.now().plus(QUIET as f64 / 1e3);
        world.run().await;
        let endings = world.clients.database.endings();
        endings.iter().for_each(|record| world.check(record, quiet_from));
        assert_eq!(
            endings.iter().filter(|record| record.opened_at >= quiet_from).count(),
            3,
            "opening fails after the faults"
        );
        endings
    };
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(run)));
    result.unwrap_or_else(|_| panic!("replay this with SEEDS={seed}..{}", seed + 1))
}

#[test]
fn nothing_is_lost_under_faults() {
    let seeds = chance::seeds();
    assert!(simulate(seeds.start) == simulate(seeds.start), "a seed does not replay");
    let tally = |seed| {
        let is_wrong = |record: &Arc<Record>| Some(record.cause()?[1..] != record.subject.target[1..]);
        let verdicts: Vec<bool> = simulate(seed).iter().filter_map(is_wrong).collect();
        (verdicts.len(), verdicts.into_iter().filter(|&is_wrong| is_wrong).count())
    };
    let (decided, wrong) = seeds.clone().into_par_iter().map(tally).reduce(|| (0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
    let count = seeds.count();
    println!("{count} seeds: {decided} decided, {wrong} wrong");
    assert!(count < 100 || decided > 8 * count && 20 * wrong < decided, "{decided} decided, {wrong} wrong");
}
