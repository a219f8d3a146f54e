//! Chooses how to model one probe, by the likelihood of incidents that were held out.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use regex::Regex;

use super::estimate::{Form, Recipe, cell};
use super::series::{FOLDS, Series};
use crate::common::text::clip;
use crate::model::{Family, Reading, Value, check_name};
use crate::study::stats::Mean;

const OUTLIER_RATES: [f64; 3] = [0.0, 0.002, 0.02];
const BINS: [usize; 6] = [2, 3, 4, 6, 10, 16];
/// More categories than this are ids, times or free text.
const MAX_CATEGORIES: usize = 100;

static DATE: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|\d\d?:\d\d)")
        .expect("it is valid")
});

static CLOCK: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"timestamp|uptime|(^|[^a-z])(time|date|ts|epoch|clock|id|seq|index|row|serial|ticket|total)$")
        .expect("it is valid")
});
static GAUGE: LazyLock<Regex> = LazyLock::new(|| Regex::new("mem|heap|rss|disk|used|usage|size").expect("it is valid"));

#[derive(Clone)]
pub struct Choice {
    pub recipe: Recipe,
    /// The best bell-shaped form, if the numbers are fine enough for one.
    pub gaussian: Option<Form>,
    pub max_uses: usize,
    /// The readings that incidents have, if that is more than they are worth.
    pub capped_from: Option<usize>,
    /// Whether it predicted held-out causes better than the priors alone.
    pub helps: bool,
    /// Whether it rises all through the history, and so could be passing for the time.
    pub rises: bool,
}

/// How well a recipe did on each held-out incident.
struct Score {
    /// The log-likelihood of its values, given its cause. Comparable only between densities.
    values: Vec<f64>,
    /// The log-probability of its cause, given its values. Comparable between all families.
    causes: Vec<f64>,
}

/// Returns why the probe is left out, if it is. `series` holds only incidents that have values.
pub fn choose(name: &str, series: &[Series], log_priors: &[f64], keeps_constants: bool) -> Result<Choice, String> {
    let values = || series.iter().flat_map(|one| one.values());
    let first = values().next().ok_or("has no values")?;
    if values().all(|value| value == first) && (!keeps_constants || *first == Value::TimedOut) {
        return Err("never changes".into());
    }
    let mut lengths: Vec<usize> = series.iter().map(|one| one.values().len()).collect();
    lengths.sort_unstable();
    // As many readings as a tenth of the incidents have.
    let uses = lengths[lengths.len() * 9 / 10].min(1_000_000);
    let trial = |recipe: Recipe| {
        let max_uses = fresh_readings(&recipe, series, log_priors.len(), uses);
        (score(&recipe, series, log_priors, max_uses), recipe, max_uses)
    };

    let categories: BTreeSet<_> = values()
        .filter_map(|value| if let Value::Category(name) = value { Some(name.clone()) } else { None })
        .collect();
    let mut numbers: Vec<f64> = series.iter().flat_map(|one| one.numbers()).collect();
    numbers.sort_by(f64::total_cmp);
    numbers.dedup();
    let plain = |form| Recipe { form, outlier_rate: 0.0 };
    let firsts: Vec<f64> = series.iter().filter_map(|one| one.numbers().next()).collect();
    let rises = numbers.len() >= 20 && firsts.len() >= 20 && firsts.is_sorted();
    let mut gaussian = None;
    let (score, recipe, max_uses) = if !categories.is_empty() {
        if let Some((name, why)) = categories.iter().find_map(|name| Some((name, check_name(name).err()?))) {
            return Err(format!("has the value `{}`, which {why}", clip(name, 40)));
        }
        if categories.len() > MAX_CATEGORIES.min(20.max(values().count() / 3))
            || categories.iter().all(|name| DATE.is_match(name))
        {
            return Err("holds ids, times or free text".into());
        }
        trial(plain(Form::Categorical(categories.into_iter().collect())))
    } else if rises && is_clock(name, &firsts) {
        // When causes are drilled one after another, a clock tells them apart perfectly, and never again.
        return Err("only ever rises, as times and ids do".into());
    } else if numbers.iter().any(|x| x.abs() > 1e29) {
        return Err("has values beyond 1e29".into());
    } else if numbers.iter().all(|&x| x == 0.0 || x == 1.0) {
        trial(plain(Form::Bernoulli))
    } else {
        let histogram =
            || simplest_good(BINS.map(|bins| trial(plain(Form::Histogram { bins }))).into(), |t| &t.0.causes);
        // With a handful of distinct values that are not counts, a density means nothing.
        let best;
        (best, gaussian) = best_density(series, log_priors, &numbers, uses);
        match best {
            // A histogram cannot say how a reading follows from the last.
            Some(recipe) if matches!(recipe.form, Form::Gaussian { correlated: true, .. }) => trial(recipe),
            Some(recipe) => simplest_good(vec![trial(recipe), histogram()], |t| &t.0.causes),
            None => histogram(),
        }
    };
    let helps = score.causes.iter().sum::<f64>() > series.iter().map(|one| log_priors[one.cause]).sum();
    Ok(Choice { recipe, gaussian, rises, max_uses, capped_from: (max_uses < uses).then_some(uses), helps })
}

