//! What counts as slow for a check, learned from its times while all is well.
//!
//! Load only ever adds time, so the quick runs tell what a check takes. And the limit is one-sided: a
//! baseline from a busy host makes slowness harder to see, and can never make a quiet system look ill.

/// A check is slow once it takes this many times as long as usual, and this many seconds longer. Less
/// than that is within what a scheduler or a garbage collector does to a healthy one.
const FACTOR: f64 = 3.0;
const LEAST_EXCESS: f64 = 0.05;
/// The limit also stays this far above most runs, so that a check that varies by nature is left in peace.
const HEADROOM: f64 = 1.5;

/// In seconds.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Timing {
    pub usual: f64,
    pub slow: f64,
    /// Whether it was the spread of the runs that set the limit.
    pub is_uneven: bool,
}

impl Timing {
    pub fn of(mut seconds: Vec<f64>) -> Option<Self> {
        seconds.sort_by(f64::total_cmp);
        let [usual, most] =
            [seconds.get(seconds.len() / 5)?, seconds.get(seconds.len() * 4 / 5)?].map(|&x| x.max(1e-5));
        let plain = (FACTOR * usual).max(usual + LEAST_EXCESS);
        let spread = HEADROOM * most;
        let rounded = |seconds: f64| (seconds * 1e5).round() / 1e5;
        Some(Self { usual: rounded(usual), slow: rounded(plain.max(spread)), is_uneven: spread > plain })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn load_moves_neither_the_usual_time_nor_for_a_burst_the_limit() {
        let with_busy = |busy: usize| Timing::of([vec![0.002; 20 - busy], vec![0.4; busy]].concat()).unwrap();
        assert_eq!(with_busy(3), Timing { usual: 0.002, slow: 0.052, is_uneven: false });
        assert_eq!(with_busy(15), Timing { usual: 0.002, slow: 0.6, is_uneven: true });
    }
}
