//! What could be wrong, and what each probe would read if it were.
//!
//! It is pure, except that [`source`] reads a file.

mod calibration;
mod causes;
mod file;
mod kind;
mod likelihood;
pub mod map;
mod open;
mod probe_set;
mod related;
mod syntax;
#[cfg(test)]
mod tests;
mod truth;

use std::fmt;
use std::str::FromStr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use crate::common::value::{Qualifier, Remarks, Value, check_name};
pub use calibration::{Calibration, Promise};
pub use causes::{AND, Causes};
pub use file::source;
pub use likelihood::likelihoods::{Entry, Likelihoods, Turn};
pub use likelihood::normal;
pub use likelihood::reading::{Family, Reading, Unusable};
pub use likelihood::shape::Shape;
pub use likelihood::states::States;
pub use likelihood::trail::{Trail, Trails};
pub use open::{OpenWorld, Weights};
pub use probe_set::ProbeSet;
pub use related::{Joint, MAX_RELATED, Moments, Outlook, Relations};
pub use syntax::diagnostic::{Diagnostic, Rejected, Severity};
#[cfg(test)]
pub use tests::testing;
pub use truth::{Score, Truth, TruthKind};

/// With [`MAX_PROBES`], this keeps the largest model's likelihoods near 100 MiB.
pub const MAX_HYPOTHESES: usize = 2_000;
pub const MAX_PROBES: usize = 1_000;
pub const MAX_FILE_BYTES: u64 = 64 << 20;
/// Beyond this, most of what is in flight is cancelled at the verdict.
pub const MAX_PARALLEL: usize = 64;

/// A validated model file.
#[derive(Debug, Clone)]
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
    pub kind: ModelKind,
    /// Whether a value that no entry allows for is evidence against the listed causes.
    pub minds_unseen: bool,
    /// Whether the file has `unlisted`, even as 0.
    pub states_unlisted: bool,
    /// Whether the file says how probes read when nothing disturbs them, by a `default` or an all-clear.
    pub has_usual_states: bool,
}

/// One possible cause.
#[derive(Debug, Clone)]
pub struct Hypothesis {
    pub name: Arc<str>,
    /// Normalised: a model's priors sum to 1.
    pub prior: f64,
    pub log_prior: f64,
    pub description: Arc<str>,
    pub runbook: Arc<str>,
    /// It says that nothing is wrong.
    pub all_clear: bool,
}

/// One measurement that an agent can take.
#[derive(Debug, Clone)]
pub struct Probe {
    pub name: Arc<str>,
    pub cost: f64,
    pub timeout: Option<Duration>,
    pub max_uses: Option<u32>,
    pub min_interval: Duration,
    /// Numbers beyond these are not allowed for.
    pub range: Option<[f64; 2]>,
    pub likelihoods: Likelihoods,
    default: Option<likelihood::states::Fallback>,
    /// A closed model needs these only to explain an incident.
    states: OnceLock<States>,
}

impl Model {
    /// Parses a model file or a map. Warnings come with the model; errors come all at once.
    pub fn parse(file: &str, text: &str) -> Result<(Self, Vec<Diagnostic>), Rejected> {
        file::model(file, text)
    }

    pub fn hypothesis(&self, name: &str) -> Option<usize> {
        self.hypotheses.iter().position(|h| &*h.name == name)
    }

    /// A component of a map, or why `name` is none.
    pub fn component(&self, name: &str) -> Result<usize, String> {
        let map = self.as_map().ok_or_else(|| format!("`{}` is not a map, so it has no components", self.name))?;
        self.hypothesis(name).filter(|&index| index < map.components.len()).ok_or_else(|| {
            let hint = crate::common::text::suggest(name, self.hypothesis_names().take(map.components.len()));
            format!("map `{}` has no component `{}`; {hint}", self.name, crate::common::text::clip(name, 200))
        })
    }

    pub fn probe(&self, name: &str) -> Option<usize> {
        self.probes.iter().position(|p| &*p.name == name)
    }

    pub fn hypothesis_names(&self) -> impl Iterator<Item = &str> {
        self.hypotheses.iter().map(|h| &*h.name)
    }

    #[inline]
    pub fn states(&self, probe: usize) -> &States {
        let probe = &self.probes[probe];
        probe.states.get_or_init(|| States::new(probe, &self.hypotheses, self.has_usual_states))
    }

    /// The only way from a report to evidence. What the target did and no entry allows for is evidence
    /// in a model that expects the unexpected, and is lost in any other.
    pub fn accept(&self, probe: usize, value: &Value) -> Result<Reading, Unusable> {
        let Probe { likelihoods, range, .. } = &self.probes[probe];
        let reading = likelihoods.accept(value).and_then(|reading| match (reading, *range) {
            (Reading::Number(x), Some([low, high])) if x < low || x > high => Err(Unusable::OutOfRange(x)),
            _ => Ok(reading),
        });
        let is_foreign = || self.minds_unseen && likelihoods.family().is_of_kind(value);
        reading.or_else(|why| if is_foreign() { Ok(Reading::Foreign) } else { Err(why) })
    }

    /// `reading` with what its agent added, where that is evidence.
    pub fn qualify(&self, reading: Reading, qualifier: Option<Qualifier>) -> Reading {
        let fits = |qualifier: &Qualifier| self.as_map().is_some() && map::unqualified(*qualifier) == reading;
        qualifier.filter(fits).map_or(reading, Reading::Qualified)
    }

    /// The inverse of [`accept`](Self::accept) and [`qualify`](Self::qualify). What a foreign reading was is lost.
    pub fn to_value(&self, probe: usize, reading: Reading) -> (Value, Option<Qualifier>) {
        let likelihoods = &self.probes[probe].likelihoods;
        match reading {
            Reading::Qualified(qualifier) => (likelihoods.value(map::unqualified(qualifier)), Some(qualifier)),
            _ => (likelihoods.value(reading), None),
        }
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

/// The log odds at which the chance of being wrong is `delta`.
pub fn plain_threshold(delta: f64) -> f64 {
    (1.0 / delta - 1.0).ln()
}

#[derive(Debug, Clone)]
pub enum ModelKind {
    /// The paper's world, in which exactly one listed cause is present.
    Closed,
    /// Some probes follow others. It names one cause at a time, whatever its `unlisted`.
    Related(Relations),
    /// It has `unlisted`: any number of listed causes may be present, and a fault that it lacks.
    Open(OpenWorld),
    /// Components, what each depends on, and how each is checked.
    Map(map::Map),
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
            let hint = crate::common::text::suggest(name, Self::ALL.map(Self::name));
            format!("unknown policy `{}`; {hint}", crate::common::text::clip(name, 64))
        })
    }
}
