mod pacing;

use std::collections::VecDeque;
use std::time::Duration;

use rand::SeedableRng;
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::common::subject::Subject;
use crate::engine::settings::Settings;
use crate::engine::{Loaded, OpenRequest};
use crate::incident::Reason;
use crate::model::{Remarks, Value, testing};
use crate::policy::Planner;
use crate::store::{State, Timestamp};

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
    core: Core<()>,
    now: Micros,
    loaded: Arc<Loaded>,
    sent: VecDeque<(u64, ProbeOrder)>,
    cancelled: Vec<RequestId>,
    ended: Vec<Arc<Record>>,
    /// Jobs that are kept waiting, if any are to be.
    jobs: Option<Vec<Job>>,
}

impl Rig {
    fn new(model: &str) -> Self {
        let core = Core::new(Tuning { max_probes_per_target: 2, ..Settings::default().dispatch.tuning() });
        let loaded = Loaded::parse("", model).unwrap().0;
        Self { core, now: 0, loaded, sent: VecDeque::new(), cancelled: Vec::new(), ended: Vec::new(), jobs: None }
    }

    fn handle(&mut self, input: Input<()>) {
        self.core.handle(self.now, input);
        self.pass(0);
    }

    fn join(&mut self, id: u64, probes: &[&str], targets: &[&str], max_in_flight: usize) {
        let set = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        let info = AgentInfo { probes: set(probes), targets: set(targets), max_in_flight, ..AgentInfo::default() };
        self.handle(Input::AgentJoined(AgentId(id), Box::new(Hello::new(info))));
    }

    fn open(&mut self, target: &str, label: usize) -> Uuid {
        let subject = Subject { target: target.into(), labels: [("n".into(), label.to_string())].into() };
        self.open_with(OpenRequest { subject, seed: Some(label as u64), ..OpenRequest::default() })
    }

    fn open_with(&mut self, request: OpenRequest) -> Uuid {
        let record = Arc::new(request.into_record(&self.loaded, &Settings::default(), Uuid::now_v7(), Timestamp(0)));
        let diagnosis = Box::new(Diagnosis::resume(record.clone(), self.loaded.planner.clone()));
        self.handle(Input::Start { diagnosis, model: self.loaded.id, age: 0.0, tag: () });
        record.id
    }

    fn report(&mut self, agent: u64, request: RequestId, result: Result<Value, String>) {
        self.handle(Input::Answer(Answer { agent: AgentId(agent), request, result, remarks: Remarks::default() }));
    }

    /// Answers the oldest request, and returns who was asked for what.
    fn answer(&mut self, result: Result<Value, String>) -> (u64, String) {
        let (agent, order) = self.sent.pop_front().expect("a request is out");
        self.report(agent, order.request, result);
        (agent, order.probe.to_string())
    }

    /// Answers each probe as `answer` says and after as long, until the one incident has ended.
    fn finish(&mut self, mut answer: impl FnMut(&str) -> (Micros, Result<Value, String>)) -> Arc<Record> {
        while self.ended.is_empty() {
            let Some((_, order)) = self.sent.front() else {
                self.pass(self.core.next_due().unwrap() - self.now);
                continue;
            };
            let (takes, result) = answer(&order.probe);
            self.pass(takes);
            self.answer(result);
        }
        assert!(self.core.is_clear());
        self.ended.remove(0)
    }

    fn pass(&mut self, micros: Micros) {
        let until = self.now + micros;
        loop {
            self.core.advance(self.now);
            while let Some(output) = self.core.next_output() {
                match (output, &mut self.jobs) {
                    (Output::Order(agent, Order::Probe(order)), _) => self.sent.push_back((agent.0, *order)),
                    (Output::Order(_, Order::Cancel(request)), _) => self.cancelled.push(request),
                    (Output::Save(record, ()), _) => self.ended.extend((!record.is_running()).then_some(record)),
                    (Output::Job(job), Some(jobs)) => jobs.push(job),
                    (Output::Job(job), None) => self.core.handle(self.now, Input::Done(job.run())),
                    (Output::Measured(..) | Output::Discarded | Output::Sampled(..), _) => {}
                }
            }
            let Some(due) = self.core.next_due().filter(|&due| due <= until) else { break };
            self.now = due;
        }
        self.now = until;
    }
}

