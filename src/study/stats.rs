//! Means and shares, with their uncertainty.

use statrs::function::beta::beta_reg;

/// A running mean and variance that can be merged (Chan, Golub and LeVeque).
#[derive(Debug, Clone, Copy, Default)]
pub struct Mean {
    count: f64,
    mean: f64,
    squares: f64,
}

impl Mean {
    pub fn add(&mut self, x: f64) {
        self.merge(Self { count: 1.0, mean: x, squares: 0.0 });
    }

    pub fn merge(&mut self, other: Self) {
        if other.count > 0.0 {
            let gap = other.mean - self.mean;
            let share = other.count / (self.count + other.count);
            self.squares += other.squares + gap * gap * self.count * share;
            self.mean += gap * share;
            self.count += other.count;
        }
    }

    pub fn count(self) -> f64 {
        self.count
    }

    pub fn value(self) -> f64 {
        self.mean
    }

    pub fn variance(self) -> f64 {
        self.squares / (self.count - 1.0).max(1.0)
    }

    /// The 95% confidence interval of the mean.
    pub fn interval(self) -> [f64; 2] {
        let margin = 1.96 * (self.variance() / self.count.max(1.0)).sqrt();
        [self.mean - margin, self.mean + margin]
    }
}

impl FromIterator<f64> for Mean {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut mean = Self::default();
        values.into_iter().for_each(|x| mean.add(x));
        mean
    }
}

/// The exact (Clopper-Pearson) 95% interval of a share seen `hits` times in `trials`.
pub fn share_interval(hits: u64, trials: u64) -> [f64; 2] {
    [1.0 - share_at_most(trials - hits, trials, 0.975), share_at_most(hits, trials, 0.975)]
}

/// The largest share that `hits` in `trials` leaves plausible, at a one-sided `confidence`.
pub fn share_at_most(hits: u64, trials: u64, confidence: f64) -> f64 {
    if hits >= trials {
        return 1.0;
    }
    let mut low = 0.0;
    let mut high = 1.0;
    for _ in 0..45 {
        let middle = (low + high) / 2.0;
        let below = beta_reg(hits as f64 + 1.0, (trials - hits) as f64, middle) < confidence;
        *if below { &mut low } else { &mut high } = middle;
    }
    high
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merged_means_equal_one_pass() {
        let mut left: Mean = [1.0, 2.0].into_iter().collect();
        left.merge([3.0, 4.0, 10.0].into_iter().collect());
        assert!((left.value() - 4.0).abs() < 1e-12 && (left.variance() - 12.5).abs() < 1e-12);
    }

    #[test]
    fn intervals_match_their_closed_forms() {
        assert!((share_at_most(0, 100, 0.95) - (1.0 - 0.05f64.powf(0.01))).abs() < 1e-9);
        let [low, high] = share_interval(10, 10);
        assert!((low - 0.025f64.powf(0.1)).abs() < 1e-9 && high == 1.0);
        assert_eq!(share_interval(0, 0), [0.0, 1.0]);
    }
}
