//! An incident's readings come in *moments*. Once a probe is read again, time has moved on.

use crate::model::ProbeSet;

#[derive(Debug, Clone)]
pub struct Moments {
    /// From 0.
    current: u32,
    read: ProbeSet,
}

impl Moments {
    pub fn new(probes: usize) -> Self {
        Self { current: 0, read: ProbeSet::none(probes) }
    }

    /// Whether a reading of `probe` would begin the next moment.
    pub fn has_read(&self, probe: usize) -> bool {
        self.read.contains(probe)
    }

    /// The moment that a reading of `probe` would belong to.
    pub fn of_next(&self, probe: usize) -> u32 {
        self.current + u32::from(self.has_read(probe))
    }

    /// Counts a reading, and returns its moment.
    pub fn note(&mut self, probe: usize) -> u32 {
        if self.has_read(probe) {
            self.current += 1;
            self.read.retain(|_| false);
        }
        self.read.insert(probe);
        self.current
    }
}
