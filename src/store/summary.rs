//! An incident for lists and watchers, which show how many readings it has and not what they are.

use std::ops::Deref;
use std::sync::Arc;

use super::record::Record;

/// With more readings than this, leaving them out is worth a copy of the rest.
const FEW: usize = 64;

/// A record whose `readings` may have been left out.
#[derive(Debug, Clone, PartialEq)]
pub struct Summary {
    record: Arc<Record>,
    readings_counted: usize,
}

impl Summary {
    pub(super) fn without_readings(record: Record, readings_counted: usize) -> Self {
        Self { record: Arc::new(record), readings_counted }
    }

    pub fn readings_counted(&self) -> usize {
        self.readings_counted
    }

    /// The record, unless something was left out.
    pub fn whole(&self) -> Option<Arc<Record>> {
        (self.record.readings.len() == self.readings_counted).then(|| self.record.clone())
    }

    /// Orders the versions of one incident.
    pub fn progress(&self) -> impl Ord + use<> {
        (!self.is_running(), self.epoch, self.readings_counted, self.probes_sent)
    }
}

impl From<Arc<Record>> for Summary {
    fn from(record: Arc<Record>) -> Self {
        match record.readings.len() {
            readings_counted @ ..=FEW => Self { record, readings_counted },
            many => Self::without_readings(Record { readings: Vec::new(), ..Record::clone(&record) }, many),
        }
    }
}

impl Deref for Summary {
    type Target = Record;

    fn deref(&self) -> &Record {
        &self.record
    }
}
