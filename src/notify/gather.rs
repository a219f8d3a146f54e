//! One outage, one message: endings of alerts wait a moment for others like them.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use tokio::time::Instant;

use crate::store::{Notice, Record, Topic};

/// A storm that keeps going gets a message after this many waits.
const LONGEST: u32 = 5;
/// With this many notices waiting, all are due.
const MOST: usize = 10_000;

/// An ending that waits.
pub struct Waiting {
    pub notice: Notice,
    pub alert: String,
    pub target: String,
    /// After this, its claim could end while it is being sent.
    pub send_by: Instant,
}

/// The topic, the model, the causes or else the reason, and what was unexplained or is suspect.
type Likeness = (Topic, Arc<str>, Vec<String>, Vec<Arc<str>>);

struct Group {
    members: Vec<Waiting>,
    first: Instant,
    last: Instant,
}

pub struct Gathering {
    wait: Duration,
    groups: IndexMap<Likeness, Group>,
}

impl Gathering {
    /// A group is due once it has had no newcomer for `wait`.
    pub fn new(wait: Duration) -> Self {
        Self { wait, groups: IndexMap::new() }
    }

    /// The longest that a notice is kept here.
    pub fn longest(&self) -> Duration {
        LONGEST * self.wait
    }

    pub fn is_off(&self) -> bool {
        self.wait.is_zero()
    }

    /// Keeps `notice`, or gives it back unless its incident is known to come from an alert.
    pub fn add(&mut self, notice: Notice, record: Option<&Record>, send_by: Instant, now: Instant) -> Option<Waiting> {
        let Some((record, alert)) = record.and_then(|record| Some((record, record.alert.as_ref()?))) else {
            return Some(Waiting { notice, alert: String::new(), target: String::new(), send_by });
        };
        let words = record.causes().chain(record.reason.map(|reason| reason.name())).map(str::to_owned);
        let mut words = Vec::from_iter(words);
        let mut unexplained = record.unexplained.to_vec();
        unexplained.extend(record.suspects.iter().map(|suspect| suspect.component.clone()));
        words.sort_unstable();
        unexplained.sort_unstable();
        let group = self.groups.entry((notice.topic, record.model.clone(), words, unexplained));
        let group = group.or_insert(Group { members: Vec::new(), first: now, last: now });
        // It was claimed again, after a delivery that outlasted its hold.
        group.members.retain(|member| member.notice.incident != notice.incident);
        group.members.push(Waiting {
            notice,
            alert: alert.name.clone(),
            target: record.subject.target.clone(),
            send_by,
        });
        group.last = now;
        None
    }

    /// The groups that are due at `now`, or all of them.
    pub fn take(&mut self, now: Instant, all: bool) -> Vec<Vec<Waiting>> {
        let all = all || self.groups.values().map(|group| group.members.len()).sum::<usize>() >= MOST;
        let wait = self.wait;
        let longest = self.longest();
        let is_due = |_: &Likeness, group: &mut Group| all || now >= group.last + wait || now >= group.first + longest;
        self.groups.extract_if(.., is_due).map(|(_, group)| group.members).collect()
    }
}
