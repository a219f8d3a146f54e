//! The real core and the real memory store on virtual time, among agents that drop, delay,
//! duplicate, reorder, garble and reconnect, in a daemon that crashes.
//!
//! `SEEDS=0..10000 cargo test simulation` runs more seeds, and `SEEDS=7..8` replays one.

use std::collections::{BTreeMap, HashMap, HashSet};

use futures_util::FutureExt;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use rayon::prelude::*;

use super::*;
use crate::engine::OpenRequest;
use crate::engine::settings::Settings;
use crate::model::{Policy, Value, testing};
use crate::store::{Filter, Memory, Outcome, State, Store, Timestamp, Write};
use crate::subject::Subject;

const SECOND: Micros = 1_000_000;
/// Faults stop here, and incidents that open later must all be decided.
const CALM: Micros = 30 * SECOND;
const DELTA: f64 = 0.05;
const TARGET_CAP: usize = 3;

enum Happening {
    Open,
    Cancel(Uuid),
    Join,
    Leave(AgentId),
    Crash,
    Deliver(AgentId, RequestId, Result<Value, String>),
    Solved(Problem),
    Store(Arc<Record>),
}

struct World {
    rng: Xoshiro256PlusPlus,
    core: Core,
    store: Memory,
    loaded: Arc<Loaded>,
    agenda: BTreeMap<(Micros, u64), Happening>,
    counter: u64,
    /// Writes reach the store in order.
    last_write: Micros,
    /// Each agent's limit, and the targets of the requests that it has.
    agents: BTreeMap<AgentId, (usize, HashMap<RequestId, String>)>,
    /// Every number that an agent measured in good faith, with the subject that it was about.
    measured: HashMap<u64, (Arc<Subject>, Arc<str>)>,
    opened: Vec<Uuid>,
    announced: HashMap<Uuid, Arc<Record>>,
}

