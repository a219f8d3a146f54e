//! One suite of behaviour, run against every store.

#[path = "../../tests/it/support/postgres.rs"]
mod server;

use parking_lot::Mutex;

use thin_vec::{ThinVec, thin_vec};

use super::WriteOutcome::{Applied, Refused};
use super::*;
use crate::common::subject::Subject;
use crate::incident::Terms;
use crate::model::{Promise, Value, testing};

fn record(key: Option<&str>) -> Record {
    Record {
        id: Uuid::now_v7(),
        model: "m".into(),
        fingerprint: "f".into(),
        cost_unit: "seconds".into(),
        subject: Arc::new(Subject { target: "it's \"ü\"; --".into(), labels: [("a".into(), "\0".into())].into() }),
        key: key.map(Arc::from),
        terms: Terms { seed: u64::MAX, ..Terms::offline(&testing::pair(testing::PROBES[0])) },
        promise: Promise::Model,
        drift: None,
        opened_at: Timestamp::now(),
        ended_at: None,
        state: State::Running,
        verdict: None,
        reason: None,
        detail: String::new(),
        confirmed: None,
        doubt: 1e-300,
        ranking: vec![("a".into(), 0.1 + 0.2)],
        paid_cost: 0.0,
        probes_sent: 0,
        is_map: false,
        thread: None,
        previous: None,
        muted: ThinVec::new(),
        is_muted: false,
        failing: ThinVec::new(),
        follow_up: Default::default(),
        suspects: ThinVec::new(),
        map_mistakes: ThinVec::new(),
        readings: vec![StoredReading {
            alone: true,
            qualifier: Some(crate::model::Qualifier::Cached),
            probe: "p".into(),
            value: Value::Number(1.0 / 3.0),
            note: Some("ü".into()),
            at: 0.5,
            paid: 1.0,
        }],
        failures: Vec::new(),
        unlisted: 0.1,
        alert: None,
        further: ThinVec::new(),
        also_confirmed: ThinVec::new(),
        unreadable: ThinVec::new(),
        unexplained: ThinVec::new(),
        not_read: ThinVec::new(),
        epoch: 0,
    }
}

fn decided(record: &Record, cause: &str) -> Record {
    let verdict = |name: &str| Verdict { cause: name.into(), ..Verdict::default() };
    let mut verdicts = cause.split('+').map(verdict);
    Record {
        state: State::Decided,
        verdict: verdicts.next(),
        further: verdicts.collect(),
        ended_at: Some(record.opened_at.plus(1.0)),
        ..record.clone()
    }
}

fn open(record: &Record) -> Write {
    Write::Open(Arc::new(record.clone()), Vec::new())
}

fn advance(record: &Record) -> Write {
    let notices = (!record.is_running()).then(|| notice_of(record));
    Write::Advance(Arc::new(record.clone()), Vec::from_iter(notices))
}

fn notice_of(record: &Record) -> Notice {
    let lane = record.is_followed().then(|| "lane".into());
    Notice { incident: record.id, sink: "sink".into(), topic: Topic::Ending, lane, place: 0, attempts: 0 }
}

async fn commit<const N: usize>(store: &dyn Store, writes: [Write; N]) -> Vec<WriteOutcome> {
    store.commit(writes.into()).await.unwrap()
}

async fn ids(store: &dyn Store, filter: Filter, before: Option<Uuid>, limit: usize) -> Vec<Uuid> {
    store.list(&filter, before, limit).await.unwrap().iter().map(|record| record.id).collect()
}

