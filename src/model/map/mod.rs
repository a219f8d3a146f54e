//! Maps: components, what each depends on, and how each is checked. `docs/maps.md` describes the file.
//!
//! A map is a model whose hypotheses are its components, followed by an all-clear, and whose probes are
//! its checks. The numbers that other models spell out are the same for every map, and are in
//! [`readings`] and [`faults`].

mod advice;
mod faults;
mod parse;
mod readings;
mod scenario;
#[cfg(test)]
mod tests;
mod timing;

use std::ops::Range;

use crate::text::some_of;

pub use faults::{Fault, How, Role, Spread, VARIANTS};
pub(super) use parse::read;
pub use parse::{AGENT_KEYS, CHECK_KEYS, is_map};
pub use readings::{
    CheckState, FAILED, OUTCOMES, Outcome, PASSED, STATES, is_slow_category, slow_category, unqualified,
};
pub use scenario::{MAX_FAULTS, Prior, Scenario};
pub use timing::Timing;

/// In seconds, where neither a check nor a baseline says. Hardly any healthy check takes this long.
const SLOW: f64 = 1.0;
pub const MAX_COMPONENTS: usize = 1_000;
pub const MAX_CHECKS: usize = 2_000;
/// The name of the hypothesis that nothing is wrong.
pub const ALL_CLEAR: &str = "all_clear";

#[derive(Debug, Clone)]
pub struct Map {
    pub components: Vec<Component>,
    pub checks: Vec<Check>,
    /// By component: those that name it, and under which key.
    dependents: Vec<Vec<(usize, Link)>>,
    /// Causes × components: how a fault of the one bears on the other.
    ties: Vec<Tie>,
    /// By cause: itself, and the components that it has a tie to.
    reached: Vec<Vec<u16>>,
    /// By cause: whether some replicas of a set need it, and others do not.
    splits_replicas: Vec<bool>,
}

#[derive(Debug, Clone, Default)]
pub struct Component {
    /// The components that it names.
    pub links: Vec<(usize, Link)>,
    pub checks: Range<usize>,
}

/// The key under which one component names another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Needs,
    Replica,
    Uses,
}

#[derive(Debug, Clone)]
pub struct Check {
    pub component: usize,
    pub is_deep: bool,
    /// It reads a stored sample, which says nothing of speed and is the same when read again.
    pub is_sampled: bool,
    /// In seconds: what it takes when all is well, or 0 if that is not known, and what counts as slow.
    pub usual: f64,
    pub slow: f64,
    /// Where its baseline was taken, if it has one.
    pub site: Option<Site>,
    /// Identifies what it runs, so that a baseline of something else is not used.
    pub digest: String,
}

/// The target and labels of a baseline. A check with placeholders may take another time at another site.
#[derive(Debug, Clone)]
pub struct Site {
    pub target: String,
    pub labels: Vec<(String, String)>,
    pub slow_elsewhere: f64,
}

/// How far a component depends on another, over the strongest path between them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tie {
    None,
    /// It works without the other, perhaps more slowly.
    Optional,
    /// Some of its replicas need the other.
    Partial,
    /// It cannot work without the other.
    Vital,
}

impl Map {
    fn new(components: Vec<Component>, checks: Vec<Check>) -> Self {
        let mut dependents = vec![Vec::new(); components.len()];
        for (index, component) in components.iter().enumerate() {
            component.links.iter().for_each(|&(other, link)| dependents[other].push((index, link)));
        }
        let (ties, reached, splits_replicas) = Default::default();
        let mut map = Self { components, checks, dependents, ties, reached, splits_replicas };
        for cause in 0..map.components.len() {
            let ties = map.ties_to(&[cause]);
            map.reached
                .push((0..ties.len()).filter(|&other| ties[other] != Tie::None).map(|other| other as u16).collect());
            map.splits_replicas.push(ties.contains(&Tie::Partial));
            map.ties.extend(ties);
        }
        map
    }

    /// How a fault of `cause` bears on `component`. Its tie to itself is vital.
    #[inline]
    pub fn tie(&self, cause: usize, component: usize) -> Tie {
        self.ties[cause * self.components.len() + component]
    }

    /// Whether a fault of `cause` cannot show on `check`, whatever their tie. In a cycle everything depends
    /// on everything, so there a shallow check beside a deep one is taken to look at its component alone.
    #[inline]
    pub fn shields(&self, check: &Check, cause: usize) -> bool {
        let has_deep = || self.components[check.component].checks.clone().any(|other| self.checks[other].is_deep);
        !check.is_deep && self.tie(check.component, cause) != Tie::None && cause != check.component && has_deep()
    }

