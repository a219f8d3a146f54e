//! The geometry of the plot of the posterior against paid cost. The scale is log odds, on which
//! evidence adds up and 99.9% is as visible as 50%.

use std::sync::Arc;

use crate::common::text::number;
use crate::explain::Explained;

/// The plotting area within the SVG's view box of 760 × 330.
const LEFT: f64 = 84.0;
const RIGHT: f64 = 745.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = 284.0;
/// The room above the verdict's line, as a share of that below it.
const HEADROOM: f64 = 0.08;

pub struct Plot {
    pub lines: Vec<Line>,
    pub x_ticks: Vec<(f64, String)>,
    pub y_ticks: Vec<(f64, String)>,
    /// The height of the verdict's line, unless the leader can never reach one.
    pub threshold: Option<f64>,
}

pub struct Line {
    pub name: Arc<str>,
    pub points: String,
}

impl Plot {
    /// `None` without readings, and for a map, which has no posterior.
    pub fn new(explained: &Explained) -> Option<Self> {
        let record = &explained.record;
        if record.readings.is_empty() || record.is_of_map() {
            return None;
        }
        let goal = Some(explained.replay.threshold).filter(|goal| goal.is_finite());
        let reach = 1.35 * goal.unwrap_or(-record.terms.delta.ln()).max(5.0);
        // Nothing beyond the verdict's line was tested, so no line rises above it.
        let ceiling = goal.unwrap_or(0.0).max((1.0 / record.terms.delta - 1.0).ln()).min(reach);
        let top = ceiling + HEADROOM * (ceiling + reach);
        let y =
            |log_odds: f64| (TOP + (BOTTOM - TOP) * (top - log_odds.clamp(-reach, ceiling)) / (top + reach)).round();
        let width = if record.paid_cost > 0.0 { record.paid_cost } else { 1.0 };
        let x = |paid: f64| (LEFT + (RIGHT - LEFT) * (paid / width)).round();

        let paid = || std::iter::once(0.0).chain(record.readings.iter().map(|reading| reading.paid));
        let lines = explained.tracks().into_iter().map(|track| {
            let points = paid().zip(&track.log_odds).map(|(paid, &log_odds)| format!("{},{} ", x(paid), y(log_odds)));
            Line { name: track.name, points: points.collect() }
        });

        let magnitude = 10f64.powf((width / 6.0).log10().floor());
        let step = [1.0, 2.0, 5.0]
            .into_iter()
            .map(|m| m * magnitude)
            .find(|step| width / step <= 8.0)
            .unwrap_or(10.0 * magnitude);
        let x_ticks = (0..=(width / step) as u32).map(|k| f64::from(k) * step).map(|at| (x(at), number(at)));

        let decades = (reach / std::f64::consts::LN_10) as usize;
        let mut y_ticks = vec![(y(0.0), "50%".to_owned())];
        for decade in (1..=decades).filter(|decade| decade % decades.div_ceil(4) == 0) {
            let tail = 10f64.powi(-(decade as i32));
            let log_odds = (10f64.powi(decade as i32) - 1.0).ln();
            let (low, high) = match decade {
                ..=6 => [tail, 1.0 - tail].map(|p| format!("{:.*}%", decade.saturating_sub(2), 100.0 * p)).into(),
                _ => (format!("1e-{decade}"), format!("1 − 1e-{decade}")),
            };
            y_ticks.push((y(-log_odds), low));
            y_ticks.extend((tail >= 0.999 * record.terms.delta).then(|| (y(log_odds), high)));
        }
        Some(Self { lines: lines.collect(), x_ticks: x_ticks.collect(), y_ticks, threshold: goal.map(y) })
    }
}
