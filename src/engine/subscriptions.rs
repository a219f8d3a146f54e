//! Which sinks want which endings, and whose the notices in the store are.
//!
//! A notice is stored under an *address*: the sink's name and a hash of its receiver. So it still
//! finds its sink after either of those has been changed.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::Notify;

use crate::store::{Notice, Record, State, Topic};

/// No name holds one.
const SEPARATOR: char = '\t';

/// A sink's wish to hear of some endings.
#[derive(Clone)]
pub struct Subscription {
    pub sink: Arc<str>,
    /// Stands for where the sink posts to, and gives nothing of that away.
    pub receiver: String,
    pub states: Vec<State>,
    pub hears_recoveries: bool,
    /// Whether its receiver keeps an alert for each ending, which has to be renewed and ended.
    pub keeps_alerts: bool,
    /// None means all.
    pub models: Vec<String>,
    /// Woken when a notice has been stored.
    pub wake: Arc<Notify>,
}

#[derive(Default)]
pub struct Subscriptions(ArcSwap<Vec<Subscription>>);

impl Subscription {
    pub fn address(&self) -> Arc<str> {
        format!("{}{SEPARATOR}{}", self.sink, self.receiver).into()
    }

    fn wants(&self, record: &Record, topic: Topic) -> bool {
        let wants_ending = self.states.contains(&record.state);
        let wants_topic = match topic {
            Topic::Ending => wants_ending,
            Topic::Reminder | Topic::Closure => wants_ending && self.keeps_alerts,
            Topic::Recovery => self.hears_recoveries,
        };
        wants_topic && (self.models.is_empty() || self.models.iter().any(|model| **model == *record.model))
    }
}

impl Subscriptions {
    pub fn set(&self, subscriptions: Vec<Subscription>) {
        self.0.store(Arc::new(subscriptions));
    }

    /// The sink that delivers the notices at `address`: the one with that name, or else with that receiver.
    pub fn sink_at(&self, address: &str) -> Option<Arc<str>> {
        let all = self.0.load();
        let (name, receiver) = split(address);
        let named = all.iter().find(|subscription| *subscription.sink == *name);
        let heir = named.or_else(|| all.iter().find(|subscription| subscription.receiver == receiver));
        heir.map(|subscription| subscription.sink.clone())
    }

    pub(super) fn addresses(&self) -> Vec<Arc<str>> {
        self.0.load().iter().map(Subscription::address).collect()
    }

    /// One for each sink that wants to hear of `topic`. Those of one thread reach a receiver in the order of `place`.
    pub fn notices(&self, record: &Record, topic: Topic, place: i64) -> Vec<Notice> {
        let may_have_more = record.is_map || record.alert.is_some();
        let all = self.0.load();
        // A sink that has been renamed keeps its lanes. But two with one URL, like two chats of one bot, have their own.
        let lane = |own: &Subscription| {
            let has_twin = all.iter().any(|other| other.receiver == own.receiver && other.sink != own.sink);
            let sink = if has_twin { own.address() } else { own.receiver.as_str().into() };
            format!("{sink} {} {}", record.thread(), record.model).into()
        };
        let notice = |subscription: &Subscription| Notice {
            incident: record.id,
            sink: subscription.address(),
            topic,
            lane: may_have_more.then(|| lane(subscription)),
            place,
            attempts: 0,
        };
        all.iter().filter(|subscription| subscription.wants(record, topic)).map(notice).collect()
    }

    pub fn wake_for(&self, record: &Record, topic: Topic) {
        self.0.load().iter().filter(|it| it.wants(record, topic)).for_each(|it| it.wake.notify_one());
    }
}

/// The name and the receiver in an address. The first format of the store had only names.
pub(super) fn split(address: &str) -> (&str, &str) {
    address.split_once(SEPARATOR).unwrap_or((address, ""))
}
