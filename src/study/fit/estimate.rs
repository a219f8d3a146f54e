//! Estimates one probe's likelihoods, in a given family, from some of the history.
//!
//! Every estimate is drawn a little towards what all causes have in common, so that a cause with
//! few incidents gets a broad likelihood and not a falsely sharp one.

use std::sync::Arc;

use super::bins;
use super::series::Series;
use crate::model::{Entry, Family, Likelihoods, Shape, Value};
use crate::study::stats::Mean;

/// A way of modelling a probe, short of its parameters.
#[derive(Debug, Clone, PartialEq)]
pub struct Recipe {
    pub form: Form,
    pub outlier_rate: f64,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Form {
    /// The least spread is what the column's resolution can show.
    Gaussian {
        logarithmic: bool,
        correlated: bool,
        least_sd: f64,
    },
    Exponential,
    Poisson,
    Bernoulli,
    Categorical(Vec<Arc<str>>),
    Histogram {
        bins: usize,
    },
}

pub struct Estimate {
    pub family: Family,
    pub outlier_rate: f64,
    /// For each cause.
    pub entries: Vec<Parameters>,
    /// Other probes, each with its slope.
    pub follows: Vec<(usize, f64)>,
}

/// The numbers that the model file gives, in its order: `mean, sd`, or `median, sigma`, or `mean`,
/// or the weights.
#[derive(Debug, Clone, Default)]
pub struct Parameters {
    pub numbers: Vec<f64>,
    pub correlation: f64,
    pub timeout_rate: Option<f64>,
}

impl Recipe {
    pub fn estimate(&self, series: &[Series], causes: usize) -> Estimate {
        let (family, mut entries) = match &self.form {
            &Form::Gaussian { logarithmic, correlated, least_sd } => (
                if logarithmic { Family::LogNormal } else { Family::Normal },
                gaussians(
                    series
                        .iter()
                        .map(|one| (one.cause, one.numbers().map(move |x| if logarithmic { x.ln() } else { x }))),
                    causes,
                    logarithmic,
                    correlated,
                    least_sd,
                ),
            ),
            Form::Exponential => (Family::Exponential, means(series, causes)),
            Form::Poisson => (Family::Poisson, means(series, causes)),
            Form::Bernoulli => with_tables(Family::Bernoulli, series, causes),
            Form::Categorical(names) => with_tables(Family::Categorical(names.clone()), series, causes),
            Form::Histogram { bins } => {
                with_tables(Family::Histogram(bins::edges(series, causes, *bins)), series, causes)
            }
        };
        let timeouts = count(series, causes, 2, |value| Some(usize::from(*value == Value::TimedOut)));
        if timeouts.iter().any(|counts| counts[1] > 0.0) {
            entries.iter_mut().zip(smooth(timeouts)).for_each(|(entry, shares)| entry.timeout_rate = Some(shares[1]));
        }
        Estimate { family, outlier_rate: self.outlier_rate, entries, follows: Vec::new() }
    }
}

impl Estimate {
    pub fn likelihoods(&self) -> Likelihoods {
        let entry = |Parameters { numbers, correlation, timeout_rate }: &Parameters| {
            let shape = match self.family {
                Family::Normal => Shape::gaussian(numbers[0], numbers[1]),
                Family::LogNormal => Shape::gaussian(numbers[0].ln(), numbers[1]),
                Family::Exponential => Shape::exponential(numbers[0]),
                Family::Poisson => Shape::poisson(numbers[0]),
                _ => Shape::table(numbers),
            };
            Entry { shape, correlation: *correlation, timeout_rate: *timeout_rate }
        };
        let entries: Vec<Entry> = self.entries.iter().map(entry).collect();
        Likelihoods::new(self.family.clone(), &entries.iter().collect::<Vec<_>>(), self.outlier_rate)
    }
}

/// Takes each incident's cause, and its points on the axis.
pub fn gaussians<P: Iterator<Item = f64> + Clone>(
    incidents: impl Iterator<Item = (usize, P)>,
    causes: usize,
    logarithmic: bool,
    correlated: bool,
    least_sd: f64,
) -> Vec<Parameters> {
    // For each cause, its points and the squares of the steps between successive ones.
    let mut sums = vec![(Mean::default(), Mean::default()); causes];
    for (cause, points) in incidents {
        points.clone().for_each(|x| sums[cause].0.add(x));
        points.clone().zip(points.skip(1)).for_each(|(a, b)| sums[cause].1.add((a - b).powi(2)));
    }
    let mut overall = Mean::default();
    sums.iter().for_each(|(points, _)| overall.merge(*points));
    let mut variances: Vec<f64> =
        sums.iter().filter(|(points, _)| points.count() > 1.0).map(|(points, _)| points.variance()).collect();
    variances.sort_by(f64::total_cmp);
    let typical = variances.get(variances.len() / 2).copied().unwrap_or(overall.variance());

    let parameters = |&(points, steps): &(Mean, Mean)| {
        let n = points.count();
        // The spread of the next reading includes the doubt about the mean, and about the spread.
        let (mean, variance) = if n == 0.0 {
            (overall.value(), overall.variance())
        } else {
            (points.value(), ((n - 1.0) * points.variance() + typical) / n * (1.0 + 3.0 / n))
        };
        let sd = variance.sqrt().max(least_sd).clamp(1e-30, if logarithmic { 50.0 } else { 1e30 });
        // Steps have a variance of 2 sd² (1 − correlation). Few of them are drawn towards that of 0.
        let step = (steps.count() * steps.value() + 2.0 * sd * sd) / (steps.count() + 1.0);
        let correlation =
            if correlated { (1.0 - step.max(least_sd * least_sd) / (2.0 * sd * sd)).clamp(-0.999, 0.999) } else { 0.0 };
        Parameters { numbers: vec![if logarithmic { mean.exp() } else { mean }, sd], correlation, timeout_rate: None }
    };
    sums.iter().map(parameters).collect()
}

fn means(series: &[Series], causes: usize) -> Vec<Parameters> {
    let mut sums = vec![(0.0, 0.0); causes];
    series
        .iter()
        .for_each(|one| one.numbers().for_each(|x| sums[one.cause] = (sums[one.cause].0 + x, sums[one.cause].1 + 1.0)));
    let overall = sums.iter().map(|sum| sum.0).sum::<f64>() / sums.iter().map(|sum| sum.1).sum::<f64>().max(1.0);
    let mean = |&(sum, n): &(f64, f64)| {
        // Causes can differ by orders of magnitude, so the pull is capped at the cause's own scale.
        let pull = if sum > 0.0 {
            overall.min(2.0 * sum / n)
        } else if n > 0.0 {
            overall.min(1.0)
        } else {
            overall
        };
        Parameters { numbers: vec![((sum + 0.5 * pull) / (n + 0.5)).max(1e-30)], ..Parameters::default() }
    };
    sums.iter().map(mean).collect()
}

fn with_tables(family: Family, series: &[Series], causes: usize) -> (Family, Vec<Parameters>) {
    let counts = count(series, causes, family.cells().unwrap_or(0), |value| cell(&family, value));
    let entries = smooth(counts).into_iter().map(|numbers| Parameters { numbers, ..Parameters::default() }).collect();
    (family, entries)
}

/// The outcome that a value is, in a family with finitely many.
pub fn cell(family: &Family, value: &Value) -> Option<usize> {
    match value {
        Value::Number(x) => Some(family.to_axis(*x) as usize),
        Value::Category(name) => family.categories().iter().position(|category| category == name),
        Value::TimedOut => None,
    }
}

fn count(series: &[Series], causes: usize, cells: usize, cell: impl Fn(&Value) -> Option<usize>) -> Vec<Vec<f64>> {
    let mut counts = vec![vec![0.0; cells]; causes];
    series.iter().for_each(|one| one.values().iter().filter_map(&cell).for_each(|cell| counts[one.cause][cell] += 1.0));
    counts
}

/// Shares for each cause, with √cells made-up readings spread as all causes' are. Spreading them
/// evenly would make a rare outcome look like a sign of every rare cause.
fn smooth(mut counts: Vec<Vec<f64>>) -> Vec<Vec<f64>> {
    let cells = counts.first().map_or(0, Vec::len);
    let pooled: Vec<f64> = (0..cells).map(|cell| counts.iter().map(|row| row[cell]).sum::<f64>() + 1.0).collect();
    let scale = (cells as f64).sqrt() / pooled.iter().sum::<f64>();
    for row in &mut counts {
        row.iter_mut().zip(&pooled).for_each(|(count, pooled)| *count += scale * pooled + 0.1 / cells as f64);
        let total: f64 = row.iter().sum();
        row.iter_mut().for_each(|count| *count /= total);
    }
    counts
}
