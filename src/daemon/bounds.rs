//! Exports each model's lower bound on cost. Not all have one.

use std::sync::Arc;

use metrics::gauge;

use crate::engine::Loaded;
use crate::model::Policy;
use crate::policy::Bounds;

/// That takes one LP per hypothesis, so it is done on a thread of the lowest priority, which stops early
/// for a model that has been replaced.
pub fn export<'a>(models: impl IntoIterator<Item = &'a Arc<Loaded>>) {
    let models: Vec<_> = models.into_iter().filter(|loaded| loaded.model().has_guides()).map(Arc::downgrade).collect();
    let work = move || {
        let _ = rustix::process::nice(19);
        for model in models {
            let mut leader = 0;
            while let Some(loaded) = model.upgrade() {
                if leader == loaded.model().hypotheses.len() {
                    let bound = Bounds::of(&loaded.planner).lower(loaded.model().delta);
                    gauge!("probewise_model_lower_bound_cost", "model" => loaded.model().name.clone()).set(bound);
                    break;
                }
                loaded.planner.guide(Policy::CostAware, leader);
                leader += 1;
            }
        }
    };
    if let Err(error) = std::thread::Builder::new().name("bounds".into()).spawn(work) {
        tracing::warn!(%error, "cannot work out the models' lower bounds");
    }
}
