//! The components that may be at fault where no cause is shown, and what would settle each.

use std::cmp::Reverse;

use indexmap::IndexMap;

use super::assessment::{Assessment, Case};
use super::clearing::has_clearing_check;
use super::facts::Facts;
use super::words::{list, what_it_does, what_it_read};
use crate::model::map::{Contact, How, Outcome};

/// Why a component is not cleared. Where two could explain as much, the earlier in this order is listed first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Gap {
    /// A name that no longer resolves is often that of something which has stopped.
    Unreadable,
    Unwell,
    FailedBriefly,
    NoAnswer,
    NoCheck,
    Cached,
    Contradicted,
    Shallow,
    Unread,
    TooFewPasses,
    /// It needs nothing and has answered, but perhaps to an easier request than its callers make.
    OnlyAnswered,
}

pub struct Suspects<'a> {
    facts: Facts<'a>,
    assessment: &'a Assessment,
    /// By component: how many failures it could explain, and its reason.
    found: IndexMap<usize, (usize, String)>,
}

impl<'a> Suspects<'a> {
    pub fn new(facts: Facts<'a>, assessment: &'a Assessment) -> Self {
        Self { facts, assessment, found: IndexMap::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.found.is_empty()
    }

    /// Adds a root that is not named as a cause, and all beneath it that no deep pass covers.
    pub fn add_root(&mut self, case: &Case, causes: &[usize]) {
        let facts = self.facts;
        let Case { root, ruling, .. } = case;
        let mut reason = what_it_read(facts, &[root.check]);
        let uncleared = &ruling.uncleared;
        match case.how {
            None if facts.unreadable.contains(root.check) => reason += ", and could not be run again",
            None => reason += ", which is too little to tell",
            Some(_) if uncleared.is_empty() => {}
            Some(_) => reason += &format!(", but the fault may be in {}", list(facts, uncleared)),
        }
        let is_apart = |cause: &&usize| !facts.map.beneath_or_used(root.component).contains(**cause);
        let apart = Vec::from_iter(causes.iter().filter(is_apart).copied());
        if !apart.is_empty() && case.how.is_some_and(|how| how != How::Ended) {
            reason += &format!("; the map may lack a dependency between it and {}", list(facts, &apart));
        }
        self.found.entry(root.component).or_default().1 = reason;
        self.found[&root.component].0 += 1;
        // An answer from a dependency is enough to let its caller be named. To strike it off a list takes a deep pass.
        let is_uncovered = |component: &usize| !uncleared.is_empty() && !self.assessment.covered.contains(*component);
        let only_answered = Vec::from_iter(ruling.cleared.iter().map(|&(component, _)| component).filter(is_uncovered));
        for &component in uncleared.iter().chain(&only_answered).filter(|component| !causes.contains(component)) {
            self.add(component);
        }
    }

    /// Adds a component whose alert no check bears out, and all beneath it that no deep pass covers.
    pub fn add_alerted(&mut self, alerted: usize) {
        let map = self.facts.map;
        let is_cleared = |component: usize| self.assessment.covered.contains(component);
        let has_deep_pass = is_cleared(alerted);
        let uncleared =
            map.beneath(alerted).iter().filter(|&component| !is_cleared(component) && !map.is_group(component));
        for component in Vec::from_iter(uncleared) {
            self.add(component);
        }
        if has_deep_pass || self.found.is_empty() {
            let reason = "its checks pass, but may not do what the requests behind the alert do";
            self.found.entry(alerted).or_insert((1, reason.to_owned()));
        }
    }

    pub fn add_unreadable(&mut self) {
        self.facts.unreadable.iter().for_each(|check| self.add(self.facts.map.checks[check].component));
    }

    pub fn add_blips(&mut self) {
        for (lower, upper) in Assessment::blips(self.facts) {
            let reason =
                format!("it failed briefly, at the same time as {}, and has passed since", self.facts.name(upper));
            let depth = self.facts.map.components.len() - self.facts.map.beneath(lower).len();
            self.found.entry(lower).or_insert((depth, reason));
        }
    }

    /// Likeliest first: the one that could explain most, unless it has answered.
    pub fn into_list(self) -> Vec<(usize, String)> {
        let mut order = Vec::from_iter(self.found.keys().copied());
        order.sort_by_cached_key(|&component| {
            let gap = self.gap(component);
            (gap == Gap::OnlyAnswered, Reverse(self.found[&component].0), gap)
        });
        order.into_iter().map(|component| (component, self.found[&component].1.clone())).collect()
    }

    fn add(&mut self, component: usize) {
        if !self.found.contains_key(&component) {
            self.found.insert(component, (0, self.reason(component)));
        }
        self.found[&component].0 += 1;
    }

    fn reason(&self, component: usize) -> String {
        let mut checks = self.facts.map.checks_of(component);
        let words = match self.gap(component) {
            Gap::Unwell => {
                let check = checks.find(|&check| self.facts.histories[check].state.symptom().is_some());
                return what_it_read(self.facts, check.as_slice());
            }
            Gap::Unreadable
                if checks.any(|check| self.facts.histories[check].count(|it| it == Outcome::RateLimited) > 0) =>
            {
                "its check was told to slow down (429); its callers may be too, or `min_interval` may be too short"
            }
            Gap::Unreadable => "its check could not be run",
            Gap::NoAnswer => {
                let contact = self.facts.histories_of(component).first().map(|history| history.contact);
                return format!("its check {}", what_it_does(contact.unwrap_or(Contact::Presence)));
            }
            Gap::FailedBriefly => "its check failed briefly, and has passed since",
            Gap::NoCheck => "it has no check",
            Gap::Cached => "a cache answered its check",
            Gap::Contradicted => "its check is marked deep, but does not show what is beneath it",
            Gap::Shallow => "its check is not deep",
            Gap::Unread => "its check was not read",
            Gap::TooFewPasses => "its check passed, but too few times while the trouble lasted",
            Gap::OnlyAnswered => "its check passed, but is not deep, and so may ask less of it than its callers do",
        };
        words.to_owned()
    }

    fn gap(&self, component: usize) -> Gap {
        let Facts { map, histories, unreadable, .. } = self.facts;
        let checks = || map.checks_of(component);
        let is_distrusted = |check: usize| {
            map.checks[check].is_deep() && !self.assessment.is_trusted[check] && histories[check].len() > 0
        };
        if self.facts.looks_unwell(component) {
            Gap::Unwell
        } else if checks().any(|check| unreadable.contains(check)) {
            Gap::Unreadable
        } else if checks().any(|check| histories[check].failures().bad > 0) {
            Gap::FailedBriefly
        } else if checks().is_empty() {
            Gap::NoCheck
        } else if checks().all(|check| matches!(histories[check].contact, Contact::Presence | Contact::Connection)) {
            Gap::NoAnswer
        } else if !has_clearing_check(map, component) {
            Gap::Shallow
        } else if checks().any(|check| histories[check].was_cached()) {
            Gap::Cached
        } else if checks().any(is_distrusted) {
            Gap::Contradicted
        } else if checks().all(|check| histories[check].len() == 0) {
            Gap::Unread
        } else if !checks().any(|check| map.checks[check].is_deep()) {
            Gap::OnlyAnswered
        } else {
            Gap::TooFewPasses
        }
    }
}
