//! One `[[notify]]` entry, checked and ready to run.

use std::sync::Arc;

use serde::Deserialize;
use tokio_util::sync::CancellationToken;
use url::Url;
use uuid::Uuid;

use super::courier::{Courier, Receiver, Undelivered};
use super::gather::Waiting;
use super::news::News;
use super::sinks::{self, Channel, OwnKeys};
use crate::engine::{Engine, Subscription};
use crate::store::{Record, State, Topic};

#[derive(Debug, Clone, Default, Deserialize)]
pub struct SinkSettings {
    /// Stored notices refer to it. The default is the kind.
    name: Option<String>,
    pub kind: String,
    states: Option<Vec<Wish>>,
    #[serde(default)]
    pub models: Vec<String>,
    #[serde(flatten)]
    own: OwnKeys,
}

/// What `states` may hold.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Wish {
    Running,
    Decided,
    Inconclusive,
    Cancelled,
    Recovered,
}

pub struct Sink {
    pub name: Arc<str>,
    subscription: Subscription,
    channel: Box<dyn Channel>,
}

#[derive(Debug, thiserror::Error)]
#[error("notify `{sink}`: {problem}")]
pub struct SinkError {
    sink: Arc<str>,
    problem: String,
}

/// A sink at work.
struct Delivery {
    channel: Box<dyn Channel>,
    engine: Arc<Engine>,
    public_url: Url,
}

impl SinkSettings {
    pub fn of_kind(kind: &str) -> Self {
        Self { kind: kind.to_owned(), ..Self::default() }
    }
}

impl Sink {
    pub fn new(settings: &SinkSettings) -> Result<Self, SinkError> {
        let name: Arc<str> = settings.name.as_ref().unwrap_or(&settings.kind).as_str().into();
        let refuse = |problem: &str| SinkError { sink: name.clone(), problem: problem.to_owned() };
        crate::model::check_name(&name).map_err(|why| refuse(&format!("the name {why}")))?;
        let channel = sinks::build(&settings.kind, settings.own.clone()).map_err(|why| refuse(&why))?;
        let default =
            [Wish::Decided, Wish::Inconclusive].into_iter().chain(channel.is_for_people().then_some(Wish::Recovered));
        let wishes = settings.states.clone().unwrap_or_else(|| default.collect());
        if wishes.contains(&Wish::Running) {
            return Err(refuse("only endings and recoveries are notified, so `states` cannot hold `running`"));
        }
        let endings = [
            (Wish::Decided, State::Decided),
            (Wish::Inconclusive, State::Inconclusive),
            (Wish::Cancelled, State::Cancelled),
        ];
        let subscription = Subscription {
            sink: name.clone(),
            receiver: channel.receiver(),
            states: endings.into_iter().filter(|(wish, _)| wishes.contains(wish)).map(|(_, state)| state).collect(),
            // A receiver that keeps alerts hears of a recovery as the end of its alert.
            hears_recoveries: wishes.contains(&Wish::Recovered) && !channel.keeps_alerts(),
            keeps_alerts: channel.keeps_alerts(),
            models: settings.models.clone(),
            wake: Arc::default(),
        };
        Ok(Self { name, subscription, channel })
    }

    pub fn subscription(&self) -> Subscription {
        self.subscription.clone()
    }

    /// Each sink has its own task, so a dead one delays no other.
    pub async fn run(self, engine: Arc<Engine>, public_url: Url, stopped: CancellationToken) {
        let pace = self.channel.pace();
        let delivery = Delivery { channel: self.channel, engine: engine.clone(), public_url };
        Courier::new(engine, self.subscription, delivery, pace).run(stopped).await;
    }

    /// Sends a made-up incident, and then its recovery if the sink hears of those.
    pub async fn test(&self, public_url: &Url) -> Result<(), Undelivered> {
        let id = Uuid::now_v7();
        self.channel.send(&News::of_test(id, Topic::Ending, public_url)).await?;
        if self.subscription.hears_recoveries || self.subscription.keeps_alerts {
            tokio::time::sleep(self.channel.pace().gap).await;
            self.channel.send(&News::of_test(id, Topic::Recovery, public_url)).await?;
        }
        Ok(())
    }
}

impl Receiver for Delivery {
    async fn deliver(&self, record: Arc<Record>, alike: &[Waiting]) -> Result<(), Undelivered> {
        let gathered = News::gather(&self.engine, record, alike[0].notice.topic, &self.public_url).await;
        let mut news = gathered.map_err(|error| Undelivered::Failed(error.to_string()))?;
        news.alike = alike.iter().map(|waiting| (waiting.alert.clone(), waiting.target.clone())).collect();
        self.channel.send(&news).await
    }
}
