//! How one probe's readings are distributed under each hypothesis.
//!
//! A reading is a timeout with the hypothesis's `timeout_rate`. Otherwise it is an outlier with the
//! probe's `outlier_rate`, and otherwise it follows the hypothesis's shape. With a `correlation`, that
//! shape is drawn towards the incident's previous reading of the probe, as in an AR(1) process. An
//! outlier only hides that process for one reading.

use std::borrow::Cow;

use rand::{Rng, RngExt};
use rustc_hash::FxHashMap;

use super::background::Background;
use super::reading::{Family, Reading, Unusable};
use super::shape::{FLOOR, Shape, excess, ln_sum, root_gap};
use super::trail::Trail;
use crate::common::value::Value;

/// Points beyond this count as this, so that densities stay finite. Parameters end at 1e30.
const FARTHEST: f64 = 1e100;

/// A hypothesis's entry for a probe, as written.
#[derive(Debug, Clone)]
pub struct Entry {
    pub shape: Shape,
    /// Between successive readings. Only a Gaussian shape has one.
    pub correlation: f64,
    pub timeout_rate: Option<f64>,
}

/// Hypotheses with equal entries share a class.
#[derive(Debug, Clone)]
struct Class {
    shape: Shape,
    correlation: f64,
    /// The shape of a reading that follows one at the mean.
    innovation: Shape,
    timeout_rate: f64,
    /// ln P(no timeout).
    ln_answer: f64,
}

impl Class {
    fn new(Entry { shape, correlation, timeout_rate }: Entry, times_out: bool) -> Self {
        let innovation = shape.narrowed((1.0 - correlation * correlation).sqrt());
        let timeout_rate = if times_out { timeout_rate.unwrap_or(0.0).clamp(FLOOR, 1.0 - FLOOR) } else { 0.0 };
        Self { shape, correlation, innovation, timeout_rate, ln_answer: (-timeout_rate).ln_1p() }
    }

    fn after(&self, previous: f64) -> Shape {
        let (mean, _) = self.shape.moments();
        self.innovation.centred(mean + self.correlation * (previous - mean))
    }

    /// The shape of the reading that comes `age` readings after one at `last`.
    fn long_after(&self, last: f64, age: i32) -> Shape {
        let mean = self.shape.moments().0;
        let pull = self.correlation.powi(age);
        self.shape.narrowed((1.0 - pull * pull).sqrt()).centred(mean + pull * (last - mean))
    }
}

/// Whether an incident has read a probe before. This matters only with a `correlation`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Turn {
    First,
    Repeat,
}

#[derive(Debug, Clone)]
pub struct Likelihoods {
    family: Family,
    classes: Vec<Class>,
    class_of: Vec<u16>,
    times_out: bool,
    is_correlated: bool,
    outlier_rate: f64,
    /// Whether a correlated reading follows the last true one, and not just the last.
    sees_past_outliers: bool,
    background: Background,
}

impl Likelihoods {
    /// Takes one entry per hypothesis.
    pub fn new(family: Family, entries: &[&Entry], outlier_rate: f64) -> Self {
        let times_out = entries.iter().any(|entry| entry.timeout_rate.is_some());
        let mut classes = Vec::new();
        let mut seen = FxHashMap::default();
        let classify = |entry: &&Entry| {
            let class = Class::new(Entry::clone(entry), times_out);
            let numbers = class.shape.parameters().into_iter().chain([class.timeout_rate, class.correlation]);
            // Adding zero turns −0 into 0.
            let key: Vec<u64> = numbers.map(|x| (x + 0.0).to_bits()).collect();
            *seen.entry(key).or_insert_with(|| {
                classes.push(class);
                (classes.len() - 1) as u16
            })
        };
        let class_of = entries.iter().map(classify).collect();
        let background = Background::spanning(classes.iter().map(|class| &class.shape));
        let is_correlated = classes.iter().any(|class| class.correlation != 0.0);
        let sees_past_outliers = is_correlated && outlier_rate > 0.0;
        Self { family, classes, class_of, times_out, is_correlated, outlier_rate, sees_past_outliers, background }
    }

    /// Has each correlated reading follow the one before, even if that was an outlier. Calibrations of the first
    /// format were measured under this rule.
    pub(in crate::model) fn follow_outliers(&mut self) {
        self.sees_past_outliers = false;
    }

    /// The same likelihoods with one row for each class, in place of one for each hypothesis.
    pub(in crate::model) fn by_class(&self) -> Self {
        let class_of = (0..self.classes.len() as u16).collect();
        Self { family: self.family.clone(), classes: self.classes.clone(), class_of, ..*self }
    }