fn broken() -> Result<Value, String> {
    Err("broken".into())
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
        assert_eq!(rig.sent.iter().map(|(_, order)| order.incident).collect::<Vec<_>>(), [Some(id)]);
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
        rig.report(2, request, A);
        rig.report(1, RequestId(request.0 + 99), A);
        rig.answer(bad);
        rig.report(1, request, A);
        while rig.sent.is_empty() {
            rig.pass(250_000);
        }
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
    rig.handle(Input::AgentLeft(AgentId(1)));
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
fn probes_that_fail_slowly_are_planned_around_however_many_agents_serve_them() {
    let second = MODEL.lines().find(|line| line.contains("'fast'")).unwrap().replace("fast", "second");
    let model = MODEL.replace("probes = [", &format!("probes = [{second}")).replace("'1s'", "'9s'");
    for (settings, agents) in
        ["", "policy = 'cost-aware'", "cost_unit = 'euros'"].into_iter().flat_map(|s| [1, 2, 3, 9].map(|n| (s, n)))
    {
        let mut rig = Rig::new(&format!("{settings}{}", model.replace("mean = 9", "mean = 2")));
        (0..agents).for_each(|id| rig.join(id, &["fast", "second", "slow"], &[], 9));
        rig.open("x", 0);
        let record = rig.finish(|probe| if probe == "slow" { (300_000, A) } else { (4_500_000, broken()) });
        let failures: u32 = record.failures.iter().map(|failure| failure.count).sum();
        assert!(
            record.cause() == Some("a") && u64::from(failures) <= 4 * agents.min(3),
            "{settings}, {agents}: {record:?}"
        );
    }
}

#[test]
fn a_passing_error_is_waited_out_rather_than_paid_for_in_weak_probes() {
    let (strong, weak) = MODEL.rsplit_once("mean = 9").unwrap();
    for (settings, errors) in
        ["", "policy = 'cost-aware'", "cost_unit = 'euros'"].into_iter().flat_map(|s| [1, 5].map(|n| (s, n)))
    {
        let mut rig = Rig::new(&format!("{settings}{strong}mean = 0.02{weak}"));
        let mut left = errors;
        rig.join(1, &["fast", "slow"], &[], 9);
        rig.open_with(OpenRequest { budget: Some(1.0), ..OpenRequest::default() });
        let record = rig.finish(|_| {
            left -= 1;
            (1_000, if left >= 0 { broken() } else { A })
        });
        assert_eq!((record.cause(), record.probes_sent), (Some("a"), errors as u32 + 1), "{settings}");
    }
}

#[test]
fn a_probe_that_never_returns_is_waited_for_once() {
    let (strong, weak) = MODEL.rsplit_once("mean = 9").unwrap();
    let mut rig = Rig::new(&format!("cost_unit = 'euros'{strong}mean = 0.2{weak}"));
    rig.join(1, &["fast", "slow"], &[], 9);
    rig.open("x", 0);
    let record = rig.finish(|probe| (1_000, if probe == "fast" { broken() } else { A }));
    assert!(record.cause() == Some("a") && record.latency() < Some(16.0), "{record:?}");
}

#[test]
fn a_dead_probe_takes_from_its_substitute_neither_budget_nor_time_nor_a_second_chance() {
    let (strong, weak) = MODEL.rsplit_once("mean = 9").unwrap();
    let model = format!("cost_unit = 'euros'{strong}mean = 0.7{weak}").replace("0.03", "0.01");
    for (budget, timeout, failing_use) in
        [(Some(0.22), None, 0), (None, Some(Duration::from_secs(6)), 0), (None, None, 1), (None, None, 3)]
    {
        let mut rig = Rig::new(&model);
        let mut uses = 0;
        rig.join(1, &["fast", "slow"], &[], 9);
        rig.open_with(OpenRequest { budget, timeout, ..OpenRequest::default() });
        let record = rig.finish(|probe| {
            uses += usize::from(probe == "slow");
            if probe == "fast" || uses == failing_use { (1_000, broken()) } else { (150_000, A) }
        });
        assert_eq!(record.cause(), Some("a"), "{record:?}");
    }
}

#[test]
fn an_agent_that_has_failed_is_tried_again_while_the_others_are_full() {
    let mut rig = Rig::new(MODEL);
    (1..=2).for_each(|id| rig.join(id, &["fast"], &[], 1));
    ["x", "y"].into_iter().for_each(|target| _ = rig.open(target, 0));
    assert_eq!((rig.answer(broken()).0, rig.sent.len()), (1, 1));
    rig.pass(250_000);
    assert_eq!(rig.sent[1].0, 1);
}

#[test]
fn the_reason_is_what_stood_in_the_way() {
    let ending = |served: &[&str], takes: Micros, timeout: u64| {
        let mut rig = Rig::new(&MODEL.replace("'1s'", "'99s'"));
        rig.join(1, served, &[], 9);
        rig.open_with(OpenRequest { timeout: Some(Duration::from_secs(timeout)), ..OpenRequest::default() });
        let record = rig.finish(|_| (takes, broken()));
        (record.reason.unwrap(), record.latency().unwrap() < 60.0)
    };
    assert_eq!(ending(&["other"], 0, 300), (Reason::NoAgent, true));
    // That `slow` is unserved does not matter: `fast` would have done.
    assert_eq!(ending(&["fast"], 0, 300), (Reason::ProbesFailing, true));
    assert_eq!(ending(&["fast", "slow"], 12_000_000, 300), (Reason::ProbesFailing, true));
    assert_eq!(ending(&["fast"], 6_000_000, 10), (Reason::ProbesFailing, true));
    assert_eq!(ending(&["fast"], 20_000_000, 10), (Reason::Deadline, true));
}

#[test]
fn a_timeout_names_the_probe_whose_failure_used_it_up() {
    let mut rig = Rig::new(&MODEL.replace("'1s'", "'99s'"));
    (1..=2).for_each(|id| rig.join(id, &["fast"], &[], 9));
    rig.open_with(OpenRequest { timeout: Some(Duration::from_secs(5)), ..OpenRequest::default() });
    let record = rig.finish(|_| (3_000_000, broken()));
    assert!(record.detail.contains("these keep failing: fast"), "{}", record.detail);
}

#[test]
fn an_all_clear_does_not_wait_out_its_timeout_for_a_failing_probe() {
    let probe = |name| {
        format!("{{ name = '{name}', cost = 0.1, family = 'bernoulli', default.p = 0.99, when.{name}.p = 0.01 }}")
    };
    let mut rig = Rig::new(&format!(
        "name = 'm'\ndelta = 0.001\nunlisted = 0.1\nprobes = [{}, {}]
        hypotheses = [{{ name = 'ok', all_clear = true }}, {{ name = 'db' }}, {{ name = 'cache' }}]",
        probe("db"),
        probe("cache")
    ));
    (1..=2).for_each(|id| rig.join(id, &["db", "cache"], &[], 9));
    rig.open("x", 0);
    let record = rig.finish(|probe| (10_000, if probe == "db" { Ok(Value::Number(1.0)) } else { broken() }));
    assert!(record.reason == Some(Reason::ProbesFailing) && record.latency().unwrap() < 60.0, "{record:?}");
}

#[test]
fn a_quick_open_model_takes_turns_by_what_its_decisions_cost() {
    let mut rig = Rig::new(&testing::sparse(1, 100, 12));
    assert!(rig.loaded.planner.is_quick());
    rig.join(1, &["p0", "p1", "p2", "p3", "p4", "p5", "p6", "p7", "p8", "p9", "p10", "p11"], &[], 99);
    (0..20).for_each(|label| _ = rig.open(&label.to_string(), label));
    for (agent, order) in std::mem::take(&mut rig.sent) {
        let agent = AgentId(agent);
        let request = order.request;
        rig.core.handle(
            0,
            Input::Answer(Answer { agent, request, result: Ok(Value::TimedOut), remarks: Remarks::default() }),
        );
    }
    rig.core.advance(0);
    let orders = std::iter::from_fn(|| rig.core.next_output()).filter(|it| matches!(it, Output::Order(..))).count();
    assert!((1..=4).contains(&orders) && rig.core.next_due() == Some(0), "{orders}");
}

#[test]
fn a_slow_model_decides_elsewhere_and_holds_up_no_other() {
    let mut rig = Rig::new(MODEL);
    let quick = rig.loaded.clone();
    rig.loaded = Loaded::new(Planner::new(testing::parse(MODEL)).slowed(), "another text");
    rig.jobs = Some(Vec::new());
    rig.join(1, &["fast"], &[], 99);
    let slow: Vec<Uuid> = (0..5).map(|label| rig.open("", label)).collect();
    assert_eq!((rig.jobs.as_ref().unwrap().len(), rig.sent.len()), (2, 0));

    rig.loaded = quick;
    rig.open("x", 0);
    rig.answer(A);
    rig.handle(Input::Cancel { id: slow[0], detail: "" });
    assert!(rig.ended.len() == 2 && rig.core.snapshot(slow[1]).is_some());

    rig.jobs.take().unwrap().into_iter().for_each(|job| rig.handle(Input::Done(job.run())));
    (0..4).for_each(|_| _ = rig.answer(A));
    assert!(rig.ended.len() == 6 && rig.core.is_clear());
}

#[test]
fn a_new_pool_is_matched_against_many_targets_a_few_at_a_time() {
    let mut rig = Rig::new(MODEL);
    (0..6_000).for_each(|number| _ = rig.open(&format!("host-{number}"), 0));
    let info = AgentInfo {
        probes: ["fast".into()].into(),
        targets: ["*-5999".into()].into(),
        max_in_flight: 9,
        ..AgentInfo::default()
    };
    rig.core.handle(0, Input::AgentJoined(AgentId(1), Box::new(Hello::new(info))));
    rig.core.advance(0);
    assert!(rig.core.next_output().is_none());
    rig.pass(0);
    assert_eq!(rig.sent[0].1.subject.target, "host-5999");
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
    rig.handle(Input::Cancel { id: opened[2], detail: "" });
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
        let mut rig = Rig::new(&text.replace("mean = 9", "mean = 2"));
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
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
