//! A map's components, and what depends on what.

use std::ops::Range;

use super::check::Check;
use super::monitoring::Monitoring;
use crate::model::ProbeSet;

pub type ComponentSet = ProbeSet;

#[derive(Debug, Clone)]
pub struct Map {
    pub components: Vec<Component>,
    pub checks: Vec<Check>,
    pub monitoring: Monitoring,
    /// The rest is by component. First, those that name it, and under which key.
    dependents: Vec<Vec<(usize, Link)>>,
    vital: Vec<ComponentSet>,
    beneath: Vec<ComponentSet>,
    related: Vec<ComponentSet>,
    layers: Vec<Vec<usize>>,
}

#[derive(Debug, Clone)]
pub struct Component {
    /// The components that it names.
    pub links: Vec<(usize, Link)>,
    pub checks: Range<usize>,
    /// How many replicas it has, and how many of those must work.
    pub replicas: usize,
    pub quorum: usize,
    /// Where the file has it.
    pub line: usize,
}

/// The key under which one component names another.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Needs,
    Replica,
    Uses,
}

/// What cannot work, given that some components do not.
#[derive(Debug, Clone)]
pub struct Outage {
    /// Those components, and all that they take with them.
    pub broken: ComponentSet,
    /// Those of them that lack something that they need.
    pub deprived: ComponentSet,
    /// By component, how many of its replicas are broken.
    lost: Vec<usize>,
}

impl Map {
    pub(super) fn new(components: Vec<Component>, checks: Vec<Check>) -> Self {
        let mut dependents = vec![Vec::new(); components.len()];
        for (index, component) in components.iter().enumerate() {
            component.links.iter().for_each(|&(other, link)| dependents[other].push((index, link)));
        }
        let empty = Vec::new;
        let mut map = Self {
            components,
            checks,
            monitoring: Monitoring::default(),
            dependents,
            vital: empty(),
            beneath: empty(),
            related: empty(),
            layers: Vec::new(),
        };
        map.beneath = map.all().map(|top| map.reachable(top, |link| link != Link::Uses)).collect();
        map.related = map.all().map(|top| map.reachable(top, |_| true)).collect();
        map.vital = vec![map.no_components(); map.components.len()];
        for cause in map.all() {
            let broken = Outage::of(&map, [cause]).broken;
            broken.iter().for_each(|victim| map.vital[victim].insert(cause));
        }
        // A component reaches more than any that it depends on, unless the two are in a cycle.
        let height = |&component: &usize| (map.related[component].len(), map.beneath[component].len());
        let mut order = Vec::from_iter(map.all());
        order.sort_by_cached_key(height);
        map.layers = order.chunk_by(|a, b| height(a) == height(b)).map(<[usize]>::to_vec).collect();
        map
    }

    /// Every component. The index after the last is that of the all-clear.
    pub fn all(&self) -> Range<usize> {
        0..self.components.len()
    }

    pub fn no_components(&self) -> ComponentSet {
        ComponentSet::none(self.components.len())
    }

    pub fn checks_of(&self, component: usize) -> Range<usize> {
        self.components[component].checks.clone()
    }

    /// `component`, and each one that it cannot work without. One replica of several is not among those.
    pub fn vital_to(&self, component: usize) -> &ComponentSet {
        &self.vital[component]
    }

    /// The same and the replicas too: all that can make a request to `component` fail.
    pub fn beneath(&self, component: usize) -> &ComponentSet {
        &self.beneath[component]
    }

    /// The same and what is only used too: all that can make a request to `component` slow.
    pub fn beneath_or_used(&self, component: usize) -> &ComponentSet {
        &self.related[component]
    }

    /// The components from the bottom up. One depends on another of its own layer only in a cycle.
    pub fn layers(&self) -> &[Vec<usize>] {
        &self.layers
    }

    pub fn dependents(&self, component: usize) -> &[(usize, Link)] {
        &self.dependents[component]
    }

    pub fn replicas(&self, component: usize) -> impl Iterator<Item = usize> + Clone {
        self.components[component].links.iter().filter(|(_, link)| *link == Link::Replica).map(|&(replica, _)| replica)
    }

    /// The components that `replica` is a replica of.
    pub fn groups_of(&self, replica: usize) -> impl Iterator<Item = usize> {
        self.dependents[replica].iter().filter(|(_, link)| *link == Link::Replica).map(|&(group, _)| group)
    }

    /// Whether a component only names a set of replicas, and so cannot be at fault itself.
    pub fn is_group(&self, component: usize) -> bool {
        self.components[component].checks.is_empty() && self.components[component].replicas > 0
    }

    pub fn needs_nothing(&self, component: usize) -> bool {
        self.components[component].links.iter().all(|(_, link)| *link == Link::Uses)
    }

    fn reachable(&self, top: usize, follows: impl Fn(Link) -> bool) -> ComponentSet {
        let mut reached = self.no_components();
        reached.insert(top);
        let mut stack = vec![top];
        while let Some(current) = stack.pop() {
            for &(other, link) in &self.components[current].links {
                if follows(link) && !reached.contains(other) {
                    reached.insert(other);
                    stack.push(other);
                }
            }
        }
        reached
    }
}

impl Outage {
    pub fn of(map: &Map, causes: impl IntoIterator<Item = usize>) -> Self {
        let mut outage =
            Self { broken: map.no_components(), deprived: map.no_components(), lost: vec![0; map.components.len()] };
        causes.into_iter().for_each(|cause| outage.add(map, cause));
        outage
    }

    pub fn add(&mut self, map: &Map, cause: usize) {
        let mut stack = vec![cause];
        while let Some(current) = stack.pop() {
            if self.broken.contains(current) {
                continue;
            }
            self.broken.insert(current);
            for &(dependent, link) in map.dependents(current) {
                self.lost[dependent] += usize::from(link == Link::Replica);
                let Component { replicas, quorum, .. } = map.components[dependent];
                if link == Link::Needs || link == Link::Replica && replicas - self.lost[dependent] < quorum {
                    self.deprived.insert(dependent);
                    stack.push(dependent);
                }
            }
        }
    }

    /// The share of the requests to `component` that meet a broken replica, if each group spreads them evenly.
    pub fn share_lost(&self, map: &Map, component: usize) -> f64 {
        let weakened = map.beneath(component).iter().filter(|&group| self.lost[group] > 0);
        let spared = |group: usize| 1.0 - self.lost[group] as f64 / map.components[group].replicas as f64;
        1.0 - weakened.map(spared).product::<f64>()
    }
}
