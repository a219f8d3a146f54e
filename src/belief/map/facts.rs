//! All that the checks of one incident have read.

use std::time::Duration;

use super::evidence::Margins;
use super::history::History;
use crate::model::map::Map;
use crate::model::{Model, ProbeSet};

/// Nobody who has been shown a cause waits longer than this for a check that has no part in it.
const RARE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub model: &'a Model,
    pub map: &'a Map,
    /// By check.
    pub histories: &'a [History],
    /// The checks that cannot be run, or can no longer.
    pub unreadable: &'a ProbeSet,
    pub margins: Margins,
}

impl<'a> Facts<'a> {
    pub fn may_read(self, check: usize) -> bool {
        !self.unreadable.contains(check) && !self.histories[check].is_spent()
    }

    /// Whether `check` has shown a steady fault and may not be read again, as with a stored sample.
    pub fn is_beyond_doubt(self, check: usize) -> bool {
        let history = &self.histories[check];
        history.is_spent() && history.is_steady() && history.state.how().is_some()
    }

    /// Whether `check` may have to wait long for its turn, after another incident has run it.
    pub fn is_rare(self, check: usize) -> bool {
        self.model.probes[check].min_interval > RARE
    }

    pub fn histories_of(self, component: usize) -> &'a [History] {
        &self.histories[self.map.checks_of(component)]
    }

    /// Whether a check of `component` fails or is slow.
    pub fn looks_unwell(self, component: usize) -> bool {
        self.histories_of(component).iter().any(|history| history.state.symptom().is_some())
    }

    pub fn name(self, component: usize) -> &'a str {
        &self.model.hypotheses[component].name
    }

    /// A check's name without that of its map.
    pub fn check_name(self, check: usize) -> &'a str {
        &self.model.probes[check].name[self.model.name.len() + 1..]
    }
}