async fn behaves(store: &dyn Store) {
    let [a, twin, b, c] = [Some("k"), Some("k"), None, None].map(record);
    assert_eq!(commit(store, []).await, []);
    assert_eq!(commit(store, [&a, &twin, &b, &c].map(open)).await, [Applied, Refused, Applied, Applied]);
    assert_eq!(*store.get(a.id).await.unwrap().unwrap(), a);
    assert_eq!(store.get(twin.id).await.unwrap(), None);

    // One ending stands. Writing it again is harmless, and nothing else replaces it.
    let ended = decided(&a, "x");
    let confirm = |record: &Record| Write::Confirm(Arc::new(Record { confirmed: Some("y".into()), ..record.clone() }));
    assert_eq!(commit(store, [advance(&Record { epoch: 7, ..ended.clone() }), confirm(&b)]).await, [Refused; 2]);
    for (version, outcome) in [(&ended, Applied), (&ended, Applied), (&decided(&a, "other"), Refused), (&a, Refused)] {
        assert_eq!(commit(store, [advance(version)]).await, [outcome]);
    }
    assert_eq!(commit(store, [confirm(&ended)]).await, [Applied]);

    let all = Filter::default;
    assert_eq!(ids(store, all(), None, 2).await, [c.id, b.id]);
    assert_eq!(
        ids(store, Filter { model: Some("m".into()), target: Some(a.subject.target.clone()), ..all() }, Some(b.id), 9)
            .await,
        [a.id]
    );
    for filter in [
        Filter { key: Some("k".into()), ..all() },
        Filter { cause: Some("x".into()), ..all() },
        Filter { confirmed: true, ..all() },
    ] {
        assert_eq!(ids(store, filter, None, 9).await, [a.id]);
    }
    for filter in
        [Filter { state: Some(State::Running), ..all() }, Filter { active_since: Some(a.opened_at.plus(2.0)), ..all() }]
    {
        assert_eq!(ids(store, filter, None, 9).await, [c.id, b.id]);
    }

    let claim = async || store.claim_notices("sink", 9, Duration::from_secs(99)).await.unwrap();
    let notice = |attempts| Notice { attempts, ..notice_of(&a) };
    assert_eq!((claim().await, claim().await), (vec![notice(1)], vec![]));
    store.settle_notice(&notice(1), Some(Duration::ZERO)).await.unwrap();
    assert_eq!(claim().await, [notice(2)]);
    store.settle_notice(&notice(2), None).await.unwrap();
    assert_eq!(store.notices(&[a.id]).await.unwrap(), []);

    store.keep_model("f", "text".into()).await.unwrap();
    store.keep_model("f", "text".into()).await.unwrap();
    assert_eq!((store.model("f").await.unwrap(), store.model("g").await.unwrap()), (Some("text".to_owned()), None));

    // Retention spares what is running, what has only just ended, and for a while what is to be notified.
    commit(store, [advance(&decided(&b, "x"))]).await;
    let never = Timestamp(0);
    let all_time = Timestamp::now().plus(9.0);
    for (expired, keep, settled, left) in [
        (never, 0, never, vec![c.id, b.id, a.id]),
        (never, 1, all_time, vec![c.id, b.id]),
        (all_time, 1, all_time, vec![c.id, b.id]),
        (all_time, 0, never, vec![c.id]),
    ] {
        store.prune(&Cutoff { expired, keep, settled, sinks: vec!["other".into(), "sink".into()] }).await.unwrap();
        assert_eq!(ids(store, all(), None, 9).await, left);
    }
    assert_eq!(store.notices(&[b.id]).await.unwrap(), []);
    assert_eq!(commit(store, [open(&twin)]).await, [Applied]);
    assert_eq!(store.adopt(9).await.unwrap(), []);
    keeps_episodes(store).await;
    lists_without_readings_and_spares_nothing_for_an_unknown_sink(store).await;
    follows_an_incident_and_keeps_its_notices_in_order(store).await;
    keeps_mutes(store).await;
}