    /// Adds a row with a class of its own, and returns its index.
    pub(in crate::model) fn push(&mut self, entry: &Entry) -> usize {
        self.class_of.push(self.classes.len() as u16);
        self.classes.push(Class::new(entry.clone(), self.times_out));
        self.class_of.len() - 1
    }

    /// Undoes [`push`](Self::push).
    pub(in crate::model) fn pop(&mut self) {
        self.class_of.pop();
        self.classes.pop();
    }

    pub fn classes(&self) -> usize {
        self.classes.len()
    }

    pub(in crate::model) fn entry(&self, row: usize) -> Entry {
        let Class { shape, correlation, timeout_rate, .. } = self.of(row).clone();
        Entry { shape, correlation, timeout_rate: self.times_out.then_some(timeout_rate) }
    }

    pub(in crate::model) fn background(&self) -> Background {
        self.background
    }

    /// The log density of `reading` if it times out as `row` does, and otherwise comes from `outlier`.
    pub(in crate::model) fn ln_density_if_outlier(&self, row: usize, reading: Reading, outlier: Background) -> f64 {
        match reading {
            Reading::Number(x) => self.of(row).ln_answer + outlier.ln_density(self.point(x)),
            Reading::Category(index) => self.of(row).ln_answer + outlier.ln_density(index.into()),
            Reading::TimedOut | Reading::Foreign | Reading::Qualified(_) => self.of(row).timeout_rate.ln(),
        }
    }

    pub fn family(&self) -> &Family {
        &self.family
    }

    /// Whether a timeout of the target is evidence.
    pub fn times_out(&self) -> bool {
        self.times_out
    }

    /// Whether a reading depends on the one before it.
    pub fn is_correlated(&self) -> bool {
        self.is_correlated
    }

    /// Equal for two hypotheses exactly when this probe cannot tell them apart.
    pub fn class(&self, hypothesis: usize) -> u16 {
        self.class_of[hypothesis]
    }

    pub fn outlier_rate(&self) -> f64 {
        self.outlier_rate
    }

    pub fn shape(&self, hypothesis: usize) -> &Shape {
        &self.of(hypothesis).shape
    }

    /// Where a number or a category lies on the shapes' axis.
    pub fn point_of(&self, reading: Reading) -> f64 {
        match reading {
            Reading::Number(x) => self.point(x),
            Reading::Category(index) => index.into(),
            Reading::TimedOut | Reading::Foreign | Reading::Qualified(_) => 0.0,
        }
    }

    /// The log density of an answer at `x` that has `ln_inlier` unless it is an outlier, and the chance that it is not.
    pub(in crate::model) fn with_outliers(&self, hypothesis: usize, x: f64, ln_inlier: f64) -> (f64, f64) {
        if self.outlier_rate == 0.0 {
            return (self.of(hypothesis).ln_answer + ln_inlier, 1.0);
        }
        let inlier = (-self.outlier_rate).ln_1p() + ln_inlier;
        let both = ln_sum(inlier, self.outlier_rate.ln() + self.background.ln_density(x));
        (self.of(hypothesis).ln_answer + both, (inlier - both).exp())
    }

    pub(in crate::model) fn ln_background(&self, x: f64) -> f64 {
        self.ln_half() + self.background.ln_density(x)
    }

    /// The reading at `point`, unless it times out or is an outlier.
    pub(in crate::model) fn sample_around(&self, hypothesis: usize, point: f64, rng: &mut impl Rng) -> Reading {
        if rng.random_bool(self.of(hypothesis).timeout_rate) {
            return Reading::TimedOut;
        }
        self.family.reading_at(if rng.random_bool(self.outlier_rate) { self.background.sample(rng) } else { point })
    }

    pub fn separates(&self, i: usize, j: usize) -> bool {
        self.class_of[i] != self.class_of[j]
    }

    pub fn separates_any(&self) -> bool {
        self.classes.len() > 1
    }

    /// The reading that `value` is, if some entry allows for it.
    pub fn accept(&self, value: &Value) -> Result<Reading, Unusable> {
        match value {
            Value::TimedOut if !self.times_out => Err(Unusable::UnmodelledTimeout),
            _ => self.family.accept(value),
        }
    }

    /// The inverse of [`accept`](Self::accept). What a foreign reading was is not known here.
    pub fn value(&self, reading: Reading) -> Value {
        match reading {
            Reading::Number(x) => Value::Number(x),
            Reading::Category(index) => Value::Category(self.family.categories()[usize::from(index)].clone()),
            Reading::TimedOut | Reading::Foreign | Reading::Qualified(_) => Value::TimedOut,
        }
    }

