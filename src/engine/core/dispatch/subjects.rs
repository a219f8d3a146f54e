//! The subjects of running incidents. Incidents with equal ones share probes, and what is known of failures.

use std::collections::HashMap;
use std::sync::Arc;

use slotmap::SlotMap;

use super::backoff::Backoffs;
use crate::common::subject::Subject;

slotmap::new_key_type! {
    pub struct SubjectKey;
}

#[derive(Default)]
pub struct Subjects {
    entries: SlotMap<SubjectKey, Entry>,
    by_value: HashMap<Arc<Subject>, SubjectKey>,
}

struct Entry {
    subject: Arc<Subject>,
    incidents: usize,
    backoffs: Backoffs,
}

impl Subjects {
    /// Counts an incident in.
    pub fn enter(&mut self, subject: &Arc<Subject>) -> SubjectKey {
        let add =
            || self.entries.insert(Entry { subject: subject.clone(), incidents: 0, backoffs: Backoffs::default() });
        let key = *self.by_value.entry(subject.clone()).or_insert_with(add);
        self.entries[key].incidents += 1;
        key
    }

    pub fn leave(&mut self, key: SubjectKey) {
        let entry = &mut self.entries[key];
        entry.incidents -= 1;
        if entry.incidents == 0 {
            self.by_value.remove(&entry.subject);
            self.entries.remove(key);
        }
    }

    /// Whether there is anyone to share a probe with. Without a target, there is not.
    pub fn is_shared(&self, key: SubjectKey) -> bool {
        self.entries[key].incidents > 1 && !self.entries[key].subject.target.is_empty()
    }

    pub fn get(&self, key: SubjectKey) -> &Subject {
        &self.entries[key].subject
    }

    pub fn backoffs(&self, key: SubjectKey) -> &Backoffs {
        &self.entries[key].backoffs
    }

    pub fn backoffs_mut(&mut self, key: SubjectKey) -> &mut Backoffs {
        &mut self.entries[key].backoffs
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.by_value.is_empty()
    }
}
