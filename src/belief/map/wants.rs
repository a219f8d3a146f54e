//! Which checks an incident still wants to read. When it wants none, it ends.

use super::assessment::{Assessment, Case};
use super::facts::Facts;
use super::history::State;
use super::search::Search;
use crate::model::map::How;
use crate::probing::{Probing, Seconds};

/// A map of up to this many checks reads all of them and takes no deep pass on trust, which catches a false `deep`.
const SMALL: usize = 100;
/// A check that has been out for this long, and for this many times its usual time, probably hangs.
const OVERDUE: Seconds = 0.5;
const OVERDUE_FACTOR: f64 = 4.0;
/// The share of the limit on probes that watching may take. The rest is for what it finds.
const SHARE_FOR_WATCHING: f64 = 0.8;
/// A deep check is called contradicted on this many passes. One could have raced with the failure beneath it.
pub const PASSES_TO_CONTRADICT: usize = 2;

#[derive(Debug, Clone, Copy)]
pub struct Want {
    pub check: usize,
    /// For how many passes it is being watched, or 0 if it is wanted for another reason.
    pub watched_for: usize,
    /// Whether it must run with no other check beside it.
    pub alone: bool,
}

pub struct Wants<'a> {
    pub facts: Facts<'a>,
    pub assessment: &'a Assessment,
    pub probing: &'a Probing,
    pub now: Seconds,
}