    /// Adds each hypothesis's log-likelihood of `reading` to its entry of `log_weights`, and returns
    /// the log-likelihood under the background. `previous` is the incident's last number from this probe.
    pub fn weigh(&self, reading: Reading, previous: Option<f64>, log_weights: &mut [f64]) -> f64 {
        let classes = self.class_of.iter().map(|&class| &self.classes[usize::from(class)]);
        let rows = log_weights.iter_mut().zip(classes);
        let x = match reading {
            Reading::Number(x) => self.point(x),
            Reading::Category(index) => f64::from(index),
            Reading::Foreign | Reading::Qualified(_) => return 0.0,
            Reading::TimedOut => {
                rows.for_each(|(weight, class)| *weight += class.timeout_rate.ln());
                return self.ln_half();
            }
        };
        let base = self.classes[0].shape.ln_base(x);
        if let Some(previous) = previous.filter(|_| self.is_correlated).map(|previous| self.point(previous)) {
            let mix = self.mixer(x);
            rows.for_each(|(weight, class)| *weight += class.ln_answer + mix(&class.after(previous)));
        } else if self.outlier_rate > 0.0 {
            let mix = self.mixer(x);
            rows.for_each(|(weight, class)| *weight += class.ln_answer + mix(&class.shape));
        } else {
            rows.for_each(|(weight, class)| *weight += class.ln_answer + class.shape.ln_kernel(x) + base);
        }
        self.ln_background(x)
    }

    /// [`weigh`](Self::weigh) for the next of an incident's readings, which `trail` remembers.
    pub fn weigh_next(&self, reading: Reading, trail: &mut Trail, log_weights: &mut [f64]) -> f64 {
        let (Reading::Number(number), true) = (reading, self.is_correlated) else {
            return self.weigh(reading, None, log_weights);
        };
        if !self.sees_past_outliers {
            return self.weigh(reading, trail.follow(number), log_weights);
        }
        let x = self.point(number);
        let ln_outlier = self.background.ln_density(x);
        let base = self.classes[0].shape.ln_base(x);
        let densities = trail.filter(x, self.classes.len(), self.outlier_rate * ln_outlier.exp(), |class, last| {
            let class = &self.classes[class];
            let shape = last.map_or_else(|| class.shape.clone(), |(last, age)| class.long_after(last, age));
            (1.0 - self.outlier_rate) * (shape.ln_kernel(x) + base).exp()
        });
        for (weight, &class) in log_weights.iter_mut().zip(&self.class_of) {
            *weight += self.classes[usize::from(class)].ln_answer + densities[usize::from(class)];
        }
        self.ln_half() + ln_outlier
    }

    /// Draws a first reading as if `hypothesis` were true.
    pub fn sample(&self, hypothesis: usize, rng: &mut impl Rng) -> Reading {
        self.sample_next(hypothesis, &mut Trail::default(), rng)
    }

    /// Draws the next of an incident's readings, which `trail` remembers.
    pub fn sample_next(&self, hypothesis: usize, trail: &mut Trail, rng: &mut impl Rng) -> Reading {
        let class = self.of(hypothesis);
        if self.times_out && rng.random_bool(class.timeout_rate) {
            return Reading::TimedOut;
        }
        let is_outlier = self.outlier_rate > 0.0 && rng.random_bool(self.outlier_rate);
        let outlier = is_outlier.then(|| self.family.reading_at(self.background.sample(rng)));
        let level = outlier.filter(|_| !self.sees_past_outliers).unwrap_or_else(|| {
            self.family.reading_at(match trail.last() {
                Some(previous) => class.after(self.point(previous)).sample(rng),
                None => class.shape.sample(rng),
            })
        });
        if let (Reading::Number(number), true) = (level, self.is_correlated) {
            trail.follow(number);
        }
        outlier.unwrap_or(level)
    }

    /// The evidence for `i` over `j` that one reading gives on average when `i` is true, in nats.
    pub fn divergence(&self, i: usize, j: usize, turn: Turn) -> f64 {
        if !self.separates(i, j) {
            return 0.0;
        }
        let a = self.of(i);
        let b = self.of(j);
        let (x, y) = self.shapes(a, b, turn);
        let answered = if self.outlier_rate > 0.0 { self.divergence_with_outliers(x, &y) } else { x.divergence(&y) };
        let p = a.timeout_rate;
        let q = b.timeout_rate;
        let timing = if p == q { 0.0 } else { p * excess(q / p) + (1.0 - p) * excess((1.0 - q) / (1.0 - p)) };
        // The range keeps ratios of divergences finite, and a separating probe's above zero.
        (timing + (1.0 - p) * answered).clamp(1e-30, 1e30)
    }