async fn follows_an_incident_and_keeps_its_notices_in_order(store: &dyn Store) {
    let running = record(None);
    let check = FailingCheck {
        check: "p".into(),
        component: "x".into(),
        is_slow: false,
        is_intermittent: false,
        is_root: true,
        last_failure: 1.0,
    };
    let ended = Record { failing: thin_vec![check], ..decided(&running, "x") };
    commit(store, [open(&running)]).await;
    commit(store, [advance(&ended)]).await;
    let prune = async || {
        let all_time = Timestamp::now().plus(9.0);
        store.prune(&Cutoff { expired: all_time, keep: 9, settled: all_time, sinks: Vec::new() }).await.unwrap()
    };
    assert_eq!(prune().await, 0);
    assert_eq!(store.followed_models().await.unwrap(), [("m".into(), 1)]);
    assert_eq!(ids(store, Filter { followed: true, ..Filter::default() }, None, 9).await, [ended.id]);

    let follow_up =
        FollowUp { recovered_at: Some(Timestamp(7)), closure: Some(Closure::Recovered), ..FollowUp::default() };
    let update = Arc::new(WatchUpdate {
        model: "m".into(),
        version: store.claim_watch("m", true).await.unwrap().unwrap(),
        board: Some("board".into()),
        follow_ups: vec![(ended.id, follow_up.clone())],
        notices: vec![Notice { topic: Topic::Recovery, place: 1, ..notice_of(&ended) }],
    });
    assert_eq!(store.update_watch(update.clone()).await.unwrap(), Applied);
    assert_eq!(store.board("m").await.unwrap().as_deref(), Some("board"));
    for topic in [Topic::Ending, Topic::Recovery] {
        let claimed = store.claim_notices("sink", 9, Duration::ZERO).await.unwrap();
        assert_eq!(Vec::from_iter(claimed.iter().map(|notice| notice.topic)), [topic]);
        store.settle_notice(&claimed[0], None).await.unwrap();
    }

    // No late write brings back a notice or undoes the recovery.
    assert_eq!(store.update_watch(update).await.unwrap(), Refused);
    assert_eq!(commit(store, [advance(&ended)]).await, [Applied]);
    assert_eq!(commit(store, [Write::Confirm(Arc::new(ended.clone()))]).await, [Applied]);
    assert_eq!(*store.get(ended.id).await.unwrap().unwrap().follow_up, follow_up);
    assert_eq!((store.followed_models().await.unwrap(), store.waiting_sinks().await.unwrap()), (vec![], vec![]));
    assert_eq!(prune().await, 1);
    store.add_notices(vec![notice_of(&ended)]).await.unwrap();
    assert_eq!(store.waiting_sinks().await.unwrap(), []);
}

async fn keeps_mutes(store: &dyn Store) {
    let mute =
        |component: &str, until| Mute { model: "m".into(), component: component.into(), until: Timestamp(until) };
    for new in [mute("a", 5), mute("b", 9), mute("c", 9), mute("a", 9), mute("b", 1)] {
        store.set_mute(new, Timestamp(1)).await.unwrap();
    }
    assert_eq!(store.mutes(Timestamp(6)).await.unwrap(), [mute("a", 9), mute("c", 9)]);
}

/// The store has an incident with the key `k`.
async fn keeps_episodes(store: &dyn Store) {
    let episode = |fingerprint: &str, version, key: &str| Episode {
        fingerprint: fingerprint.into(),
        version,
        key: key.into(),
        starts_at: "then".into(),
        is_resolved: version > 1,
        noted_at: Timestamp(5),
    };
    let advance = async |episodes: &[Episode]| store.advance_episodes(episodes.to_vec()).await.unwrap();
    assert_eq!(advance(&[episode("a", 1, "x"), episode("b", 1, "gone")]).await, ["a", "b"]);
    assert_eq!(advance(&[episode("a", 2, "k"), episode("b", 1, "k")]).await, ["a"]);
    for (noted_before, left) in [(5, 2), (6, 1)] {
        store.forget_episodes(Timestamp(noted_before)).await.unwrap();
        let found = store.episodes(["a", "b", "c"].map(String::from).into()).await.unwrap();
        assert!(found.len() == left && found.contains(&episode("a", 2, "k")), "{found:?}");
    }
}

async fn lists_without_readings_and_spares_nothing_for_an_unknown_sink(store: &dyn Store) {
    let mut long = record(None);
    let tricky = r#"{"probe":,"readings":[],"failures":["#;
    long.subject = Arc::new(Subject { target: tricky.into(), labels: [("readings".into(), tricky.into())].into() });
    long.readings = vec![StoredReading { note: Some(tricky.into()), ..long.readings[0].clone() }; 500];
    long.failures.push(Failure { probe: "p".into(), count: 1, last_error: tricky.into() });
    commit(store, [open(&long)]).await;
    let listed = store.list(&Filter::default(), None, 1).await.unwrap().remove(0);
    assert_eq!((listed.readings_counted(), listed.whole()), (500, None));
    assert_eq!(*listed, Record { readings: Vec::new(), ..long.clone() });

    commit(store, [advance(&decided(&long, "x"))]).await;
    assert_eq!(store.waiting_sinks().await.unwrap(), [("sink".into(), 1)]);
    let all_time = Timestamp::now().plus(9.0);
    store.prune(&Cutoff { expired: all_time, keep: 9, settled: all_time, sinks: Vec::new() }).await.unwrap();
    assert_eq!((store.get(long.id).await.unwrap(), store.waiting_sinks().await.unwrap()), (None, Vec::new()));
}

