//! The statistics of a map: how many readings show a fault, and how many rule one out. All is in nats.
//!
//! Each test compares two accounts of the same readings, and ends when one is likelier by a margin. By Ville's
//! inequality the wrong account gets that far with a chance below e^−margin, whenever the test is stopped.

/// How often a healthy check is allowed to fail, and to be slow when it runs alone.
pub const STRAY_FAILURES: f64 = 0.002;
pub const STRAY_SLOWNESS: f64 = 0.02;
/// The least share of bad readings that a map promises to find.
const LEAST_SHARE: f64 = 0.2;
/// A fault spoils one of these shares of the readings. The weights sum to 1. Any others would keep the same bound,
/// and these make the commonest fault, a steady one, the quickest to show.
const SHARES: [(f64, f64); 4] = [(LEAST_SHARE, 0.15), (0.5, 0.15), (0.8, 0.1), (1.0, 0.6)];
/// What stands for "all" once a reading has passed. Broken replicas that hardly ever let a request through are rare.
const NEARLY_ALL: f64 = 0.9;
/// No check is read more often than this in one incident, unless δ is very small. It lets one stray failure be outweighed.
const MOST_READINGS: usize = 60;

/// Readings of one kind of trouble, and readings without it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    pub bad: usize,
    pub good: usize,
}

/// The margins of one incident.
#[derive(Debug, Clone, Copy)]
pub struct Margins {
    delta: f64,
    checks: usize,
}

impl Margins {
    pub fn new(delta: f64, checks: usize) -> Self {
        Self { delta, checks }
    }

    /// Any healthy check could be the one to look faulty, so they share δ.
    pub fn for_a_fault(self) -> f64 {
        (self.checks as f64 / self.delta).ln()
    }

    /// Missing a fault is one of two ways to be wrong about it, so it gets half of δ. The other is to name a caller.
    fn for_health(self) -> f64 {
        (2.0 / self.delta).ln()
    }

    /// Whether the readings come from a healthy check, and not from one with [`LEAST_SHARE`] or more of bad readings.
    pub fn shows_health(self, counts: Counts, stray: f64) -> bool {
        counts.fit(stray) - counts.fit(LEAST_SHARE) >= self.for_health()
    }

    /// The passes in a row that show health.
    pub fn passes_for_health(self) -> usize {
        (self.for_health() / ((1.0 - STRAY_FAILURES) / (1.0 - LEAST_SHARE)).ln()).ceil() as usize
    }

    pub fn most_readings(self) -> usize {
        MOST_READINGS.max(3 * self.passes_for_health())
    }

    /// Whether a caller's bad readings are its own, and not those of a dependency that spoils the same share of
    /// everyone's requests. Any of that dependency's `callers` could be blamed for it, so they share δ.
    pub fn rules_out(self, caller: Counts, dependency: Counts, stray: f64, callers: usize) -> bool {
        let callers_own = caller.fit_of_a_fault() + dependency.fit(stray);
        let together = caller.plus(dependency);
        let likeliest_share = together.share().max(LEAST_SHARE.min(caller.share()));
        callers_own - together.fit(likeliest_share) >= (callers as f64 / self.delta).ln()
    }

    /// Whether so many checks failing in one round, among all of an incident's `readings`, is more than chance.
    pub fn shows_a_blip(self, failures: usize, readings: usize) -> bool {
        let ways = (readings as f64).ln() + (failures - 1) as f64 * (self.checks as f64).ln();
        failures > 1 && -(failures as f64) * STRAY_FAILURES.ln() - ways >= -self.delta.ln()
    }

    /// The failures in a row that show a fault, where `share` of the readings would fail without one.
    pub fn failures_beyond(self, share: f64) -> f64 {
        self.for_a_fault() / -share.ln()
    }
}

impl Counts {
    pub fn plus(self, other: Self) -> Self {
        Self { bad: self.bad + other.bad, good: self.good + other.good }
    }

    /// How much likelier these readings are with a fault than if a share of `stray` were bad by chance.
    pub fn evidence(self, stray: f64) -> f64 {
        self.fit_of_a_fault() - self.fit(stray)
    }

    /// How much likelier these readings are if all or nearly all of them were bad, than if only `share` of them were.
    pub fn evidence_of_more_than(self, share: f64) -> f64 {
        let rival = if self.good == 0 { 1.0 } else { NEARLY_ALL.max(share) };
        self.fit(rival) - self.fit(share)
    }

    fn share(self) -> f64 {
        self.bad as f64 / (self.bad + self.good).max(1) as f64
    }

    /// The log-likelihood, if each reading is bad with the chance `share`.
    fn fit(self, share: f64) -> f64 {
        let term = |count: usize, chance: f64| if count == 0 { 0.0 } else { count as f64 * chance.ln() };
        term(self.bad, share) + term(self.good, 1.0 - share)
    }

    fn fit_of_a_fault(self) -> f64 {
        let fits = SHARES.map(|(share, weight)| weight.ln() + self.fit(share));
        let best = fits.into_iter().fold(f64::NEG_INFINITY, f64::max);
        best + fits.iter().map(|fit| (fit - best).exp()).sum::<f64>().ln()
    }
}
