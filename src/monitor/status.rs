//! How each component of a map stands now, for its page and the metrics.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::Notify;

use super::board::{Board, Health, Latest};
use super::rota::{ROUNDS_PER_TURN, SMALL};
use crate::model::Model;
use crate::model::map::Map;
use crate::store::{Mute, Summary, Timestamp};

/// A reading no longer counts once its check has missed two turns, and this long more has passed for a diagnosis.
const SPARE: Duration = Duration::from_secs(30);

/// What a watcher shares with the rest of the daemon.
#[derive(Default)]
pub struct Shared {
    /// `None` while another replica has the map.
    pub live: ArcSwapOption<Live>,
    /// Says that the incidents to follow have changed.
    pub wake: Notify,
}

#[derive(Clone)]
pub struct Live {
    pub board: Board,
    pub followed: Vec<Summary>,
}

/// From the least to the most alarming.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Passing,
    /// It has no check, or none that has been read lately.
    Unknown,
    Slow,
    Failing,
    Suspect,
    Cause,
}

#[derive(Debug, Clone)]
pub struct Status {
    pub state: State,
    /// Whether its own checks pass, if that is known. A group is up while it has its quorum.
    pub is_up: Option<bool>,
    pub checked_at: Option<Timestamp>,
    /// What its worst check said.
    pub note: Option<Arc<str>>,
    pub muted_until: Option<Timestamp>,
    /// How many of its replicas pass.
    pub passing_replicas: usize,
}

impl State {
    pub const ALL: [Self; 6] = [Self::Passing, Self::Unknown, Self::Slow, Self::Failing, Self::Suspect, Self::Cause];

    pub fn name(self) -> &'static str {
        match self {
            Self::Passing => "passing",
            Self::Unknown => "unknown",
            Self::Slow => "slow",
            Self::Failing => "failing",
            Self::Suspect => "suspect",
            Self::Cause => "cause",
        }
    }
}

impl Live {
    /// By component.
    pub fn statuses(
        &self,
        model: &Model,
        map: &Map,
        interval: Duration,
        mutes: &[Mute],
        now: Timestamp,
    ) -> Vec<Status> {
        let own = |component: usize| {
            let name = &model.hypotheses[component].name;
            let latest = |check: usize| self.latest(model, check, interval, now);
            let readings = Vec::from_iter(map.checks_of(component).filter_map(latest));
            let worst = readings.iter().max_by_key(|latest| latest.health);
            let state = self.state_of(name, worst.map(|latest| latest.health));
            Status {
                state,
                is_up: worst
                    .filter(|it| it.health != Health::Unreadable)
                    .map(|it| it.health == Health::Passing && matches!(state, State::Passing | State::Suspect)),
                checked_at: readings.iter().filter(|it| it.health != Health::Unreadable).map(|it| it.at).max(),
                note: worst.and_then(|latest| match latest.health {
                    Health::Unreadable => latest.note.clone().or(Some("no agent runs its check".into())),
                    _ => latest.note.clone(),
                }),
                muted_until: mutes.iter().find(|mute| mute.component == *name).map(|mute| mute.until),
                passing_replicas: 0,
            }
        };
        let mut statuses = Vec::from_iter(map.all().map(own));
        for &component in map.layers().iter().flatten() {
            let replicas = Vec::from_iter(map.replicas(component).map(|replica| statuses[replica].clone()));
            let count = |is_up: Option<bool>| replicas.iter().filter(|replica| replica.is_up == is_up).count();
            let status = &mut statuses[component];
            status.passing_replicas = count(Some(true));
            if map.is_group(component) {
                status.checked_at = replicas.iter().filter_map(|replica| replica.checked_at).max();
                (status.state, status.is_up) = match map.components[component].quorum {
                    quorum if count(Some(true)) >= quorum => (State::Passing, Some(true)),
                    quorum if count(Some(true)) + count(None) >= quorum => (State::Unknown, None),
                    _ => (State::Failing, Some(false)),
                };
            }
        }
        statuses
    }

    fn latest(&self, model: &Model, check: usize, interval: Duration, now: Timestamp) -> Option<&Latest> {
        let probe = &model.probes[check];
        let rounds_per_turn = if model.probes.len() <= SMALL { 1 } else { ROUNDS_PER_TURN };
        let lasts = 2.0 * rounds_per_turn as f64 * interval.as_secs_f64() + (probe.min_interval + SPARE).as_secs_f64();
        self.board.checks.get(&probe.name).filter(|latest| now.since(latest.at) <= lasts)
    }

    fn state_of(&self, name: &str, health: Option<Health>) -> State {
        let is_cause = self.followed.iter().any(|incident| incident.causes().any(|cause| cause == name));
        // One pass says nothing of a component that fails at times.
        let comes_and_goes = self.followed.iter().any(|incident| {
            let mut own = incident
                .failing
                .iter()
                .chain(&incident.follow_up.inherited)
                .filter(|it| it.is_root && *it.component == *name);
            own.any(|failing| failing.is_intermittent || incident.follow_up.flapping.is_some())
        });
        match health {
            _ if is_cause && comes_and_goes => State::Cause,
            Some(Health::Slow | Health::Failing) if is_cause => State::Cause,
            None if is_cause => State::Cause,
            _ if self.followed.iter().any(|incident| incident.is_suspect(name)) => State::Suspect,
            _ if comes_and_goes => State::Failing,
            Some(Health::Failing) => State::Failing,
            Some(Health::Slow) => State::Slow,
            Some(Health::Passing) => State::Passing,
            Some(Health::Unreadable) | None => State::Unknown,
        }
    }
}
