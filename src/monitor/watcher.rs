//! Watches one version of one map: runs its rounds, opens incidents for what they find, and follows every incident
//! that has ended with a fault.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use metrics::counter;
use uuid::Uuid;

use super::board::{Board, Health};
use super::followed::{Account, Followed};
use super::outages::{Change, Decisions, Judge, MOST_FOLLOWED};
use super::rota::{Rota, SMALL};
use super::sampler::{Errand, Sampler};
use super::status::{Live, Shared};
use super::triggers::{Symptom, Triggers};
use crate::common::subject::Subject;
use crate::common::throttle::Throttle;
use crate::engine::{Engine, EngineError, Loaded, OpenRequest, Sample};
use crate::incident::Seconds;
use crate::model::Model;
use crate::model::map::{Map, Monitoring, Outcome};
use crate::store::{self, Closure, Filter, Record, Summary, Thread, Timestamp, Topic, WatchUpdate};

/// How soon it tries again after the store has failed, another replica had the map, or a check had no agent.
const RETRY: Seconds = 1.0;
/// What has just been read is judged this much later, together with what comes meanwhile.
const GATHERING: Seconds = 0.05;
/// It wakes at least this often, in case the clock has been set back.
const LONGEST_SLEEP: Seconds = 32.0;
/// The board is stored when a check's health changes, and otherwise this often. Other replicas read it as often.
const BOARD_AGE: Seconds = 10.0;
/// A check that is out for this much longer than it may take probably hangs, and the diagnosis need not wait for it.
const OVERDUE: Seconds = 0.5;

/// The thread of a diagnosis, the check that opened it if one did, and its ending unless it has failed.
type Diagnosed = (Thread, Option<(usize, Symptom)>, Option<Summary>);

pub struct Watcher {
    engine: Arc<Engine>,
    loaded: Arc<Loaded>,
    settings: Monitoring,
    shared: Arc<Shared>,
    /// The subject of rounds, which is empty.
    plain: Arc<Subject>,
    is_ours: bool,
    /// The version of the watch after our last write. With another, someone else may have written.
    version: Option<i64>,
    board: Board,
    /// When the board was last stored, or read if the map is another's.
    board_moved_at: Timestamp,
    has_board_changed: bool,
    has_learned: bool,
    followed: BTreeMap<Uuid, Followed>,
    rota: Rota,
    sampler: Sampler,
    triggers: Triggers,
    diagnosing: BTreeSet<Thread>,
    diagnoses: FuturesUnordered<BoxFuture<'static, Diagnosed>>,
    next_round: Timestamp,
    next_review: Timestamp,
}

fn map_of(model: &Model) -> &Map {
    model.as_map().expect("only maps are watched")
}

impl Watcher {
    pub fn new(engine: Arc<Engine>, loaded: Arc<Loaded>, settings: Monitoring, shared: Arc<Shared>) -> Self {
        Self {
            rota: Rota::new(loaded.model(), map_of(loaded.model())),
            next_round: engine.now(),
            next_review: engine.now(),
            engine,
            loaded,
            settings,
            shared,
            plain: Arc::default(),
            is_ours: false,
            version: None,
            board: Board::default(),
            board_moved_at: Timestamp::default(),
            has_board_changed: false,
            has_learned: false,
            followed: BTreeMap::new(),
            sampler: Sampler::default(),
            triggers: Triggers::default(),
            diagnosing: BTreeSet::new(),
            diagnoses: FuturesUnordered::new(),
        }
    }

    pub async fn run(mut self) {
        ["rounds", "round_checks", "outages"].into_iter().for_each(|name| self.count(name, 0));
        loop {
            let until_review = self.next_review.since(self.engine.now());
            if (until_review <= 0.0 || until_review > LONGEST_SLEEP)
                && let Err(error) = self.review().await
            {
                static FAILURES: Throttle = Throttle::new();
                if FAILURES.allows() {
                    tracing::warn!(model = &*self.loaded.model().name, %error, "a map cannot be watched for now");
                }
                // The page and the metrics need no store, and must not stay green for want of one.
                if self.is_ours {
                    self.plan();
                    self.publish();
                }
                self.next_review = self.engine.now().plus(RETRY);
            }
            let room_at = self.sampler.start(&self.engine, &self.loaded);
            let overdue = self.next_overdue();
            let wake_at = room_at.into_iter().chain(overdue.map(|(at, _)| at)).fold(self.next_review, Timestamp::min);
            let sleep = Duration::from_secs_f64(wake_at.since(self.engine.now()).clamp(0.0, LONGEST_SLEEP));
            tokio::select! {
                biased;
                Some(diagnosed) = self.diagnoses.next() => self.take_ending(diagnosed).await,
                (errand, sample) = self.sampler.next() => self.take_sample(&errand, &sample),
                () = self.shared.wake.notified() => self.next_review = self.engine.now(),
                () = tokio::time::sleep(sleep) => {
                    if let Some((_, check)) = overdue.filter(|&(at, _)| at <= self.engine.now()) {
                        self.diagnose_for(check, Symptom::Slow);
                    }
                }
            }
        }
    }

