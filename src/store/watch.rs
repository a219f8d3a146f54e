//! The part of a store that serves the watching of maps: who watches each, what it has seen, and what is muted.

use std::sync::Arc;

use async_trait::async_trait;
use uuid::Uuid;

use super::follow_up::FollowUp;
use super::notice::Notice;
use super::timestamp::Timestamp;
use super::{StoreError, WriteOutcome};

#[async_trait]
pub trait Watches: Send + Sync {
    /// Returns the version of a map's watch, unless another daemon has it. One whose daemon has lost its lease is taken
    /// over if that is allowed, which raises its version.
    async fn claim_watch(&self, model: &str, may_take_over: bool) -> Result<Option<i64>, StoreError>;

    /// Stores all of `update` and raises the version, or else nothing if the watch has another version.
    async fn update_watch(&self, update: Arc<WatchUpdate>) -> Result<WriteOutcome, StoreError>;

    /// The latest text that an update has left.
    async fn board(&self, model: &str) -> Result<Option<String>, StoreError>;

    /// The models that have incidents to follow, with how many.
    async fn followed_models(&self) -> Result<Vec<(Arc<str>, u64)>, StoreError>;

    /// Adds those that are not waiting already, and whose incident is still there.
    async fn add_notices(&self, notices: Vec<Notice>) -> Result<(), StoreError>;

    /// Replaces any mute of the same component, and forgets those that ended before `now`.
    async fn set_mute(&self, mute: Mute, now: Timestamp) -> Result<(), StoreError>;

    /// Those that last beyond `now`, in order.
    async fn mutes(&self, now: Timestamp) -> Result<Vec<Mute>, StoreError>;
}

#[derive(Debug, Clone, Default)]
pub struct WatchUpdate {
    pub model: Arc<str>,
    pub version: i64,
    /// `None` leaves it as it is.
    pub board: Option<String>,
    /// Each is for an incident that is being followed.
    pub follow_ups: Vec<(Uuid, FollowUp)>,
    pub notices: Vec<Notice>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Mute {
    pub model: Arc<str>,
    pub component: Arc<str>,
    pub until: Timestamp,
}