/// Whether numbers that only rise are times or ids, rather than a gauge such as the memory in use.
fn is_clock(name: &str, firsts: &[f64]) -> bool {
    let name = name.to_lowercase();
    let step = firsts[1] - firsts[0];
    let is_even = firsts.windows(2).all(|pair| (pair[1] - pair[0] - step).abs() <= 1e-6 * step);
    let is_since_1970 =
        [1.0, 1e3, 1e6, 1e9].into_iter().any(|unit| firsts.iter().all(|x| (1.4e9..2.2e9).contains(&(x / unit))));
    !GAUGE.is_match(&name) && (CLOCK.is_match(&name) || is_even || is_since_1970)
}

/// The parametric recipe that fits best, and the best bell-shaped form. `numbers` are the distinct values, rising.
fn best_density(series: &[Series], log_priors: &[f64], numbers: &[f64], uses: usize) -> (Option<Recipe>, Option<Form>) {
    let least = numbers[0];
    let most = numbers[numbers.len() - 1];
    let are_counts = least >= 0.0 && most <= 1e12 && numbers.iter().all(|x| x.fract() == 0.0);
    let mut forms = Vec::from_iter(are_counts.then_some(Form::Poisson));
    if numbers.len() > 5 {
        forms.extend((least >= 0.0).then_some(Form::Exponential));
        let resolution = |axis: fn(f64) -> f64| {
            numbers.windows(2).map(|pair| axis(pair[1]) - axis(pair[0])).fold(f64::MAX, f64::min)
        };
        for correlated in [false, true].into_iter().take(uses) {
            forms.push(Form::Gaussian { logarithmic: false, correlated, least_sd: 0.4 * resolution(|x| x) });
            forms.extend((least > 1e-29).then(|| Form::Gaussian {
                logarithmic: true,
                correlated,
                least_sd: 0.4 * resolution(f64::ln),
            }));
        }
    }
    let recipes = OUTLIER_RATES
        .into_iter()
        .flat_map(|outlier_rate| forms.iter().map(move |form| Recipe { form: form.clone(), outlier_rate }));
    let scored: Vec<_> = recipes.map(|recipe| (score(&recipe, series, log_priors, uses), recipe)).collect();
    let best = |is_eligible: fn(&Form) -> bool| {
        let eligible: Vec<_> = scored.iter().filter(|(_, recipe)| is_eligible(&recipe.form)).collect();
        (!eligible.is_empty()).then(|| simplest_good(eligible, |candidate| &candidate.0.values).1.clone())
    };
    (best(|_| true), best(|form| matches!(form, Form::Gaussian { .. })).map(|recipe| recipe.form))
}