    /// Reads from the store what is followed, judges it, stores what has changed, and plans the next checks.
    async fn review(&mut self) -> Result<(), EngineError> {
        let loaded = self.loaded.clone();
        let model = loaded.model();
        let claimed = self.engine.claim_watch(&model.name).await?;
        self.is_ours = claimed.is_some();
        let Some(version) = claimed else { return self.stand_by().await };
        if self.version.is_none_or(|ours| ours != version && ours + 1 != version) {
            self.followed.clear();
            self.read_board().await?;
        }
        self.version = Some(version);
        self.read_followed().await?;
        self.report_unreadable().await?;

        let mutes = self.engine.mutes_of(&model.name);
        let history = &mut self.board.history;
        let now = self.engine.now();
        let judge = Judge {
            model,
            map: map_of(model),
            settings: self.settings,
            mutes: &mutes,
            history,
            now,
            decisions: Decisions::default(),
        };
        let Decisions { changes, to_diagnose } = judge.judge(&self.followed);
        if self.store(version, &changes).await? == store::WriteOutcome::Refused {
            self.next_review = self.engine.now().plus(GATHERING);
            return Ok(());
        }
        changes.iter().for_each(|change| self.announce(change));
        to_diagnose.into_iter().for_each(|id| self.diagnose_after(id));
        if std::mem::take(&mut self.has_learned) {
            self.engine.set_baselines(&loaded, self.board.baselines.for_agents(model)).await;
        }
        self.plan();
        if !changes.is_empty() {
            self.next_review = self.engine.now();
        }
        self.publish();
        Ok(())
    }

    fn publish(&self) {
        let followed = self.followed.values().map(|incident| incident.record.clone()).collect();
        self.shared.live.store(Some(Arc::new(Live { board: self.board.clone(), followed })));
    }

    /// Another replica has the map. Incidents that run here are still judged by what it has learned.
    async fn stand_by(&mut self) -> Result<(), EngineError> {
        self.version = None;
        self.followed.clear();
        self.sampler.drop_waiting(|_| true);
        self.shared.live.store(None);
        if self.engine.now().since(self.board_moved_at).abs() >= BOARD_AGE {
            self.read_board().await?;
        }
        self.next_review = self.engine.now().plus(RETRY);
        Ok(())
    }

    async fn read_board(&mut self) -> Result<(), EngineError> {
        let model = self.loaded.model();
        self.board = Board::from_stored(self.engine.store().board(&model.name).await?.as_deref(), model, map_of(model));
        // Agents need time to find this daemon, however long they were missing before.
        self.board.checks.retain(|_, latest| latest.health != Health::Unreadable);
        self.board_moved_at = self.engine.now();
        self.engine.set_baselines(&self.loaded, self.board.baselines.for_agents(model)).await;
        Ok(())
    }

    async fn read_followed(&mut self) -> Result<(), EngineError> {
        let model = self.loaded.model();
        let filter = Filter { model: Some(model.name.to_string()), followed: true, ..Filter::default() };
        let records = self.engine.store().list(&filter, None, 2 * MOST_FOLLOWED).await?;
        let mut known = std::mem::take(&mut self.followed);
        for record in records {
            let incident = match known.remove(&record.id) {
                Some(mut incident) => {
                    incident.update(record, model, map_of(model));
                    incident
                }
                None => Followed::new(record, model, map_of(model)),
            };
            self.followed.insert(incident.record.id, incident);
        }
        Ok(())
    }

