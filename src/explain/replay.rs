//! How each reading moved the probabilities, in a model that has any.

use std::sync::Arc;

use indexmap::IndexSet;

use crate::belief::Belief;
use crate::incident::{Step, Terms};
use crate::model::Model;

/// Hypotheses in the ranking after each reading.
const RANKED_PER_READING: usize = 5;
/// As many lines as a plot can keep apart.
const TRACKS: usize = 7;
/// An open belief is dear to settle, so a long incident is replayed in at most this many strides.
const STRIDES: usize = 100;

pub type Ranking = Vec<(Arc<str>, f64)>;

#[derive(Default)]
pub struct Replay {
    pub prior: Ranking,
    /// One for each reading.
    pub moves: Vec<Move>,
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

impl Replay {
    /// Counts `steps` into `belief`, which has had none. A belief without probabilities leaves the replay empty.
    pub fn new(model: &Model, terms: &Terms, belief: &mut dyn Belief, steps: &[Step]) -> Self {
        if belief.odds().is_none() {
            belief.count(model, steps);
            return Self::default();
        }
        let is_alive = |belief: &dyn Belief, hypothesis: usize| {
            belief.odds().is_some_and(|odds| odds.probability(hypothesis) >= terms.delta)
        };
        let prior = ranking(model, belief, RANKED_PER_READING);
        let mut moves: Vec<Move> = Vec::new();
        let mut leaders = Vec::new();
        let mut last_alive = vec![None; model.hypotheses.len()];
        for stride in strides(model, steps) {
            let index = moves.len() + stride.len() - 1;
            for (hypothesis, last) in last_alive.iter_mut().enumerate() {
                if is_alive(belief, hypothesis) {
                    *last = Some(index);
                }
            }
            let before = moves.last().map_or(&prior, |last| &last.ranking).clone();
            moves.resize_with(index, || Move { ranking: before.clone(), ruled_out: Vec::new() });
            belief.count(model, stride);
            leaders.push(belief.claim()[0]);
            moves.push(Move { ranking: ranking(model, belief, RANKED_PER_READING), ruled_out: Vec::new() });
        }
        for (hypothesis, last) in last_alive.into_iter().enumerate() {
            let is_out = !belief.claim().contains(&hypothesis) && !is_alive(belief, hypothesis);
            if let Some(index) = last.filter(|_| is_out) {
                moves[index].ruled_out.push(model.hypotheses[hypothesis].name.clone());
            }
        }
        let finalists = belief.ranking(model, TRACKS).into_iter().map(|(hypothesis, _)| hypothesis);
        let tracked = belief.claim().iter().copied().chain(leaders).chain(finalists).collect();
        Self { prior, moves, tracked, threshold: terms.threshold(model, belief.claim()[0]) }
    }

    /// Replays `steps` once more, for a plot. In an open model a cause may be certain long before the whole
    /// claim is, so that has a track too.
    pub fn tracks(&self, model: &Model, belief: &mut dyn Belief, steps: &[Step]) -> Vec<Track> {
        let wholes: &[&str] = if model.is_open() { &["(the whole claim)", "(something unlisted)"] } else { &[] };
        let causes = self.tracked.iter().map(|&hypothesis| model.hypotheses[hypothesis].name.clone());
        let names = wholes.iter().map(|&name| name.into()).chain(causes).take(TRACKS);
        let mut tracks: Vec<Track> = names.map(|name| Track { name, log_odds: Vec::new() }).collect();
        let against = |chance: f64| (1.0 - chance).max(f64::MIN_POSITIVE).ln() - chance.max(f64::MIN_POSITIVE).ln();
        for stride in [&steps[..0]].into_iter().chain(strides(model, steps)) {
            belief.count(model, stride);
            let Some(odds) = belief.odds() else { return Vec::new() };
            let wholes = [against(belief.doubt()), -against(odds.unlisted())].into_iter().take(wholes.len());
            let points = wholes.chain(self.tracked.iter().map(|&hypothesis| odds.log_odds(hypothesis)));
            for (track, point) in tracks.iter_mut().zip(points) {
                track.log_odds.extend(std::iter::repeat_n(point, stride.len().max(1)));
            }
        }
        tracks
    }
}

pub fn ranking(model: &Model, belief: &dyn Belief, count: usize) -> Ranking {
    let named = |(hypothesis, probability): (usize, f64)| (model.hypotheses[hypothesis].name.clone(), probability);
    belief.ranking(model, count).into_iter().map(named).collect()
}

fn strides<'a>(model: &Model, steps: &'a [Step]) -> impl Iterator<Item = &'a [Step]> + use<'a> {
    steps.chunks(if model.is_open() { steps.len().div_ceil(STRIDES).max(1) } else { 1 })
}
