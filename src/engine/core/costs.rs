//! Learns what probes really cost: the time spent on them, per usable reading.

use super::time::Micros;

/// Each attempt leaves this much weight to the earlier ones, so about the last ten count.
const MEMORY: f64 = 0.9;
/// Attempts also fade with time, back to the declared cost. Without that, a probe that was dropped
/// for being slow would never be tried again.
const HALF_LIFE: f64 = 120e6;
/// The declared cost counts as this many attempts.
const DECLARED_WEIGHT: f64 = 0.25;

pub struct Costs(Vec<Estimate>);

#[derive(Clone, Copy)]
struct Estimate {
    declared: f64,
    seconds: f64,
    readings: f64,
    updated_at: Micros,
}

impl Costs {
    pub fn new(declared: &[f64], now: Micros) -> Self {
        Self(
            declared
                .iter()
                .map(|&declared| Estimate { declared, seconds: 0.0, readings: 0.0, updated_at: now })
                .collect(),
        )
    }

    pub fn observe(&mut self, probe: usize, seconds: f64, usable: bool, now: Micros) {
        let estimate = &mut self.0[probe];
        let kept = MEMORY * estimate.freshness(now);
        // A failure takes at least the declared time, or a probe that fails at once would look cheap.
        let seconds = if usable { seconds } else { seconds.max(estimate.declared) };
        estimate.seconds = kept * estimate.seconds + seconds;
        estimate.readings = kept * estimate.readings + f64::from(usable);
        estimate.updated_at = now;
    }

    pub fn estimates(&self, now: Micros) -> Vec<f64> {
        let cost = |estimate: &Estimate| {
            let fresh = estimate.freshness(now);
            (fresh * estimate.seconds + DECLARED_WEIGHT * estimate.declared)
                / (fresh * estimate.readings + DECLARED_WEIGHT)
        };
        self.0.iter().map(cost).collect()
    }
}

impl Estimate {
    fn freshness(&self, now: Micros) -> f64 {
        (-(now - self.updated_at) as f64 / HALF_LIFE).exp2()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_are_charged_to_the_readings_and_old_news_fades() {
        let mut costs = Costs::new(&[1.0], 0);
        for attempt in 0..100 {
            costs.observe(0, 2.0, attempt % 2 == 1, 0);
        }
        assert!((costs.estimates(0)[0] - 4.0).abs() < 0.4, "two attempts of 2 s per reading");
        assert!((costs.estimates(3_600_000_000)[0] - 1.0).abs() < 1e-3);
    }
}
