//! The engine's part of the daemon's settings. `docs/configuration.md` describes them.

use std::num::NonZero;
use std::time::Duration;

use serde::Deserialize;

use super::core::Tuning;

#[derive(Debug, Clone, Default)]
pub struct Settings {
    pub dispatch: Dispatch,
    pub limits: Limits,
    pub retention: Retention,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dispatch {
    /// For incidents that are opened without a timeout.
    #[serde(with = "humantime_serde")]
    pub incident_timeout: Duration,
    /// For probes that have no `timeout` in their model.
    #[serde(with = "humantime_serde")]
    pub probe_timeout: Duration,
    /// How much longer than a probe's timeout an agent has to answer.
    #[serde(with = "humantime_serde")]
    pub grace: Duration,
    /// How long an incident waits for a missing or failing probe that it cannot do without.
    #[serde(with = "humantime_serde")]
    pub agent_wait: Duration,
    pub max_probes_per_target: NonZero<u32>,
    pub share_probes: bool,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub max_open_incidents: NonZero<u32>,
    pub max_opens_per_second: NonZero<u32>,
    pub max_probes_per_incident: NonZero<u32>,
    pub max_agents: NonZero<u32>,
    pub max_watchers: NonZero<u32>,
    pub max_connections: NonZero<u32>,
    pub max_message_bytes: NonZero<u32>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Retention {
    #[serde(with = "humantime_serde")]
    pub max_age: Duration,
    /// Ended incidents. Running ones are never removed.
    pub max_incidents: usize,
}

const fn positive(number: u32) -> NonZero<u32> {
    NonZero::new(number).unwrap()
}

impl Default for Dispatch {
    fn default() -> Self {
        Self {
            incident_timeout: Duration::from_secs(300),
            probe_timeout: Duration::from_secs(10),
            grace: Duration::from_secs(2),
            agent_wait: Duration::from_secs(15),
            max_probes_per_target: positive(16),
            share_probes: true,
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_open_incidents: positive(200_000),
            max_opens_per_second: positive(100_000),
            max_probes_per_incident: positive(10_000),
            max_agents: positive(50_000),
            max_watchers: positive(10_000),
            max_connections: positive(65_536),
            max_message_bytes: positive(1 << 20),
        }
    }
}

impl Default for Retention {
    fn default() -> Self {
        Self { max_age: Duration::from_secs(30 * 86_400), max_incidents: 100_000 }
    }
}

impl Dispatch {
    pub(super) fn tuning(&self) -> Tuning {
        Tuning {
            probe_timeout: self.probe_timeout,
            grace: self.grace,
            max_probes_per_target: self.max_probes_per_target.get() as usize,
            share_probes: self.share_probes,
        }
    }
}
