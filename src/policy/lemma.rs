//! Lemma 1 as a covering LP, solved by HiGHS: minimise Σ y subject to G y ≥ 1 and y ≥ 0.
//!
//! Solvers work to absolute tolerances, and G may span any number of orders of magnitude. So each
//! row is divided by its largest entry, and y by the amount that the hardest row needs alone. All
//! entries and right-hand sides are then in [0, 1] and the optimum is at least 1, which makes an
//! absolute error a relative one. Rows that are left short within tolerance are topped up.

use highs::{Col, HighsModelStatus, RowProblem, Sense};

/// Tighter than the solver's default, since divergences span many orders of magnitude.
const TOLERANCE: f64 = 1e-9;
/// Rows added per round. Few rows of a large model bind, so most are never added.
const BATCH: usize = 64;

pub struct Solution {
    /// Proportional to the optimal y.
    pub amounts: Vec<f64>,
    pub dearest_row: usize,
}

/// There must be a row, and each row must have a positive entry.
pub fn solve(mut rows: Vec<Vec<f64>>) -> Solution {
    let best: Vec<usize> = rows.iter().map(|row| argmax(row.iter().copied())).collect();
    let peaks: Vec<f64> = rows.iter().zip(&best).map(|(row, &column)| row[column]).collect();
    let lowest = peaks.iter().copied().fold(f64::INFINITY, f64::min);
    let needs: Vec<f64> = peaks.iter().map(|peak| lowest / peak).collect();
    rows.iter_mut().zip(&peaks).for_each(|(row, peak)| row.iter_mut().for_each(|gain| *gain /= peak));

    // Should the solver fail, topping up from nothing still gives a plan that covers every row.
    let mut solution = optimise(&rows, &needs)
        .unwrap_or_else(|| Solution { amounts: vec![0.0; rows[0].len()], dearest_row: argmax(needs.iter().copied()) });
    for ((row, need), column) in rows.iter().zip(needs).zip(best) {
        let short = need - dot(row, &solution.amounts);
        if short > need * TOLERANCE {
            solution.amounts[column] += short;
        }
    }
    solution
}

fn optimise(rows: &[Vec<f64>], needs: &[f64]) -> Option<Solution> {
    let mut problem = RowProblem::default();
    let columns: Vec<Col> = rows[0].iter().map(|_| problem.add_column(1.0, 0.0..)).collect();
    let mut lp = problem.try_optimise(Sense::Minimise).ok()?;
    lp.try_set_option("threads", 1).ok()?;
    lp.try_set_option("presolve", "off").ok()?;
    lp.try_set_option("primal_feasibility_tolerance", TOLERANCE).ok()?;
    lp.try_set_option("dual_feasibility_tolerance", TOLERANCE).ok()?;

    let mut solution = Solution { amounts: vec![0.0; columns.len()], dearest_row: 0 };
    let mut added: Vec<usize> = Vec::new();
    loop {
        let shortfall = |j: usize| (j, needs[j] - dot(&rows[j], &solution.amounts));
        let mut short: Vec<_> =
            (0..rows.len()).map(shortfall).filter(|(j, by)| *by > TOLERANCE && !added.contains(j)).collect();
        if short.is_empty() {
            return Some(solution);
        }
        short.sort_by(|a, b| b.1.total_cmp(&a.1));
        for &(j, _) in short.iter().take(BATCH) {
            let entries = columns.iter().copied().zip(rows[j].iter().copied());
            lp.try_add_row(needs[j].., entries.filter(|&(_, gain)| gain > 2.0 * TOLERANCE)).ok()?;
            added.push(j);
        }
        let solved = lp.try_solve().ok().filter(|solved| solved.status() == HighsModelStatus::Optimal)?;
        let values = solved.get_solution();
        solution.amounts = values.columns().iter().map(|&y| if y > 1e-12 { y } else { 0.0 }).collect();
        solution.dearest_row = added[argmax(values.dual_rows().iter().zip(&added).map(|(y, &j)| y * needs[j]))];
        lp = solved.into();
    }
}

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The index of the first largest value.
fn argmax(values: impl Iterator<Item = f64>) -> usize {
    values.enumerate().min_by(|a, b| b.1.total_cmp(&a.1)).map_or(0, |(index, _)| index)
}
