//! Several causes at once: how they are written, and what they say of a probe.

use smallvec::{SmallVec, smallvec};

use super::Model;

/// Stands between causes wherever several share a line or a cell.
pub const AND: &str = " + ";

/// Hypotheses, by index.
pub type Causes = SmallVec<[usize; 3]>;

impl Model {
    /// The hypotheses in `a + b`. A name that itself holds a plus is taken whole.
    pub fn causes(&self, text: &str) -> Option<Causes> {
        if let Some(cause) = self.hypothesis(text) {
            return Some(smallvec![cause]);
        }
        let mut causes: Causes = text.split('+').map(|name| self.hypothesis(name.trim())).collect::<Option<_>>()?;
        causes.sort_unstable();
        causes.dedup();
        Some(causes)
    }

    /// The inverse of [`causes`](Self::causes).
    pub fn join(&self, causes: &[usize]) -> String {
        causes.iter().map(|&cause| &*self.hypotheses[cause].name).collect::<Vec<_>>().join(AND)
    }

    /// Whether naming `causes` says that nothing is wrong.
    pub fn is_all_clear(&self, causes: &[usize]) -> bool {
        matches!(causes, &[cause] if self.hypotheses[cause].all_clear)
    }

    /// The states that `probe` may be in under `causes`: that of each cause that departs from the
    /// usual one, or else the usual one.
    pub fn expected_states(&self, causes: &[usize], probe: usize) -> SmallVec<[usize; 2]> {
        let likelihoods = &self.probes[probe].likelihoods;
        let usual = self.states(probe).usual();
        let mut expected = SmallVec::new();
        for state in causes.iter().map(|&cause| usize::from(likelihoods.class(cause))) {
            if state != usual && !expected.contains(&state) {
                expected.push(state);
            }
        }
        self.states(probe).drop_faint(&mut expected);
        if expected.is_empty() { smallvec![usual] } else { expected }
    }

    /// The states of `probe` that bear out a claim of `causes`, give or take the probe's resolution.
    ///
    /// A cause with a plain symptom may lack its mild ones. People write a mild entry for "this may be
    /// a little worse too", and a reading that is just as usual needs no explaining.
    pub fn claimed_states(&self, causes: &[usize], probe: usize) -> SmallVec<[usize; 2]> {
        let mut claimed = self.expected_states(causes, probe);
        let states = self.states(probe);
        let may_be_usual = |&cause: &usize| {
            let state = self.probes[probe].likelihoods.class(cause).into();
            state == states.usual() || states.is_mild(state) && self.has_plain_symptom(cause)
        };
        if claimed[0] != states.usual() && self.has_usual_states && causes.iter().all(may_be_usual) {
            claimed.push(states.usual());
        }
        claimed
    }

    fn has_plain_symptom(&self, cause: usize) -> bool {
        let is_plain = |probe: usize| !self.states(probe).is_mild(self.probes[probe].likelihoods.class(cause).into());
        match self.open_world() {
            Some(world) => world.departures(cause).iter().any(|departure| is_plain(departure.probe.into())),
            None => (0..self.probes.len()).any(is_plain),
        }
    }

    /// Whether a verdict of `named` was right, if `present` is what was there. It may leave out a
    /// cause that the named ones can hide, on the probes for which `was_readable` holds.
    pub fn bears_out(&self, named: &[usize], present: &[usize], was_readable: impl Fn(usize) -> bool) -> bool {
        named.iter().all(|cause| present.contains(cause))
            && present.iter().all(|&cause| named.contains(&cause) || self.is_hidden(cause, named, &was_readable))
    }

    fn is_hidden(&self, cause: usize, named: &[usize], was_readable: impl Fn(usize) -> bool) -> bool {
        if let Some(map) = self.as_map() {
            let is_above = |&other: &usize| map.all().contains(&other) && map.vital_to(cause).contains(other);
            return map.all().contains(&cause)
                && (named.iter().any(is_above) || !map.checks_of(cause).any(&was_readable));
        }
        let is_hidden_on = |probe: usize| {
            let states = self.states(probe);
            let own = self.probes[probe].likelihoods.class(cause).into();
            !states.is_like(self.expected_states(named, probe)[0], states.usual())
                || states.is_like(states.usual(), own)
        };
        self.has_usual_states && (0..self.probes.len()).all(|probe| !was_readable(probe) || is_hidden_on(probe))
    }
}
