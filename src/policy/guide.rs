//! The paper's guiding distributions: which mix of probes confirms a leader fastest.

use rand::{Rng, RngExt};

use super::lemma;
use crate::model::{Model, Policy, ProbeSet, Turn};

/// Names a guide. Some probe in `probes` must separate `leader` from some rival.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct GuideKey {
    pub policy: Policy,
    pub leader: usize,
    pub probes: ProbeSet,
}

#[derive(Debug)]
pub struct Guide {
    /// Probes with their shares of the draws, largest first. The shares sum to 1.
    pub mix: Vec<(usize, f64)>,
    /// Nats per unit of cost against the rival that falls most slowly.
    pub rate: f64,
    /// The mean cost of one draw.
    pub step_cost: f64,
    /// The rival that accounts for most of the optimum: the one with the highest dual price.
    pub hardest: usize,
}

impl Guide {
    /// Rivals that none of the key's probes separates from the leader are left out.
    pub(super) fn solve(model: &Model, costs: &[f64], key: &GuideKey) -> Self {
        let probes: Vec<usize> = key.probes.iter().collect();
        let (rivals, divergences): (Vec<usize>, Vec<Vec<f64>>) = (0..model.hypotheses.len())
            .map(|j| {
                (
                    j,
                    probes
                        .iter()
                        .map(|&a| model.probes[a].likelihoods.divergence(key.leader, j, Turn::Repeat))
                        .collect(),
                )
            })
            .filter(|(_, row): &(_, Vec<f64>)| row.iter().any(|&d| d > 0.0))
            .unzip();

        // All three policies maximise the least of (d / price) · y over shares y. For cost-aware, y
        // is a share of the spending (Lemma 1). Bit-per-buck takes the same y as a share of the
        // draws, which is its mistake. Classic ignores prices.
        let price = |a: usize| if key.policy == Policy::Classic { 1.0 } else { costs[a] };
        let gains = divergences.iter().map(|row| row.iter().zip(&probes).map(|(d, &a)| d / price(a)).collect());
        let solution = lemma::solve(gains.collect());
        let mut shares = solution.amounts;
        if key.policy == Policy::CostAware {
            shares.iter_mut().zip(&probes).for_each(|(share, &a)| *share /= costs[a]);
        }
        let total: f64 = shares.iter().sum();
        shares.iter_mut().for_each(|share| *share /= total);

        let step_cost: f64 = shares.iter().zip(&probes).map(|(share, &a)| share * costs[a]).sum();
        let slowest = divergences.iter().map(|row| lemma::dot(row, &shares)).fold(f64::INFINITY, f64::min);
        let mut mix: Vec<_> = probes.into_iter().zip(shares).filter(|&(_, share)| share > 0.0).collect();
        mix.sort_by(|a, b| b.1.total_cmp(&a.1));
        Self { mix, rate: slowest / step_cost, step_cost, hardest: rivals[solution.dearest_row] }
    }

    pub(super) fn draw(&self, rng: &mut impl Rng) -> usize {
        let mut left: f64 = rng.random();
        let hit = self.mix.iter().find(|(_, share)| {
            left -= share;
            left < 0.0
        });
        hit.unwrap_or(&self.mix[0]).0
    }
}
