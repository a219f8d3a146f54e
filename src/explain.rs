//! Replays a stored incident to show how each reading moved the ranking, and what each probe found.

use std::sync::Arc;

use indexmap::IndexSet;

use crate::belief::{self, Belief, Finding, Status};
use crate::incident::{Reason, Step, Ticket};
use crate::model::{Model, ProbeSet};
use crate::store::{Record, StoredReading};

/// Hypotheses in an incident's ranking, and in the ranking after each reading.
pub const RANKED: usize = 10;
const RANKED_PER_READING: usize = 5;
/// As many lines as a plot can keep apart.
const TRACKS: usize = 7;
/// An open belief is dear to settle, so a long incident is replayed in at most this many strides.
const STRIDES: usize = 100;

pub type Ranking = Vec<(Arc<str>, f64)>;

/// An incident with the story of its belief.
pub struct Explained {
    pub record: Arc<Record>,
    pub model: Arc<Model>,
    pub prior: Ranking,
    /// One for each of the record's readings.
    pub moves: Vec<Move>,
    /// One for each probe that was read.
    pub findings: Vec<Finding>,
    /// All the other probes.
    pub not_read: Vec<Arc<str>>,
    /// The hypotheses that are worth plotting.
    tracked: IndexSet<usize>,
    /// The log odds that the leader needs for a verdict.
    pub threshold: f64,
}

pub struct Move {
    pub ranking: Ranking,
    /// The hypotheses that fell below δ with this reading and stayed there.
    pub ruled_out: Vec<Arc<str>>,
}

pub struct Track {
    pub name: Arc<str>,
    /// At the start, and after each reading.
    pub log_odds: Vec<f64>,
}

impl Explained {
    /// `model` must be the one that the incident began with.
    pub fn new(model: Arc<Model>, record: Arc<Record>) -> Self {
        let (steps, delta) = (steps(&model, &record), record.terms.delta);
        let mut belief = first_belief(&model, &record);
        let prior = ranking(&model, &belief, RANKED_PER_READING);
        let (mut moves, mut leaders, mut last_alive) = (Vec::new(), Vec::new(), vec![None; model.hypotheses.len()]);
        for stride in strides(&model, &steps) {
            let index = moves.len() + stride.len() - 1;
            for (hypothesis, last) in last_alive.iter_mut().enumerate() {
                if belief.probability(hypothesis) >= delta {
                    *last = Some(index);
                }
            }
            let before = moves.last().map_or(&prior, |last: &Move| &last.ranking).clone();
            moves.resize_with(index, || Move { ranking: before.clone(), ruled_out: Vec::new() });
            belief.update_all(&model, stride.iter().map(|step| (step.probe, step.reading)));
            leaders.push(belief.leader());
            moves.push(Move { ranking: ranking(&model, &belief, RANKED_PER_READING), ruled_out: Vec::new() });
        }
        for (hypothesis, last) in last_alive.into_iter().enumerate() {
            let is_out = !belief.claim().contains(&hypothesis) && belief.probability(hypothesis) < delta;
            if let Some(index) = last.filter(|_| is_out) {
                moves[index].ruled_out.push(model.hypotheses[hypothesis].name.clone());
            }
        }
        let finalists = belief.ranking(&model, TRACKS).into_iter().map(|(hypothesis, _)| hypothesis);
        let tracked = belief.claim().iter().copied().chain(leaders).chain(finalists).collect();
        Self {
            tracked,
            findings: findings(&model, &belief, &steps, record.reason == Some(Reason::NoFit)),
            not_read: not_read(&model, &record, &steps),
            threshold: record.terms.threshold(&model, belief.leader()),
            record,
            model,
            prior,
            moves,
        }
    }

    pub fn readings(&self) -> impl Iterator<Item = (&StoredReading, &Move)> {
        self.record.readings.iter().zip(&self.moves)
    }

    /// Replays it once more, for a plot.
    pub fn tracks(&self) -> Vec<Track> {
        tracks(&self.model, &self.record, &steps(&self.model, &self.record), &self.tracked)
    }

    /// The probes that made it a misfit, if it is one.
    pub fn unexplained(&self) -> Vec<Arc<str>> {
        if self.record.reason == Some(Reason::NoFit) { unexplained(&self.model, &self.findings) } else { Vec::new() }
    }
}

fn strides<'a>(model: &Model, steps: &'a [Step]) -> impl Iterator<Item = &'a [Step]> + use<'a> {
    steps.chunks(if model.is_open() { steps.len().div_ceil(STRIDES).max(1) } else { 1 })
}

/// The belief before any reading, told from the start which probes could not be read.
fn first_belief(model: &Model, record: &Record) -> Belief {
    let mut belief = Belief::prior(model, record.terms.frame());
    if let Belief::Open(open) = &mut belief {
        let is_unreadable = |probe: usize| record.unreadable.contains(&model.probes[probe].name);
        open.set_unreadable(model, ProbeSet::matching(model.probes.len(), is_unreadable));
    }
    belief
}

/// In an open model a cause may be certain long before the whole claim is, so that has a track too.
fn tracks(model: &Model, record: &Record, steps: &[Step], tracked: &IndexSet<usize>) -> Vec<Track> {
    let wholes: &[&str] = if model.is_open() { &["(the whole claim)", "(something unlisted)"] } else { &[] };
    let wholes = &wholes[..wholes.len() - usize::from(model.as_map().is_some())];
    let causes = tracked.iter().map(|&hypothesis| model.hypotheses[hypothesis].name.clone());
    let names = wholes.iter().map(|&name| name.into()).chain(causes).take(TRACKS);
    let mut tracks: Vec<Track> = names.map(|name| Track { name, log_odds: Vec::new() }).collect();
    let log_odds = |chance: f64| (1.0 - chance).max(f64::MIN_POSITIVE).ln() - chance.max(f64::MIN_POSITIVE).ln();
    let mut belief = first_belief(model, record);
    for stride in [&steps[..0]].into_iter().chain(strides(model, steps)) {
        belief.update_all(model, stride.iter().map(|step| (step.probe, step.reading)));
        let wholes = [log_odds(belief.doubt()), -log_odds(belief.unlisted())].into_iter().take(wholes.len());
        let points = wholes.chain(tracked.iter().map(|&hypothesis| belief.log_odds(hypothesis)));
        tracks
            .iter_mut()
            .zip(points)
            .for_each(|(track, point)| track.log_odds.extend(std::iter::repeat_n(point, stride.len().max(1))));
    }
    tracks
}

pub fn findings(model: &Model, belief: &Belief, steps: &[Step], is_misfit: bool) -> Vec<Finding> {
    let readings: Vec<_> = steps.iter().map(|step| (step.probe, step.reading)).collect();
    belief::findings(model, belief, &readings, is_misfit)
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

pub fn ranking(model: &Model, belief: &Belief, count: usize) -> Ranking {
    let named = |(hypothesis, probability): (usize, f64)| (model.hypotheses[hypothesis].name.clone(), probability);
    belief.ranking(model, count).into_iter().map(named).collect()
}

/// A record's readings in the model's terms, up to the first that the model does not accept. Only
/// a store that was edited by hand has one.
pub fn steps(model: &Model, record: &Record) -> Vec<Step> {
    let step = |(stored, ticket): (&StoredReading, Ticket)| {
        let probe = model.probe(&stored.probe)?;
        let reading = model.accept(probe, &stored.value).ok()?;
        Some(Step { ticket, probe, reading, at: stored.at, paid: stored.paid })
    };
    record.readings.iter().zip(0..).map_while(step).collect()
}
