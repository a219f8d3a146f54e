//! What one hypothesis expects of related probes, given an incident's readings so far.
//!
//! This is a Kalman filter over the deviations. It keeps their covariance as the hypothesis's own less
//! one outer product, a *lesson*, for each reading, so that its work grows with what has been read.

use rand::{Rng, RngExt};
use rand_distr::{StandardNormal, StudentT};
use smallvec::SmallVec;

use super::relations::{LEAST_VARIANCE, Relations};
use crate::model::likelihood::likelihoods::Likelihoods;
use crate::model::likelihood::normal::{self, Between, Student};
use crate::model::likelihood::shape::root_gap;
use crate::model::{Reading, Shape};

/// Lessons kept, at the least. Forgetting the oldest only leaves the forecast a little wider.
const LESSONS: usize = 64;
/// The share of a member's readings that ignore the others, if its deviation is hidden.
const UNRELATED: f64 = 0.01;
/// With heavy tails, how noisy an incident is follows from its readings. At first the entries count for
/// as many readings as the first of these, and later all that went before for the second.
const INERTIA: [f64; 2] = [6.0, 30.0];
/// However quiet an incident seems, its variances keep this share.
const LEAST_INFLATION: f64 = 0.25;

#[derive(Debug, Clone)]
pub struct Forecast {
    cause: usize,
    /// Each member's deviation in this moment, and in the next.
    means: [Vec<f64>; 2],
    variances: [Vec<f64>; 2],
    /// One row of members for each.
    lessons: Vec<f64>,
    /// With heavy tails, an incident may be noisier than its entries say: by this factor, to go by so many readings.
    inflation: f64,
    readings: f64,
}

/// What a reading should be, for comparing hypotheses.
pub enum Outlook {
    Normal { mean: f64, variance: f64 },
    Table(SmallVec<[f64; 4]>),
}

/// How a reading stands to a forecast.
pub struct Fit {
    pub ln_density: f64,
    /// In deviations.
    pub distance: f64,
}

/// A member, and whether its next reading would begin a new moment.
#[derive(Clone, Copy)]
pub struct Place {
    pub member: usize,
    pub is_later: bool,
}

impl Forecast {
    pub fn new(relations: &Relations, cause: usize) -> Self {
        let count = relations.len();
        let variances =
            Vec::from_iter((0..count).map(|member| relations.processes[cause].covariances[member * (count + 1)]));
        let means = [vec![0.0; count], vec![0.0; count]];
        let variances = [variances.clone(), variances];
        Self { cause, means, variances, lessons: Vec::new(), inflation: 1.0, readings: 0.0 }
    }

    /// Goes on to the next moment.
    pub fn advance(&mut self, relations: &Relations) {
        let count = relations.len();
        self.lessons.drain(..self.lessons.len().saturating_sub(LESSONS.max(count) * count));
        self.means[0] = self.means[1].clone();
        relations.carry_over(self.cause, &mut self.means[1]);
        self.variances = Self::new(relations, self.cause).variances;
        let mut later = vec![0.0; count];
        for lesson in self.lessons.chunks_mut(count) {
            relations.carry_over(self.cause, lesson);
            later.copy_from_slice(lesson);
            relations.carry_over(self.cause, &mut later);
            learn(&mut self.variances[0], lesson);
            learn(&mut self.variances[1], &later);
        }
    }

    /// Takes in a reading of this moment, which must be a number or a category.
    pub fn observe(
        &mut self,
        relations: &Relations,
        tails: Student,
        member: usize,
        own: &Likelihoods,
        reading: Reading,
    ) -> Fit {
        let x = own.point_of(reading);
        let shape = own.shape(self.cause);
        let (mean, sd) = self.expected(relations, Place { member, is_later: false });
        // The reading's density, and what it shows of the deviation: its mean, and the share of its variance that goes.
        let (ln_inlier, z, settled, distance) = if let Shape::Gaussian { mean: centre, .. } = shape {
            let z = (x - centre - mean) / sd;
            let scale = self.inflation.sqrt();
            self.note_distance(relations, z / scale);
            (tails.ln_density(z / scale) - (sd * scale).ln(), z, 1.0, z / scale)
        } else {
            let whole = self.whole_sd(relations, member);
            let [low, high] = shape.shares_around(x).map(normal::quantile);
            let given = Between::new((low * whole - mean) / sd, (high * whole - mean) / sd);
            let ratio = (1.0 - UNRELATED) * given.chance / Between::new(low, high).chance.max(1e-200);
            let trust = ratio / (ratio + UNRELATED);
            let ln_inlier = shape.ln_kernel(x) + shape.ln_base(x) + (ratio + UNRELATED).ln();
            (ln_inlier, trust * given.mean, trust * (1.0 - given.variance), given.mean)
        };
        let (ln_density, inlier) = own.with_outliers(self.cause, x, ln_inlier);

        let mut lesson = self.covariances_with(relations, member);
        lesson.iter_mut().for_each(|covariance| *covariance /= sd);
        let mut later = lesson.clone();
        relations.carry_over(self.cause, &mut later);
        let weight = (inlier * settled).sqrt();
        for (moment, lesson) in [&mut lesson, &mut later].into_iter().enumerate() {
            self.means[moment].iter_mut().zip(&*lesson).for_each(|(mean, pull)| *mean += inlier * z * pull);
            lesson.iter_mut().for_each(|pull| *pull *= weight);
            learn(&mut self.variances[moment], lesson);
        }
        self.lessons.extend(lesson);
        Fit { ln_density, distance }
    }