    /// One minus the Bhattacharyya coefficient of `i` and `j`. With outliers or a correlation it
    /// is an approximation, which does for ranking probes.
    pub fn contrast(&self, i: usize, j: usize, turn: Turn) -> f64 {
        if !self.separates(i, j) {
            return 0.0;
        }
        let (x, y) = self.shapes(self.of(i), self.of(j), turn);
        self.contrast_given(i, j, x.contrast(&y))
    }

    /// The [`contrast`](Self::contrast) if answers that are not outliers have `inlier`.
    pub fn contrast_given(&self, i: usize, j: usize, inlier: f64) -> f64 {
        let answered = (1.0 - self.outlier_rate) * inlier;
        let p = self.of(i).timeout_rate;
        let q = self.of(j).timeout_rate;
        if !self.times_out {
            return answered.max(1e-30);
        }
        let timing = 0.5 * (root_gap(p, q) + root_gap(1.0 - p, 1.0 - q));
        (timing + ((1.0 - p) * (1.0 - q)).sqrt() * answered).max(1e-30)
    }

    /// What to compare for one reading. For a repeat, the gap between the two conditional means is
    /// taken at its root mean square under `a`, which makes the divergence exact.
    fn shapes<'a>(&self, a: &'a Class, b: &'a Class, turn: Turn) -> (&'a Shape, Cow<'a, Shape>) {
        if turn == Turn::First || !self.is_correlated {
            return (&a.shape, Cow::Borrowed(&b.shape));
        }
        let (mean, sd) = a.shape.moments();
        let (other, _) = b.shape.moments();
        let gap = ((mean - other) * (1.0 - b.correlation)).hypot((a.correlation - b.correlation) * sd);
        (&a.innovation, Cow::Owned(b.innovation.centred(mean + gap)))
    }

    /// The background times out half of the time, where timeouts are readings at all.
    fn ln_half(&self) -> f64 {
        if self.times_out { -std::f64::consts::LN_2 } else { 0.0 }
    }

    fn point(&self, number: f64) -> f64 {
        self.family.to_axis(number).clamp(-FARTHEST, FARTHEST)
    }

    fn of(&self, hypothesis: usize) -> &Class {
        &self.classes[usize::from(self.class_of[hypothesis])]
    }

    /// The log density at `x` of any of this probe's shapes, with outliers mixed in.
    fn mixer(&self, x: f64) -> impl Fn(&Shape) -> f64 {
        let inlier = (-self.outlier_rate).ln_1p() + self.classes[0].shape.ln_base(x);
        let outlier = self.outlier_rate.ln() + self.background.ln_density(x);
        move |shape| ln_sum(inlier + shape.ln_kernel(x), outlier)
    }

    /// Mixtures have no closed form, so this integrates over `a` and over the background. The
    /// result steers the choice of probes and never enters a posterior.
    fn divergence_with_outliers(&self, a: &Shape, b: &Shape) -> f64 {
        /// The points of a numerical integral. Over twelve standard deviations, they lie a quarter of one apart, or at
        /// least 1 for counts.
        const NODES: usize = 48;
        let log_ratio = |x: f64| {
            let mix = self.mixer(x);
            mix(a) - mix(b)
        };
        let (mean, sd) = a.moments();
        let steps = (0..NODES).map(|k| (k as f64 + 0.5) / NODES as f64);
        let (points, outlier_points): (Vec<f64>, Vec<f64>) = match a {
            Shape::Table(cells) => (0..cells.len()).map(|cell| (cell as f64, cell as f64)).unzip(),
            _ => steps
                .map(|u| {
                    let x = match a {
                        Shape::Gaussian { .. } => mean + sd * 12.0 * (u - 0.5),
                        Shape::Exponential { .. } => mean * 12.0 * u,
                        _ => (mean - 6.0 * sd).max(0.0).floor() + (u * NODES as f64).floor() * (sd / 4.0).ceil(),
                    };
                    (x, self.background.quantile(u))
                })
                .unzip(),
        };
        let (sum, mass) = points.iter().fold((0.0, 0.0), |(sum, mass), &x| {
            let density = (a.ln_kernel(x) + a.ln_base(x)).exp();
            (sum + density * log_ratio(x), mass + density)
        });
        let outlier = outlier_points.iter().map(|&x| log_ratio(x)).sum::<f64>() / outlier_points.len() as f64;
        let integral = (1.0 - self.outlier_rate) * sum / mass + self.outlier_rate * outlier;
        // Mixing never adds evidence. Where the shapes all but coincide, the nodes miss the
        // difference and that bound is the better figure.
        let bound = (1.0 - self.outlier_rate) * a.divergence(b);
        if bound < 0.01 || integral.is_nan() || integral <= 0.0 { bound } else { integral.min(bound) }
    }
}
