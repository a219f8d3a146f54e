use std::collections::VecDeque;

use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::engine::OpenRequest;
use crate::engine::settings::Settings;
use crate::incident::Reason;
use crate::model::{Value, testing};
use crate::store::{State, Timestamp};
use crate::subject::Subject;

/// One reading of `fast`, or of the dearer `slow`, decides.
const MODEL: &str = "
name = 'm'
delta = 0.01
hypotheses = [{ name = 'a' }, { name = 'b' }]
probes = [
  { name = 'fast', cost = 0.01, timeout = '1s', family = 'normal', when = { a = { mean = 0, sd = 1 }, b = { mean = 9, sd = 1 } } },
  { name = 'slow', cost = 0.03, timeout = '1s', family = 'normal', when = { a = { mean = 0, sd = 1 }, b = { mean = 9, sd = 1 } } },
]";
const A: Result<Value, String> = Ok(Value::Number(0.0));

/// A core with its outputs sorted into lists.
struct Rig {
    core: Core,
    loaded: Arc<Loaded>,
    sent: VecDeque<(AgentId, ProbeOrder)>,
    cancelled: Vec<RequestId>,
    ended: Vec<Arc<Record>>,
}

impl Rig {
    fn new(model: &str) -> Self {
        let core = Core::new(Tuning { max_probes_per_target: 2, ..Settings::default().dispatch.tuning() });
        Self {
            core,
            loaded: Loaded::parse("", model).unwrap().0,
            sent: VecDeque::new(),
            cancelled: Vec::new(),
            ended: Vec::new(),
        }
    }

    fn join(&mut self, id: AgentId, probes: &[&str], targets: &[&str], max_in_flight: usize) {
        let set = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        self.core.agent_joined(
            id,
            AgentInfo { probes: set(probes), targets: set(targets), max_in_flight, ..AgentInfo::default() },
        );
        self.pass(0);
    }

    fn open(&mut self, target: &str, label: usize) -> Uuid {
        let subject = Subject { target: target.into(), labels: [("n".into(), label.to_string())].into() };
        let request = OpenRequest { subject, seed: Some(label as u64), ..OpenRequest::default() };
        let record = Arc::new(request.into_record(&self.loaded, &Settings::default(), Uuid::now_v7(), Timestamp(0)));
        self.core.start(self.loaded.clone(), record.clone(), 0.0, None);
        self.pass(0);
        record.id
    }

    /// Answers the oldest request, and returns who was asked for what.
    fn answer(&mut self, result: Result<Value, String>) -> (AgentId, String) {
        let (agent, order) = self.sent.pop_front().expect("a request is out");
        self.core.result(agent, order.request, result, "");
        self.pass(0);
        (agent, order.probe.to_string())
    }

    fn pass(&mut self, micros: Micros) {
        let until = self.core.now + micros;
        loop {
            self.core.advance();
            while let Some(output) = self.core.next_output() {
                match output {
                    Output::Probe(agent, order) => self.sent.push_back((agent, order)),
                    Output::Cancel(_, request) => self.cancelled.push(request),
                    Output::Save(save) => self.ended.extend((!save.record.is_running()).then_some(save.record)),
                    Output::Solve(problem) => {
                        problem.solve();
                        self.core.solved(&problem);
                    }
                }
            }
            let Some(due) = self.core.next_due().filter(|&due| due <= until) else { break };
            self.core.set_time(due);
        }
        self.core.set_time(until);
    }
}

#[test]
fn requests_go_by_probe_and_target() {
    let mut rig = Rig::new(MODEL);
    rig.join(1, &["fast"], &["web-*"], 9);
    rig.join(2, &["slow"], &["db-1"], 9);
    for target in ["web-1", "db-1", "other"] {
        rig.open(target, 0);
    }
    assert_eq!([rig.answer(A), rig.answer(A)], [(1, "fast".into()), (2, "slow".into())]);
    rig.pass(16_000_000);
    assert_eq!(rig.ended[2].reason, Some(Reason::NoAgent));
    assert!(
        rig.ended[2].detail.ends_with("no agent serves fast, slow for the target `other`"),
        "{}",
        rig.ended[2].detail
    );
}

#[test]
fn a_full_agent_serves_incidents_in_turn() {
    let mut rig = Rig::new(&MODEL.replace("mean = 9", "mean = 1"));
    rig.join(1, &["fast"], &[], 1);
    let opened = ["x", "y", "z"].map(|target| rig.open(target, 0));
    for id in opened.repeat(2) {
        assert_eq!(rig.sent.iter().map(|(_, order)| order.incident).collect::<Vec<_>>(), [id]);
        rig.answer(A);
    }
}

#[test]
fn nothing_but_the_wanted_answer_touches_a_posterior() {
    let mut rig = Rig::new(MODEL);
    rig.join(1, &["fast", "slow"], &[], 9);
    rig.join(2, &["other"], &[], 9);
    let id = rig.open("x", 0);
    for bad in [
        Ok(Value::Number(f64::NAN)),
        Ok(Value::Number(f64::INFINITY)),
        Ok(Value::Category("a".into())),
        Ok(Value::TimedOut),
        Err("no".into()),
    ] {
        let request = rig.sent[0].1.request;
        rig.core.result(2, request, A, "");
        rig.core.result(1, request + 99, A, "");
        rig.answer(bad);
        rig.core.result(1, request, A, "");
        rig.pass(if rig.sent.is_empty() { 1_000_000 } else { 0 });
    }
    let record = rig.core.snapshot(id).unwrap();
    assert_eq!((record.readings.len(), record.doubt, record.probes_sent), (0, 0.5, 6));
    rig.answer(A);
    assert_eq!(rig.ended[0].cause(), Some("a"));
}

