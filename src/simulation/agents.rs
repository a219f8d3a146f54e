//! Agents that drop, delay, duplicate, garble and disconnect, at targets where some probes fail.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::time::sleep_until;

use super::chance::{CALM, Chance};
use super::database::POISON;
use crate::common::subject::Subject;
use crate::engine::{AgentId, AgentInfo, Engine, Order, RequestId};
use crate::model::{Model, Value};

pub const MODEL: &str = "
name = 'm'
delta = 0.05
hypotheses = [{ name = 'h0' }, { name = 'h1' }, { name = 'h2' }]
probes = [
  { name = 'best', cost = 0.01, family = 'normal', default = { mean = 0, sd = 1 }, when = { h1 = { mean = 2, sd = 1 }, h2 = { mean = 4, sd = 1 } } },
  { name = 'spare', cost = 0.05, family = 'normal', default = { mean = 0, sd = 1 }, when = { h1 = { mean = 4, sd = 1 }, h2 = { mean = 2, sd = 1 } } },
  { name = 'limited', cost = 0.01, max_uses = 2, min_interval = '200ms', family = 'normal', default = { mean = 0, sd = 1 }, when = { h1 = { mean = 2, sd = 1 } } },
  { name = 'weak', cost = 0.01, family = 'normal', default = { mean = 0, sd = 1 }, when = { h1 = { mean = 0.01, sd = 1 }, h2 = { mean = 0.02, sd = 1 } } },
]";
pub const TARGET_CAP: usize = 3;
/// Values of the label `trouble`, which outlast the calm. `best` fails after 4.5 s at any agent.
pub const SLOW_FAILURE: &str = "slow failure";
/// Each probe but `weak` fails the first time at each agent.
pub const HICCUP: &str = "hiccup";

/// Every number that an agent measured in good faith, with its subject and probe.
pub type Measured = Mutex<HashMap<u64, (Arc<Subject>, Arc<str>)>>;

/// The agents of one replica.
pub struct Agents {
    pub chance: Arc<Chance>,
    pub model: Arc<Model>,
    pub measured: Arc<Measured>,
    /// The target of each request that an agent has, and since when.
    pub in_flight: Mutex<BTreeMap<(AgentId, RequestId), (String, u64)>>,
}

type Results = Vec<Result<Value, String>>;

impl Agents {
    /// Connects an agent, which stays for good if it comes after the calm.
    pub async fn serve(self: Arc<Self>, engine: Arc<Engine>) {
        let chance = &self.chance;
        let partial = if chance.goes_wrong(0.4) { 0.4 } else { 0.0 };
        let probes =
            self.model.probes.iter().filter(|_| !chance.goes_wrong(partial)).map(|probe| probe.name.to_string());
        let targets = chance.goes_wrong(0.3).then(|| ["t0", "t?", "*1"][chance.pick(0..3) as usize].to_owned());
        let limit = chance.pick(1..5) as usize;
        let info = AgentInfo {
            probes: probes.collect(),
            targets: targets.into_iter().collect(),
            max_in_flight: limit,
            ..AgentInfo::default()
        };
        let leaves_at = if chance.millis() < CALM { chance.pick(chance.millis()..CALM) } else { 1_000 * CALM };
        let (session, mut orders) = engine.connect(info).await.unwrap();
        let mut probes = FuturesUnordered::new();
        let mut hiccups = HashSet::new();
        let mut leaving = std::pin::pin!(sleep_until(chance.at(leaves_at)));
        loop {
            tokio::select! {
                biased;
                Some(order) = orders.recv() => match order {
                    Order::Cancel(request) => _ = self.in_flight.lock().remove(&(session.id, request)),
                    Order::Probe(order) => {
                        let mut in_flight = self.in_flight.lock();
                        in_flight.insert((session.id, order.request), (order.subject.target.clone(), chance.millis()));
                        assert!(in_flight.keys().filter(|key| key.0 == session.id).count() <= limit, "an agent has too much");
                        let is_first = hiccups.insert((order.subject.clone(), order.probe.clone()));
                        let (takes, results) = self.run(&order.probe, &order.subject, is_first);
                        probes.push(chance.wait(takes..takes + 5).map(move |()| (order.request, results)));
                    }
                },
                Some((request, results)) = probes.next() => {
                    self.check_targets();
                    for result in results {
                        self.in_flight.lock().remove(&(session.id, request));
                        session.report(request, result, Default::default()).await;
                    }
                    // An answer to what another agent was asked.
                    let others = self.in_flight.lock().keys().copied().find(|key| key.0 != session.id);
                    if let Some((_, request)) = others.filter(|_| chance.goes_wrong(0.2)) {
                        session.report(request, Ok(Value::Number(1.0)), Default::default()).await;
                    }
                }
                () = &mut leaving => break,
            }
        }
        self.in_flight.lock().retain(|key, _| key.0 != session.id);
        session.close().await;
    }

    /// Returns the milliseconds that it takes, and what is then reported.
    fn run(&self, probe: &Arc<str>, subject: &Arc<Subject>, is_first: bool) -> (u64, Results) {
        let chance = &self.chance;
        match (&*subject.labels["trouble"], &**probe) {
            (SLOW_FAILURE, "best") => return (4_500, vec![Err("slowly".into())]),
            (HICCUP, probe) if is_first && probe != "weak" => return (1, vec![Err("once".into())]),
            _ => {}
        }
        let likelihoods = &self.model.probes[self.model.probe(probe).unwrap()].likelihoods;
        let value = likelihoods.value(likelihoods.sample(subject.target[1..].parse().unwrap(), &mut *chance.rng()));
        let Value::Number(number) = value else { unreachable!() };
        self.measured.lock().insert(number.to_bits(), (subject.clone(), probe.clone()));
        let result = match chance.goes_wrong(0.1).then(|| chance.pick(0..5)) {
            None => Ok(value),
            Some(0) => Err("broken".into()),
            Some(1) => Err(POISON.into()),
            Some(2) => Ok(Value::Number(f64::NAN)),
            Some(3) => Ok(Value::Category("x".into())),
            Some(_) => Ok(Value::TimedOut),
        };
        let copies = if chance.goes_wrong(0.03) { 0 } else { 1 + usize::from(chance.goes_wrong(0.2)) };
        // High readings come later, which must not tilt the verdicts.
        let takes = if chance.goes_wrong(0.05) { chance.pick(0..7_000) } else { 5 + (number.max(0.0) * 40.0) as u64 };
        (takes, vec![result; copies])
    }

    /// Orders of this very moment are passed over, since a cancellation may still be on its way.
    fn check_targets(&self) {
        let in_flight = self.in_flight.lock();
        let earlier = in_flight.values().filter(|(_, since)| *since < self.chance.millis());
        for (target, _) in earlier.clone() {
            assert!(
                earlier.clone().filter(|(other, _)| other == target).count() <= TARGET_CAP,
                "a target has too much"
            );
        }
    }
}
