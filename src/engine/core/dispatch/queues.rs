//! Requests that wait. Each queue is ordered by request, so the oldest goes first, and since an
//! incident has at most `max_parallel` requests, none can crowd out the others.

use std::collections::BTreeSet;
use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::fleet::PoolKey;
use super::targets::TargetKey;
use crate::engine::core::keys::RequestId;

/// What the requests in one queue wait for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Want {
    RoomAt(TargetKey),
    AgentIn(PoolKey),
    /// A request that waits for some pools would take an agent of a new one too.
    NewPoolFor(TargetKey),
}

/// No queue is empty.
#[derive(Default)]
pub struct Queues(FxHashMap<Want, BTreeSet<RequestId>>);

/// A request's places in the queues, to be handed back.
#[must_use]
pub struct Places(SmallVec<[Want; 2]>);

impl Queues {
    pub fn join(&mut self, request: RequestId, wants: impl IntoIterator<Item = Want>) -> Places {
        let places = Places(wants.into_iter().collect());
        places.0.iter().for_each(|&want| _ = self.0.entry(want).or_default().insert(request));
        places
    }

    pub fn leave(&mut self, request: RequestId, places: Places) {
        for want in places.0 {
            if let Entry::Occupied(mut queue) = self.0.entry(want)
                && queue.get_mut().remove(&request)
                && queue.get().is_empty()
            {
                queue.remove();
            }
        }
    }

    /// The oldest request in one queue that is newer than `after`.
    pub fn first(&self, want: Want, after: RequestId) -> Option<RequestId> {
        self.0.get(&want)?.range(RequestId(after.0 + 1)..).next().copied()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