#[test]
fn a_lost_or_silent_agents_work_goes_to_another() {
    let mut rig = Rig::new(MODEL);
    (1..=3).for_each(|id| rig.join(id, &["fast"], &[], 9));
    rig.open("x", 0);
    rig.core.agent_left(1);
    rig.pass(3_000_001);
    assert_eq!(rig.sent.iter().map(|(agent, _)| *agent).collect::<Vec<_>>(), [1, 2, 3]);
    assert_eq!(rig.cancelled, [rig.sent[1].1.request]);
    (0..3).for_each(|_| _ = rig.answer(A));
    assert_eq!((rig.ended[0].state, rig.ended[0].readings.len(), rig.ended[0].paid_cost), (State::Decided, 1, 0.03));
}

#[test]
fn a_failing_probe_is_planned_around_and_used_again_when_it_returns() {
    let mut rig = Rig::new(MODEL);
    rig.join(1, &["fast", "slow"], &[], 9);
    rig.open("x", 0);
    assert_eq!(rig.answer(Err("broken".into())).1, "fast");
    rig.pass(300_000);
    assert_eq!(rig.answer(Err("broken".into())).1, "slow");
    assert_eq!(rig.answer(A).1, "fast");
    assert_eq!(rig.ended[0].failures.len(), 2);
}

#[test]
fn one_incidents_bad_labels_cost_another_no_probe() {
    let mut rig = Rig::new(MODEL);
    rig.join(1, &["fast", "slow"], &[], 9);
    rig.open("x", 0);
    (0..2).for_each(|_| _ = rig.answer(Err("there is no such label".into())));
    rig.open("x", 1);
    assert_eq!(rig.answer(A).1, "fast");
    while rig.ended.len() < 2 {
        if rig.sent.is_empty() { rig.pass(250_000) } else { _ = rig.answer(Err("there is no such label".into())) }
    }
    assert_eq!(rig.ended[1].reason, Some(Reason::ProbesFailing));
}

#[test]
fn a_storm_shares_executions_that_have_not_been_sent() {
    let mut rig = Rig::new(MODEL);
    rig.join(1, &["fast"], &[], 99);
    let opened: Vec<Uuid> = (0..50).map(|_| rig.open("x", 0)).collect();
    rig.core.cancel(opened[2], "");
    let mut executions = 0;
    while !rig.sent.is_empty() {
        rig.answer(A);
        executions += 1;
    }
    assert_eq!((executions, rig.ended.len(), rig.cancelled.len()), (3, 50, 0));
    assert!(rig.ended.iter().skip(1).all(|record| record.readings.len() == 1 && record.paid_cost == 0.01));
}

#[test]
fn a_target_has_a_cap_that_other_targets_do_not_feel() {
    let mut rig = Rig::new(MODEL);
    rig.join(1, &["fast"], &[], 99);
    (0..5).for_each(|label| _ = rig.open("x", label));
    rig.open("y", 0);
    assert_eq!(rig.sent.iter().map(|(_, order)| &*order.subject.target).collect::<Vec<_>>(), ["x", "x", "y"]);
    (0..6).for_each(|_| _ = rig.answer(A));
    assert_eq!(rig.ended.len(), 6);
}

#[test]
fn learned_costs_recover_the_latency_when_a_favoured_probe_slows_down() {
    let mean_latency = |text: &str| {
        let (mut rig, mut rng) =
            (Rig::new(&text.replace("mean = 9", "mean = 2")), Xoshiro256PlusPlus::seed_from_u64(1));
        let world = testing::parse(&rig.loaded.source);
        rig.join(1, &["fast", "slow"], &[], 9);
        for number in 0..1_100 {
            rig.open("x", number);
            while let Some(probe) = rig.sent.front().and_then(|(_, order)| world.probe(&order.probe)) {
                rig.pass([if number < 100 { 10_000 } else { 200_000 }, 30_000][probe]);
                let likelihoods = &world.probes[probe].likelihoods;
                rig.answer(Ok(likelihoods.value(likelihoods.sample(number % 2, &mut rng))));
            }
        }
        rig.ended[100..].iter().filter_map(|record| record.latency()).sum::<f64>() / 1_000.0
    };
    for policy in ["adaptive", "cost-aware"] {
        let text = format!("policy = '{policy}'\n{MODEL}");
        let informed = mean_latency(&text.replace("cost = 0.01", "cost = 0.2"));
        let [declared, learned] =
            [text.clone(), format!("learn_costs = true\n{text}")].map(|text| mean_latency(&text) / informed);
        println!("{policy}: declared {declared:.2}, learned {learned:.3}");
        assert!(learned < 1.15 && declared > 5.0, "{policy}: {learned} and {declared}");
    }
}
