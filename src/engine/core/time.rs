//! The core's clock, and its timers.

use std::collections::BTreeSet;

use crate::incident::Seconds;

/// Microseconds on a clock that never steps.
pub type Micros = i64;

pub fn seconds(micros: Micros) -> Seconds {
    micros as f64 / 1e6
}

/// Reminders, each of which says what it is about.
pub struct Timers<T>(BTreeSet<(Micros, T)>);

/// The owner's handle on one reminder.
pub struct Alarm<T>(Option<(Micros, T)>);

impl<T: Copy + Ord> Timers<T> {
    pub fn new() -> Self {
        Self(BTreeSet::new())
    }

    /// Replaces whatever `alarm` was set to.
    pub fn set(&mut self, alarm: &mut Alarm<T>, due: Micros, about: T) {
        if alarm.0 != Some((due, about)) {
            self.clear(alarm);
            self.0.insert((due, about));
            alarm.0 = Some((due, about));
        }
    }

    pub fn clear(&mut self, alarm: &mut Alarm<T>) {
        if let Some(entry) = alarm.0.take() {
            self.0.remove(&entry);
        }
    }

    pub fn next_due(&self) -> Option<Micros> {
        self.0.first().map(|&(due, _)| due)
    }

    /// Takes the earliest reminder, if it is due. Its alarm counts as set until it is cleared.
    pub fn pop(&mut self, now: Micros) -> Option<T> {
        if self.next_due()? <= now { self.0.pop_first().map(|(_, about)| about) } else { None }
    }
}

impl<T> Alarm<T> {
    pub const UNSET: Self = Self(None);

    pub fn is_set(&self) -> bool {
        self.0.is_some()
    }
}
