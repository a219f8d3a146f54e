//! Chooses a histogram's edges where they tell the causes apart best.

use super::series::Series;

/// Places at which an edge is considered. Fine enough to find a clinical cut-off exactly.
const PLACES: usize = 512;

/// Up to `bins - 1` rising edges, and at least one. Each is added where it gains most likelihood.
pub fn edges(series: &[Series], causes: usize, bins: usize) -> Vec<f64> {
    let mut points: Vec<(f64, usize)> = series.iter().flat_map(|one| one.numbers().map(|x| (x, one.cause))).collect();
    points.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));

    // For each place, its edge and the count of each cause below it.
    let mut places = vec![(f64::NEG_INFINITY, vec![0.0; causes])];
    let mut below = vec![0.0; causes];
    let mut last = 0;
    for (index, &(x, cause)) in points.iter().enumerate() {
        if index > 0 && points[index - 1].0 < x && (index - last) * PLACES >= points.len() {
            places.push((plain_number_between(points[index - 1].0, x), below.clone()));
            last = index;
        }
        below[cause] += 1.0;
    }
    places.push((f64::INFINITY, below));

    let fit = |from: usize, to: usize| {
        let counts = places[to].1.iter().zip(&places[from].1).map(|(to, from)| to - from);
        let x_ln_x = |x: f64| if x > 0.0 { x * x.ln() } else { 0.0 };
        counts.clone().map(x_ln_x).sum::<f64>() - x_ln_x(counts.sum())
    };
    let best_cut = |from: usize, to: usize| {
        let whole = fit(from, to);
        (from + 1..to)
            .map(|cut| (fit(from, cut) + fit(cut, to) - whole, from, cut, to))
            .max_by(|a, b| a.0.total_cmp(&b.0))
    };
    let mut edges: Vec<f64> = Vec::new();
    let mut options: Vec<_> = best_cut(0, places.len() - 1).into_iter().collect();
    while edges.len() + 1 < bins {
        options.sort_by(|a, b| a.0.total_cmp(&b.0));
        let Some((_, from, cut, to)) = options.pop().filter(|option| edges.is_empty() || option.0 > 1.0) else { break };
        edges.push(places[cut].0);
        options.extend(best_cut(from, cut).into_iter().chain(best_cut(cut, to)));
    }
    edges.sort_by(f64::total_cmp);
    if edges.is_empty() { vec![0.0] } else { edges }
}

/// A number with few digits in the middle half of the gap from `low` to `high`.
fn plain_number_between(low: f64, high: f64) -> f64 {
    let middle = low.midpoint(high);
    let leeway = (high - low) / 4.0;
    let rounded = (0..17).filter_map(|digits| format!("{middle:.digits$e}").parse::<f64>().ok());
    rounded.into_iter().find(|&x| x > low && (x - middle).abs() <= leeway).unwrap_or(high)
}
