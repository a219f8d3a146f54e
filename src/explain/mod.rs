//! Replays a stored incident to show how each reading moved the ranking, and what each probe found.

mod replay;

use std::sync::Arc;

pub use replay::{Ranking, ranking};

use crate::belief::{self, Belief, Finding, Status};
use crate::incident::{Reason, Step, Ticket};
use crate::model::{Model, ProbeSet};
use crate::store::{Record, StoredReading};
use replay::{Replay, Track};

/// Hypotheses in an incident's ranking.
pub const RANKED: usize = 10;

/// An incident with the story of its belief.
pub struct Explained {
    pub record: Arc<Record>,
    pub model: Arc<Model>,
    pub replay: Replay,
    /// One for each probe that was read.
    pub findings: Vec<Finding>,
    /// In a map: the components that a deep check above them has cleared.
    pub cleared: Vec<usize>,
    /// All the other probes.
    pub not_read: Vec<Arc<str>>,
}

impl Explained {
    /// `model` must be the one that the incident began with.
    pub fn new(model: Arc<Model>, record: Arc<Record>) -> Self {
        let steps = steps(&model, &record);
        let mut belief = first_belief(&model, &record);
        let replay = Replay::new(&model, &record.terms, &mut *belief, &steps);
        let named = Vec::from_iter(record.causes().filter_map(|name| model.hypothesis(name)));
        Self {
            replay,
            cleared: belief.cleared(),
            findings: belief.findings(&model, &steps, &named, record.reason == Some(Reason::NoFit)),
            not_read: not_read(&model, &record, &steps),
            record,
            model,
        }
    }

    /// Replays it once more, for a plot.
    pub fn tracks(&self) -> Vec<Track> {
        let mut belief = first_belief(&self.model, &self.record);
        self.replay.tracks(&self.model, &mut *belief, &steps(&self.model, &self.record))
    }

    /// The probes that made it end as `no_fit`, if it did.
    pub fn unexplained(&self) -> Vec<Arc<str>> {
        if self.record.reason == Some(Reason::NoFit) { unexplained(&self.model, &self.findings) } else { Vec::new() }
    }
}

/// The belief before any reading, told from the start which probes could not be read.
fn first_belief(model: &Model, record: &Record) -> Box<dyn Belief> {
    let mut belief = belief::after(model, &record.terms, &[]);
    let is_unreadable = |probe: usize| record.unreadable.contains(&model.probes[probe].name);
    belief.leave_out(model, ProbeSet::matching(model.probes.len(), is_unreadable));
    belief
}

pub fn unexplained(model: &Model, findings: &[Finding]) -> Vec<Arc<str>> {
    let unexplained = findings.iter().filter(|finding| finding.status == Status::Unexplained);
    unexplained.map(|finding| model.probes[finding.probe].name.clone()).collect()
}

/// The probes without a reading. Those that could not be read come first.
pub fn not_read(model: &Model, record: &Record, steps: &[Step]) -> Vec<Arc<str>> {
    let mut unread = ProbeSet::all(model.probes.len());
    steps.iter().for_each(|step| unread.remove(step.probe));
    let mut names: Vec<_> = unread.iter().map(|probe| model.probes[probe].name.clone()).collect();
    names.sort_by_cached_key(|name| record.why_unreadable(name).is_none());
    names
}

/// A record's readings in the model's terms, up to the first that the model does not accept. Only
/// a store that was edited by hand has one.
pub fn steps(model: &Model, record: &Record) -> Vec<Step> {
    let step = |(stored, ticket): (&StoredReading, Ticket)| {
        let probe = model.probe(&stored.probe)?;
        let reading = model.qualify(model.accept(probe, &stored.value).ok()?, stored.qualifier);
        Some(Step { ticket, probe, reading, at: stored.at, paid: stored.paid, was_alone: stored.alone })
    };
    record.readings.iter().zip(0..).map_while(step).collect()
}
