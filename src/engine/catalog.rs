//! The models that a daemon knows: the current ones by name, and earlier ones by fingerprint.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use ring::digest::{SHA256, digest};

use super::core::ModelId;
use super::metrics::ModelMetrics;
use crate::belief;
use crate::explain::{self, Ranking};
use crate::model::{Diagnostic, Model, Rejected};
use crate::policy::Planner;
use crate::store::{Store, StoreError};

/// Replaced models kept parsed. Running incidents hold theirs anyway; these serve `show`.
const EARLIER: usize = 8;

/// One version of one model, ready for use.
pub struct Loaded {
    pub planner: Arc<Planner>,
    pub fingerprint: Arc<str>,
    pub source: Arc<str>,
    /// The doubt and the ranking that every incident starts with.
    pub(super) prior: (f64, Ranking),
    pub(super) metrics: ModelMetrics,
    pub(super) id: ModelId,
}

impl Loaded {
    /// Blocks while a large file is parsed.
    pub fn parse(file: &str, source: &str) -> Result<(Arc<Self>, Vec<Diagnostic>), Rejected> {
        let (model, warnings) = Model::parse(file, source)?;
        Ok((Self::new(Planner::new(Arc::new(model)), source), warnings))
    }

    pub fn new(planner: Planner, source: &str) -> Arc<Self> {
        let model = planner.model();
        let hash = digest(&SHA256, source.as_bytes());
        let prior = belief::prior(model);
        Arc::new(Self {
            fingerprint: crate::common::text::hex(&hash.as_ref()[..12]).into(),
            id: ModelId(u64::from_le_bytes(std::array::from_fn(|place| hash.as_ref()[place]))),
            source: source.into(),
            prior: (prior.doubt(), explain::ranking(model, &*prior, explain::RANKED)),
            metrics: ModelMetrics::new(model),
            planner: Arc::new(planner),
        })
    }

    pub fn model(&self) -> &Model {
        self.planner.model()
    }
}

pub type Models = BTreeMap<Arc<str>, Arc<Loaded>>;

#[derive(Default)]
pub struct Catalog {
    current: ArcSwap<Models>,
    earlier: Mutex<VecDeque<Arc<Loaded>>>,
}

impl Catalog {
    pub fn current(&self) -> Arc<Models> {
        self.current.load_full()
    }

    /// Stores the texts of `models` and then makes them current. Those that have not changed keep
    /// what has been solved for them. Returns the others.
    pub async fn replace(&self, store: &dyn Store, mut models: Models) -> Result<Vec<Arc<Loaded>>, StoreError> {
        let mut fresh = Vec::new();
        let before = self.current();
        for (name, loaded) in &mut models {
            match before.get(name).filter(|old| old.fingerprint == loaded.fingerprint) {
                Some(old) => *loaded = old.clone(),
                None => {
                    store.keep_model(&loaded.fingerprint, loaded.source.clone()).await?;
                    fresh.push(loaded.clone());
                }
            }
        }
        self.current.store(Arc::new(models));
        Ok(fresh)
    }

    /// The model that an incident began with.
    pub async fn by_fingerprint(&self, store: &dyn Store, fingerprint: &str) -> Result<Arc<Loaded>, StoreError> {
        let is_it = |loaded: &&Arc<Loaded>| *loaded.fingerprint == *fingerprint;
        let known = self.current.load().values().chain(&*self.earlier.lock()).find(is_it).cloned();
        if let Some(loaded) = known {
            return Ok(loaded);
        }

        let source =
            store.model(fingerprint).await?.ok_or_else(|| StoreError::UnreadableModel("the store lacks it".into()))?;
        let parsed = tokio::task::spawn_blocking(move || Loaded::parse("stored model", &source)).await;
        let parsed = parsed.map_err(|error| StoreError::Unavailable(error.to_string()))?;
        let (loaded, _) = parsed.map_err(|error| {
            StoreError::UnreadableModel(format!("it may be for a newer Probewise ({})", error.0[0].message))
        })?;
        let mut earlier = self.earlier.lock();
        earlier.push_front(loaded.clone());
        earlier.truncate(EARLIER);
        Ok(loaded)
    }
}
