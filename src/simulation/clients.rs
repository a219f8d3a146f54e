//! Those who open, read, cancel and watch incidents, and the sinks. Each checks what it is told.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use uuid::Uuid;

use super::chance::Chance;
use super::database::{Database, POISON};
use crate::common::subject::Subject;
use crate::engine::{Engine, OpenRequest};
use crate::model::Policy;
use crate::notify::courier::{Receiver, Undelivered};
use crate::notify::gather::Waiting;
use crate::store::{Alert, Filter, Record};

/// The endings that someone has been told of.
pub type Told = Arc<Mutex<BTreeSet<Uuid>>>;

#[derive(Clone)]
pub struct Clients {
    pub chance: Arc<Chance>,
    pub database: Arc<Database>,
    /// The opens that were acknowledged.
    pub opened: Arc<Mutex<Vec<Uuid>>>,
}

pub struct Sink {
    pub clients: Clients,
    pub told: Told,
}

impl Clients {
    pub async fn open(self, engine: Arc<Engine>, trouble: &'static str) {
        let chance = &self.chance;
        let target = if chance.goes_wrong(0.03) { POISON.to_owned() } else { format!("t{}", chance.pick(0..3)) };
        let request = OpenRequest {
            model: "m".into(),
            subject: Subject { target, labels: [("trouble".into(), trouble.into())].into() },
            policy: chance.goes_wrong(0.05).then_some(Policy::CostAware),
            budget: chance.goes_wrong(0.1).then_some(0.032),
            timeout: Some(Duration::from_millis(if chance.goes_wrong(0.1) { 300 } else { 60_000 })),
            seed: Some(chance.pick(0..u64::MAX)),
            alert: (chance.pick(0..4) > 0).then(Alert::default),
            ..OpenRequest::default()
        };
        if let Ok((summary, _)) = engine.open(request).await {
            self.opened.lock().push(summary.id);
        }
    }

    /// Does something with one of the latest incidents.
    pub async fn meddle(self, engine: Arc<Engine>) {
        let back = self.chance.pick(0..5) as usize;
        let Some(id) = self.opened.lock().iter().rev().nth(back).copied() else { return };
        let had_ended = self.database.ending(id).is_some();
        let shown = match self.chance.pick(0..5) {
            0 => engine.confirm(id, &["h0".into()], false).await.ok(),
            1 | 2 => engine.cancel(id, "").await.ok().inspect(|record| assert!(!record.is_running())),
            _ => engine.get(id).await.ok(),
        };
        if let Some(record) = shown {
            assert!(!(had_ended && record.is_running()), "an incident was shown as running after its ending");
            self.check(&record);
        }
    }

    /// Watches everything, again from the start whenever the watch fails.
    pub async fn watch_all(self, engine: Arc<Engine>, told: Told) {
        loop {
            let mut watch = engine.watch_filter(Filter::default()).unwrap();
            let mut ended = BTreeSet::new();
            while let Ok(summary) = watch.next().await {
                assert!(
                    !(ended.contains(&summary.id) && summary.is_running()),
                    "a watch went from an ending to running"
                );
                if self.check(&summary) {
                    ended.insert(summary.id);
                    told.lock().insert(summary.id);
                }
            }
            self.chance.wait(100..500).await;
        }
    }

    /// Watches the latest incident, unless it is `watched` already, and returns at its ending.
    pub async fn watch_one(self, engine: Arc<Engine>, watched: Told) {
        let Some(id) = self.opened.lock().last().copied().filter(|&id| watched.lock().insert(id)) else { return };
        let Ok(mut watch) = engine.watch_incident(id).await else { return };
        let mut has_ended = false;
        while let Some(summary) = watch.next().await {
            has_ended = self.check(&summary);
        }
        assert!(has_ended, "a watch closed without an ending");
    }

    /// Returns whether `record` is an ending, which must be the one that the store has.
    fn check(&self, record: &Record) -> bool {
        if !record.is_running() {
            let stored = self.database.ending(record.id).expect("an ending was told before it was stored");
            let gist = |record: &Record| (record.state, record.ended_at, record.verdict.clone(), record.probes_sent);
            assert_eq!(gist(record), gist(&stored), "an ending was told that is not the stored one");
        }
        !record.is_running()
    }
}

impl Receiver for Sink {
    async fn deliver(&self, ending: Arc<Record>, alike: &[Waiting]) -> Result<(), Undelivered> {
        assert!(self.clients.check(&ending), "a notice says that its incident is running");
        let chance = &self.clients.chance;
        chance.wait(0..200).await;
        if chance.goes_wrong(0.1) {
            return Err(Undelivered::Failed("broken".into()));
        } else if chance.goes_wrong(0.05) {
            return Err(Undelivered::Busy("busy".into(), Duration::from_secs(3)));
        }
        self.told.lock().extend(alike.iter().map(|waiting| waiting.notice.incident));
        Ok(())
    }
}
