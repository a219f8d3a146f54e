//! The probes that have been failing for one target and its labels. Nothing wider can be inferred from a failure.
//!
//! A probe that fails goes to other agents at once. When it has failed at enough of them, however long
//! that took, a *round* is over and the probe rests.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::engine::core::keys::AgentId;
use crate::engine::core::time::{Micros, seconds};
use crate::incident::Trouble;
use crate::model::Model;

/// When this many agents fail at a probe, the fault is taken to lie with the probe or the target,
/// and the rest of a large pool is spared.
const ENOUGH_AGENTS: usize = 3;
/// The first rest, which doubles up to the last. The last is below the default `agent_wait`, so
/// that a waiting incident retries a probe several times before it gives up.
const FIRST_REST: Micros = 250_000;
const LAST_REST: Micros = 4_000_000;
/// Failures are forgotten after this long and ten times what their round took, so that a probe that
/// incidents have done without gets another chance, for a tenth of their time at most.
const MEMORY: Micros = 30_000_000;

/// Has at most one entry for each probe of the models in use.
#[derive(Default)]
pub struct Backoffs(Vec<Backoff>);

#[derive(Default)]
struct Backoff {
    probe: Arc<str>,
    /// The agents that have failed in this round, and the time that they took.
    tried: SmallVec<[AgentId; ENOUGH_AGENTS]>,
    spent: Micros,
    failed_at: Micros,
    /// The rounds since the last reading, and what the last of them took.
    rounds: u32,
    waste: Micros,
    rests_until: Micros,
    forgotten_at: Micros,
}

impl Backoffs {
    /// `has_other` says whether an agent is left besides those that it is given.
    pub fn failed(
        &mut self,
        probe: &Arc<str>,
        agent: AgentId,
        sent_at: Micros,
        now: Micros,
        has_other: impl FnOnce(&[AgentId]) -> bool,
    ) {
        self.0.retain(|backoff| sent_at < backoff.forgotten_at);
        let place = self.0.iter().position(|backoff| backoff.probe == *probe).unwrap_or_else(|| {
            self.0.push(Backoff { probe: probe.clone(), ..Backoff::default() });
            self.0.len() - 1
        });
        let backoff = &mut self.0[place];
        // Requests that were out together failed for one reason.
        if sent_at < backoff.rests_until {
            return;
        }
        let is_repeat = backoff.tried.contains(&agent);
        if is_repeat && sent_at <= backoff.failed_at {
            return;
        }
        backoff.tried.push(agent);
        backoff.spent = backoff.spent + now - sent_at;
        backoff.failed_at = now;
        backoff.forgotten_at = now + MEMORY + 10 * backoff.spent;
        if is_repeat || backoff.tried.len() >= ENOUGH_AGENTS || !has_other(&backoff.tried) {
            backoff.rests_until = now + LAST_REST.min(FIRST_REST << backoff.rounds.min(16));
            backoff.rounds += 1;
            backoff.waste = std::mem::take(&mut backoff.spent);
            backoff.tried.clear();
        }
    }

    /// The probe works, but other agents that have just failed at it are still avoided.
    pub fn succeeded(&mut self, probe: &str, agent: AgentId) {
        if let Some(backoff) = self.0.iter_mut().find(|backoff| *backoff.probe == *probe) {
            backoff.tried.retain(|tried| *tried != agent);
            backoff.rounds = 0;
            backoff.rests_until = 0;
            backoff.spent = 0;
        }
    }

    pub fn is_resting(&self, probe: &str, now: Micros) -> bool {
        self.current(now).any(|backoff| *backoff.probe == *probe && now < backoff.rests_until)
    }

    /// The agents that have failed at `probe` in this round, and from when they will do if no other has room.
    pub fn tried(&self, probe: &str, now: Micros) -> (&[AgentId], Micros) {
        let backoff = self.current(now).find(|backoff| *backoff.probe == *probe && !backoff.tried.is_empty());
        backoff.map_or((&[], now), |backoff| (&backoff.tried, backoff.failed_at + FIRST_REST))
    }

    pub fn troubles(&self, model: &Model, now: Micros) -> impl Iterator<Item = Trouble> {
        self.current(now).filter(|backoff| backoff.rounds > 0).filter_map(move |backoff| {
            let waste = seconds(backoff.waste);
            let wait = seconds((backoff.rests_until - now).max(0));
            Some(Trouble { probe: model.probe(&backoff.probe)?, rounds: backoff.rounds, waste, wait })
        })
    }

    fn current(&self, now: Micros) -> impl Iterator<Item = &Backoff> {
        self.0.iter().filter(move |backoff| now < backoff.forgotten_at)
    }
}
