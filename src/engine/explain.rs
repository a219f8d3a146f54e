//! Replays a stored incident to show how each reading moved the ranking.

use std::sync::Arc;

use indexmap::IndexSet;

use crate::belief::Belief;
use crate::incident::{Step, Ticket};
use crate::model::Model;
use crate::store::{Record, StoredReading};

/// Hypotheses in an incident's ranking, and in the ranking after each reading.
pub const RANKED: usize = 10;
const RANKED_PER_READING: usize = 5;
/// As many lines as a plot can keep apart.
const TRACKS: usize = 7;

pub type Ranking = Vec<(Arc<str>, f64)>;

/// An incident with the story of its posterior.
pub struct Explained {
    pub record: Arc<Record>,
    pub prior: Ranking,
    /// One for each of the record's readings.
    pub moves: Vec<Move>,
    /// The few hypotheses worth plotting, each with its log odds at the start and after each reading.
    pub tracks: Vec<(Arc<str>, Vec<f64>)>,
    /// The log odds that the leader needs for a verdict.
    pub threshold: f64,
}

pub struct Move {
    pub ranking: Ranking,
    /// The hypotheses that fell below δ with this reading and stayed there.
    pub ruled_out: Vec<Arc<str>>,
}

impl Explained {
    /// `model` must be the one that the incident began with.
    pub fn new(model: &Model, record: Arc<Record>) -> Self {
        let mut posterior = Belief::prior(model, model.delta);
        let prior = ranking(model, &posterior, RANKED_PER_READING);
        let mut moves = Vec::new();
        let mut last_alive = vec![None; model.hypotheses.len()];
        let (steps, mut leaders) = (steps(model, &record), Vec::new());
        for (index, step) in steps.iter().enumerate() {
            for (hypothesis, last) in last_alive.iter_mut().enumerate() {
                if posterior.probability(hypothesis) >= record.terms.delta {
                    *last = Some(index);
                }
            }
            posterior.update(model, step.probe, step.reading);
            leaders.push(posterior.leader());
            moves.push(Move { ranking: ranking(model, &posterior, RANKED_PER_READING), ruled_out: Vec::new() });
        }
        for (hypothesis, last) in last_alive.into_iter().enumerate() {
            let is_out = hypothesis != posterior.leader() && posterior.probability(hypothesis) < record.terms.delta;
            if let Some(index) = last.filter(|_| is_out) {
                moves[index].ruled_out.push(model.hypotheses[hypothesis].name.clone());
            }
        }
        let finalists = posterior.ranking(model, TRACKS).into_iter().map(|(hypothesis, _)| hypothesis);
        let tracked: IndexSet<usize> = [posterior.leader()].into_iter().chain(leaders).chain(finalists).collect();
        let tracks = tracks(model, &steps, tracked.into_iter().take(TRACKS).collect());
        Self { threshold: record.terms.threshold(model, posterior.leader()), record, prior, moves, tracks }
    }

    pub fn readings(&self) -> impl Iterator<Item = (&StoredReading, &Move)> {
        self.record.readings.iter().zip(&self.moves)
    }
}

fn tracks(model: &Model, steps: &[Step], tracked: Vec<usize>) -> Vec<(Arc<str>, Vec<f64>)> {
    let mut posterior = Belief::prior(model, model.delta);
    let start = |&hypothesis: &usize| (model.hypotheses[hypothesis].name.clone(), vec![posterior.log_odds(hypothesis)]);
    let mut tracks: Vec<_> = tracked.iter().map(start).collect();
    for step in steps {
        posterior.update(model, step.probe, step.reading);
        tracks
            .iter_mut()
            .zip(&tracked)
            .for_each(|((_, track), &hypothesis)| track.push(posterior.log_odds(hypothesis)));
    }
    tracks
}

pub fn ranking(model: &Model, posterior: &Belief, count: usize) -> Ranking {
    let named = |(hypothesis, probability): (usize, f64)| (model.hypotheses[hypothesis].name.clone(), probability);
    posterior.ranking(model, count).into_iter().map(named).collect()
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
