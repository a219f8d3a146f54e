//! The versions of models that are in use, and the costs at which each plans.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::costs::Costs;
use super::keys::ModelId;
use super::time::Micros;
use crate::policy::Planner;

/// A plan is replaced once a cost is off by this factor. Below it, the noise in the estimates would
/// have LPs solved again and again for a gain of a few per cent.
const DRIFT: f64 = 1.25;
/// The least time between two looks at the drift.
const REVIEW: Micros = 50_000;

#[derive(Default)]
pub struct Models(FxHashMap<ModelId, Version>);

pub struct Version {
    /// The model's own planner, or one at learned costs.
    planner: Arc<Planner>,
    incidents: usize,
    costs: Option<Costs>,
    next_review: Micros,
    /// Whether a planner at newer costs is being prepared. Incidents go on with the old one meanwhile.
    has_successor: bool,
}

pub struct Review {
    pub costs: Vec<f64>,
    /// A planner to prepare, if the costs have drifted.
    pub successor: Option<Arc<Planner>>,
}

impl Models {
    /// Counts an incident in. A new version takes the place of the unused ones of its name, which are returned.
    pub fn enter(&mut self, id: ModelId, planner: &Arc<Planner>, now: Micros) -> Vec<ModelId> {
        if let Some(version) = self.0.get_mut(&id) {
            version.incidents += 1;
            return Vec::new();
        }
        let model = planner.model();
        let is_replaced = |_: &ModelId, old: &mut Version| old.incidents == 0 && old.planner.model().name == model.name;
        let replaced = self.0.extract_if(is_replaced).map(|(id, _)| id).collect();
        let costs = model.learn_costs.then(|| Costs::new(planner.costs(), now));
        self.0.insert(
            id,
            Version { planner: planner.clone(), incidents: 1, costs, next_review: now, has_successor: false },
        );
        replaced
    }

    pub fn leave(&mut self, id: ModelId) {
        self.in_use(id).incidents -= 1;
    }

    /// The version of a running incident.
    pub fn in_use(&mut self, id: ModelId) -> &mut Version {
        self.0.get_mut(&id).expect("a version stays for as long as it has incidents")
    }

    /// Switches to a planner that has been prepared.
    pub fn succeed(&mut self, id: ModelId, planner: Arc<Planner>) {
        if let Some(version) = self.0.get_mut(&id) {
            version.planner = planner;
            version.has_successor = false;
        }
    }
}

impl Version {
    pub fn planner(&self) -> &Arc<Planner> {
        &self.planner
    }

    /// Notes one attempt at a probe, and whether it gave a reading.
    pub fn observe(&mut self, probe: usize, seconds: f64, is_usable: bool, now: Micros) {
        if let Some(costs) = &mut self.costs {
            costs.observe(probe, seconds, is_usable, now);
        }
    }

    /// Compares the learned costs with the plan's, if that is due.
    pub fn review(&mut self, now: Micros) -> Option<Review> {
        let costs = self.costs.as_ref().filter(|_| now >= self.next_review && !self.has_successor)?.estimates(now);
        self.next_review = now + REVIEW;
        self.has_successor =
            costs.iter().zip(self.planner.costs()).any(|(new, old)| (new / old).max(old / new) > DRIFT);
        let successor = self.has_successor.then(|| Arc::new(self.planner.with_costs(costs.clone())));
        Some(Review { costs, successor })
    }
}