    /// Stores an incident once checks have long been unreadable, unless one says so already.
    async fn report_unreadable(&mut self) -> Result<(), EngineError> {
        let now = self.engine.now();
        let wait = self.engine.agent_wait().as_secs_f64();
        let unreadable = || self.board.checks.iter().filter(|(_, latest)| latest.health == Health::Unreadable);
        let told = self.followed.values().filter(|incident| incident.record.thread == Some(Thread::Agents));
        let told = BTreeSet::from_iter(told.flat_map(|incident| &incident.record.unreadable));
        let news = unreadable().filter(|(name, latest)| latest.at.since(latest.since) >= wait && !told.contains(name));
        let Some(since) = news.map(|(_, latest)| latest.since).min() else { return Ok(()) };
        let checks = unreadable().map(|(name, latest)| (name.clone(), latest.note.clone())).collect();
        self.engine.record_unreadable(&self.loaded, checks, since.min(now)).await?;
        self.read_followed().await
    }

    async fn store(&mut self, version: i64, changes: &[Change]) -> Result<store::WriteOutcome, EngineError> {
        let now = self.engine.now();
        let is_board_old = self.settings.interval.is_some() && now.since(self.board_moved_at).abs() >= BOARD_AGE;
        if changes.is_empty() && !self.has_board_changed && !is_board_old {
            return Ok(store::WriteOutcome::Applied);
        }
        let model = self.loaded.model().name.clone();
        let mut update = WatchUpdate { model, version, board: Some(self.board.to_stored()), ..WatchUpdate::default() };
        // Notices come after those of earlier versions, and after the ending, which has place 0.
        let mut place = (version + 1) * 4 * MOST_FOLLOWED as i64;
        for Change { incident, follow_up, topics } in changes {
            update.follow_ups.push((*incident, follow_up.clone()));
            for &topic in topics {
                update.notices.extend(self.engine.subscriptions().notices(
                    &self.followed[incident].record,
                    topic,
                    place,
                ));
                place += 1;
            }
        }
        let outcome = self.engine.store().update_watch(Arc::new(update)).await?;
        if outcome == store::WriteOutcome::Applied {
            self.version = Some(version + 1);
            self.board_moved_at = now;
            self.has_board_changed = false;
        }
        Ok(outcome)
    }

    /// Wakes the sinks for a change that has been stored, and logs it.
    fn announce(&mut self, Change { incident: id, follow_up, topics }: &Change) {
        let record = &self.followed[id].record;
        topics.iter().for_each(|&topic| self.engine.subscriptions().wake_for(record, topic));
        let model = &*record.model;
        if topics.contains(&Topic::Ending) && follow_up.outage.is_none() && record.thread == Some(Thread::Rounds) {
            self.count("outages", 1);
        }
        match follow_up.closure {
            Some(Closure::Recovered) => {
                tracing::info!(target: "probewise::incidents", %id, model, cause = record.cause(), "incident recovered");
                self.triggers.forget_seen();
            }
            Some(Closure::GivenUp) => tracing::warn!(%id, model, "an incident is no longer followed"),
            Some(Closure::GoesOnAs(_)) | None => {}
        }
    }

    /// Queues the round and the looks that are due, and sets the time of the next review.
    fn plan(&mut self) {
        let now = self.engine.now();
        let mut errands = Vec::new();
        let mut next_review = now.plus(LONGEST_SLEEP);
        let calm = self.settings.recover_after.as_secs_f64();
        if let Some(interval) = self.settings.interval.filter(|_| !self.diagnosing.contains(&Thread::Rounds)) {
            let interval = interval.as_secs_f64();
            self.next_round = self.next_round.min(now.plus(interval));
            if now >= self.next_round {
                self.next_round = now.plus(interval);
                errands.extend(self.rota.next_round().into_iter().map(|check| (self.plain.clone(), check)));
                self.count("rounds", 1);
            }
            // It costs nothing to see whether an agent has come.
            let lacking_agents = self.checks_without_agent();
            next_review = next_review.min(if lacking_agents.is_empty() {
                self.next_round
            } else {
                self.next_round.min(now.plus(RETRY))
            });
            let is_due = |&(_, tried_at): &(usize, Timestamp)| now.since(tried_at) >= RETRY / 2.0;
            errands.extend(lacking_agents.into_iter().filter(is_due).map(|(check, _)| (self.plain.clone(), check)));
        }
        for incident in self.followed.values_mut().filter(|it| !self.diagnosing.contains(&it.record.thread())) {
            if !(0.0..=LONGEST_SLEEP).contains(&incident.next_look.since(now)) || incident.next_look == now {
                errands
                    .extend(incident.look(calm, now).into_iter().map(|check| (incident.record.subject.clone(), check)));
            }
            next_review = next_review.min(incident.next_look);
        }
        errands.into_iter().for_each(|errand| self.sampler.want(self.simplified(errand)));
        self.next_review = next_review;
    }

