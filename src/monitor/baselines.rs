//! Keeps what counts as slow fresh, from the times of quiet rounds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::common::value::Baseline;
use crate::model::Model;
use crate::model::map::{Check, Map, Timing};

/// The runs from which a check's time is worked out, as `probewise baseline` does by default.
const RUNS: usize = 20;
/// What counts as slow stays within this factor of where it started. So a slow decline is not learned as normal, and a
/// quiet night does not make the day look slow.
const MOST_DRIFT: f64 = 1.5;
/// A check must be able to be slow without timing out.
const SHARE_OF_TIMEOUT: f64 = 0.5;

/// By the name of a check.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Baselines(BTreeMap<Arc<str>, Learned>);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Learned {
    /// Stands for the check and for its baseline in the map's file. If either changes, learning starts again.
    basis: String,
    first_slow: Option<f64>,
    timing: Option<Timing>,
    #[serde(skip)]
    seconds: Vec<f64>,
}

impl Baselines {
    /// Takes the time of a pass. Returns whether that has changed the check's baseline.
    pub fn learn(&mut self, name: &Arc<str>, check: &Check, took: Duration) -> bool {
        if check.states_slow || check.is_sampled() {
            return false;
        }
        let fresh = || {
            let first_slow = check.site.as_ref().map(|_| check.slow);
            Learned { basis: basis(check), first_slow, timing: None, seconds: Vec::new() }
        };
        let learned = self.0.entry(name.clone()).or_insert_with(fresh);
        learned.seconds.push(took.as_secs_f64());
        if learned.seconds.len() < RUNS {
            return false;
        }
        let Some(mut timing) = Timing::of(std::mem::take(&mut learned.seconds)) else { return false };
        let first_slow = *learned.first_slow.get_or_insert(timing.slow);
        timing.slow = timing.slow.clamp(first_slow / MOST_DRIFT, first_slow * MOST_DRIFT);
        learned.timing = Some(timing);
        true
    }

    /// Forgets the checks that the map has lost or changed.
    pub fn fit_to(&mut self, model: &Model, map: &Map) {
        let named = model.probes.iter().map(|probe| &probe.name).zip(&map.checks);
        let learnable = BTreeMap::from_iter(named.filter(|(_, check)| !check.states_slow));
        self.0.retain(|name, learned| learnable.get(name).is_some_and(|check| learned.basis == basis(check)));
    }

    /// By check.
    pub fn for_agents(&self, model: &Model) -> Vec<Option<Baseline>> {
        let baseline = |probe: &crate::model::Probe| {
            let Timing { usual, slow, .. } = self.0.get(&probe.name)?.timing?;
            let slow_after = Duration::try_from_secs_f64(slow).ok()?.min(probe.timeout?.mul_f64(SHARE_OF_TIMEOUT));
            Some(Baseline { usual: Duration::try_from_secs_f64(usual).ok()?, slow_after })
        };
        model.probes.iter().map(baseline).collect()
    }
}

fn basis(check: &Check) -> String {
    format!("{} {}", check.digest, check.usual)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing;

    /// What counts as slow after each of these times has been seen often enough, in milliseconds.
    fn limits(keys: &str, times: &[u64]) -> Vec<Option<u128>> {
        let model = testing::parse(&format!(
            "name = 'm'\ncomponents = [{{ name = 'a', checks = [{{ kind = 'http'{keys} }}] }}]"
        ));
        let mut baselines = Baselines::default();
        let limit_after = |&time: &u64| {
            for _ in 0..RUNS {
                baselines.learn(&model.probes[0].name, &model.as_map().unwrap().checks[0], Duration::from_millis(time));
            }
            baselines.for_agents(&model)[0].map(|it| (it.slow_after + Duration::from_micros(1)).as_millis())
        };
        times.iter().map(limit_after).collect()
    }

    #[test]
    fn a_baseline_follows_small_changes_and_not_a_decline() {
        assert_eq!(limits("", &[100, 120, 200, 400, 10]), [300, 360, 450, 450, 200].map(Some));
        assert_eq!(limits(", slow = '1s'", &[100]), [None]);
    }
}