    /// `cause`, and all that depends on it in any way.
    pub fn reached_by(&self, cause: usize) -> impl Iterator<Item = usize> + Clone {
        self.reached[cause].iter().map(|&component| component.into())
    }

    pub fn dependents(&self, component: usize) -> &[(usize, Link)] {
        &self.dependents[component]
    }

    pub fn replicas(&self, component: usize) -> impl Iterator<Item = usize> + Clone {
        self.components[component].links.iter().filter(|(_, link)| *link == Link::Replica).map(|&(replica, _)| replica)
    }

    /// Whether a component only names a set of replicas, and so cannot be at fault itself.
    pub fn is_group(&self, component: usize) -> bool {
        self.components[component].checks.is_empty() && self.replicas(component).next().is_some()
    }

    /// What `component` names, directly or through groups. What it only uses is included if `optional`.
    fn behind(&self, component: usize, optional: bool) -> Vec<usize> {
        let mut found = indexmap::IndexSet::from([component]);
        let mut next = 0;
        while let Some(&current) = found.get_index(next) {
            if next == 0 || self.is_group(current) {
                found.extend(
                    self.components[current]
                        .links
                        .iter()
                        .filter(|(_, link)| optional || *link != Link::Uses)
                        .map(|&(other, _)| other),
                );
            }
            next += 1;
        }
        found.into_iter().skip(1).filter(|&other| !self.is_group(other)).collect()
    }

    /// What a verdict on `cause` should add: what it is a replica of, and where no check looks.
    pub fn remarks(
        &self,
        cause: usize,
        how: Option<How>,
        name: impl Fn(usize) -> String,
        is_readable: impl Fn(usize) -> bool,
    ) -> String {
        let list = |components: Vec<usize>| some_of(&components.into_iter().map(&name).collect::<Vec<_>>(), 6);
        let is_unchecked = |component: usize| self.components[component].checks.is_empty();
        if cause == self.components.len() {
            let unchecked: Vec<usize> = (0..cause).filter(|&c| is_unchecked(c) && !self.is_group(c)).collect();
            let unchecked = (!unchecked.is_empty()).then(|| format!("No check looks at {}.", list(unchecked)));
            let has_default =
                self.checks.iter().any(|check| check.usual == 0.0 && check.slow == SLOW && !check.is_sampled);
            let lax = has_default.then(|| format!("Without a baseline, a check is only slow above {SLOW} s."));
            return unchecked.into_iter().chain(lax).collect::<Vec<_>>().join(" ");
        }
        let groups = self.dependents[cause].iter().filter(|(_, link)| *link == Link::Replica).take(3);
        let mut remarks: Vec<String> = groups
            .map(|&(group, _)| format!("It is one of {} replicas of {}.", self.replicas(group).count(), name(group)))
            .collect();
        if !self.components[cause].checks.clone().any(&is_readable) {
            remarks.push("No check of its own could be read: this follows from those that depend on it.".to_owned());
        }
        let is_seen = |&component: &usize| {
            let mut checks = self.components[component].checks.clone();
            checks.clone().all(&is_readable) && checks.any(|check| self.checks[check].is_deep)
        };
        let dim: Vec<usize> =
            self.behind(cause, how == Some(How::Slow)).into_iter().filter(|component| !is_seen(component)).collect();
        if !dim.is_empty() {
            remarks
                .push(format!("The fault may lie behind it, where only shallow checks or none look: {}.", list(dim)));
        }
        if how == Some(How::Slow) && !self.components[cause].links.is_empty() {
            remarks.push(
                "A dependency that is slower than usual, but within its own limit, would look the same.".to_owned(),
            );
        }
        remarks.join(" ")
    }

    /// Each component's tie to `causes` taken together. Ties only ever rise here, so cycles end.
    fn ties_to(&self, causes: &[usize]) -> Vec<Tie> {
        let (mut ties, mut changed) = (vec![Tie::None; self.components.len()], causes.to_vec());
        causes.iter().for_each(|&cause| ties[cause] = Tie::Vital);
        while let Some(current) = changed.pop() {
            for &(dependent, link) in &self.dependents[current] {
                let most = match link {
                    Link::Replica if self.replicas(dependent).any(|replica| ties[replica] != Tie::Vital) => {
                        Tie::Partial
                    }
                    Link::Needs | Link::Replica => Tie::Vital,
                    Link::Uses => Tie::Optional,
                };
                if ties[current].min(most) > ties[dependent] {
                    ties[dependent] = ties[current].min(most);
                    changed.push(dependent);
                }
            }
        }
        ties
    }
}
