//! What an incident may spend, and the ways in which it ends.

use serde::{Deserialize, Serialize};

use crate::model::{Model, Policy, Promise, plain_threshold};

/// In nats. See [`Terms::give_up_threshold`].
const GIVE_UP_MARGIN: f64 = 8.0;

/// Seconds since the incident opened.
pub type Seconds = f64;

/// Fixed when an incident opens.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub delta: f64,
    pub policy: Policy,
    pub max_parallel: usize,
    /// The most that probes may cost in all.
    pub budget: Option<f64>,
    pub deadline: Seconds,
    /// How long to go on without a reading while no helpful probe is on offer.
    pub patience: Seconds,
    /// The most probes that may be sent, answered or not.
    pub max_probes: u32,
    pub seed: u64,
    /// In a map: the component that alerted, where the search starts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub symptom: Option<usize>,
}

impl Terms {
    /// The model's own terms, for a run on virtual time: only the probe limit ends it early.
    pub fn offline(model: &Model) -> Self {
        Self {
            delta: model.delta,
            policy: model.policy,
            max_parallel: model.max_parallel,
            budget: None,
            deadline: f64::MAX,
            patience: 0.0,
            max_probes: 1_000_000,
            seed: 0,
            symptom: None,
        }
    }

    /// The log odds at which `hypothesis` is the verdict. Calibration can only raise them.
    pub fn threshold(&self, model: &Model, hypothesis: usize) -> f64 {
        let plain = plain_threshold(self.delta);
        model.calibration.as_ref().map_or(plain, |calibration| {
            let stricter = (calibration.delta / self.delta).ln().max(0.0);
            (calibration.thresholds[hypothesis] + stricter).max(plain)
        })
    }

    /// The log odds against every possible verdict at which a calibrated incident gives up. Real
    /// readings make posteriors too sure, hence the margin.
    pub fn give_up_threshold(&self) -> f64 {
        GIVE_UP_MARGIN - self.delta.ln()
    }

    /// The doubt below which `hypothesis` is the verdict.
    pub fn allowed_doubt(&self, model: &Model, hypothesis: usize) -> f64 {
        match model.calibration {
            None => self.delta,
            Some(_) => 1.0 / (1.0 + self.threshold(model, hypothesis).exp()),
        }
    }

    pub fn promise(&self, model: &Model) -> Promise {
        match &model.calibration {
            None => Promise::Model,
            Some(calibration) if calibration.covers(self.delta, self.policy) => Promise::Calibrated,
            Some(_) => Promise::Uncalibrated,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    /// The verdict is the belief's leading claim.
    Decided,
    Inconclusive(Reason),
    Cancelled,
}

/// Why an incident ended without a verdict.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Budget,
    Deadline,
    ProbesUsedUp,
    NoAgent,
    NoFit,
    ProbeLimit,
    OutOfReach,
    ProbesFailing,
    Ambiguous,
}

impl Reason {
    pub const ALL: [Self; 9] = [
        Self::Budget,
        Self::Deadline,
        Self::ProbesUsedUp,
        Self::NoAgent,
        Self::NoFit,
        Self::ProbeLimit,
        Self::OutOfReach,
        Self::ProbesFailing,
        Self::Ambiguous,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Budget => "budget",
            Self::Deadline => "deadline",
            Self::ProbesUsedUp => "probes_used_up",
            Self::NoAgent => "no_agent",
            Self::NoFit => "no_fit",
            Self::ProbeLimit => "probe_limit",
            Self::OutOfReach => "out_of_reach",
            Self::ProbesFailing => "probes_failing",
            Self::Ambiguous => "ambiguous",
        }
    }
}