    /// With when each was last tried.
    fn checks_without_agent(&self) -> Vec<(usize, Timestamp)> {
        let lacking = |(check, probe): (usize, &crate::model::Probe)| {
            let latest = self.board.checks.get(&probe.name)?;
            (latest.health == Health::Unreadable && latest.note.is_none()).then_some((check, latest.at))
        };
        self.loaded.model().probes.iter().enumerate().filter_map(lacking).collect()
    }

    /// In a map with rounds, no check depends on a target, so one run serves every incident.
    fn simplified(&self, (subject, check): Errand) -> Errand {
        (if self.settings.interval.is_some() { self.plain.clone() } else { subject }, check)
    }

    fn take_sample(&mut self, (subject, check): &Errand, sample: &Sample) {
        let loaded = self.loaded.clone();
        let check = *check;
        let now = self.engine.now();
        let model = loaded.model();
        let health = Health::of_sample(sample);
        let has_rounds = self.settings.interval.is_some();
        let mut is_news = false;
        // Such a pass may have been too slow, and so is no step towards a recovery.
        let is_unjudged = matches!(sample, Sample::Read { outcome: Outcome::HostBusy, .. });
        for incident in self.followed.values_mut().filter(|it| has_rounds || it.record.subject == *subject) {
            is_news |= !is_unjudged && incident.observe(check, health, now);
        }
        if *sample != Sample::Unsent {
            self.count("round_checks", 1);
        }
        if has_rounds {
            let name = &model.probes[check].name;
            let has_changed = self.board.note(name, sample, now);
            self.has_board_changed |= has_changed;
            is_news |= has_changed || self.sampler.is_idle();
            match *sample {
                Sample::Read { took, .. } if health == Health::Passing => {
                    self.triggers.note_pass(check);
                    let is_quiet = self.followed.is_empty() && self.diagnosing.is_empty();
                    if let Some(took) = took.filter(|_| is_quiet && !is_unjudged) {
                        self.has_learned |= self.board.baselines.learn(name, &map_of(model).checks[check], took);
                    }
                }
                Sample::Read { outcome, .. } => self.take_abnormal(check, outcome, !has_changed),
                Sample::Failed(_) | Sample::Unsent => {}
            }
        }
        if is_news {
            self.next_review = self.next_review.min(now.plus(GATHERING));
        }
    }

    /// `is_again` says that the check's run before had the same health.
    fn take_abnormal(&mut self, check: usize, outcome: Outcome, is_again: bool) {
        let symptom = Symptom::of(outcome);
        let now = self.engine.now();
        let map = map_of(self.loaded.model());
        let outages = self.followed.values_mut().filter(|it| it.record.thread == Some(Thread::Rounds));
        let is_news = match outages.map(|outage| outage.account_for(check, outcome, map, now)).max() {
            None | Some(Account::None) => true,
            Some(Account::AtTimes) => is_again,
            Some(Account::Fully) => false,
        };
        self.triggers.note_failure(check);
        if is_news && !self.triggers.is_accounted_for(check, symptom, now) {
            self.diagnose_for(check, symptom);
        }
    }

    /// When the next check that is out will be overdue, of those whose hanging would be news.
    fn next_overdue(&self) -> Option<(Timestamp, usize)> {
        let has_outage = self.followed.values().any(|incident| incident.record.thread == Some(Thread::Rounds));
        if self.settings.interval.is_none() || !self.is_ours || has_outage || self.diagnosing.contains(&Thread::Rounds)
        {
            return None;
        }
        let model = self.loaded.model();
        let now = self.engine.now();
        let overdue_at = |(&(_, check), started): (&Errand, &Timestamp)| {
            let allowed = map_of(model).checks[check].slow + model.probes[check].min_interval.as_secs_f64();
            (started.plus(allowed + OVERDUE), check)
        };
        let was_readable = |check: usize| {
            self.board.checks.get(&model.probes[check].name).is_none_or(|it| it.health != Health::Unreadable)
        };
        let times = self.sampler.out().iter().map(overdue_at);
        times
            .filter(|&(_, check)| was_readable(check) && !self.triggers.is_accounted_for(check, Symptom::Slow, now))
            .min()
    }

