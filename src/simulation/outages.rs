//! What a sink hears of a monitored map's outages: in quiet times, and while its daemons and their database fail.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rayon::prelude::*;
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::chance::{self, Chance};
use super::site::Fault::{self, *};
use super::site::{self, Site, Watchman};
use crate::engine::{Loaded, OpenRequest};
use crate::monitor::State;
use crate::store::{Closure, Summary};

const EACH_SECOND: &str = "interval = '1s'";

/// One daemon, and nothing wrong but what a test does to the site.
struct Quiet {
    site: Arc<Site>,
    daemon: Watchman,
}

impl Quiet {
    async fn start(keys: &str) -> Self {
        let site = Site::new(Chance::with_faults_until(0, 1), keys);
        Self { daemon: site.clone().start_replica().await, site }
    }

    async fn wait(&mut self, seconds: u64) {
        sleep(Duration::from_secs(seconds)).await;
        self.daemon.reap();
    }

    async fn after(&mut self, component: &'static str, fault: impl Into<Option<Fault>>, seconds: u64) -> String {
        self.site.set(component, fault.into());
        self.wait(seconds).await;
        self.site.heard()
    }

    async fn states(&self) -> Vec<State> {
        self.daemon.monitor.overview("m").await.unwrap().statuses.iter().map(|status| status.state).collect()
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_one_message_at_its_start_and_one_at_its_end() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    quiet.wait(600).await;
    assert!(quiet.site.incidents().await.is_empty());
    assert_eq!(quiet.after("db", Dead, 10).await, "");
    assert_eq!(quiet.after("db", Dead, 3_590).await, "db");
    assert_eq!(quiet.states().await, [State::Failing, State::Cause, State::Passing]);
    assert_eq!(quiet.after("db", None, 10).await, "db");
    assert_eq!(quiet.after("db", None, 10).await, "db, recovered");
    let [incident] = &quiet.site.incidents().await[..] else { panic!("one outage has one incident") };
    let length = incident.follow_up.recovered_at.unwrap().since(incident.opened_at);
    assert!((length - 3_600.0).abs() < 2.0, "{length}");
    assert_eq!(quiet.states().await, [State::Passing; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_blip_is_not_told_and_flapping_is_told_once() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    quiet.after("db", Dead, 8).await;
    assert_eq!(quiet.after("db", None, 700).await, "");
    for _ in 0..20 {
        quiet.after("db", Dead, 25).await;
        quiet.after("db", None, 40).await;
    }
    assert_eq!(quiet.site.heard(), "db, recovered, db, recovered, db flaps");
    assert!(quiet.after("db", None, 60).await.ends_with("db flaps, recovered"));
}

#[tokio::test(start_paused = true)]
async fn a_fault_in_some_requests_has_not_recovered_when_a_few_pass() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    assert_eq!(quiet.after("mail", Flaky(3), 1_800).await, "mail");
    for _ in 0..10 {
        quiet.wait(1).await;
        assert_eq!(quiet.states().await[2], State::Cause);
    }
    assert_eq!(quiet.after("mail", None, 100).await, "mail, recovered");
}

#[tokio::test(start_paused = true)]
async fn a_fault_in_some_requests_is_not_forgotten_when_another_comes_and_goes() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    quiet.after("mail", Flaky(4), 100).await;
    for _ in 0..5 {
        quiet.after("db", Dead, 60).await;
        assert!(!quiet.after("db", None, 200).await.contains("recovered"), "{}", quiet.site.heard());
    }
}

#[tokio::test(start_paused = true)]
async fn a_fault_of_what_is_only_used_hides_no_other_even_while_it_is_muted() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    quiet.daemon.engine.mute("m", "mail", Duration::from_secs(9_000)).await.unwrap();
    quiet.after("mail", Dead, 100).await;
    quiet.after("db", Dead, 5).await;
    assert_eq!(quiet.after("db", None, 100).await, "");
    assert_eq!(quiet.after("web", Erring, 30).await, "mail+web");
}

#[tokio::test(start_paused = true)]
async fn a_cause_that_comes_back_slow_is_told_anew() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    quiet.after("mail", Dead, 30).await;
    assert_eq!(quiet.after("mail", Takes(1_500), 60).await, "mail, mail is slow");
}

#[tokio::test(start_paused = true)]
async fn an_outage_outlasts_the_renaming_of_its_check() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    quiet.after("db", Dead, 30).await;
    let renamed = site::source(EACH_SECOND).replace("kind", "name = 'new', kind");
    quiet.daemon.engine.set_models([("m".into(), Loaded::parse("", &renamed).unwrap().0)].into()).await.unwrap();
    quiet.daemon.tasks.spawn(quiet.site.clone().serve(quiet.daemon.engine.clone(), CancellationToken::new()));
    assert_eq!(quiet.after("db", Dead, 60).await, "db");
    assert_eq!(quiet.after("db", None, 60).await, "db, recovered");
}

