//! A tiny covering LP, solved by the dual simplex method in about a microsecond:
//! minimise c·x subject to G x ≥ b and 0 ≤ x ≤ u.
//!
//! The adaptive policy solves a few of these for every probe that it picks. Setting up HiGHS takes
//! hundreds of times longer than that and may not happen on the async runtime. The answer only
//! ranks probes, so stopping early costs money at worst, and never correctness.

const TOLERANCE: f32 = 1e-5;

/// What a row or column of the tableau stands for.
#[derive(Clone, Copy)]
enum Variable {
    Slack,
    /// The uses of a probe.
    Used(usize),
    /// The uses of a probe that are left over: u − x.
    Spare(usize),
}

/// Each row says `basic = value + Σ entry × nonbasic`, with the nonbasic variables at 0.
#[derive(Default)]
pub struct Cover {
    entries: Vec<f32>,
    values: Vec<f32>,
    basic: Vec<Variable>,
    nonbasic: Vec<Variable>,
    reduced_costs: Vec<f32>,
    pivot_row: Vec<f32>,
}

impl Cover {
    /// Starts a problem with no rows, reusing the memory of the last.
    pub fn reset(&mut self, costs: &[f32]) {
        self.entries.clear();
        self.values.clear();
        self.basic.clear();
        self.nonbasic.clear();
        self.nonbasic.extend((0..costs.len()).map(Variable::Used));
        costs.clone_into(&mut self.reduced_costs);
    }

    /// Requires `gains · x ≥ need`.
    pub fn require(&mut self, gains: &[f32], need: f32) {
        self.entries.extend_from_slice(gains);
        self.values.push(-need);
        self.basic.push(Variable::Slack);
    }

    /// Solves, and yields each probe outside the optimal plan with its reduced cost: how much
    /// dearer the plan gets if that probe is bought once anyway.
    pub fn solve(&mut self, limits: &[f32]) -> impl Iterator<Item = (usize, f32)> + '_ {
        for _ in 0..4 * self.basic.len() + limits.len() {
            let Some(row) = self.most_violated(limits) else { break };
            match self.entering(row) {
                Some(column) => self.pivot(row, column),
                None => break,
            }
        }
        self.nonbasic.iter().zip(&self.reduced_costs).filter_map(|(variable, &cost)| match variable {
            Variable::Used(probe) => Some((*probe, cost.max(0.0))),
            _ => None,
        })
    }

    /// The row furthest outside its bounds, rewritten if need be so that its value is negative.
    fn most_violated(&mut self, limits: &[f32]) -> Option<usize> {
        let limit = |variable| match variable {
            Variable::Slack => f32::INFINITY,
            Variable::Used(probe) | Variable::Spare(probe) => limits[probe],
        };
        let mut worst = -TOLERANCE;
        let mut found = None;
        for (row, (&value, &variable)) in self.values.iter().zip(&self.basic).enumerate() {
            let room = value.min(limit(variable) - value);
            if room < worst {
                worst = room;
                found = Some(row);
            }
        }
        let row = found?;
        if self.values[row] > 0.0 {
            self.values[row] = worst;
            self.entries[row * limits.len()..][..limits.len()].iter_mut().for_each(|entry| *entry = -*entry);
            self.basic[row] = match self.basic[row] {
                Variable::Used(probe) => Variable::Spare(probe),
                Variable::Spare(probe) => Variable::Used(probe),
                Variable::Slack => Variable::Slack,
            };
        }
        Some(row)
    }

    /// The column that mends `row` most cheaply.
    fn entering(&self, row: usize) -> Option<usize> {
        let entries = &self.entries[row * self.nonbasic.len()..];
        let mut cheapest = f32::INFINITY;
        let mut found = None;
        for (column, (&cost, &entry)) in self.reduced_costs.iter().zip(entries).enumerate() {
            if entry > TOLERANCE * TOLERANCE && cost < cheapest * entry {
                cheapest = cost / entry;
                found = Some(column);
            }
        }
        found
    }

    fn pivot(&mut self, row: usize, column: usize) {
        let width = self.nonbasic.len();
        let scale = self.entries[row * width + column].recip();
        self.pivot_row.clear();
        self.pivot_row.extend(self.entries[row * width..][..width].iter().map(|entry| -entry * scale));
        self.pivot_row[column] = scale;
        let value = -self.values[row] * scale;

        let substitute = |entries: &mut [f32]| {
            let factor = entries[column];
            entries.iter_mut().zip(&self.pivot_row).for_each(|(entry, pivot)| *entry += factor * pivot);
            entries[column] = factor * scale;
            factor
        };
        let rows = self.entries.chunks_exact_mut(width).zip(&mut self.values);
        for (entries, current) in rows.filter(|(entries, _)| entries[column] != 0.0) {
            *current += substitute(entries) * value;
        }
        substitute(&mut self.reduced_costs);
        self.entries[row * width..][..width].copy_from_slice(&self.pivot_row);
        self.values[row] = value;
        std::mem::swap(&mut self.basic[row], &mut self.nonbasic[column]);
    }
}
