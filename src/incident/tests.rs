use super::*;
use crate::model::{Policy, ProbeSet, testing};

/// `cheap` tells `a` from the others, and only `dear` tells `b` from `c`.
const MODEL: &str = "
name = 'm'
delta = 0.001
hypotheses = [{ name = 'a' }, { name = 'b' }, { name = 'c' }]
[[probes]]
name = 'cheap'
cost = 0.1
family = 'normal'
default = { mean = 0, sd = 1 }
when.a = { mean = 2, sd = 1 }
[[probes]]
name = 'dear'
cost = 5
family = 'normal'
default = { mean = 0, sd = 1 }
when.c = { mean = 2, sd = 1 }
";
const A: [f64; 2] = [2.0, 0.0];
const B: [f64; 2] = [0.0, 0.0];

fn open(text: &str, change: impl FnOnce(&mut Terms)) -> Incident {
    let model = testing::parse(text);
    let mut terms = Terms { deadline: 1_000.0, patience: 10.0, ..Terms::offline(&model) };
    change(&mut terms);
    Incident::new(Arc::new(Planner::new(model)), terms)
}

/// Answers each probe at once with its entry of `numbers`, and returns the ending and its time.
fn finish(incident: &mut Incident, offered: &[usize], numbers: [f64; 2]) -> (Ending, Seconds) {
    let offered = ProbeSet::matching(2, |probe| offered.contains(&probe)).into();
    let mut now = 0.0;
    loop {
        match incident.poll(now, &offered) {
            Command::Ask { ticket, probe } => {
                incident.handle(Event::Sent(ticket));
                incident.handle(Event::Answered(ticket, Reading::Number(numbers[probe])));
            }
            Command::Solve(key) => incident.planner().solve(&key),
            Command::Wait { until, .. } => now = until,
            Command::End(ending) => return (ending, now),
        }
    }
}

#[test]
fn every_limit_ends_an_incident_with_its_own_reason() {
    let limited = MODEL.replace("cost = 5", "cost = 5\nmax_uses = 1");
    let slow = MODEL.replace("cost = 5", "cost = 5\nmin_interval = '600s'");
    for policy in Policy::ALL {
        let reason = |text: &str, change: fn(&mut Terms), offered: &[usize], numbers| {
            let mut incident = open(text, |terms| {
                terms.policy = policy;
                change(terms);
            });
            let (ending, _) = finish(&mut incident, offered, numbers);
            assert!(incident.paid() <= incident.terms().budget.unwrap_or(f64::MAX));
            if let Ending::Inconclusive(reason) = ending { Some(reason) } else { None }
        };
        assert_eq!(reason(MODEL, |_| {}, &[0, 1], B), None);
        assert_eq!(reason(MODEL, |terms| terms.budget = Some(9.0), &[0, 1], B), Some(Reason::Budget));
        assert_eq!(reason(MODEL, |terms| terms.max_probes = 3, &[0, 1], B), Some(Reason::ProbeLimit));
        assert_eq!(reason(MODEL, |_| {}, &[0], B), Some(Reason::NoAgent));
        assert_eq!(reason(MODEL, |_| {}, &[0], A), None, "the missing probe is planned around");
        assert_eq!(reason(MODEL, |_| {}, &[0, 1], [40.0, 40.0]), Some(Reason::NoFit));
        assert_eq!(reason(&limited, |_| {}, &[0, 1], B), Some(Reason::ProbesUsedUp));
        assert_eq!(reason(&slow, |_| {}, &[0, 1], B), Some(Reason::Deadline));
    }
}

#[test]
fn with_nothing_on_offer_it_waits_for_its_patience_or_its_deadline() {
    let no_agent = Ending::Inconclusive(Reason::NoAgent);
    assert_eq!(finish(&mut open(MODEL, |_| {}), &[], A), (no_agent, 10.0));
    assert_eq!(finish(&mut open(MODEL, |terms| terms.deadline = 3.0), &[], A), (no_agent, 3.0));
}

#[test]
fn repeats_of_a_probe_keep_their_interval() {
    let mut incident =
        open(&MODEL.replace("cost = 0.1", "cost = 0.1\nmin_interval = '2s'"), |terms| terms.max_parallel = 4);
    assert_eq!(finish(&mut incident, &[0], A).0, Ending::Decided);
    assert_eq!(incident.steps().iter().map(|step| step.at).collect::<Vec<_>>(), [0.0, 2.0, 4.0, 6.0]);
}