#[tokio::test(start_paused = true)]
async fn the_page_shows_a_fault_while_the_store_is_away() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    quiet.wait(10).await;
    quiet.site.database.down_until.store(60_000, Relaxed);
    quiet.after("mail", Dead, 5).await;
    assert_eq!(quiet.states().await[2], State::Failing);
    assert_eq!(quiet.after("mail", Dead, 90).await, "mail");
}

#[tokio::test(start_paused = true)]
async fn a_caller_gets_time_to_come_back_and_is_then_diagnosed() {
    for (lag, expected) in [(40, "db, recovered"), (200, "db, web, recovered")] {
        let mut quiet = Quiet::start(EACH_SECOND).await;
        quiet.after("db", Dead, 30).await;
        quiet.site.set("web", Some(Erring));
        quiet.after("db", None, lag).await;
        assert_eq!(quiet.after("web", None, 30).await, expected);
        let incidents = quiet.site.incidents().await;
        assert!(quiet.site.outages_heard().iter().all(|&outage| outage == incidents[0].id));
        if let [first, second] = &incidents[..] {
            assert_eq!(
                (second.previous, first.follow_up.closure),
                (Some(first.id), Some(Closure::GoesOnAs(second.id)))
            );
            assert!(first.follow_up.recovered_at.is_some());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_with_a_fault_of_its_own_gets_no_grace() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    quiet.after("db", Dead, 30).await;
    quiet.site.set("web", Some(Dead));
    assert_eq!(quiet.after("db", None, 25).await, "db, web");
}

#[tokio::test(start_paused = true)]
async fn a_second_fault_is_told_and_so_is_its_end_but_not_a_blip_beside_an_outage() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    quiet.after("db", Frozen, 40).await;
    quiet.after("mail", Dead, 8).await;
    assert_eq!(quiet.after("mail", None, 100).await, "db");
    assert_eq!(quiet.after("mail", Dead, 40).await, "db, db+mail");
    // This is time for `recover_after` and `notify_after`, and not for `grace`.
    assert_eq!(quiet.after("db", None, 45).await, "db, db+mail, mail");
    assert_eq!(quiet.site.incidents().await.last().unwrap().follow_up.mended, ["db".into()]);
    assert_eq!(quiet.after("mail", None, 30).await, "db, db+mail, mail, recovered");
}

#[tokio::test(start_paused = true)]
async fn a_muted_component_is_told_of_only_if_it_still_fails_afterwards() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    quiet.daemon.engine.mute("m", "db", Duration::from_secs(1_000)).await.unwrap();
    quiet.after("db", Dead, 100).await;
    assert_eq!(quiet.after("db", None, 100).await, "");
    assert_eq!(quiet.after("mail", Dead, 100).await, "mail");
    assert_eq!(quiet.after("db", Dead, 100).await, "mail");
    assert_eq!(quiet.after("mail", None, 100).await, "mail, recovered");
    assert_eq!(quiet.after("db", Dead, 600).await, "mail, recovered, db");
}

#[tokio::test(start_paused = true)]
async fn a_muted_fault_that_was_told_beside_another_is_not_said_to_have_recovered() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    quiet.daemon.engine.mute("m", "db", Duration::from_secs(1_000)).await.unwrap();
    quiet.after("db", Dead, 100).await;
    assert_eq!(quiet.after("mail", Dead, 100).await, "db+mail");
    assert_eq!(quiet.after("mail", None, 100).await, "db+mail, db");
}

#[tokio::test(start_paused = true)]
async fn an_agent_that_is_gone_is_said_once_and_is_neither_an_outage_nor_health() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    quiet.after("db", Dead, 30).await;
    quiet.daemon.dismissal.cancel();
    assert_eq!(quiet.after("db", None, 900).await, "db, unreadable");
    assert_eq!(quiet.states().await[2], State::Unknown);
    quiet.site.set("db", Some(Dead));
    quiet.daemon.tasks.spawn(quiet.site.clone().serve(quiet.daemon.engine.clone(), CancellationToken::new()));
    assert_eq!(quiet.after("db", Dead, 60).await, "db, unreadable, recovered");
    assert_eq!(quiet.states().await[1], State::Cause);
    assert_eq!(quiet.after("mail", Unreadable, 900).await, "db, unreadable, recovered, unreadable");
}

