//! What the incidents of one model version have in common.

use std::collections::VecDeque;
use std::sync::Arc;

use super::costs::Costs;
use super::{CaseKey, Micros, Problem};
use crate::engine::catalog::Loaded;
use crate::engine::metrics::ModelMetrics;
use crate::policy::Planner;

/// A plan is replaced once a cost is off by this factor. Below it, the noise in the estimates would
/// have LPs solved again and again for a gain of a few per cent.
const DRIFT: f64 = 1.25;
/// The least time between two looks at the drift.
const REVIEW: Micros = 50_000;

pub struct Lane {
    pub loaded: Arc<Loaded>,
    /// The model's own planner, or one at learned costs.
    pub planner: Arc<Planner>,
    /// Incidents with something to decide, in the order in which they get to.
    pub ready: VecDeque<CaseKey>,
    open: usize,
    costs: Option<Costs>,
    next_review: Micros,
    /// A planner at newer costs, whose guides are being solved.
    successor: Option<Arc<Planner>>,
}

impl Lane {
    pub fn new(loaded: Arc<Loaded>, now: Micros) -> Self {
        let costs = loaded.model().learn_costs.then(|| Costs::new(loaded.planner.costs(), now));
        Self {
            planner: loaded.planner.clone(),
            ready: VecDeque::new(),
            open: 0,
            costs,
            next_review: now,
            successor: None,
            loaded,
        }
    }

    pub fn enter(&mut self) {
        self.open += 1;
        self.loaded.metrics.open.increment(1);
    }

    pub fn leave(&mut self) {
        self.open -= 1;
        self.loaded.metrics.open.decrement(1);
    }

    pub fn is_idle(&self) -> bool {
        self.open == 0 && self.ready.is_empty()
    }

    /// Notes one attempt at a probe, and whether it gave a reading.
    pub fn observe(&mut self, probe: usize, seconds: f64, usable: bool, now: Micros) {
        if let Some(costs) = &mut self.costs {
            costs.observe(probe, seconds, usable, now);
        }
    }

    /// Starts a new plan if the costs have drifted. Incidents go on with the old one meanwhile.
    pub fn review(&mut self, now: Micros) -> Option<Problem> {
        let learned =
            self.costs.as_ref().filter(|_| now >= self.next_review && self.successor.is_none())?.estimates(now);
        self.next_review = now + REVIEW;
        ModelMetrics::learned(self.loaded.model(), &learned);
        let has_drifted = learned.iter().zip(self.planner.costs()).any(|(new, old)| (new / old).max(old / new) > DRIFT);
        self.successor = has_drifted.then(|| Arc::new(self.planner.with_costs(learned)));
        Some(Problem { loaded: self.loaded.clone(), planner: self.successor.clone()?, key: None })
    }

    /// Switches to `planner` if it is the one that was awaited.
    pub fn adopt(&mut self, planner: &Arc<Planner>) {
        if let Some(successor) = self.successor.take_if(|successor| Arc::ptr_eq(successor, planner)) {
            self.planner = successor;
        }
    }
}
