//! A map's checks keep their pace over all incidents.

use super::*;
use crate::model::Qualifier;

const MAP: &str = "
name = 'm'
components = [
  { name = 'db', checks = [{ kind = 'http', url = 'http://db/' }] },
  { name = 'host', checks = [{ kind = 'http', url = 'http://{{target}}/' }] },
]";

fn rig(follows_map: bool) -> Rig {
    rig_for(MAP, follows_map)
}

fn rig_for(map: &str, follows_map: bool) -> Rig {
    let mut rig = Rig::new(map);
    let probes = ["m/db".to_owned(), "m/host".to_owned()].into();
    let info = AgentInfo { probes, max_in_flight: 99, follows_map, ..AgentInfo::default() };
    rig.handle(Input::AgentJoined(AgentId(1), Box::new(Hello::new(info))));
    rig
}

/// Lets `millis` pass, in which all checks pass unless `db` has something else to say. Returns when `db` was asked.
fn serve(rig: &mut Rig, millis: Micros, mut db: impl FnMut() -> Option<Remarks>) -> Vec<Micros> {
    let mut times = Vec::new();
    for _ in 0..millis {
        while let Some((agent, order)) = rig.sent.pop_front() {
            let is_db = &*order.probe == "m/db";
            times.extend(is_db.then_some(rig.now / 1_000));
            let remarks = is_db.then(&mut db).flatten();
            let result = Ok(Value::Category(if remarks.is_some() { "failed" } else { "passed" }.into()));
            let remarks = remarks.unwrap_or_default();
            rig.handle(Input::Answer(Answer { agent: AgentId(agent), request: order.request, result, remarks }));
        }
        rig.pass(1_000);
    }
    times
}

fn slow_down(seconds: u64) -> Remarks {
    let retry_after = Some(Duration::from_secs(seconds));
    Remarks { qualifier: Some(Qualifier::RateLimited), retry_after, ..Remarks::default() }
}

#[test]
fn incidents_that_would_make_the_same_request_share_it_at_its_pace() {
    let mut rig = rig(true);
    let mut times = Vec::new();
    for number in 0..10 {
        rig.open(&format!("pod-{number}"), number);
        times.extend(serve(&mut rig, 30, || None));
    }
    times.extend(serve(&mut rig, 7_000, || None));
    assert!(times.windows(2).all(|two| two[1] - two[0] >= 250) && times.len() < 28, "{times:?}");
    assert!(rig.ended.len() == 10 && rig.ended.iter().all(|record| record.cause() == Some("all_clear")));
    assert!(rig.core.is_clear());
}

#[test]
fn a_reading_is_not_shared_where_the_request_could_differ() {
    for (follows_map, probe) in [(true, "m/host"), (false, "m/db")] {
        let mut rig = rig(follows_map);
        for target in ["a", "b", "c"] {
            rig.open(target, 0);
        }
        assert_eq!(rig.sent.iter().filter(|(_, order)| &*order.probe == probe).count(), 3);
    }
}

#[test]
fn retry_after_is_obeyed() {
    let mut rig = rig(true);
    rig.open("a", 0);
    let mut first = Some(slow_down(4));
    let times = serve(&mut rig, 40_000, || first.take());
    assert_eq!((times[1], rig.ended[0].cause()), (4_000, Some("all_clear")));
}

#[test]
fn a_long_retry_after_outlasts_its_incident_and_is_no_fault() {
    let mut rig = rig(true);
    for visits in [1, 0] {
        rig.open("a", 0);
        assert_eq!(serve(&mut rig, 8_000, || Some(slow_down(60))).len(), visits);
        let ended = rig.ended.remove(0);
        assert!(ended.reason == Some(Reason::ProbesFailing) && ended.is_suspect("db"), "{ended:?}");
        assert!(ended.failures[0].last_error.starts_with("its server asked for no more requests for"));
    }
}

#[test]
fn retry_after_on_an_error_page_is_heeded_only_after_a_pass() {
    for (passes, gap) in [(0, 250), (1, 5_000)] {
        let mut rig = rig(true);
        rig.open("a", 0);
        let error_page = Remarks { retry_after: Some(Duration::from_secs(5)), ..Remarks::default() };
        let mut answers = std::iter::repeat_n(None, passes).chain(std::iter::repeat(Some(error_page)));
        let times = serve(&mut rig, 9_000, || answers.next().flatten());
        assert_eq!((times[passes + 1] - times[passes]) / 10, gap / 10, "{times:?}");
        assert_eq!(rig.ended[0].cause(), Some("db"));
    }
}

#[test]
fn a_cause_does_not_wait_for_a_rare_check_that_has_no_part_in_it() {
    let mut rig = rig_for(&MAP.replace("/{{target}}/'", "/host/', min_interval = '5m'"), true);
    for incidents in 1..=2 {
        rig.open("", 0);
        serve(&mut rig, 1_200, || Some(Remarks::default()));
        assert_eq!(rig.ended.iter().filter(|record| record.cause() == Some("db")).count(), incidents);
    }
}
