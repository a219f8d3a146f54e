//! The adaptive policy: buy the probe that wastes least for what it tells.
//!
//! What a probe *tells* is judged over the whole posterior, one step ahead. What it *wastes* is
//! judged by Lemma 1's LP, solved for the evidence that the likeliest hypotheses still lack. While
//! no hypothesis stands out, every probe counts as wasted in full and the rule is information per
//! cost. Once one does, the probes in its LP's mix waste nothing, and the rule is the paper's.

use std::cell::RefCell;

use super::cover::Cover;
use super::{Planner, Situation};

/// Hypotheses weighed in one choice. Work grows with the square of this.
const CONTENDERS: usize = 32;
/// The LP is solved for this many of the likeliest hypotheses, if each has at least this chance.
const PLANNED: usize = 3;
const PLANNED_CHANCE: f32 = 0.1;
/// Even a probe that wastes nothing is charged this share of its cost, so that among those, the one
/// with the most information per cost goes first.
const BASE_WASTE: f32 = 0.02;
/// Pairs of rivals that weigh less than this share of the top pair are left out.
const SLIGHT: f32 = 0.01;
/// No more is asked once the probes in flight should take the doubt this far below what is allowed,
/// on the scale of square roots.
const AMPLE: f32 = 0.3;

/// A hypothesis that is still in the running.
#[derive(Clone, Copy)]
struct Contender {
    index: usize,
    log_weight: f32,
    /// The square root of its posterior weight, plus those of any that it stands in for.
    root: f32,
}

/// Working memory, kept between choices. Nothing in it carries over.
#[derive(Default)]
struct Scratch {
    contenders: Vec<Contender>,
    /// These five have one entry per probe.
    costs: Vec<f32>,
    limits: Vec<f32>,
    information: Vec<f32>,
    waste: Vec<f32>,
    gains: Vec<f32>,
    cover: Cover,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

/// The best probe, or `None` if the probes in flight should suffice.
pub fn choose(planner: &Planner, log_weights: &[f64], leader: usize, situation: &Situation) -> Option<usize> {
    SCRATCH.with_borrow_mut(|scratch| {
        scratch.list_probes(planner, situation);
        let total_weight = scratch.list_contenders(planner, log_weights, leader, situation);
        let unsettled = scratch.weigh_information(planner, situation);
        let goal = (situation.threshold)(leader) as f32;
        if !situation.pending.is_empty() && unsettled < AMPLE * (-0.5 * goal).exp() {
            return None;
        }
        scratch.weigh_waste(planner, situation, total_weight);

        let waiting_costs = planner.model.costs_are_seconds();
        let score = |probe: usize| {
            let wait = if waiting_costs { (situation.wait)(probe) } else { 0.0 };
            let price = f64::from(scratch.waste[probe] + BASE_WASTE * scratch.costs[probe]) + wait;
            (probe, f64::from(scratch.information[probe]) / price)
        };
        situation.usable.iter().map(score).min_by(|a, b| b.1.total_cmp(&a.1)).map(|(probe, _)| probe)
    })
}

impl Scratch {
    fn list_probes(&mut self, planner: &Planner, situation: &Situation) {
        self.costs.clear();
        self.costs.extend(planner.costs.iter().map(|&cost| cost as f32));
        for column in [&mut self.limits, &mut self.information, &mut self.waste, &mut self.gains] {
            column.clear();
            column.resize(planner.costs.len(), 0.0);
        }
        situation.usable.iter().for_each(|probe| self.limits[probe] = (situation.uses_left)(probe) as f32);
    }

    /// Lists the leader and its rivals, likeliest first, and returns their total weight.
    fn list_contenders(&mut self, planner: &Planner, log_weights: &[f64], leader: usize, situation: &Situation) -> f32 {
        let usable = situation.usable;
        let separable = |rival: usize| {
            *usable == planner.informative
                || usable.iter().any(|probe| planner.model.probes[probe].likelihoods.separates(leader, rival))
        };
        // Rivals below this cannot hold up the verdict even all together.
        let negligible = -(situation.threshold)(leader) - (log_weights.len() as f64).ln() - 1.0;
        let contender = |index: usize| {
            let log_weight = log_weights[index] as f32;
            Contender { index, log_weight, root: (0.5 * log_weight).exp().max(1e-20) }
        };
        let rivals = (0..log_weights.len()).filter(|&j| j != leader && log_weights[j] > negligible && separable(j));
        self.contenders.clear();
        self.contenders.extend(std::iter::once(leader).chain(rivals).map(contender));
        let total_weight = self.contenders.iter().map(|c| c.root * c.root).sum();

        if self.contenders.len() > CONTENDERS {
            self.thin();
        }
        self.contenders[1..].sort_unstable_by(|a, b| b.log_weight.total_cmp(&a.log_weight).then(a.index.cmp(&b.index)));
        total_weight
    }

