//! Stays with maps between their incidents: runs their rounds, and follows each outage to its recovery.
//!
//! Each map that needs it has a [`watcher`], which is the only part that waits or stores. It takes a round's checks
//! from the [`rota`], keeps their results on the [`board`], and asks [`outages`] what to make of the incidents that are
//! [`followed`]. Among replicas, the store says whose a map is.

mod baselines;
mod board;
mod flapping;
mod followed;
mod outages;
mod rota;
mod sampler;
mod status;
mod triggers;
mod watcher;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::{AbortHandle, JoinSet};

pub use status::{State, Status};

use crate::engine::{Engine, EngineError, Loaded};
use crate::model::map::Monitoring;
use crate::store::{Filter, Summary};
use board::Board;
use outages::MOST_FOLLOWED;
use status::{Live, Shared};
use watcher::Watcher;

/// How often the store is asked for new incidents to follow, and for mutes.
const POLL: Duration = Duration::from_secs(1);

pub struct Monitor {
    engine: Arc<Engine>,
    intervals: Intervals,
    /// By the name of a map.
    watchers: Mutex<BTreeMap<Arc<str>, Running>>,
}

/// What the command line says of the time between rounds.
#[derive(Debug, Clone, Copy, Default)]
pub struct Intervals {
    /// It overrides a map's own.
    pub forced: Option<Duration>,
    /// For a map that has none.
    pub default: Option<Duration>,
}

struct Running {
    fingerprint: Arc<str>,
    shared: Arc<Shared>,
    task: AbortHandle,
    followed: u64,
}

/// A map as it is now.
pub struct Overview {
    pub loaded: Arc<Loaded>,
    pub interval: Option<Duration>,
    /// By component.
    pub statuses: Vec<Status>,
    /// Newest first.
    pub followed: Vec<Summary>,
}

impl Monitor {
    pub fn new(engine: Arc<Engine>, intervals: Intervals) -> Arc<Self> {
        Arc::new(Self { engine, intervals, watchers: Mutex::default() })
    }

    /// Returns only if a watcher has died.
    pub async fn run(self: Arc<Self>) {
        let mut tasks = JoinSet::new();
        loop {
            let has_map = self.engine.models().values().any(|loaded| loaded.model().as_map().is_some());
            // A store that fails is reported by those who write to it.
            if !has_map {
                self.assign(&BTreeMap::new(), &mut tasks);
            } else if let Ok(followed) = self.engine.store().followed_models().await {
                self.assign(&BTreeMap::from_iter(followed), &mut tasks);
                let _ = self.engine.refresh_mutes().await;
            }
            tokio::time::sleep(POLL).await;
            while let Some(ended) = tasks.try_join_next() {
                if let Err(error) = ended
                    && error.is_panic()
                {
                    std::panic::resume_unwind(error.into_panic());
                }
            }
        }
    }

    /// Gives a watcher to each map that has rounds or incidents to follow, and to no other.
    fn assign(&self, followed: &BTreeMap<Arc<str>, u64>, tasks: &mut JoinSet<()>) {
        let mut watchers = self.watchers.lock();
        let mut before = std::mem::take(&mut *watchers);
        for (name, loaded) in self.engine.models().iter() {
            let count = followed.get(name).copied().unwrap_or(0);
            let Some(settings) = self.settings(loaded).filter(|it| it.interval.is_some() || count > 0) else {
                continue;
            };
            let is_current = before.get(name).is_some_and(|running| running.fingerprint == loaded.fingerprint);
            let mut running = is_current.then(|| before.remove(name)).flatten().unwrap_or_else(|| {
                let shared = Arc::<Shared>::default();
                let task =
                    tasks.spawn(Watcher::new(self.engine.clone(), loaded.clone(), settings, shared.clone()).run());
                Running { fingerprint: loaded.fingerprint.clone(), shared, task, followed: count }
            });
            if std::mem::replace(&mut running.followed, count) != count {
                running.shared.wake.notify_one();
            }
            watchers.insert(name.clone(), running);
        }
        before.values().for_each(|running| running.task.abort());
    }

    /// `None` for a model that is not a map.
    fn settings(&self, loaded: &Loaded) -> Option<Monitoring> {
        let written = loaded.model().as_map()?.monitoring;
        Some(Monitoring { interval: self.intervals.forced.or(written.interval).or(self.intervals.default), ..written })
    }

    /// From the store, if another replica watches it.
    pub async fn overview(&self, name: &str) -> Result<Overview, EngineError> {
        let loaded = self.engine.loaded(name)?;
        let model = loaded.model();
        let map = model.as_map().ok_or_else(|| EngineError::Invalid(format!("`{name}` is not a map")))?;
        let own = self.watchers.lock().get(name).and_then(|running| running.shared.live.load_full());
        let live = match own {
            Some(live) => live,
            None => {
                let filter = Filter { model: Some(name.to_owned()), followed: true, ..Filter::default() };
                let followed = self.engine.list(&filter, None, MOST_FOLLOWED).await?;
                let board = Board::from_stored(self.engine.store().board(name).await?.as_deref(), model, map);
                Arc::new(Live { board, followed })
            }
        };
        Ok(self.overview_of(loaded.clone(), &live))
    }

    /// The maps whose rounds this replica runs.
    pub fn own_overviews(&self) -> Vec<Overview> {
        let lives =
            Vec::from_iter(self.watchers.lock().iter().map(|(name, it)| (name.clone(), it.shared.live.load_full())));
        let overview = |(name, live): (Arc<str>, Option<Arc<Live>>)| {
            Some(self.overview_of(self.engine.loaded(&name).ok()?, &*live?))
        };
        lives.into_iter().filter_map(overview).filter(|overview| overview.interval.is_some()).collect()
    }

    fn overview_of(&self, loaded: Arc<Loaded>, live: &Live) -> Overview {
        let model = loaded.model();
        let interval = self.settings(&loaded).and_then(|settings| settings.interval);
        let mutes = self.engine.mutes_of(&model.name);
        let statuses = model
            .as_map()
            .map(|map| live.statuses(model, map, interval.unwrap_or_default(), &mutes, self.engine.now()));
        let mut followed = live.followed.clone();
        followed.sort_by_key(|incident| std::cmp::Reverse(incident.id));
        Overview { statuses: statuses.unwrap_or_default(), loaded: loaded.clone(), interval, followed }
    }
}
