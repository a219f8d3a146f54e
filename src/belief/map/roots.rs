//! Finds the *roots*: the components whose checks fail or are slow, with nothing beneath them to account for that.

use super::facts::Facts;
use super::history::{History, State, Symptom};
use crate::model::map::{Component, ComponentSet, How, Outage};

/// A broken replica is taken to fail at least this share of its callers' requests, since load is seldom spread evenly.
const LEAST_SHARE_LOST: f64 = 0.5;
/// If it would take more failures in a row than this to outdo the broken replicas, they account for all.
const LONGEST_RUN: f64 = 30.0;

#[derive(Debug, Clone, Copy)]
pub struct Root {
    pub component: usize,
    /// The check that shows it best.
    pub check: usize,
    pub symptom: Symptom,
}

#[derive(Debug, Clone)]
pub struct Roots {
    /// From the bottom of the map up.
    pub list: Vec<Root>,
    /// Checks that have mostly failed, as broken replicas beneath them could still make them by chance.
    pub unsettled: Vec<usize>,
    /// What the roots that fail now take with them.
    pub outage: Outage,
    /// The roots that account for others' readings, by what they do.
    failing: ComponentSet,
    erring: ComponentSet,
    hanging_or_slow: ComponentSet,
    ended: ComponentSet,
}

enum Account {
    Explained,
    Unsettled,
    Unexplained,
}

impl Roots {
    pub fn find(facts: Facts) -> Self {
        let map = facts.map;
        let mut roots = Self {
            list: Vec::new(),
            unsettled: Vec::new(),
            outage: Outage::of(map, []),
            failing: map.no_components(),
            erring: map.no_components(),
            hanging_or_slow: map.no_components(),
            ended: map.no_components(),
        };
        for layer in map.layers() {
            // The members of a cycle cannot account for one another, except by a failure that is surely one's own.
            let has_own_fault = |component: &usize| {
                facts.histories_of(*component).iter().any(|history| history.state.symptom() == Some(Symptom::OwnFault))
            };
            let (first, second): (Vec<usize>, Vec<usize>) =
                layer.iter().partition(|component| has_own_fault(component));
            for components in [first, second] {
                let (found, unsettled) = roots.among(facts, &components);
                found.into_iter().for_each(|root| roots.add(facts, root));
                roots.unsettled.extend(unsettled);
            }
        }
        roots
    }

    /// Whether some root is at or beneath `component`.
    pub fn any_at_or_beneath(&self, facts: Facts, component: usize) -> bool {
        self.list.iter().any(|root| facts.map.beneath_or_used(component).contains(root.component))
    }

    /// The roots among `components`, given those found so far, and their unsettled checks.
    fn among(&self, facts: Facts, components: &[usize]) -> (Vec<Root>, Vec<usize>) {
        let mut found = Vec::new();
        let mut unsettled = Vec::new();
        for &component in components {
            let mut unexplained = Vec::new();
            for check in facts.map.checks_of(component) {
                let Some(symptom) = facts.histories[check].state.symptom() else { continue };
                match self.account_for(facts, check, symptom) {
                    Account::Explained => {}
                    Account::Unsettled => unsettled.push(check),
                    Account::Unexplained => unexplained.push(Root { component, check, symptom }),
                }
            }
            found.extend(unexplained.into_iter().rev().max_by_key(|root| {
                let history = &facts.histories[root.check];
                let is_shown = history.state.how().is_some_and(|how| how != How::Ended);
                (is_shown, history.is_steady(), root.symptom)
            }));
        }
        (found, unsettled)
    }

    fn account_for(&self, facts: Facts, check: usize, symptom: Symptom) -> Account {
        let map = facts.map;
        let component = map.checks[check].component;
        let history = &facts.histories[check];
        let can_slow = |roots: &ComponentSet| map.beneath_or_used(component).overlap(roots) > 0;
        let is_deprived = self.outage.deprived.contains(component);
        let has_recovered = history.passes_now() && can_slow(&self.ended);
        let is_explained = match symptom {
            Symptom::Slow => can_slow(&self.failing) || can_slow(&self.hanging_or_slow) || can_slow(&self.ended),
            Symptom::TimedOut => is_deprived || has_recovered || can_slow(&self.hanging_or_slow),
            Symptom::Failed => is_deprived || has_recovered,
            // A virtual address refuses connections while none of its replicas is there.
            Symptom::OwnFault => is_deprived && map.components[component].replicas > 0,
        };
        if is_explained || lacks_its_quorum(facts, check, symptom) {
            return Account::Explained;
        }
        let share = self.outage.share_lost(map, component);
        // A replica that refuses connections makes nobody wait.
        let may_be_a_replica = symptom == Symptom::Failed || symptom == Symptom::TimedOut && can_slow(&self.erring);
        if share == 0.0 || !may_be_a_replica {
            return Account::Unexplained;
        }
        // Some replicas are broken and others work. That explains some failures, and never all.
        let evidence = history.counts().evidence_of_more_than(share.max(LEAST_SHARE_LOST));
        let is_hopeless = facts.margins.failures_beyond(share) > LONGEST_RUN || share == 1.0;
        if evidence >= facts.margins.for_a_fault() {
            Account::Unexplained
        } else if evidence <= 0.0 || is_hopeless {
            Account::Explained
        } else {
            Account::Unsettled
        }
    }

    fn add(&mut self, facts: Facts, root: Root) {
        self.list.push(root);
        let history = &facts.histories[root.check];
        // A few stray readings account for nothing.
        if matches!(history.state, State::Doubtful(_)) && !history.is_steady() {
            return;
        }
        if history.state.how() == Some(How::Ended) {
            return self.ended.insert(root.component);
        }
        match root.symptom {
            Symptom::Slow | Symptom::TimedOut => self.hanging_or_slow.insert(root.component),
            Symptom::Failed => self.erring.insert(root.component),
            Symptom::OwnFault => {}
        }
        if root.symptom != Symptom::Slow {
            self.failing.insert(root.component);
            self.outage.add(facts.map, root.component);
        }
    }
}

/// Whether so many of a replica's twins are plainly gone that their group has no quorum. The members of such a cluster
/// need one another, so those that are left may well fail their checks.
fn lacks_its_quorum(facts: Facts, check: usize, symptom: Symptom) -> bool {
    let map = facts.map;
    let replica = map.checks[check].component;
    let has_recovered = facts.histories[check].passes_now();
    let is_gone = |twin: &usize| {
        let still_counts = |history: &&History| !history.passes_now() || has_recovered;
        let mut symptoms = facts.histories_of(*twin).iter().filter(still_counts).filter_map(|it| it.state.symptom());
        symptoms.any(|other| other == Symptom::OwnFault || other == Symptom::TimedOut && symptom != Symptom::TimedOut)
    };
    let has_lost_it = |group: usize| {
        let Component { replicas, quorum, .. } = map.components[group];
        quorum > 1 && replicas - map.replicas(group).filter(|&twin| twin != replica).filter(is_gone).count() < quorum
    };
    symptom != Symptom::OwnFault && map.groups_of(replica).any(has_lost_it)
}