#[tokio::test(start_paused = true)]
async fn an_incident_that_a_client_opened_is_followed_gently_across_a_restart() {
    let mut quiet = Quiet::start("").await;
    quiet.site.set("db", Some(Dead));
    quiet.daemon.engine.open(OpenRequest { model: "m".into(), ..OpenRequest::default() }).await.unwrap();
    assert_eq!(quiet.after("db", Dead, 3).await, "db");
    quiet.daemon = quiet.site.clone().start_replica().await;
    quiet.wait(3_600).await;
    assert!(quiet.site.probes.load(Relaxed) < 300, "{:?}", quiet.site.probes);
    assert_eq!(quiet.after("db", None, 32 + 15 + 5).await, "db, recovered");
    let probes = quiet.site.probes.load(Relaxed);
    quiet.wait(600).await;
    assert_eq!(quiet.site.probes.load(Relaxed), probes);
}

#[tokio::test(start_paused = true)]
async fn rounds_learn_what_is_slow_and_do_not_get_used_to_a_decline() {
    let mut quiet = Quiet::start(EACH_SECOND).await;
    for millis in (100..=400).step_by(10) {
        assert_eq!(quiet.after("mail", Takes(millis), 60).await, "");
    }
    quiet.daemon = quiet.site.clone().start_replica().await;
    assert_eq!(quiet.after("mail", Takes(500), 60).await, "mail is slow");
}

/// Crashes, freezes and hands over replicas, and pauses and restarts their database, for ever.
async fn make_trouble(site: Arc<Site>) {
    let chance = &site.chance;
    let mut replicas = Vec::new();
    let mut starting = JoinSet::new();
    (0..3).for_each(|_| _ = starting.spawn(site.clone().start_replica()));
    loop {
        chance.wait(500..6_000).await;
        replicas.extend(std::iter::from_fn(|| starting.try_join_next()).map(Result::unwrap));
        replicas.iter_mut().for_each(Watchman::reap);
        if replicas.is_empty() {
            continue;
        }
        let place = chance.pick(0..replicas.len() as u64) as usize;
        let until = chance.millis() + chance.pick(0..5_000);
        match chance.pick(0..5) {
            0 => replicas[place].connection.frozen_until.store(until, Relaxed),
            1 => site.database.paused_until.store(until, Relaxed),
            2 => site.database.down_until.store(until, Relaxed),
            event => {
                let old = replicas.remove(place);
                if event == 3 {
                    tokio::spawn(async move {
                        old.engine.shut_down(Duration::ZERO, false).await;
                        drop(old);
                    });
                }
                starting.spawn(site.clone().start_replica());
            }
        }
    }
}

/// Each outage ends as soon as the store has its start, and the next begins as soon as the store has its end. So the
/// notices queue up behind one another.
async fn outages_under_faults(seed: u64) -> String {
    const PATIENCE: u64 = 3_600_000;
    let keys = "interval = '1s'\nnotify_after = '0s'\nrecover_after = '0s'\nflap_window = '0s'";
    let site = Site::new(Chance::with_faults_until(u64::MAX, seed), keys);
    let mut trouble = tokio::spawn(make_trouble(site.clone()));
    let mut until = async |what: &str, holds: &dyn Fn(&[Summary]) -> bool| {
        while !holds(&site.incidents().await) {
            assert!(site.chance.millis() < PATIENCE, "{what} is lost: {}", site.heard());
            assert!(tokio::time::timeout(Duration::from_millis(200), &mut trouble).await.is_err());
        }
    };
    let mut expected = Vec::new();
    for _ in 0..3 {
        let component = ["web", "db", "mail"][site.chance.pick(0..3) as usize];
        site.set(component, Some(Dead));
        until("an outage", &|all| all.iter().any(|it| it.is_followed() && it.is_announced())).await;
        site.set(component, None);
        until("a recovery", &|all| all.iter().all(|it| !it.is_running() && !it.is_followed())).await;
        expected.extend([component, "recovered"]);
    }
    let expected = expected.join(", ");
    until("a message", &|_| site.heard().len() >= expected.len()).await;
    assert_eq!(site.heard(), expected);
    format!("{:?}", site.outages_heard())
}

#[test]
fn no_outage_or_recovery_is_lost_or_told_out_of_order() {
    let simulate = |seed: u64| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let result =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| runtime.block_on(outages_under_faults(seed))));
        result.unwrap_or_else(|_| panic!("replay this with SEEDS={seed}..{}", seed + 1))
    };
    let seeds = chance::seeds();
    assert_eq!(simulate(seeds.start), simulate(seeds.start), "a seed does not replay");
    seeds.into_par_iter().for_each(|seed| _ = simulate(seed));
}
