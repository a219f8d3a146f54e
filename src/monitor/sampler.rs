//! Runs the checks that a watcher wants, a few at a time.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use indexmap::IndexSet;

use crate::common::subject::Subject;
use crate::engine::{Engine, Loaded, Sample};
use crate::incident::Seconds;
use crate::store::Timestamp;

/// Checks that run together slow one another, so only this many are at work.
const AT_WORK: usize = 4;
/// One that has been out for this long is taken to be waiting, and holds up no other.
const WAITING: Seconds = 0.05;

/// A check, and the target and labels for it.
pub type Errand = (Arc<Subject>, usize);

/// It holds each errand at most once.
#[derive(Default)]
pub struct Sampler {
    queue: IndexSet<Errand>,
    /// With the time when each was started.
    out: BTreeMap<Errand, Timestamp>,
    running: FuturesUnordered<BoxFuture<'static, (Errand, Sample)>>,
}

impl Sampler {
    pub fn want(&mut self, errand: Errand) {
        if !self.out.contains_key(&errand) {
            self.queue.insert(errand);
        }
    }

    pub fn drop_waiting(&mut self, is_unwanted: impl Fn(&Errand) -> bool) {
        self.queue.retain(|errand| !is_unwanted(errand));
    }

    /// Starts as many as there is room for. If some are left, returns when there will be room at the latest.
    pub fn start(&mut self, engine: &Arc<Engine>, loaded: &Arc<Loaded>) -> Option<Timestamp> {
        let now = engine.now();
        let at_work = self.out.values().filter(|&&started| (0.0..WAITING).contains(&now.since(started))).count();
        let room = AT_WORK.saturating_sub(at_work).min(self.queue.len());
        for errand in self.queue.drain(..room) {
            self.out.insert(errand.clone(), now);
            let engine = engine.clone();
            let loaded = loaded.clone();
            let run = async move {
                let sample = engine.sample(&loaded, errand.0.clone(), errand.1).await;
                (errand, sample)
            };
            self.running.push(run.boxed());
        }
        (!self.queue.is_empty()).then(|| now.plus(WAITING))
    }

    /// Waits for good if none is out.
    pub async fn next(&mut self) -> (Errand, Sample) {
        let Some((errand, sample)) = self.running.next().await else { return std::future::pending().await };
        self.out.remove(&errand);
        (errand, sample)
    }

    pub fn out(&self) -> &BTreeMap<Errand, Timestamp> {
        &self.out
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.out.is_empty()
    }
}
