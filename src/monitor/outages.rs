//! Decides what becomes of a map's followed incidents: which is announced, which has recovered, and which tells of
//! the same outage as another. It changes nothing itself, so a decision that is not stored is simply made again.

use std::collections::BTreeMap;
use std::sync::Arc;

use uuid::Uuid;

use super::flapping::History;
use super::followed::{Followed, OutageStatus};
use crate::incident::Seconds;
use crate::model::Model;
use crate::model::map::{Map, Monitoring};
use crate::store::{Closure, FollowUp, Mute, Thread, Timestamp, Topic};

/// The incidents of one map that are followed. Beyond this, the oldest are given up.
pub const MOST_FOLLOWED: usize = 1_000;
/// For how long an incident is followed, unless a round found it. Its target may be gone for good.
const LONGEST_FOLLOWED: Seconds = 7.0 * 86_400.0;
/// A posted alert lasts an hour. This renews it well in time, and soon after Alertmanager has restarted.
const REMINDER: Seconds = 300.0;
/// The wait before an outage is diagnosed yet again doubles from the first of these to the second.
const FIRST_RETRY: Seconds = 5.0;
const LONGEST_RETRY: Seconds = 600.0;

#[derive(Default)]
pub struct Decisions {
    /// In the order in which sinks are to hear of them.
    pub changes: Vec<Change>,
    pub to_diagnose: Vec<Uuid>,
}

pub struct Change {
    pub incident: Uuid,
    pub follow_up: FollowUp,
    pub topics: Vec<Topic>,
}

pub struct Judge<'a> {
    pub model: &'a Model,
    pub map: &'a Map,
    pub settings: Monitoring,
    pub mutes: &'a [Mute],
    pub history: &'a mut History,
    pub now: Timestamp,
    pub decisions: Decisions,
}

