//! What each threshold would have led to, worked out from one long replay of each incident.
//!
//! A replay goes far past the usual threshold, and notes when each hypothesis first reached each *level*
//! of log odds. For a given *penalty* on wrong verdicts, each hypothesis then gets the level that earns most.

use super::check::{End, Errors, Validation};

/// Nats above the plain threshold. One past the last stands for never.
pub const LEVELS: [f64; 14] = [0.0, 0.5, 1.0, 1.5, 2.25, 3.0, 4.0, 5.5, 7.5, 10.0, 14.0, 20.0, 28.0, 40.0];
pub const NEVER: usize = LEVELS.len();
/// See [`Traces::best_levels`].
const SHARED_BLAME: f64 = 0.15;
/// Evidence costs money, and a threshold that the history only just reached loses verdicts on other
/// data. So each nat makes a verdict worth this much less.
const PRICE_PER_NAT: f64 = 0.003;

pub struct Trace {
    pub truth: usize,
    /// In order of time.
    pub firsts: Vec<First>,
    pub paid: f64,
}

/// A hypothesis has passed more levels than before.
pub struct First {
    pub cause: usize,
    pub passed: usize,
    pub is_right: bool,
    pub paid: f64,
}

pub struct Traces {
    traces: Vec<Trace>,
    all_clear: Option<usize>,
    /// Incidents that passed each level, by hypothesis: wrongly, then rightly.
    passing: Vec<[[f64; 2]; NEVER]>,
}

impl Traces {
    pub fn new(traces: Vec<Trace>, causes: usize, all_clear: Option<usize>) -> Self {
        let mut passing = vec![[[0.0; 2]; NEVER]; causes];
        for trace in &traces {
            for (place, first) in trace.firsts.iter().enumerate() {
                let before = trace.firsts[..place]
                    .iter()
                    .rfind(|other| other.cause == first.cause)
                    .map_or(0, |other| other.passed);
                passing[first.cause][before..first.passed]
                    .iter_mut()
                    .for_each(|level| level[usize::from(first.is_right)] += 1.0);
            }
        }
        Self { traces, all_clear, passing }
    }

    /// How the incidents would have ended.
    pub fn check(&self, levels: &[usize]) -> Validation {
        let end = |trace: &Trace| {
            let first = trace.firsts.iter().find(|first| first.passed > levels[first.cause]);
            End {
                truth: trace.truth,
                verdict: first.map(|first| (first.cause, first.is_right)),
                paid: first.map_or(trace.paid, |first| first.paid),
            }
        };
        Validation::of(self.traces.iter().map(end), self.all_clear)
    }

    /// For each hypothesis, the level at which right verdicts less penalised wrong ones are most, or
    /// [`NEVER`] if no level earns anything.
    pub fn best_levels(&self, penalty: f64) -> Vec<usize> {
        // A hypothesis with no wrong verdict at some level may only have been lucky, so each is also
        // charged a share of what the typical one has there.
        let typical: [f64; NEVER] = std::array::from_fn(|level| {
            self.passing.iter().map(|own| own[level][0]).sum::<f64>() / self.passing.len() as f64
        });
        let best = |passing: &[[f64; 2]; NEVER]| {
            let earnings = |level: usize| {
                passing[level][1] * (1.0 - PRICE_PER_NAT * LEVELS[level])
                    - penalty * (passing[level][0] + SHARED_BLAME * typical[level])
            };
            let top = (0..NEVER).min_by(|&a, &b| earnings(b).total_cmp(&earnings(a))).unwrap_or(0);
            if earnings(top) > 0.0 { top } else { NEVER }
        };
        self.passing.iter().map(best).collect()
    }

    /// Raises the all-clear's level until few enough faults are missed. Right all-clears are easy to come
    /// by, and must not pay for those.
    pub fn guard_all_clear(&self, mut levels: Vec<usize>, delta: f64) -> Vec<usize> {
        if let Some(healthy) = self.all_clear {
            let misses = |missed: Errors| missed.count > 0 && !missed.show(delta, 0);
            while levels[healthy] < NEVER && misses(self.check(&levels).missed) {
                levels[healthy] += 1;
            }
        }
        levels
    }

    /// One level for all hypotheses that were ever rightly named at it.
    pub fn even_levels(&self, level: usize) -> Vec<usize> {
        self.passing.iter().map(|own| if own[level][1] > 0.0 { level } else { NEVER }).collect()
    }

    /// Whether passing `level` misled in more than this share of the times.
    pub fn misleads(&self, level: usize, share: f64) -> bool {
        let [wrong, right] = [0, 1].map(|kind| self.passing.iter().map(|own| own[level][kind]).sum::<f64>());
        let check = self.check(&vec![level; self.passing.len()]);
        wrong > share * (wrong + right) || check.promised().any(|errors| errors.share() > share)
    }
}

/// Each raised threshold was put just above a wrong verdict, and so hides some error.
pub fn hidden_errors(levels: &[usize]) -> u64 {
    levels.iter().filter(|level| (1..NEVER).contains(*level)).count() as u64 / 2
}