fn tuning() -> Tuning {
    Tuning {
        max_probes_per_target: TARGET_CAP,
        probe_timeout: Duration::from_millis(500),
        ..Settings::default().dispatch.tuning()
    }
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let settings = format!("max_parallel = {}\nlearn_costs = {}\n", rng.random_range(1..=4), rng.random_bool(0.5));
        // Costs of tens of milliseconds, and one probe with limits.
        let source = testing::source("trap-a").replace("cost_unit = \"units\"", "").replace("\nfamily", "e-3\nfamily");
        let source =
            settings + &source.replace("name = \"p4\"", "name = \"p4\"\nmax_uses = 2\nmin_interval = \"200ms\"");
        let mut world = Self {
            rng,
            core: Core::new(tuning()),
            store: Memory::default(),
            loaded: Loaded::parse("", &source).unwrap().0,
            agenda: BTreeMap::new(),
            counter: 0,
            last_write: 0,
            agents: BTreeMap::new(),
            measured: HashMap::new(),
            opened: Vec::new(),
            announced: HashMap::new(),
        };
        for _ in 0..12 {
            // In bursts, so that queues form and probes are shared.
            let at = world.rng.random_range(0..CALM);
            (0..5).for_each(|_| world.plan(at..at + 50_000, Happening::Open));
            world.plan(0..CALM, Happening::Join);
        }
        (0..2).for_each(|_| world.plan(0..CALM, Happening::Crash));
        world.plan(CALM..CALM + 1, Happening::Join);
        (0..5).for_each(|_| world.plan(CALM + 10 * SECOND..CALM + 11 * SECOND, Happening::Open));
        world
    }

    fn plan(&mut self, when: std::ops::Range<Micros>, happening: Happening) {
        self.counter += 1;
        self.agenda.insert((self.rng.random_range(when), self.counter), happening);
    }

    fn after(&mut self, most: Micros, happening: Happening) {
        self.plan(self.core.now..self.core.now + most, happening);
    }

    fn goes_wrong(&mut self, chance: f64) -> bool {
        self.core.now < CALM && self.rng.random_bool(chance)
    }

    fn run(&mut self) {
        while let Some(now) = self.agenda.keys().next().map(|key| key.0).into_iter().chain(self.core.next_due()).min() {
            assert!(now < 400 * SECOND, "something never ends");
            self.core.set_time(now);
            while let Some(entry) = self.agenda.first_entry().filter(|entry| entry.key().0 <= now) {
                let happening = entry.remove();
                self.happen(happening);
            }
            self.core.advance();
            while let Some(output) = self.core.next_output() {
                self.carry_out(output);
            }
        }
    }

    fn happen(&mut self, happening: Happening) {
        match happening {
            Happening::Open => self.open(),
            Happening::Cancel(id) => _ = self.core.cancel(id, ""),
            Happening::Join => self.join(),
            Happening::Leave(agent) => {
                self.agents.remove(&agent);
                self.core.agent_left(agent);
            }
            Happening::Crash => self.crash(),
            Happening::Deliver(agent, request, result) => {
                self.agents.get_mut(&agent).map(|(_, requests)| requests.remove(&request));
                self.core.result(agent, request, result, "");
            }
            Happening::Solved(problem) => {
                problem.solve();
                self.core.solved(&problem);
            }
            Happening::Store(record) => {
                assert_eq!(self.commit(Write::Advance(record.clone(), Vec::new())), Outcome::Applied);
                assert!(
                    record.is_running() || self.announced.insert(record.id, record).is_none(),
                    "an incident ended twice"
                );
            }
        }
    }

    fn commit(&self, write: Write) -> Outcome {
        self.store.commit([write].into()).now_or_never().unwrap().unwrap()[0]
    }

    fn stored(&self, state: Option<State>) -> Vec<Arc<Record>> {
        self.store.list(&Filter { state, ..Filter::default() }, None, usize::MAX).now_or_never().unwrap().unwrap()
    }

    fn open(&mut self) {
        let truth = self.rng.random_range(0..3);
        let request = OpenRequest {
            subject: Subject {
                target: format!("t{truth}"),
                labels: [("n".into(), self.rng.random_range(0..2).to_string())].into(),
            },
            delta: Some(DELTA),
            policy: Policy::ALL[..3].choose(&mut self.rng).copied(),
            budget: self.goes_wrong(0.1).then_some(0.012),
            timeout: self.goes_wrong(0.1).then_some(Duration::from_millis(300)),
            seed: Some(self.rng.random()),
            ..OpenRequest::default()
        };
        let id = Uuid::from_u128(self.opened.len() as u128 + 1);
        let record = Arc::new(request.into_record(&self.loaded, &Settings::default(), id, Timestamp(self.core.now)));
        self.commit(Write::Open(record.clone(), Vec::new()));
        self.core.start(self.loaded.clone(), record, 0.0, None);
        self.opened.push(id);
        if self.goes_wrong(0.05) {
            self.after(200_000, Happening::Cancel(id));
        }
    }

    fn join(&mut self) {
        self.counter += 1;
        let (id, max_in_flight) = (self.counter, self.rng.random_range(1..5));
        let partial = if self.goes_wrong(0.5) { 0.5 } else { 0.0 };
        let probes = (0..7).filter(|_| !self.goes_wrong(partial)).map(|probe| format!("p{probe}")).collect();
        let targets = self.goes_wrong(0.3).then(|| ["t0", "t?", "*1"].choose(&mut self.rng).unwrap().to_string());
        self.core.agent_joined(
            id,
            AgentInfo { probes, targets: targets.into_iter().collect(), max_in_flight, ..AgentInfo::default() },
        );
        self.agents.insert(id, (max_in_flight, HashMap::new()));
        if self.goes_wrong(0.7) {
            self.plan(self.core.now..CALM, Happening::Leave(id));
        }
    }

    /// Loses all that is not in the store. Agents reconnect, and answers to the old process still come.
    fn crash(&mut self) {
        let now = self.core.now;
        self.agenda.retain(|_, happening| !matches!(happening, Happening::Store(_) | Happening::Solved(_)));
        self.core = Core::new(tuning());
        self.core.set_time(now);
        for record in self.stored(Some(State::Running)) {
            let age = Timestamp(now).since(record.opened_at);
            self.core.start(self.loaded.clone(), record, age, None);
        }
        std::mem::take(&mut self.agents).iter().for_each(|_| self.after(SECOND, Happening::Join));
    }

    fn carry_out(&mut self, output: Output) {
        match output {
            Output::Probe(agent, order) => self.probe(agent, &order),
            Output::Cancel(agent, request) => {
                _ = self.agents.get_mut(&agent).map(|(_, requests)| requests.remove(&request))
            }
            Output::Solve(problem) => self.after(20_000, Happening::Solved(problem)),
            Output::Save(save) => {
                self.last_write = self.last_write.max(self.core.now + self.rng.random_range(0..300_000));
                self.plan(self.last_write..self.last_write + 1, Happening::Store(save.record));
            }
        }
    }

    fn probe(&mut self, agent: AgentId, order: &ProbeOrder) {
        let target = &order.subject.target;
        let (limit, requests) = self.agents.get_mut(&agent).expect("only connected agents are asked");
        requests.insert(order.request, target.clone());
        assert!(requests.len() <= *limit, "an agent has too much");
        let at_target =
            self.agents.values().flat_map(|(_, requests)| requests.values()).filter(|other| *other == target);
        assert!(at_target.count() <= TARGET_CAP, "a target has too much");

        let model = self.loaded.model();
        let likelihoods = &model.probes[model.probe(&order.probe).unwrap()].likelihoods;
        let value = likelihoods.value(likelihoods.sample(target[1..].parse().unwrap(), &mut self.rng));
        let Value::Number(number) = value else { unreachable!() };
        self.measured.insert(number.to_bits(), (order.subject.clone(), order.probe.clone()));
        // High readings come later, which must not tilt the verdicts.
        let delay = if self.goes_wrong(0.05) { 4 * SECOND } else { 5_000 + (number.max(0.0) * 40_000.0) as Micros };
        let garbled = [
            Err("broken".to_owned()),
            Ok(Value::Number(f64::NAN)),
            Ok(Value::Category("x".into())),
            Ok(Value::TimedOut),
        ];
        let result = if self.goes_wrong(0.1) { garbled.choose(&mut self.rng).unwrap().clone() } else { Ok(value) };
        let copies = if self.goes_wrong(0.05) { 0 } else { 1 + usize::from(self.goes_wrong(0.2)) };
        (0..copies).for_each(|_| self.after(delay, Happening::Deliver(agent, order.request, result.clone())));
        if let Some(&other) = self.agents.keys().find(|&&other| other != agent) {
            self.after(delay, Happening::Deliver(other, order.request, Ok(Value::Number(1.0))));
        }
    }

    /// Returns the numbers of decided and of wrong incidents.
    fn check(&self) -> (usize, usize) {
        let stored = self.stored(None);
        assert_eq!(stored.len(), self.opened.len(), "an incident was lost");
        for record in &stored {
            assert_eq!(self.announced.get(&record.id), Some(record), "an incident never ended, or its ending changed");
            let (mut counted, mut cost) = (HashSet::new(), 0.0);
            for reading in &record.readings {
                let Value::Number(number) = reading.value else { panic!("a garbled value was counted") };
                assert_eq!(
                    self.measured.get(&number.to_bits()),
                    Some(&(record.subject.clone(), reading.probe.clone()))
                );
                assert!(counted.insert(number.to_bits()), "a reading was counted twice");
                cost += self.loaded.model().probes[self.loaded.model().probe(&reading.probe).unwrap()].cost;
            }
            assert!(
                cost <= record.paid_cost + 1e-9 && record.paid_cost <= record.terms.budget.unwrap_or(f64::MAX) + 1e-9
            );
            assert!(record.readings.iter().filter(|reading| &*reading.probe == "p4").count() <= 2);
            let is_settled = record.state == State::Decided || record.reason == Some(crate::incident::Reason::NoFit);
            assert!(record.opened_at.0 < CALM + SECOND || is_settled, "no progress after the faults: {record:?}");
        }
        let core = &self.core;
        assert!(
            core.cases.is_empty()
                && core.by_id.is_empty()
                && core.sites.is_empty()
                && core.runs.is_empty()
                && core.solving.is_empty()
        );
        assert!(core.fleet.pools.iter().all(|(_, pool)| pool.queue.is_empty()));

        let verdicts: Vec<bool> =
            stored.iter().filter_map(|record| Some(record.cause()?[1..] != record.subject.target[1..])).collect();
        (verdicts.len(), verdicts.iter().filter(|&&is_wrong| is_wrong).count())
    }
}

#[test]
fn invariants_hold_under_faults() {
    let range = std::env::var("SEEDS").unwrap_or("0..500".into());
    let (from, to) = range.split_once("..").expect("SEEDS is a range like 0..500");
    let seeds: std::ops::Range<u64> = from.parse().unwrap()..to.parse().unwrap();
    let one = |seed| {
        let run = || {
            let mut world = World::new(seed);
            world.run();
            world.check()
        };
        std::panic::catch_unwind(run).unwrap_or_else(|_| panic!("replay this with SEEDS={seed}..{}", seed + 1))
    };
    assert_eq!(one(seeds.start), one(seeds.start));
    let (decided, wrong) = seeds.clone().into_par_iter().map(one).reduce(|| (0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
    let count = seeds.count();
    println!("{count} seeds: {decided} decided, {wrong} wrong");
    assert!(
        count < 100 || decided > 30 * count && (wrong as f64) < DELTA * decided as f64,
        "{decided} decided, {wrong} wrong"
    );
}
