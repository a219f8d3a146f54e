//! How well each probe tells a pair of hypotheses apart, laid out for the adaptive policy.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use crate::model::{Likelihoods, Model, ProbeSet, Turn};

/// Tables are kept up to this many hypotheses² × probes, which is 8 MiB for each. Larger models
/// work out each pair when it is needed, so memory stays hypotheses × probes.
const MAX_KEPT: usize = 1 << 21;

#[derive(Debug)]
pub struct Pairs {
    model: Arc<Model>,
    is_correlated: bool,
    divergences: Tables,
    contrasts: Tables,
}

/// One measure, for a first reading and for a repeat.
#[derive(Debug)]
struct Tables {
    measure: fn(&Likelihoods, usize, usize, Turn) -> f64,
    /// One block of hypotheses × probes per first hypothesis, filled on first use.
    blocks: [Vec<OnceLock<Box<[f32]>>>; 2],
}

impl Pairs {
    pub fn new(model: Arc<Model>) -> Self {
        let causes = model.hypotheses.len();
        let kept = if causes * causes * model.probes.len() <= MAX_KEPT { causes } else { 0 };
        let tables = |measure| Tables { measure, blocks: [(); 2].map(|()| vec![OnceLock::new(); kept]) };
        let is_correlated = model.probes.iter().any(|probe| probe.likelihoods.is_correlated());
        Self {
            divergences: tables(Likelihoods::divergence),
            contrasts: tables(Likelihoods::contrast),
            is_correlated,
            model,
        }
    }

    /// [`Likelihoods::divergence`] for each probe's next reading, given those `taken` before.
    #[inline]
    pub fn divergences(&self, i: usize, j: usize, taken: &ProbeSet) -> Cow<'_, [f32]> {
        self.next(&self.divergences, i, j, taken)
    }

    /// [`Likelihoods::contrast`], likewise.
    #[inline]
    pub fn contrasts(&self, i: usize, j: usize, taken: &ProbeSet) -> Cow<'_, [f32]> {
        self.next(&self.contrasts, i, j, taken)
    }

    /// The usual case, a row that is kept and needs no change, is small enough to be inlined.
    #[inline]
    fn next<'a>(&self, tables: &'a Tables, i: usize, j: usize, taken: &ProbeSet) -> Cow<'a, [f32]> {
        let width = self.model.probes.len();
        match tables.blocks[Turn::First as usize].get(i).and_then(OnceLock::get) {
            Some(block) if !self.is_correlated => Cow::Borrowed(&block[j * width..][..width]),
            _ => self.work_out(tables, i, j, taken),
        }
    }

    #[inline(never)]
    fn work_out<'a>(&self, tables: &'a Tables, i: usize, j: usize, taken: &ProbeSet) -> Cow<'a, [f32]> {
        let first = self.row(tables, i, j, Turn::First);
        if !self.is_correlated {
            return first;
        }
        // A first reading also opens the way to repeats, which may tell more than it does.
        let repeat = self.row(tables, i, j, Turn::Repeat);
        let worth = |(probe, (&first, &repeat)): (usize, (&f32, &f32))| {
            if taken.contains(probe) { repeat } else { first.max((first + repeat) / 2.0) }
        };
        first.iter().zip(&*repeat).enumerate().map(worth).collect()
    }

    fn row<'a>(&self, tables: &'a Tables, i: usize, j: usize, turn: Turn) -> Cow<'a, [f32]> {
        let probes = &self.model.probes;
        let compute = |j| probes.iter().map(move |probe| (tables.measure)(&probe.likelihoods, i, j, turn) as f32);
        let Some(block) = tables.blocks[turn as usize].get(i) else { return compute(j).collect() };
        let block = block.get_or_init(|| (0..self.model.hypotheses.len()).flat_map(compute).collect());
        Cow::Borrowed(&block[j * probes.len()..][..probes.len()])
    }
}