/// The first of `candidates` that is within a standard error of the best.
fn simplest_good<T>(mut candidates: Vec<T>, scores: impl Fn(&T) -> &Vec<f64>) -> T {
    let total = |candidate: &&T| scores(candidate).iter().sum::<f64>();
    let best = candidates
        .iter()
        .max_by(|a, b| total(a).total_cmp(&total(b)))
        .map(|best| scores(best).clone())
        .unwrap_or_default();
    let is_good = |candidate: &T| {
        let behind: Mean = best.iter().zip(scores(candidate)).map(|(best, own)| best - own).collect();
        // One outlier makes the standard error as large as the loss, so the loss is bounded too.
        behind.value() <= (behind.variance() / behind.count()).sqrt().min(10.0 / behind.count().sqrt().max(100.0))
    };
    candidates.swap_remove(candidates.iter().position(is_good).unwrap_or(0))
}

fn score(recipe: &Recipe, series: &[Series], log_priors: &[f64], uses: usize) -> Score {
    let mut score = Score { values: Vec::new(), causes: Vec::new() };
    for fold in 0..FOLDS {
        let (held_out, rest): (Vec<Series>, Vec<Series>) = series.iter().partition(|one| one.fold == fold);
        let likelihoods = recipe.estimate(&rest, log_priors.len()).likelihoods();
        for one in held_out {
            let mut logs = log_priors.to_vec();
            let mut previous = None;
            let mut jacobian = 0.0;
            for reading in one.values().iter().take(uses).filter_map(|value| likelihoods.accept(value).ok()) {
                likelihoods.weigh(reading, previous, &mut logs);
                if let Reading::Number(x) = reading {
                    previous = Some(x);
                    jacobian -= if *likelihoods.family() == Family::LogNormal { x.ln() } else { 0.0 };
                }
            }
            let top = logs.iter().copied().fold(f64::MIN, f64::max);
            let total = top + logs.iter().map(|log| (log - top).exp()).sum::<f64>().ln();
            score.values.push(logs[one.cause] + jacobian);
            score.causes.push(logs[one.cause] - total);
        }
    }
    score
}

/// How many of `uses` readings count as independent. A recipe with a correlation allows for their
/// dependence itself; for the others, readings that keep agreeing are worth fewer.
fn fresh_readings(recipe: &Recipe, series: &[Series], causes: usize, uses: usize) -> usize {
    let family = match &recipe.form {
        _ if uses == 1 => return 1,
        Form::Gaussian { correlated: true, .. } => return uses,
        Form::Bernoulli | Form::Categorical(_) | Form::Histogram { .. } => recipe.estimate(series, causes).family,
        _ => Recipe { form: Form::Histogram { bins: 8 }, outlier_rate: 0.0 }.estimate(series, causes).family,
    };
    // Cohen's kappa between successive readings, with chance agreement taken within each cause.
    let mut counts = vec![vec![0.0f64; family.cells().unwrap_or(0)]; causes];
    let mut pairs = vec![0.0; causes];
    let mut agreeing = 0.0;
    for one in series.iter().filter(|one| one.values().len() > 1) {
        let cells: Vec<usize> = one.values().iter().filter_map(|value| cell(&family, value)).collect();
        cells.iter().for_each(|&cell| counts[one.cause][cell] += 1.0);
        pairs[one.cause] += cells.len().saturating_sub(1) as f64;
        agreeing += cells.windows(2).filter(|pair| pair[0] == pair[1]).count() as f64;
    }
    let chance =
        |row: &Vec<f64>| row.iter().map(|count| count * count).sum::<f64>() / row.iter().sum::<f64>().powi(2).max(1.0);
    let expected: f64 = counts.iter().zip(&pairs).map(|(row, pairs)| chance(row) * pairs).sum();
    let room = (pairs.iter().sum::<f64>() - expected).max(1.0);
    let kappa = (agreeing - expected) / room;
    if kappa < 0.05 + 3.0 / room.sqrt() {
        return uses;
    }
    (uses as f64 / (1.0 + (uses - 1) as f64 * kappa)).round().max(1.0) as usize
}