    pub fn outlook(&self, relations: &Relations, place: Place, own: &Likelihoods) -> Outlook {
        let shape = own.shape(self.cause);
        let (mean, sd) = self.expected(relations, place);
        let whole = self.whole_sd(relations, place.member);
        let (centre, spread) = shape.moments();
        match shape {
            Shape::Gaussian { .. } => Outlook::Normal { mean: centre + mean, variance: sd * sd * self.inflation },
            Shape::Table(cells) => {
                let below = |cell: usize| {
                    normal::cdf((normal::quantile(shape.shares_around(cell as f64)[1]) * whole - mean) / sd)
                };
                let chances = (0..cells.len())
                    .scan(0.0, |before, cell| Some((-std::mem::replace(before, below(cell)) + *before).max(0.0)));
                Outlook::Table(chances.collect())
            }
            _ => Outlook::Normal { mean: centre + spread * mean / whole, variance: (spread * sd / whole).powi(2) },
        }
    }

    /// The covariance of two members' deviations in this moment.
    pub fn covariance(&self, relations: &Relations, a: usize, b: usize) -> f64 {
        let learnt: f64 = self.lessons.chunks(relations.len()).map(|lesson| lesson[a] * lesson[b]).sum();
        (relations.processes[self.cause].covariances[a * relations.len() + b] - learnt) * self.inflation
    }

    /// Draws a point on the member's axis for this moment.
    pub fn draw(&self, relations: &Relations, member: usize, own: &Likelihoods, rng: &mut impl Rng) -> f64 {
        let shape = own.shape(self.cause);
        let (mean, sd) = self.expected(relations, Place { member, is_later: false });
        let normal: f64 = rng.sample(StandardNormal);
        match shape {
            Shape::Gaussian { mean: centre, .. } => {
                let heavy = StudentT::new(relations.tails).ok().filter(|_| relations.tails.is_finite());
                centre + mean + sd * self.inflation.sqrt() * heavy.map_or(normal, |tails| rng.sample(tails))
            }
            _ if rng.random_bool(UNRELATED) => shape.sample(rng),
            _ => shape.at_share(normal::cdf((mean + sd * normal) / self.whole_sd(relations, member))),
        }
    }

    /// The mean and the spread of a member's deviation.
    fn expected(&self, relations: &Relations, Place { member, is_later }: Place) -> (f64, f64) {
        let least = LEAST_VARIANCE * relations.processes[self.cause].covariances[member * (relations.len() + 1)];
        (self.means[usize::from(is_later)][member], self.variances[usize::from(is_later)][member].max(least).sqrt())
    }

    fn whole_sd(&self, relations: &Relations, member: usize) -> f64 {
        relations.processes[self.cause].covariances[member * (relations.len() + 1)].sqrt()
    }

    fn covariances_with(&self, relations: &Relations, member: usize) -> Vec<f64> {
        let count = relations.len();
        let mut covariances = relations.processes[self.cause].covariances[member * count..][..count].to_vec();
        for lesson in self.lessons.chunks(count) {
            let own = lesson[member];
            covariances.iter_mut().zip(lesson).for_each(|(covariance, other)| *covariance -= own * other);
        }
        covariances
    }

    fn note_distance(&mut self, relations: &Relations, z: f64) {
        if relations.tails.is_finite() {
            let square = (relations.tails + 1.0) / (relations.tails / (z * z) + 1.0);
            let weight = (INERTIA[0] + self.readings).min(INERTIA[1]);
            self.inflation = (self.inflation * (weight + square) / (weight + 1.0)).clamp(LEAST_INFLATION, 1e12);
            self.readings += 1.0;
        }
    }
}

fn learn(variances: &mut [f64], lesson: &[f64]) {
    variances.iter_mut().zip(lesson).for_each(|(variance, pull)| *variance -= pull * pull);
}

impl Outlook {
    /// One minus the Bhattacharyya coefficient.
    pub fn contrast(&self, other: &Self) -> f64 {
        match (self, other) {
            (Self::Normal { mean, variance }, Self::Normal { mean: m, variance: v }) => {
                let sum = variance + v;
                (1.0 - (2.0 * (variance * v).sqrt() / sum).sqrt() * (-0.25 * (mean - m).powi(2) / sum).exp()).max(0.0)
            }
            (Self::Table(a), Self::Table(b)) => 0.5 * a.iter().zip(b).map(|(a, b)| root_gap(*a, *b)).sum::<f64>(),
            _ => unreachable!("the outlooks of one probe are of one kind"),
        }
    }
}
