//! Least squares with slopes that all causes share, and an intercept and a spread for each.

use smallvec::SmallVec;

use super::series::FOLDS;

/// Columns that one may follow.
pub const MAX_FOLLOWED: usize = 6;
/// The constant, the column that follows, and those that it follows.
const WIDTH: usize = MAX_FOLLOWED + 2;
/// A cause's spread is drawn towards the pooled one by this many rows.
const POOLED_ROWS: f64 = 4.0;

pub type Slopes = SmallVec<[f64; MAX_FOLLOWED]>;

/// A row of the history, with the cause and the fold of its incident.
#[derive(Clone, Copy)]
pub struct Row {
    pub index: usize,
    pub cause: usize,
    pub fold: usize,
}

/// The sums of products of the constant and each column, over some rows. Only the lower half is kept.
#[derive(Clone, Copy, Default)]
struct Products([[f64; WIDTH]; WIDTH]);

/// Those sums for each cause and fold, over the rows that have every column.
pub struct Sums {
    cells: Vec<[Products; FOLDS]>,
    followed: usize,
}

impl Sums {
    /// The first of `columns` follows the others. A value that is missing is NaN.
    pub fn new(columns: &[&[f64]], rows: &[Row], causes: usize) -> Self {
        let mut cells = vec![[Products::default(); FOLDS]; causes];
        for row in rows {
            let mut values = [1.0; WIDTH];
            values[1..].iter_mut().zip(columns).for_each(|(value, column)| *value = column[row.index]);
            if values.iter().all(|value| !value.is_nan()) {
                for (place, sums) in cells[row.cause][row.fold].0.iter_mut().enumerate().take(columns.len() + 1) {
                    sums[..=place].iter_mut().zip(&values).for_each(|(sum, other)| *sum += values[place] * other);
                }
            }
        }
        Self { cells, followed: columns.len() - 1 }
    }

    /// The slopes from all rows, and the spread that they leave.
    pub fn slopes(&self) -> (Slopes, f64) {
        let all = self.without(None);
        let slopes = solve(&all, self.followed);
        let squares: f64 = all.iter().map(|own| own.squares(&slopes, own.intercept(&slopes))).sum();
        (slopes, (squares / all.iter().map(Products::rows).sum::<f64>().max(1.0)).sqrt())
    }

    /// The nats that the last column adds to predicting held-out rows, for each cause and fold.
    pub fn gains(&self) -> Vec<(f64, f64)> {
        let mut gains = Vec::new();
        for fold in 0..FOLDS {
            let rest = self.without(Some(fold));
            let fits = [solve(&rest, self.followed - 1), solve(&rest, self.followed)];
            for (held_out, rest) in self.cells.iter().map(|cells| &cells[fold]).zip(&rest) {
                if held_out.rows() > 0.0 && rest.rows() > 0.0 {
                    // A few rows can be hit by chance, so those that were fitted count for one more.
                    let squares = |slopes: &Slopes| {
                        let intercept = rest.intercept(slopes);
                        held_out.squares(slopes, intercept)
                            + rest.squares(slopes, intercept) / rest.rows()
                            + 1e-12 * held_out.0[1][1]
                            + 1e-200
                    };
                    gains.push((0.5 * held_out.rows() * (squares(&fits[0]) / squares(&fits[1])).ln(), held_out.rows()));
                }
            }
        }
        gains
    }

    fn without(&self, held_out: Option<usize>) -> Vec<Products> {
        let sum = |cells: &[Products; FOLDS]| {
            let mut all = Products::default();
            for (_, cell) in cells.iter().enumerate().filter(|(fold, _)| Some(*fold) != held_out) {
                all.0.as_flattened_mut().iter_mut().zip(cell.0.as_flattened()).for_each(|(sum, own)| *sum += own);
            }
            all
        };
        self.cells.iter().map(sum).collect()
    }
}

impl Products {
    fn rows(&self) -> f64 {
        self.0[0][0]
    }

    fn sum(&self, a: usize, b: usize) -> f64 {
        self.0[a.max(b)][a.min(b)]
    }

    fn centred(&self, a: usize, b: usize) -> f64 {
        self.sum(a, b) - self.sum(0, a) * self.sum(0, b) / self.rows().max(1.0)
    }

    fn intercept(&self, slopes: &[f64]) -> f64 {
        (self.sum(0, 1) - slopes.iter().zip(2..).map(|(slope, place)| slope * self.sum(0, place)).sum::<f64>())
            / self.rows().max(1.0)
    }

    fn squares(&self, slopes: &[f64], intercept: f64) -> f64 {
        let weights = || [-intercept, 1.0].into_iter().chain(slopes.iter().map(|slope| -slope)).enumerate();
        weights().flat_map(|(a, x)| weights().map(move |(b, y)| x * y * self.sum(a, b))).sum::<f64>().max(0.0)
    }
}

/// The slopes on the first `count` columns. Each cause weighs in by how closely it fits, as in a likelihood.
fn solve(causes: &[Products], count: usize) -> Slopes {
    let mut slopes = Slopes::from_elem(0.0, count);
    for _ in 0..3 {
        let squares: Vec<f64> = causes.iter().map(|own| own.squares(&slopes, own.intercept(&slopes))).collect();
        let mut variances: Vec<f64> = squares.iter().zip(causes).map(|(sum, own)| sum / own.rows().max(1.0)).collect();
        variances.sort_by(f64::total_cmp);
        let typical = variances[variances.len() / 2].max(1e-9 * variances[variances.len() - 1]).max(1e-200);
        // Each row is one equation, with its right side last.
        let mut system = [[0.0; MAX_FOLLOWED + 1]; MAX_FOLLOWED];
        for (own, squares) in causes.iter().zip(squares) {
            let weight = typical * (own.rows() + POOLED_ROWS) / (squares + POOLED_ROWS * typical);
            for (a, equation) in system.iter_mut().enumerate().take(count) {
                (0..count).for_each(|b| equation[b] += weight * own.centred(a + 2, b + 2));
                equation[count] += weight * own.centred(a + 2, 1);
            }
        }
        eliminate(&mut system[..count], &mut slopes);
    }
    slopes
}

/// Gauss-Jordan. A column that the earlier ones all but determine gets no slope.
fn eliminate(system: &mut [[f64; MAX_FOLLOWED + 1]], slopes: &mut [f64]) {
    let count = system.len();
    let diagonal: Slopes = (0..count).map(|place| system[place][place]).collect();
    for place in 0..count {
        let pivot = system[place][place];
        let is_own = pivot > 1e-10 * diagonal[place] && pivot > 0.0;
        let equation = system[place].map(|term| if is_own { term / pivot } else { 0.0 });
        for other in system.iter_mut() {
            let factor = other[place];
            other.iter_mut().zip(equation).for_each(|(term, own)| *term -= factor * own);
        }
        system[place] = equation;
    }
    slopes.iter_mut().zip(system).for_each(|(slope, equation)| *slope = equation[count]);
}
