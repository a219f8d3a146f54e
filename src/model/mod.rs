//! What could be wrong, and what each probe would read if it were. Pure.

mod advice;
mod background;
mod calibration;
mod diagnostic;
mod fields;
mod likelihoods;
mod parse;
mod parse_probe;
mod pieces;
mod probe_set;
mod reading;
mod shape;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod trail;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use calibration::{Calibration, Promise};
pub use diagnostic::{Diagnostic, Rejected, Severity};
pub use likelihoods::{Entry, Likelihoods, Turn};
pub use probe_set::ProbeSet;
pub use reading::{Family, Reading, Value};
pub use shape::Shape;
pub use trail::{Trail, Trails};

/// With [`MAX_PROBES`], this keeps the largest model's likelihoods near 100 MiB.
pub const MAX_HYPOTHESES: usize = 2_000;
pub const MAX_PROBES: usize = 1_000;
pub const MAX_FILE_BYTES: u64 = 64 << 20;
/// Beyond this, most of what is in flight is cancelled at the verdict.
pub const MAX_PARALLEL: usize = 64;

/// A validated model file.
#[derive(Debug)]
pub struct Model {
    pub name: Arc<str>,
    pub delta: f64,
    pub cost_unit: Arc<str>,
    pub policy: Policy,
    pub max_parallel: usize,
    pub learn_costs: bool,
    /// How many different probes must have answered before a verdict.
    pub cross_checks: usize,
    pub hypotheses: Vec<Hypothesis>,
    pub probes: Vec<Probe>,
    pub calibration: Option<Calibration>,
}

/// One possible cause.
#[derive(Debug)]
pub struct Hypothesis {
    pub name: Arc<str>,
    /// Normalised: a model's priors sum to 1.
    pub prior: f64,
    pub log_prior: f64,
    pub description: Arc<str>,
    pub runbook: Arc<str>,
}

/// One measurement that an agent can take.
#[derive(Debug)]
pub struct Probe {
    pub name: Arc<str>,
    pub cost: f64,
    pub timeout: Option<Duration>,
    pub max_uses: Option<u32>,
    pub min_interval: Duration,
    pub likelihoods: Likelihoods,
}

impl Model {
    /// Parses a model file. Warnings come with the model; errors come all at once.
    pub fn parse(file: &str, text: &str) -> Result<(Self, Vec<Diagnostic>), Rejected> {
        parse::model(file, text)
    }

    pub fn hypothesis(&self, name: &str) -> Option<usize> {
        self.hypotheses.iter().position(|h| &*h.name == name)
    }

    pub fn probe(&self, name: &str) -> Option<usize> {
        self.probes.iter().position(|p| &*p.name == name)
    }

    pub fn hypothesis_names(&self) -> impl Iterator<Item = &str> {
        self.hypotheses.iter().map(|h| &*h.name)
    }

    pub fn costs_are_seconds(&self) -> bool {
        &*self.cost_unit == "seconds"
    }
}

/// Checks a requested error share, wherever it came from.
pub fn check_delta(delta: f64) -> Result<f64, String> {
    if (1e-100..1.0).contains(&delta) {
        Ok(delta)
    } else {
        Err(format!("delta must be at least 1e-100 and below 1, not {delta}"))
    }
}

/// Checks the name of a model, hypothesis, probe, category or agent.
pub fn check_name(name: &str) -> Result<(), &'static str> {
    match name {
        "" => Err("is empty"),
        _ if name.len() > 200 => Err("is longer than 200 bytes"),
        _ if name.contains(char::is_control) => Err("holds a control character"),
        _ if name.trim() != name => Err("starts or ends with a space"),
        _ => Ok(()),
    }
}

/// The rule that picks the next probe.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    #[default]
    Adaptive,
    CostAware,
    Classic,
    BitPerBuck,
}

impl Policy {
    pub const ALL: [Self; 4] = [Self::Adaptive, Self::CostAware, Self::Classic, Self::BitPerBuck];

    pub fn name(self) -> &'static str {
        match self {
            Self::Adaptive => "adaptive",
            Self::CostAware => "cost-aware",
            Self::Classic => "classic",
            Self::BitPerBuck => "bit-per-buck",
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::ALL.into_iter().find(|policy| policy.name() == name).ok_or_else(|| {
            let hint = crate::text::suggest(name, Self::ALL.map(Self::name));
            format!("unknown policy `{}`; {hint}", crate::text::clip(name, 64))
        })
    }
}
