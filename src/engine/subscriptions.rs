//! Which sinks want which endings, and whose the notices in the store are.
//!
//! A notice is stored under an *address*: the sink's name and a hash of its receiver. So it still
//! finds its sink after either of those has been changed.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::Notify;

use crate::store::{Record, State};

/// No name holds one.
const SEPARATOR: char = '\t';

/// A sink's wish to hear of some endings.
#[derive(Clone)]
pub struct Subscription {
    pub sink: Arc<str>,
    /// Stands for where the sink posts to, and gives nothing of that away.
    pub receiver: String,
    pub states: Vec<State>,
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

    fn wants(&self, record: &Record) -> bool {
        !record.is_running()
            && self.states.contains(&record.state)
            && (self.models.is_empty() || self.models.iter().any(|model| **model == *record.model))
    }
}

impl Subscriptions {
    pub fn set(&self, subscriptions: Vec<Subscription>) {
        self.0.store(Arc::new(subscriptions));
    }

    /// The sink that delivers the notices at `address`: the one with that name, or else with that receiver.
    pub fn sink_at(&self, address: &str) -> Option<Arc<str>> {
        let (all, (name, receiver)) = (self.0.load(), split(address));
        let named = all.iter().find(|subscription| *subscription.sink == *name);
        let heir = named.or_else(|| all.iter().find(|subscription| subscription.receiver == receiver));
        heir.map(|subscription| subscription.sink.clone())
    }

    pub(super) fn addresses(&self) -> Vec<Arc<str>> {
        self.0.load().iter().map(Subscription::address).collect()
    }

    pub(super) fn addresses_for(&self, record: &Record) -> Vec<Arc<str>> {
        self.0.load().iter().filter(|subscription| subscription.wants(record)).map(Subscription::address).collect()
    }

    pub(super) fn wake_for(&self, record: &Record) {
        self.0.load().iter().filter(|subscription| subscription.wants(record)).for_each(|one| one.wake.notify_one());
    }
}

/// The name and the receiver in an address. The first format of the store had only names.
pub(super) fn split(address: &str) -> (&str, &str) {
    address.split_once(SEPARATOR).unwrap_or((address, ""))
}