impl Wants<'_> {
    /// Of checks that become ready together, the earlier in this list runs first. One may be in it twice.
    pub fn list(&self) -> Vec<Want> {
        let mut wants = self.in_order();
        wants.iter_mut().for_each(|want| want.alone |= self.facts.histories[want.check].is_crowded);
        wants
    }

    fn in_order(&self) -> Vec<Want> {
        let overdue = self.overdue();
        let is_thorough = self.facts.map.checks.len() <= SMALL || !overdue.is_empty();
        let mut first_readings = self.unread_of_symptom();
        let search = (!is_thorough).then(|| Search::new(self.facts, self.assessment));
        match &search {
            None => first_readings.extend(self.unread()),
            Some(search) => {
                let narrowing = if first_readings.is_empty() { search.narrowing() } else { first_readings.clone() };
                if !narrowing.is_empty() {
                    return self.plain(narrowing);
                }
            }
        }

        let mut wants = self.plain(first_readings);
        let is_first_round = !wants.is_empty();
        wants.extend(self.plain(self.beneath(&overdue)));
        self.assessment.cases.iter().for_each(|case| wants.extend(self.to_settle(case)));
        wants.extend(self.plain(self.assessment.roots.unsettled.clone()));
        let is_unsure = |&check: &usize| self.facts.histories[check].len() < PASSES_TO_CONTRADICT;
        wants.extend(self.plain(self.assessment.contradicted.iter().copied().filter(is_unsure).collect()));
        if !is_first_round {
            wants.extend(self.watching());
        }
        if let Some(search) = search.filter(|_| wants.is_empty() || self.assessment.cases.len() > 1) {
            wants.extend(self.plain(search.covering(self.probing.steps.len())));
        }
        wants
    }

    /// What it takes to show a root's fault, and to clear what it depends on.
    fn to_settle(&self, case: &Case) -> Vec<Want> {
        let check = case.root.check;
        let history = &self.facts.histories[check];
        // Passes beneath count only while the root is seen to fail, so the two are read in step.
        let may_go_on = self.facts.may_read(check) && case.how != Some(How::Ended);
        let is_clearing = !case.ruling.wanted.is_empty() && (may_go_on || self.facts.is_beyond_doubt(check));
        let mut wants = if is_clearing { self.plain(case.ruling.wanted.clone()) } else { Vec::new() };
        if may_go_on && (case.how.is_none() || is_clearing) {
            wants.push(Want { check, watched_for: 0, alone: history.is_slow() && case.how.is_none() });
        }
        wants
    }

    /// While nothing fails steadily, every check is watched for a fault that comes and goes. So is all beneath an
    /// alert that nothing found so far could explain.
    fn watching(&self) -> Vec<Want> {
        let Facts { map, histories, margins, .. } = self.facts;
        let has_steady_root = self.assessment.cases.iter().any(|case| histories[case.root.check].is_steady());
        let unexplained_alert = self.probing.terms.symptom.filter(|&symptom| {
            map.all().contains(&symptom) && !self.assessment.roots.any_at_or_beneath(self.facts, symptom)
        });
        if has_steady_root && unexplained_alert.is_none() {
            return Vec::new();
        }
        let scope = unexplained_alert.filter(|_| has_steady_root).map(|symptom| map.beneath_or_used(symptom));
        let is_in_scope = |&check: &usize| scope.is_none_or(|scope| scope.contains(map.checks[check].component));
        let checks = (0..map.checks.len()).filter(is_in_scope);

        // In a large map, a deep check is watched in place of all that it needs.
        let mut spared = map.no_components();
        for (index, check) in map.checks.iter().enumerate().filter(|_| map.checks.len() > SMALL) {
            let can_be_watched = !check.hangs_up() && !check.is_sampled() && !self.facts.unreadable.contains(index);
            if self.assessment.is_trusted[index] && can_be_watched && !spared.contains(check.component) {
                spared.add_all(map.vital_to(check.component));
                spared.remove(check.component);
            }
        }
        let is_spared = |check: usize| spared.contains(map.checks[check].component);
        let watched = checks.clone().filter(|&check| !is_spared(check)).count().max(1);
        let affordable = SHARE_FOR_WATCHING * f64::from(self.probing.terms.max_probes) / watched as f64;
        let passes = margins.passes_for_health().min(affordable as usize);
        let is_wanted = |&check: &usize| match histories[check].state {
            _ if !self.facts.may_read(check) => false,
            State::Unknown => true,
            State::Passing => !is_spared(check) && histories[check].failures().good < passes,
            State::Doubtful(_) | State::Faulty(..) => false,
        };
        checks.filter(is_wanted).map(|check| Want { check, watched_for: passes, alone: false }).collect()
    }

    /// A check that hangs gives few readings, so it takes many passes to clear what it needs. Those start at once.
    fn beneath(&self, overdue: &[usize]) -> Vec<usize> {
        let Facts { map, histories, margins, .. } = self.facts;
        let mut needed = map.no_components();
        for component in overdue.iter().map(|&check| map.checks[check].component) {
            for &(dependency, _) in &map.components[component].links {
                needed.insert(dependency);
                map.replicas(dependency).for_each(|replica| needed.insert(replica));
            }
        }
        let is_of_use = |&check: &usize| {
            let history = &histories[check];
            let can_clear = super::clearing::can_clear(map, &map.checks[check]) && !map.checks[check].hangs_up();
            can_clear && history.state == State::Passing && history.len() < margins.passes_for_health()
        };
        needed.iter().filter_map(|component| map.checks_of(component).find(is_of_use)).collect()
    }

    /// The checks that are out for their first reading, and probably hang.
    fn overdue(&self) -> Vec<usize> {
        let is_overdue = |&check: &usize| self.facts.histories[check].len() == 0 && self.now >= self.overdue_at(check);
        let sent = self.probing.pending.iter().filter(|pending| pending.is_sent);
        sent.map(|pending| pending.probe).filter(is_overdue).collect()
    }

    /// When the next of the checks that are out will be overdue.
    pub fn next_overdue(&self) -> Seconds {
        let times = self.probing.pending.iter().map(|pending| self.overdue_at(pending.probe));
        times.filter(|&at| at > self.now).fold(f64::INFINITY, f64::min)
    }

    fn overdue_at(&self, check: usize) -> Seconds {
        let patience = OVERDUE.max(OVERDUE_FACTOR * self.facts.model.probes[check].cost);
        self.probing.usage[check].asked_at.unwrap_or(self.now) + patience
    }

    /// An incident opens by seeing the symptom for itself.
    fn unread_of_symptom(&self) -> Vec<usize> {
        let symptom = self.probing.terms.symptom.filter(|symptom| self.facts.map.all().contains(symptom));
        symptom
            .into_iter()
            .flat_map(|symptom| self.facts.map.checks_of(symptom))
            .filter(|&it| self.is_unread(it))
            .collect()
    }

    fn unread(&self) -> impl Iterator<Item = usize> {
        (0..self.facts.map.checks.len()).filter(|&check| self.is_unread(check))
    }

    fn is_unread(&self, check: usize) -> bool {
        let is_waiting = || self.probing.pending.iter().any(|pending| pending.probe == check && !pending.is_sent);
        let can_be_spared =
            || self.facts.is_rare(check) && is_waiting() && self.assessment.cases.iter().any(Case::is_cause);
        self.facts.histories[check].state == State::Unknown && self.facts.may_read(check) && !can_be_spared()
    }

    fn plain(&self, checks: Vec<usize>) -> Vec<Want> {
        let readable = checks.into_iter().filter(|&check| self.facts.may_read(check));
        readable.map(|check| Want { check, watched_for: 0, alone: false }).collect()
    }
}
