//! What a sink has yet to be told.

use std::sync::Arc;

use uuid::Uuid;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notice {
    pub incident: Uuid,
    pub sink: Arc<str>,
    pub topic: Topic,
    /// A notice is not due while one with the same lane and a lower place is waiting.
    pub lane: Option<Arc<str>>,
    pub place: i64,
    /// How often it has been claimed, this time included.
    pub attempts: u32,
}

/// The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Topic {
    Ending = 0,
    /// These two are for a receiver that keeps alerts: how the incident stands now, and that it is no longer followed.
    Reminder = 1,
    Closure = 2,
    Recovery = 3,
}

impl Topic {
    pub const ALL: [Self; 4] = [Self::Ending, Self::Reminder, Self::Closure, Self::Recovery];
}