    /// Opens an incident for what a round has found.
    fn diagnose_for(&mut self, check: usize, symptom: Symptom) {
        let model = self.loaded.model();
        let map = map_of(model);
        // A small map is read whole anyway.
        let component =
            (map.checks.len() > SMALL).then(|| model.hypotheses[map.checks[check].component].name.to_string());
        let previous = self.followed.values().rfind(|incident| incident.record.thread == Some(Thread::Rounds));
        let request = OpenRequest { component, previous: previous.map(|it| it.record.id), ..OpenRequest::default() };
        self.diagnose(Thread::Rounds, request, Some((check, symptom)));
    }

    /// Opens an incident for what still fails after a cause of this one has come back.
    fn diagnose_after(&mut self, id: Uuid) {
        let Some(incident) = self.followed.get_mut(&id) else { return };
        let record = &incident.record;
        if self.diagnosing.contains(&record.thread()) {
            return;
        }
        let request = OpenRequest {
            subject: Subject::clone(&record.subject),
            alert: record.alert.as_deref().cloned(),
            previous: Some(id),
            ..OpenRequest::default()
        };
        let thread = record.thread();
        incident.diagnoses += 1;
        incident.diagnosed_at = self.engine.now();
        self.diagnose(thread, request, None);
    }

    fn diagnose(&mut self, thread: Thread, request: OpenRequest, trigger: Option<(usize, Symptom)>) {
        if !self.is_ours || !self.diagnosing.insert(thread) {
            return;
        }
        if thread == Thread::Rounds {
            self.sampler.drop_waiting(|_| true);
        }
        let model = self.loaded.model().name.to_string();
        // A map draws no lots, so any seed will do.
        let request = OpenRequest { model, thread: Some(thread), seed: Some(0), ..request };
        let engine = self.engine.clone();
        self.diagnoses.push(async move { (thread, trigger, ending_of(&engine, request).await) }.boxed());
    }

    async fn take_ending(&mut self, (thread, trigger, ending): Diagnosed) {
        self.diagnosing.remove(&thread);
        let now = self.engine.now();
        self.next_review = now;
        let Some(ending) = ending.filter(|_| thread == Thread::Rounds) else { return };
        let loaded = self.loaded.clone();
        let model = loaded.model();
        if let Ok(record) = self.engine.stored(ending.id).await {
            self.put_on_board(&record, model);
        }
        let failing = ending.failing.iter().filter_map(|failing| {
            Some((model.probe(&failing.check)?, if failing.is_slow { Symptom::Slow } else { Symptom::Failing }))
        });
        let failing = BTreeSet::from_iter(failing);
        match trigger {
            Some((check, _)) if failing.is_empty() => {
                self.triggers.note_false_alarm(check, self.settings.interval.unwrap_or_default().as_secs_f64(), now);
            }
            _ => self.triggers.note_seen(failing.into_iter().chain(trigger).collect(), now),
        }
    }

    fn put_on_board(&mut self, record: &Record, model: &Model) {
        let latest = BTreeMap::from_iter(record.readings.iter().map(|reading| (&reading.probe, reading)));
        for (name, stored) in latest {
            let Some(reading) = model.probe(name).and_then(|check| model.accept(check, &stored.value).ok()) else {
                continue;
            };
            let outcome = Outcome::of(model.qualify(reading, stored.qualifier));
            let sample = Sample::Read { outcome, note: stored.note.clone(), took: None };
            self.has_board_changed |= self.board.note(name, &sample, record.opened_at.plus(stored.at));
        }
    }

    fn count(&self, name: &str, count: u64) {
        counter!(format!("probewise_{name}_total"), "model" => self.loaded.model().name.clone()).increment(count);
    }
}

/// Opens an incident and waits for its ending. If that fails, it waits a moment, and a later round tries again.
async fn ending_of(engine: &Arc<Engine>, request: OpenRequest) -> Option<Summary> {
    let run = async {
        let mut watch = engine.watch_incident(engine.open(request).await?.0.id).await?;
        let mut latest = None;
        while let Some(summary) = watch.next().await {
            latest = Some(summary);
        }
        Ok::<_, EngineError>(latest)
    };
    match run.await {
        Ok(ending) => ending,
        Err(error) => {
            static FAILURES: Throttle = Throttle::new();
            if FAILURES.allows() {
                tracing::warn!(%error, "a map's own incident could not be opened or followed");
            }
            tokio::time::sleep(Duration::from_secs_f64(RETRY)).await;
            None
        }
    }
}