    /// Keeps the leader and an evenly spaced, weighted sample of the rest. Taking the likeliest
    /// instead would, among equals, take only the first family of causes in the file.
    fn thin(&mut self) {
        let step = self.contenders[1..].iter().map(|c| c.root).sum::<f32>() / (CONTENDERS - 1) as f32;
        let leader = self.contenders[0].index;
        let mut carried = step / 2.0;
        self.contenders.retain_mut(|contender| {
            if contender.index != leader {
                carried += contender.root;
                contender.root = (carried / step).floor() * step;
                carried = (carried - contender.root).max(0.0);
            }
            contender.root > 0.0
        });
    }

    /// Σ √(ρi ρj) over pairs bounds the chance of error, and a reading is expected to multiply each
    /// term by the pair's Bhattacharyya coefficient. A probe's information is the part that it takes
    /// away, after the probes in flight have taken theirs. Returns the sum that those leave.
    fn weigh_information(&mut self, planner: &Planner, situation: &Situation) -> f32 {
        let slight = self.contenders.get(1).map_or(0.0, |runner_up| SLIGHT * runner_up.root);
        let mut unsettled = 0.0;
        for (place, a) in self.contenders.iter().enumerate() {
            for b in self.contenders[place + 1..].iter().take_while(|b| place == 0 || a.root * b.root > slight) {
                let contrasts = planner.pairs.contrasts(a.index, b.index, situation.taken);
                let weight = situation.pending.iter().fold(a.root * b.root, |w, &probe| w * (1.0 - contrasts[probe]));
                self.information.iter_mut().zip(&*contrasts).for_each(|(sum, contrast)| *sum += weight * contrast);
                unsettled += weight;
            }
        }
        unsettled
    }

    /// Each probe's expected waste: its reduced cost under the likeliest hypotheses, and its whole
    /// cost under the others.
    fn weigh_waste(&mut self, planner: &Planner, situation: &Situation, total_weight: f32) {
        let mut unplanned = 1.0f32;
        for place in 0..self.contenders.len().min(PLANNED) {
            let chance = self.contenders[place].log_weight.exp() / total_weight;
            if chance < PLANNED_CHANCE {
                break;
            }
            self.pose_cover(planner, situation, self.contenders[place]);
            self.cover.solve(&self.limits).for_each(|(probe, waste)| self.waste[probe] += chance * waste);
            unplanned -= chance;
        }
        self.waste.iter_mut().zip(&self.costs).for_each(|(waste, cost)| *waste += unplanned.max(0.0) * cost);
    }

    /// Sets up Lemma 1 for what `truth` still lacks. A probe's gain against a rival is the share of
    /// that rival's job that one reading does, so evidence beyond the threshold earns nothing.
    fn pose_cover(&mut self, planner: &Planner, situation: &Situation, truth: Contender) {
        let goal = (situation.threshold)(truth.index) as f32;
        let lack = |rival: &Contender| goal + rival.log_weight - truth.log_weight;
        let rivals = self.contenders.iter().filter(|rival| rival.index != truth.index);
        // The rivals that remain share δ between them.
        let sharing = (rivals.clone().filter(|rival| lack(rival) > -1.0).count().max(1) as f32).ln();
        self.cover.reset(&self.costs);
        for (place, rival) in rivals.enumerate() {
            let nats = lack(rival) + sharing;
            if nats <= 0.0 && place > 0 {
                break;
            }
            let nats = nats.max(0.0);
            let divergences = planner.pairs.divergences(truth.index, rival.index, situation.taken);
            let share = |divergence: f32| share_of_job(nats, divergence);
            let need = 1.0 - situation.pending.iter().map(|&probe| share(divergences[probe])).sum::<f32>();
            if need <= 0.0 {
                continue;
            }
            for ((gain, &d), &limit) in self.gains.iter_mut().zip(&*divergences).zip(&self.limits) {
                *gain = share(if limit > 0.0 { d } else { 0.0 });
            }
            // Where the uses that are left cannot do the job, nearly all that they can do is asked.
            let mut reachable = 0.0;
            let suffice = self.gains.iter().zip(&self.limits).any(|(gain, limit)| {
                reachable += gain * limit.min(1e30);
                0.9 * reachable >= need
            });
            if reachable > 0.0 {
                self.cover.require(&self.gains, if suffice { need } else { 0.9 * reachable });
            }
        }
    }
}

/// One over the mean number of readings that it takes to gather `nats` of evidence, at `divergence`
/// nats a reading. The evidence is taken to be a random walk with normal steps of variance
/// 2 × divergence, as it is when two normal likelihoods differ in their means.
#[inline]
fn share_of_job(nats: f32, divergence: f32) -> f32 {
    // Unlike `f32::max`, this is one vector instruction.
    let larger = |a: f32, b: f32| if a > b { a } else { b };
    let per_spread = (2.0 * larger(divergence, 1e-30)).sqrt().recip();
    // Siegmund's mean overshoot for small steps; for large ones, half a step.
    let overshoot = larger(0.25 + 1.166 * per_spread, 0.5);
    // Where one reading should do, it may still fall short. This curve drops somewhat faster than
    // the normal tail, since what is then lacking is little and any cheap probe can supply it.
    let margin = larger(divergence - nats, 0.0) * per_spread;
    let shortfall = larger(1.0 - margin * (1.0 / 2.4), 0.0).powi(3);
    divergence / (larger(nats, divergence) + divergence * overshoot * shortfall + f32::MIN_POSITIVE)
}