impl Judge<'_> {
    pub fn judge(mut self, followed: &BTreeMap<Uuid, Followed>) -> Decisions {
        let mut threads = BTreeMap::<Thread, Vec<&Followed>>::new();
        for (newer, incident) in followed.values().rev().enumerate() {
            let is_ours = matches!(incident.record.thread(), Thread::Rounds | Thread::Agents);
            let is_old = newer >= MOST_FOLLOWED || self.now.since(incident.record.opened_at) > LONGEST_FOLLOWED;
            if incident.roots().next().is_none() || is_old && !is_ours {
                self.close(incident, Closure::GivenUp, None);
            } else {
                threads.entry(incident.record.thread()).or_default().push(incident);
            }
        }
        threads.values().for_each(|newest_first| self.judge_thread(newest_first));
        self.decisions
    }

    /// A thread has at most one incident that sinks know of. Of the others, only the newest may yet be announced.
    fn judge_thread(&mut self, newest_first: &[&Followed]) {
        let told = newest_first.iter().copied().find(|incident| incident.record.is_announced());
        let mut untold = newest_first.iter().copied().filter(|incident| !incident.record.is_announced());
        let mut candidate = untold.next();
        let mut follow_up = candidate.map(|candidate| FollowUp::clone(&candidate.record.follow_up)).unwrap_or_default();
        if let Some(newest) = candidate {
            for older in untold {
                self.close(older, Closure::GoesOnAs(newest.record.id), None);
                let goes_on = |name: &&Arc<str>| !self.has_mute(name) && newest.faults(self.model).contains_key(*name);
                if older.faults(self.model).keys().any(goes_on) {
                    follow_up.outage = Some(older.record.outage_start());
                }
            }
        }
        if let Some((repeat, told)) = candidate.zip(told).filter(|&(new, old)| self.tells_the_same(new, old)) {
            self.close(repeat, Closure::GoesOnAs(told.record.id), None);
            candidate = None;
        }
        match (candidate, told) {
            (Some(candidate), _) => self.judge_candidate(candidate, follow_up, told),
            (None, Some(told)) => self.judge_told(told, true),
            (None, None) => {}
        }
    }

    fn judge_candidate(&mut self, candidate: &Followed, mut follow_up: FollowUp, told: Option<&Followed>) {
        let start = follow_up.outage.map_or(candidate.record.opened_at, |outage| outage.at);
        let is_muted = self.is_muted(candidate);
        if told.is_none() && !matches!(candidate.record.thread(), Thread::After(_)) && follow_up.flapping.is_none() {
            let window = self.settings.flap_window.as_secs_f64();
            follow_up.flapping = self.history.calm_needed(&self.components(candidate), start, window);
        }
        let has_lasted = candidate.has_lasted_until(start.plus(self.settings.notify_after.as_secs_f64()));
        // Sinks that have heard of a muted fault beside another must hear when only that one is left.
        let is_left_over = |told: &Followed| {
            candidate.faults(self.model).keys().all(|name| told.faults(self.model).contains_key(name))
        };
        // A diagnosis that a dead replica left unfinished may end after its outage has.
        let last_recovery = self.history.last_end(&self.components(candidate), self.now);
        let is_current = last_recovery.is_none_or(|end| candidate.has_lasted_until(end));
        let is_wanted = !is_muted || told.is_some_and(is_left_over);
        if is_current && is_wanted && (has_lasted || follow_up.flapping.is_some()) {
            if let Some(told) = told {
                follow_up.outage = Some(told.record.outage_start());
                follow_up.inherited = told.unproven(self.model, self.map);
                follow_up.mended = told.mended(self.model);
                follow_up.mended.retain(|name| !candidate.faults(self.model).contains_key(name));
                self.close(told, Closure::GoesOnAs(candidate.record.id), told.roots_well_since());
            }
            follow_up.announced_at = Some(self.now);
            return self.change(candidate, follow_up, vec![Topic::Ending]);
        }

        // While a root still fails, there is an outage that nobody has heard of, and no time for grace.
        let grace = if candidate.has_failing_root() && !is_muted { 0.0 } else { self.settings.grace.as_secs_f64() };
        match candidate.status(0.0, grace, self.map, self.now) {
            OutageStatus::Recovered(at) => self.close(candidate, Closure::Recovered, Some(at)),
            OutageStatus::Changed => self.diagnose_again(candidate),
            OutageStatus::Failing if follow_up != *candidate.record.follow_up => {
                self.change(candidate, follow_up, Vec::new())
            }
            OutageStatus::Failing => {}
        }
        match told.map(|told| (told, told.roots_well_since())) {
            // All that still fails is muted.
            Some((told, Some(at))) if is_muted => self.close(told, Closure::Recovered, Some(at)),
            Some((told, _)) => self.judge_told(told, false),
            None => {}
        }
    }

    fn judge_told(&mut self, told: &Followed, may_diagnose: bool) {
        let follow_up = &*told.record.follow_up;
        let calm = self.settings.recover_after.as_secs_f64().max(follow_up.flapping.unwrap_or(0.0));
        match told.status(calm, self.settings.grace.as_secs_f64(), self.map, self.now) {
            OutageStatus::Recovered(at) => return self.close(told, Closure::Recovered, Some(at)),
            OutageStatus::Changed if may_diagnose => self.diagnose_again(told),
            OutageStatus::Changed | OutageStatus::Failing => {}
        }
        let last_told = follow_up.reminded_at.or(follow_up.announced_at).or(told.record.ended_at);
        if last_told.is_some_and(|then| self.now.since(then) >= REMINDER) {
            self.change(told, FollowUp { reminded_at: Some(self.now), ..follow_up.clone() }, vec![Topic::Reminder]);
        }
    }

    fn diagnose_again(&mut self, incident: &Followed) {
        let wait = (FIRST_RETRY * 2_f64.powf(f64::from(incident.diagnoses) - 1.0)).min(LONGEST_RETRY);
        let is_due = incident.diagnoses == 0 || self.now.since(incident.diagnosed_at) >= wait;
        if is_due && incident.record.thread() != Thread::Agents {
            self.decisions.to_diagnose.push(incident.record.id);
        }
    }

    fn close(&mut self, incident: &Followed, closure: Closure, recovered_at: Option<Timestamp>) {
        let is_news = incident.record.is_announced();
        let mut topics = Vec::from_iter(is_news.then_some(Topic::Closure));
        // Those who wait for its end must not wait for ever because the map has lost its components.
        topics.extend((is_news && incident.roots().next().is_none()).then_some(Topic::Recovery));
        if let Some(end) = recovered_at.filter(|_| closure == Closure::Recovered) {
            topics.extend(is_news.then_some(Topic::Recovery));
            if !matches!(incident.record.thread(), Thread::After(_)) && !self.is_muted(incident) {
                self.history.note(self.components(incident), incident.record.outage_start().at, end);
            }
        }
        self.change(
            incident,
            FollowUp { closure: Some(closure), recovered_at, ..FollowUp::clone(&incident.record.follow_up) },
            topics,
        );
    }

    fn change(&mut self, incident: &Followed, follow_up: FollowUp, topics: Vec<Topic>) {
        self.decisions.changes.push(Change { incident: incident.record.id, follow_up, topics });
    }

    /// Whether the two differ only in what is muted.
    fn tells_the_same(&self, new: &Followed, old: &Followed) -> bool {
        let heard = |incident: &Followed| -> Vec<(&Arc<str>, bool)> {
            incident.faults(self.model).into_iter().filter(|(name, _)| !self.has_mute(name)).collect()
        };
        new.faults(self.model) == old.faults(self.model) || !heard(new).is_empty() && heard(new) == heard(old)
    }

    fn is_muted(&self, incident: &Followed) -> bool {
        incident.record.is_due_to(self.model, |name| self.has_mute(name))
            || incident.faults(self.model).keys().all(|name| self.has_mute(name))
    }

    fn has_mute(&self, component: &str) -> bool {
        self.mutes.iter().any(|mute| *mute.component == *component)
    }

    /// What an outage is known by when it comes back. No component has an empty name.
    fn components(&self, incident: &Followed) -> Vec<String> {
        let mark = (incident.record.thread() == Thread::Agents).then(String::new);
        mark.into_iter().chain(incident.faults(self.model).keys().map(|name| name.to_string())).collect()
    }
}
