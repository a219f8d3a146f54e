//! A model short of its numbers: its probes' families, and which follows which.

use super::columns::Column;
use super::estimate::{Estimate, Form, Parameters, gaussians};
use super::regress::{Row, Sums};
use super::series::Series;
use crate::model::normal::{self, Between};
use crate::model::{Reading, Shape};

/// A hidden deviation keeps at least this share of its spread as its own.
const LEAST_OWN: f64 = 0.1;

#[derive(Clone)]
pub struct Plan<'a> {
    pub columns: Vec<Column<'a>>,
    /// The related columns, each with those that it follows, which come before it.
    pub links: Vec<(usize, Vec<usize>)>,
    pub causes: usize,
    /// Of the whole history.
    pub rows: usize,
}

impl<'a> Plan<'a> {
    /// Each column's likelihoods, from the incidents that `keeps` accepts.
    pub fn estimate(&self, keeps: impl Fn(&Series) -> bool) -> Vec<Estimate> {
        let kept: Vec<Vec<Series>> =
            self.columns.iter().map(|column| column.series.iter().copied().filter(&keeps).collect()).collect();
        let alone = |(column, series): (&Column, &Vec<Series>)| column.choice.recipe.estimate(series, self.causes);
        let mut estimates: Vec<Estimate> = self.columns.iter().zip(&kept).map(alone).collect();
        let mut deviations = vec![Vec::new(); self.columns.len()];
        for &(column, ref followed) in &self.links {
            let series = &kept[column];
            let estimate = &mut estimates[column];
            let mut own = self.deviations(series, estimate);
            let columns = [&own[..]].into_iter().chain(followed.iter().map(|&other| &deviations[other][..]));
            let (slopes, left) = Sums::new(&Vec::from_iter(columns), &rows_of(series), self.causes).slopes();
            let scale = match self.columns[column].choice.recipe.form {
                Form::Gaussian { logarithmic, correlated, least_sd } => {
                    let explained = |row: usize| {
                        followed.iter().zip(&slopes).map(|(&other, slope)| slope * deviations[other][row]).sum::<f64>()
                    };
                    let before = centres(estimate);
                    let own = &own;
                    let what_is_left = |one: &Series<'a>| {
                        let one = *one;
                        let centre = before[one.cause];
                        let rows = one.readings.iter().map(move |(row, _)| one.first_row + row as usize);
                        (
                            one.cause,
                            rows.map(move |row| centre + own[row] - explained(row)).filter(|point| !point.is_nan()),
                        )
                    };
                    let entries =
                        gaussians(series.iter().map(what_is_left), self.causes, logarithmic, correlated, least_sd);
                    for (entry, own) in estimate.entries.iter_mut().zip(entries) {
                        *entry = Parameters { timeout_rate: entry.timeout_rate, ..own };
                    }
                    1.0
                }
                _ if followed.is_empty() => 1.0,
                _ => left.max(LEAST_OWN).recip(),
            };
            own = self.deviations(series, estimate);
            own.iter_mut().for_each(|deviation| *deviation *= scale);
            deviations[column] = own;
            estimate.follows = followed.iter().zip(slopes).map(|(&other, slope)| (other, slope * scale)).collect();
        }
        estimates
    }

    /// For each row of the history, or NaN. A hidden deviation is put at its mean, given the reading.
    pub fn deviations(&self, series: &[Series], estimate: &Estimate) -> Vec<f64> {
        let mut deviations = vec![f64::NAN; self.rows];
        let likelihoods = estimate.likelihoods();
        for one in series {
            for (row, value) in one.readings.iter() {
                let Ok(reading @ (Reading::Number(_) | Reading::Category(_))) = likelihoods.accept(value) else {
                    continue;
                };
                deviations[one.first_row + row as usize] =
                    match (likelihoods.shape(one.cause), likelihoods.point_of(reading)) {
                        (Shape::Gaussian { mean, .. }, x) => x - mean,
                        (shape, x) => {
                            let [low, high] = shape.shares_around(x).map(normal::quantile);
                            Between::new(low, high).mean
                        }
                    };
            }
        }
        deviations
    }

    pub fn involves(&self, column: usize) -> bool {
        self.links.iter().any(|(own, _)| *own == column)
    }
}

/// The rows in which a column has values.
pub fn rows_of<'a>(series: impl IntoIterator<Item = &'a Series<'a>>) -> Vec<Row> {
    let rows = |one: &'a Series| {
        one.readings.iter().map(|(row, _)| Row {
            index: one.first_row + row as usize,
            cause: one.cause,
            fold: one.fold,
        })
    };
    series.into_iter().flat_map(rows).collect()
}

fn centres(estimate: &Estimate) -> Vec<f64> {
    estimate.entries.iter().map(|entry| estimate.family.to_axis(entry.numbers[0])).collect()
}