#[test]
fn a_tiny_delta_is_met_exactly() {
    let mut incident = open(MODEL, |terms| terms.delta = 1e-30);
    assert_eq!(finish(&mut incident, &[0], A).0, Ending::Decided);
    // Each reading is worth 2 nats against each of two rivals.
    assert_eq!(incident.sent(), ((2e30f64).ln() / 2.0).ceil() as u32);
    assert!((incident.belief().doubt() / (2.0 * (-2.0 * f64::from(incident.sent())).exp()) - 1.0).abs() < 1e-9);
}

#[test]
fn a_tie_goes_to_the_hypothesis_listed_first() {
    let mut incident = open(MODEL, |_| {});
    finish(&mut incident, &[0], B);
    assert_eq!(incident.belief().ranking(incident.model(), 3).iter().map(|rank| rank.0).collect::<Vec<_>>(), [1, 2, 0]);
}

#[test]
fn failures_are_paid_for_and_stray_answers_ignored() {
    let mut incident = open(MODEL, |_| {});
    let all = ProbeSet::all(2).into();
    let Command::Ask { ticket, .. } = incident.poll(0.0, &all) else { panic!() };
    let answer = |ticket| Event::Answered(ticket, Reading::Number(2.0));
    for event in
        [answer(ticket), Event::Sent(ticket), Event::Sent(ticket), answer(99), Event::Failed(ticket), answer(ticket)]
    {
        incident.handle(event);
    }
    assert!(matches!(incident.poll(0.0, &all), Command::Ask { .. }));
    assert_eq!((incident.paid(), incident.sent(), incident.steps().len()), (0.1, 1, 0));
}

#[test]
fn a_resumed_incident_has_the_same_posterior_and_uses() {
    let text = MODEL.replace("cost = 5", "cost = 5\nmax_uses = 2");
    let mut first = open(&text, |_| {});
    finish(&mut first, &[0, 1], B);
    let mut second =
        Incident::resume(first.planner().clone(), *first.terms(), first.steps(), first.paid(), first.sent());
    assert_eq!(second.belief().ranking(first.model(), 3), first.belief().ranking(first.model(), 3));
    assert_eq!(second.poll(0.0, &ProbeSet::all(2).into()), Command::End(Ending::Inconclusive(Reason::ProbesUsedUp)));
}

#[test]
fn an_outlier_allowance_keeps_one_outlier_from_deciding() {
    let doubt_after_outlier = |allowance: &str| {
        let model = testing::pair(&format!(
            "family = 'normal'\n{allowance}\nwhen = {{ a = {{ mean = 0, sd = 1 }}, b = {{ mean = 3, sd = 1 }} }}"
        ));
        let mut posterior = belief::prior(&model);
        posterior.count(&model, &Step::all(&[(0, Reading::Number(50.0))]));
        (posterior.doubt(), posterior.odds().unwrap().fits_nothing())
    };
    assert!(matches!(doubt_after_outlier(""), (..1e-50, true)));
    assert!(matches!(doubt_after_outlier("outlier_rate = 0.01"), (0.49.., false)));
}

#[test]
fn time_spent_waiting_for_a_busy_agent_does_not_use_up_the_patience() {
    let mut incident = open(MODEL, |_| {});
    let none = ProbeSet::none(2).into();
    assert_eq!(incident.poll(0.0, &none), Command::Wait { until: 10.0, starved: true });
    let Command::Ask { ticket, .. } = incident.poll(1.0, &ProbeSet::all(2).into()) else { panic!() };
    assert!(!incident.was_constrained());
    incident.handle(Event::Failed(ticket));
    assert_eq!(incident.poll(60.0, &none), Command::Wait { until: 69.0, starved: true });
    assert!(matches!(incident.poll(61.0, &ProbeSet::matching(2, |probe| probe == 0).into()), Command::Ask { .. }));
    assert!(incident.was_constrained());
}

#[test]
fn ordinary_readings_do_not_disarm_the_test_for_a_misfit() {
    let model = testing::pair("family = 'normal'\nwhen = { a = { mean = 0, sd = 1 }, b = { mean = 9, sd = 1 } }");
    for ordinary in [0, 100, 5_000] {
        let mut posterior = belief::prior(&model);
        (0..ordinary).for_each(|_| posterior.count(&model, &Step::all(&[(0, Reading::Number(0.5))])));
        assert!(!posterior.odds().unwrap().fits_nothing());
        posterior.count(&model, &Step::all(&[(0, Reading::Number(-7.0))]));
        assert!(posterior.odds().unwrap().fits_nothing(), "after {ordinary} readings");
    }
}
