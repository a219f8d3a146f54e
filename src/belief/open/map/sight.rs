//! What one check's readings say about the state that it is in.

use crate::belief::bayes::evidence::UNEXPLAINED;
use crate::model::map::{CheckState, OUTCOMES, Outcome, Role, STATES, Scenario, Spread, VARIANTS};

/// No state is taken as less likely than this, so that logarithms stay finite. It is far below any δ.
const LEAST: f64 = 1e-200;

/// By role and variant: what one more fault adds to the log-likelihood of a check's readings.
pub type Gains = [[f64; VARIANTS]; Role::ALL.len()];

#[derive(Debug, Clone)]
pub struct Sight {
    outcomes: &'static [[f64; OUTCOMES]; STATES],
    /// `None` until the first reading.
    read: Option<Box<Read>>,
}

#[derive(Debug, Clone)]
struct Read {
    /// By state, relative to the likeliest.
    logs: [f64; STATES],
    likelihoods: [f64; STATES],
    /// Where no other fault bears on the check.
    gains: Gains,
}

impl Sight {
    pub fn new(is_sampled: bool) -> Self {
        Self { outcomes: CheckState::outcomes(is_sampled), read: None }
    }

    pub fn add(&mut self, outcome: Outcome) {
        let before = self.read.as_ref().map_or([0.0; STATES], |read| read.logs);
        let logs: [f64; STATES] = std::array::from_fn(|state| before[state] + self.outcomes[state][outcome.0].ln());
        let top = logs.into_iter().fold(f64::NEG_INFINITY, f64::max);
        let logs = logs.map(|log| log - top);
        let likelihoods = logs.map(|log| log.exp().max(LEAST));
        let gains = gains(&likelihoods, &Spread::PASSING);
        self.read = Some(Box::new(Read { logs, likelihoods, gains }));
    }

    pub fn is_read(&self) -> bool {
        self.read.is_some()
    }

    /// The gains where no other fault bears on the check, if it has been read.
    pub fn gains(&self) -> Option<&Gains> {
        self.read.as_ref().map(|read| &read.gains)
    }

    /// The same, if the readings are far likelier in some other state than in passing.
    pub fn suspicious(&self) -> Option<&Gains> {
        self.gains().filter(|_| self.likelihoods()[CheckState::PASSING.0] * UNEXPLAINED < 1.0)
    }

    /// The gains where other faults have given the check this spread.
    pub fn gains_beside(&self, spread: &Spread) -> Gains {
        gains(self.likelihoods(), spread)
    }

    /// How many nats likelier the readings are under `spread` than with no fault.
    pub fn gain(&self, spread: &Spread) -> f64 {
        (dot(self.likelihoods(), spread) / dot(self.likelihoods(), &Spread::PASSING)).ln()
    }

    /// The square root of each outcome's chance at the next reading, under `spread`.
    #[inline]
    pub fn forecast(&self, spread: &Spread) -> [f64; OUTCOMES] {
        let (mut chances, mut total) = ([0.0; OUTCOMES], 0.0);
        for ((chance, likelihood), outcomes) in spread.0.iter().zip(self.likelihoods()).zip(self.outcomes) {
            let weight = chance * likelihood;
            chances.iter_mut().zip(outcomes).for_each(|(sum, outcome)| *sum += weight * outcome);
            total += weight;
        }
        chances.map(|chance| (chance / total).sqrt())
    }

    /// How much likelier the readings of `check` are in their best state than in any that `scenario` allows.
    pub fn misfit(&self, scenario: &Scenario, check: usize) -> f64 {
        let Some(read) = &self.read else { return 1.0 };
        let spread = scenario.spread(check).unwrap_or(Spread::PASSING);
        let allowed = (0..STATES).filter(|&state| spread.0[state] > 0.0 || state == CheckState::PASSING.0);
        allowed.map(|state| read.likelihoods[state]).fold(LEAST, f64::max).recip()
    }

    /// Whether `check` has been read, and under `scenario` is likelier not to be passing.
    pub fn is_abnormal(&self, scenario: &Scenario, check: usize) -> bool {
        let Some((read, spread)) = self.read.as_ref().zip(scenario.spread(check)) else { return false };
        let passing = CheckState::PASSING.0;
        2.0 * spread.0[passing] * read.likelihoods[passing] < dot(&read.likelihoods, &spread)
    }

    #[inline]
    fn likelihoods(&self) -> &[f64; STATES] {
        self.read.as_ref().map_or(&[1.0; STATES], |read| &read.likelihoods)
    }
}

fn gains(likelihoods: &[f64; STATES], spread: &Spread) -> Gains {
    let before = dot(likelihoods, spread);
    let gain = |role: Role, variant: usize| (dot(likelihoods, &spread.worse(role.effect(variant))) / before).ln();
    Role::ALL.map(|role| std::array::from_fn(|variant| gain(role, variant)))
}

#[inline]
fn dot(likelihoods: &[f64; STATES], spread: &Spread) -> f64 {
    likelihoods.iter().zip(&spread.0).map(|(likelihood, chance)| likelihood * chance).sum()
}
