//! Finds which probes follow which, by what predicts held-out rows better.

use rayon::prelude::*;

use super::Progress;
use super::columns::Column;
use super::estimate::{Form, Recipe};
use super::plan::{Plan, rows_of};
use super::regress::{MAX_FOLLOWED, Sums};
use super::series::Series;
use crate::model::MAX_RELATED;
use crate::study::stats::Mean;

/// The search takes the square of the columns times the rows, so it looks at no more than these.
const COLUMNS: usize = 96;
const SCREENED_COLUMNS: usize = 400;
const ROWS: usize = 5_000;
/// A link must gain this many nats in all, and so many a row, to be worth its line in the file.
const LEAST_TOTAL_GAIN: f64 = 5.0;
const LEAST_GAIN_PER_ROW: f64 = 0.02;

/// `alone` with links, unless it has none worth having. With `as_gaussians`, related columns of fine
/// numbers are taken as bell-shaped whatever suits them alone, since a histogram makes a coarse reference.
pub fn relate<'a>(alone: &Plan<'a>, as_gaussians: bool, progress: &dyn Progress) -> Option<Plan<'a>> {
    let mut plan = alone.clone();
    plan.columns.iter_mut().for_each(|column| prepare(column, as_gaussians));
    let deviations: Vec<Vec<f64>> = plan.columns.par_iter().map(|column| standardised(&plan, column)).collect();
    let order = order(&plan, &deviations);
    progress.begin("relating probes", order.len());
    let link = |(place, &column): (usize, &usize)| {
        let followed = followed(&plan, &deviations, column, &order[..place]);
        progress.step();
        (column, followed)
    };
    let links: Vec<(usize, Vec<usize>)> = order.par_iter().enumerate().map(link).collect();
    let is_followed = |column: usize| links.iter().any(|(_, followed)| followed.contains(&column));
    plan.links =
        links.iter().filter(|(column, followed)| !followed.is_empty() || is_followed(*column)).cloned().collect();
    for column in Vec::from_iter((0..plan.columns.len()).filter(|&column| !plan.involves(column))) {
        plan.columns[column] = alone.columns[column].clone();
    }
    (!plan.links.is_empty()).then_some(plan)
}

/// A related bell-shaped column has heavy tails in place of outliers, and a correlation in place of fewer uses.
fn prepare(column: &mut Column, as_gaussian: bool) {
    let choice = &mut column.choice;
    let form = choice.gaussian.as_ref().filter(|_| as_gaussian).unwrap_or(&choice.recipe.form);
    if let &Form::Gaussian { logarithmic, least_sd, .. } = form {
        choice.max_uses = choice.capped_from.take().unwrap_or(choice.max_uses);
        choice.recipe = Recipe {
            form: Form::Gaussian { logarithmic, correlated: choice.max_uses > 1, least_sd },
            outlier_rate: 0.0,
        };
    }
}

/// A column's deviations, with a mean square of 1.
fn standardised(plan: &Plan, column: &Column) -> Vec<f64> {
    let mut deviations = plan.deviations(&column.series, &column.choice.recipe.estimate(&column.series, plan.causes));
    let squares: Mean = deviations.iter().filter(|x| !x.is_nan()).map(|x| x * x).collect();
    deviations.iter_mut().for_each(|x| *x /= squares.value().sqrt().max(1e-150));
    deviations
}

/// Whole incidents, evenly spread.
fn sample<'a>(column: &'a Column) -> impl Iterator<Item = &'a Series<'a>> {
    let rows: usize = column.series.iter().map(|one| one.values().len()).sum();
    column.series.iter().step_by(rows.div_ceil(ROWS).max(1))
}

/// The columns that may be related. Each explains most of what those before it leave of the others.
fn order(plan: &Plan, deviations: &[Vec<f64>]) -> Vec<usize> {
    let mut columns = Vec::from_iter(0..plan.columns.len());
    columns.sort_by_key(|&column| !plan.columns[column].choice.helps);
    columns.truncate(SCREENED_COLUMNS);
    let stride = plan.rows.div_ceil(ROWS).max(1);
    let correlation = |a: usize, b: usize| {
        let both = deviations[a].iter().zip(&deviations[b]).step_by(stride).filter(|(x, y)| !(*x * *y).is_nan());
        let [xy, xx, yy] = both.fold([0.0; 3], |[xy, xx, yy], (x, y)| [xy + x * y, xx + x * x, yy + y * y]);
        xy / (xx * yy).sqrt().max(1e-150)
    };
    let mut left: Vec<Vec<f64>> =
        columns.par_iter().map(|&a| columns.iter().map(|&b| correlation(a, b)).collect()).collect();

    // Where there are too many, those stay that go most closely with a probe that helps.
    let closest = |a: usize| {
        let others =
            (0..columns.len()).filter(|&b| b != a && [a, b].iter().any(|&one| plan.columns[columns[one]].choice.helps));
        others.map(|b| left[a][b].abs()).fold(0.0, f64::max)
    };
    let mut places = Vec::from_iter(0..columns.len());
    places.sort_by(|&a, &b| closest(b).total_cmp(&closest(a)));
    places.truncate(COLUMNS.min((MAX_RELATED / plan.causes).isqrt()));

    let mut order = Vec::new();
    while !places.is_empty() {
        let own = |a: usize| left[a][a].max(1e-3);
        let explains = |a: usize| places.iter().map(|&b| (left[a][b].powi(2) / own(a)).min(own(b))).sum::<f64>();
        let best = places.remove(
            (0..places.len()).max_by(|&a, &b| explains(places[a]).total_cmp(&explains(places[b]))).unwrap_or(0),
        );
        let pivot = left[best].clone();
        let variance = left[best][best].max(1e-3);
        for &a in &places {
            places.iter().for_each(|&b| left[a][b] = (left[a][b] - pivot[a] * pivot[b] / variance).clamp(-1.0, 1.0));
        }
        order.push(columns[best]);
    }
    order
}

/// Adds the best of `candidates` for as long as one clearly gains.
fn followed(plan: &Plan, deviations: &[Vec<f64>], column: usize, candidates: &[usize]) -> Vec<usize> {
    let rows = rows_of(sample(&plan.columns[column]));
    let mut followed = Vec::new();
    while followed.len() < MAX_FOLLOWED {
        let gain = |&candidate: &usize| {
            let columns =
                Vec::from_iter([column].iter().chain(&followed).chain([&candidate]).map(|&one| &deviations[one][..]));
            let gains = Sums::new(&columns, &rows, plan.causes).gains();
            let cells = Mean::from_iter(gains.iter().map(|gain| gain.0));
            let scored = gains.iter().map(|gain| gain.1).sum::<f64>();
            let total = cells.value() * cells.count();
            let error = (cells.variance() * cells.count()).sqrt();
            let is_large = total > LEAST_TOTAL_GAIN.max(LEAST_GAIN_PER_ROW * scored);
            let is_significant = total > 2.0 * error;
            // A third of the rows must still have all that the column follows, or its entries would rest on few.
            let has_enough_rows = 3.0 * scored > rows.len() as f64;
            (is_large && is_significant && has_enough_rows).then_some((candidate, total))
        };
        let gains = candidates.iter().filter(|candidate| !followed.contains(*candidate)).filter_map(gain);
        let Some((best, _)) = gains.max_by(|a, b| a.1.total_cmp(&b.1)) else { break };
        followed.push(best);
    }
    followed
}
