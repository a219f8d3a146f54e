//! How well each probe tells a pair of hypotheses apart, laid out for the adaptive policy.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use crate::model::{Likelihoods, Model};

/// Tables are kept up to this many hypotheses² × probes, which is 16 MiB for the two of them.
/// Larger models work out each pair when it is needed, so memory stays hypotheses × probes.
const MAX_KEPT: usize = 1 << 21;

/// One block of hypotheses × probes per first hypothesis, filled on first use.
type Table = Vec<OnceLock<Box<[f32]>>>;

#[derive(Debug)]
pub struct Pairs {
    model: Arc<Model>,
    divergences: Table,
    contrasts: Table,
}

impl Pairs {
    pub fn new(model: Arc<Model>) -> Self {
        let causes = model.hypotheses.len();
        let blocks = if causes * causes * model.probes.len() <= MAX_KEPT { causes } else { 0 };
        let table = || (0..blocks).map(|_| OnceLock::new()).collect();
        Self { divergences: table(), contrasts: table(), model }
    }

    /// [`Likelihoods::divergence`] for each probe.
    pub fn divergences(&self, i: usize, j: usize) -> Cow<'_, [f32]> {
        self.row(&self.divergences, Likelihoods::divergence, i, j)
    }

    /// [`Likelihoods::contrast`] for each probe.
    pub fn contrasts(&self, i: usize, j: usize) -> Cow<'_, [f32]> {
        self.row(&self.contrasts, Likelihoods::contrast, i, j)
    }

    fn row<'a>(&self, table: &'a Table, measure: Measure, i: usize, j: usize) -> Cow<'a, [f32]> {
        let probes = &self.model.probes;
        let compute = |j| probes.iter().map(move |probe| measure(&probe.likelihoods, i, j) as f32);
        let Some(block) = table.get(i) else { return compute(j).collect() };
        let block = block.get_or_init(|| (0..self.model.hypotheses.len()).flat_map(compute).collect());
        Cow::Borrowed(&block[j * probes.len()..][..probes.len()])
    }
}

type Measure = fn(&Likelihoods, usize, usize) -> f64;