/// `next` opens the same store after its first user has gone.
async fn hands_over(first: Arc<dyn Store>, next: impl AsyncFnOnce() -> Arc<dyn Store>) {
    let running = ids(&*first, Filter::default(), None, 9).await;
    first.release_lease().await.unwrap();
    drop(first);
    let second = next().await;
    assert!(second.claim_watch("m", true).await.unwrap() > Some(0));
    let adopted = [second.adopt(1).await.unwrap(), second.adopt(9).await.unwrap()].concat();
    assert!(adopted.len() == 2 && adopted.iter().all(|record| record.epoch == 1 && running.contains(&record.id)));
    let stale = Record { epoch: 0, ..decided(&adopted[0], "x") };
    assert_eq!(commit(&*second, [advance(&stale), advance(&decided(&adopted[1], "x"))]).await, [Refused, Applied]);
}

async fn connect(location: &Location) -> Arc<dyn Store> {
    location.open(&PostgresSettings { lease: Duration::from_secs(600), ..Default::default() }).await.unwrap()
}

#[tokio::test]
async fn memory() {
    behaves(&Memory::default()).await;
}

#[tokio::test]
async fn sqlite() {
    let directory = tempfile::tempdir().unwrap();
    let location = Location::Sqlite(directory.path().join("store.db"));
    let store = connect(&location).await;
    behaves(&*store).await;
    for file in ["store.db", "store.db-wal"] {
        let permissions = directory.path().join(file).metadata().unwrap().permissions();
        assert_eq!(std::os::unix::fs::PermissionsExt::mode(&permissions) & 0o777, 0o600, "{file}");
    }
    hands_over(store, async || connect(&location).await).await;
}

#[tokio::test]
async fn postgres() {
    let server = server::Postgres::start();
    let location = Location::Postgres(server.url());
    // Started together, so that their migrations race.
    let (store, other, _) = tokio::join!(connect(&location), connect(&location), connect(&location));
    behaves(&*store).await;
    assert_eq!(other.adopt(9).await.unwrap(), [], "a live lease holds");
    assert_eq!(other.claim_watch("m", true).await.unwrap(), None);

    for (follower, expected) in [(&other, 2), (&other, 0), (&store, 0)] {
        let seen = Mutex::new(0);
        follower.follow(&|_| *seen.lock() += 1).await.unwrap();
        assert_eq!(seen.into_inner(), expected, "each of another's writes is passed on once");
    }
    hands_over(store, async || other).await;
}

#[tokio::test]
async fn a_sqlite_file_that_cannot_be_trusted_is_refused_and_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("store.db");
    let location = Location::Sqlite(path.clone());
    let refusal = async || {
        let before = std::fs::read(&path).unwrap();
        let error = location.open(&PostgresSettings::default()).await.err().unwrap().to_string();
        assert!(std::fs::read(&path).unwrap() == before);
        error
    };
    let store = connect(&location).await;
    assert!(refusal().await.contains("in use"));
    drop(store);

    let sound = std::fs::read(&path).unwrap();
    for (change, expected) in [("user_version = 99", "newer Probewise"), ("application_id = 1", "another program")] {
        rusqlite::Connection::open(&path).unwrap().execute_batch(&format!("PRAGMA {change}")).unwrap();
        assert!(refusal().await.contains(expected));
    }
    for damaged in [[&sound[..4_096], &vec![0xA5; sound.len() - 4_096]].concat(), vec![b'x'; 9_000]] {
        std::fs::write(&path, damaged).unwrap();
        assert!(refusal().await.contains("damaged"));
    }
}
