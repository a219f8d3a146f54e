//! The few things about a model that depend on its kind.
//!
//! How each kind reasons is in its own folder under `belief`.

use super::map::{self, Map, Outcome};
use super::{Model, ModelKind, OpenWorld, Reading, Relations};

impl Model {
    #[inline]
    pub fn as_map(&self) -> Option<&Map> {
        if let ModelKind::Map(map) = &self.kind { Some(map) } else { None }
    }

    #[inline]
    pub fn open_world(&self) -> Option<&OpenWorld> {
        if let ModelKind::Open(world) = &self.kind { Some(world) } else { None }
    }

    #[inline]
    pub fn relations(&self) -> Option<&Relations> {
        if let ModelKind::Related(relations) = &self.kind { Some(relations) } else { None }
    }

    /// Whether a verdict may name several causes, and must explain every reading.
    #[inline]
    pub fn is_open(&self) -> bool {
        matches!(self.kind, ModelKind::Open(_) | ModelKind::Map(_))
    }

    /// The share of incidents that are not exactly one listed cause.
    pub fn unlisted(&self) -> f64 {
        match &self.kind {
            ModelKind::Closed => 0.0,
            ModelKind::Related(relations) => relations.unlisted,
            ModelKind::Open(world) => world.share(),
            ModelKind::Map(_) => map::UNLISTED,
        }
    }

    /// Whether the paper's mixes and bounds apply.
    pub fn has_guides(&self) -> bool {
        matches!(self.kind, ModelKind::Closed | ModelKind::Open(_))
    }

    /// How long a simulated probe takes. That is its cost, except that a map's checks wait for what is slow.
    pub fn time_to_read(&self, probe: usize, reading: Reading) -> f64 {
        let own = &self.probes[probe];
        match self.as_map().map(|map| (map, Outcome::of(reading))) {
            Some((_, Outcome::TimedOut)) => own.timeout.unwrap_or_default().as_secs_f64(),
            Some((map, Outcome::Slow)) => map.checks[probe].slow,
            _ => own.cost,
        }
    }

    /// Whether `probe` follows another, or is followed.
    pub fn is_related(&self, probe: usize) -> bool {
        self.relations().is_some_and(|relations| relations.involves(probe))
    }
}
