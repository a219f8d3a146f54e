//! What an incident must remember of a probe whose readings are correlated.

use smallvec::SmallVec;

/// Readings remembered. A longer run of outliers is taken to have hidden the level altogether.
const DEPTH: usize = 8;

/// A probe's latest points, and each class's guess at which of them was the last that was not an outlier.
#[derive(Debug, Clone, Default)]
pub struct Trail {
    /// Newest first.
    points: SmallVec<[f64; 2]>,
    /// For each class: the chance of each point, and last of none. Empty where nothing is an outlier.
    chances: Vec<[f64; DEPTH + 1]>,
}

impl Trail {
    pub fn last(&self) -> Option<f64> {
        self.points.first().copied()
    }

    /// Remembers `number` alone, with no thought that it may be an outlier, and returns the one before.
    pub(in crate::model) fn follow(&mut self, number: f64) -> Option<f64> {
        let before = self.last();
        self.points.clear();
        self.points.push(number);
        before
    }

    /// Takes in `point`, and returns its log density under each of `classes` classes.
    ///
    /// `outlier` is the point's weight as an outlier. `inlier` gives its weight as a true one, from a
    /// class and the last true point with its age in readings, if there is one.
    pub(in crate::model) fn filter(
        &mut self,
        point: f64,
        classes: usize,
        outlier: f64,
        inlier: impl Fn(usize, Option<(f64, i32)>) -> f64,
    ) -> Vec<f64> {
        self.chances.resize(classes, std::array::from_fn(|place| f64::from(place == DEPTH)));
        let weigh = |(class, chances): (usize, &mut [f64; DEPTH + 1])| {
            let known = self.points.iter().zip(1..).zip(&*chances);
            let as_true = known.map(|((&last, age), chance)| chance * inlier(class, Some((last, age)))).sum::<f64>()
                + chances[DEPTH] * inlier(class, None);
            let density = (as_true + outlier).max(f64::MIN_POSITIVE);
            chances[DEPTH - 1] += chances[DEPTH];
            chances.rotate_right(1);
            chances.iter_mut().for_each(|chance| *chance *= outlier / density);
            chances[0] = as_true / density;
            density.ln()
        };
        let densities = self.chances.iter_mut().enumerate().map(weigh).collect();
        self.points.truncate(DEPTH - 1);
        self.points.insert(0, point);
        densities
    }
}

/// One trail for each correlated probe that an incident has read.
#[derive(Debug, Clone, Default)]
pub struct Trails(Vec<(usize, Trail)>);

impl Trails {
    pub fn of(&mut self, probe: usize) -> &mut Trail {
        let place = self.0.iter().position(|(other, _)| *other == probe).unwrap_or_else(|| {
            self.0.push((probe, Trail::default()));
            self.0.len() - 1
        });
        &mut self.0[place].1
    }
}
