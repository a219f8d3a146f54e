//! Which incident decides next. Each model has queues of its own, so that none holds up another.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};

use super::keys::{IncidentKey, ModelId};

/// One model's decisions on other threads at one time, so that it cannot take every core.
const THREADS: usize = 2;

#[derive(Default)]
pub struct Agenda {
    /// Incidents with news. No queue is empty.
    ready: BTreeMap<ModelId, VecDeque<IncidentKey>>,
    slow: BTreeMap<ModelId, Slow>,
}

/// A model's incidents that decide on other threads.
#[derive(Default)]
struct Slow {
    running: usize,
    waiting: VecDeque<IncidentKey>,
}

impl Agenda {
    pub fn push(&mut self, model: ModelId, key: IncidentKey) {
        self.ready.entry(model).or_default().push_back(key);
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// The first model that has incidents with news, or the first after `previous`.
    pub fn model_after(&self, previous: Option<ModelId>) -> Option<ModelId> {
        self.ready.range((previous.map_or(Unbounded, Excluded), Unbounded)).next().map(|(&model, _)| model)
    }

    pub fn pop(&mut self, model: ModelId) -> Option<IncidentKey> {
        let Entry::Occupied(mut queue) = self.ready.entry(model) else { return None };
        let key = queue.get_mut().pop_front();
        if queue.get().is_empty() {
            queue.remove();
        }
        key
    }

    pub fn await_thread(&mut self, model: ModelId, key: IncidentKey) {
        self.slow.entry(model).or_default().waiting.push_back(key);
    }

    /// Gives a thread, if one is free, to the first incident in line that still `wants` it.
    pub fn take_thread(&mut self, model: ModelId, wants: impl Fn(IncidentKey) -> bool) -> Option<IncidentKey> {
        let Entry::Occupied(mut entry) = self.slow.entry(model) else { return None };
        let slow = entry.get_mut();
        while slow.running < THREADS
            && let Some(key) = slow.waiting.pop_front()
        {
            if wants(key) {
                slow.running += 1;
                return Some(key);
            }
        }
        if slow.running == 0 {
            entry.remove();
        }
        None
    }

    pub fn free_thread(&mut self, model: ModelId) {
        self.slow.entry(model).and_modify(|slow| slow.running -= 1);
    }

    pub fn threads_in_use(&self) -> usize {
        self.slow.values().map(|slow| slow.running).sum()
    }
}
