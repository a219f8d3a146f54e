//! What the engine does for those who watch a map between its incidents.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::catalog::Loaded;
use super::core::{Input, Sample, SampleRequest};
use super::{Engine, EngineError, OpenRequest};
use crate::common::subject::Subject;
use crate::common::text;
use crate::common::value::Baseline;
use crate::incident::Reason;
use crate::store::{Failure, Mute, Record, State, StoreError, Thread, Timestamp, Topic, Write, WriteOutcome};

/// Maintenance that takes longer is better written into the map.
const LONGEST_MUTE: Duration = Duration::from_secs(30 * 86_400);
/// The checks that are named in a sentence.
const NAMED: usize = 6;

impl Engine {
    pub fn now(&self) -> Timestamp {
        self.host.now()
    }

    /// How long a check may lack an agent before that is worth telling.
    pub fn agent_wait(&self) -> Duration {
        self.settings.dispatch.agent_wait
    }

    /// The version of a map's watch, if this daemon has it or can take it.
    pub async fn claim_watch(&self, model: &str) -> Result<Option<i64>, StoreError> {
        if self.health.is_stopping() {
            return Ok(None);
        }
        self.store.claim_watch(model, self.lease.can_judge_others()).await
    }

    /// Runs one check of a map once.
    pub async fn sample(&self, loaded: &Loaded, subject: Arc<Subject>, check: usize) -> Sample {
        let id = self.last_sample.fetch_add(1, Relaxed);
        let request = SampleRequest { id, model_id: loaded.id, model: loaded.planner.model().clone(), subject, check };
        self.actor.sample(request).await.unwrap_or(Sample::Unsent)
    }

    /// Has agents judge a map's checks by these, in its incidents too.
    pub async fn set_baselines(&self, loaded: &Loaded, baselines: Vec<Option<Baseline>>) {
        self.actor.send(Input::Baselines { name: loaded.model().name.clone(), model: loaded.id, baselines }).await;
    }

    /// Stores an incident that says which checks cannot be run: each with its error, or with none for want of an agent.
    pub async fn record_unreadable(
        &self,
        loaded: &Loaded,
        checks: Vec<(Arc<str>, Option<Arc<str>>)>,
        since: Timestamp,
    ) -> Result<(), StoreError> {
        let request = OpenRequest { thread: Some(Thread::Agents), seed: Some(0), ..OpenRequest::default() };
        let names = Vec::from_iter(checks.iter().map(|(name, _)| name.clone()));
        let failure =
            |(probe, error): (Arc<str>, Option<Arc<str>>)| Some(Failure { probe, count: 1, last_error: error? });
        let failures = Vec::from_iter(checks.into_iter().filter_map(failure).take(NAMED));
        let (reason, why) = if failures.is_empty() {
            (Reason::NoAgent, "no agent runs")
        } else {
            (Reason::ProbesFailing, "no reading comes from")
        };
        let record = Arc::new(Record {
            state: State::Inconclusive,
            reason: Some(reason),
            detail: format!("{why} {}, so an outage there would go unseen", text::some_of(&names, NAMED)),
            ended_at: Some(self.now()),
            not_read: names.clone().into(),
            unreadable: names.into(),
            failures,
            ..request.into_record(loaded, &self.settings, self.host.new_id(), since)
        });
        let publisher = self.hub.begin();
        if self.store.commit([Write::Open(record.clone(), Vec::new())].into()).await? == [WriteOutcome::Applied] {
            loaded.metrics.ended(loaded.model(), &record);
            publisher.publish(record.into());
        }
        Ok(())
    }

    /// Has the receivers that keep an alert for an incident told how it stands now.
    pub async fn remind(&self, record: &Record) -> Result<(), StoreError> {
        let notices = self.subscriptions.notices(record, Topic::Reminder, i64::MAX);
        if record.is_announced() && !notices.is_empty() {
            self.store.add_notices(notices).await?;
            self.subscriptions.wake_for(record, Topic::Reminder);
        }
        Ok(())
    }

    /// Keeps sinks from hearing of a component's faults for `length`, which may be zero. A group stands for its replicas.
    pub async fn mute(&self, model: &str, component: &str, length: Duration) -> Result<(), EngineError> {
        let loaded = self.loaded(model)?;
        let model = loaded.model();
        let mut components = vec![model.component(component).map_err(EngineError::Invalid)?];
        if length > LONGEST_MUTE {
            return Err(EngineError::Invalid("a mute lasts at most 30 days".to_owned()));
        }
        let map = model.as_map().filter(|map| map.is_group(components[0]));
        components.extend(map.into_iter().flat_map(|map| map.replicas(components[0])).collect::<Vec<_>>());
        let now = self.now();
        for component in components {
            let component = model.hypotheses[component].name.clone();
            let mute = Mute { model: model.name.clone(), component, until: now.plus(length.as_secs_f64()) };
            self.store.set_mute(mute, now).await?;
        }
        Ok(self.refresh_mutes().await?)
    }

    /// Those of a map that hold now. One that was set at another replica shows within a second or two.
    pub fn mutes_of(&self, model: &str) -> Vec<Mute> {
        self.mutes.load().iter().filter(|mute| *mute.model == *model && mute.until > self.now()).cloned().collect()
    }

    pub async fn refresh_mutes(&self) -> Result<(), StoreError> {
        self.mutes.store(Arc::new(self.store.mutes(self.now()).await?));
        Ok(())
    }
}
