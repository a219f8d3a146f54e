//! One run of a probe: what it is for, whose time is passing, and its note.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::common::secret::Secret;
use crate::common::subject::Subject;
use crate::common::template::Values;
use crate::common::text;
use crate::common::value::{Baseline, Qualifier, Remarks};
use crate::probes::allow::Allowed;

/// How far into an answer a quotation looks. Any token that starts in the part shown ends before this.
const QUOTED: usize = 16 << 10;

pub struct Job<'a> {
    pub probe: &'a str,
    /// Empty when the probe is run by hand.
    pub incident: &'a str,
    pub values: Values<'a>,
    pub timeout: Duration,
    pub allowed: &'a Allowed,
    pub baseline: Option<Baseline>,
    started: Instant,
    waited: Mutex<Waited>,
    remarks: Mutex<Remarks>,
    secrets: Mutex<Vec<Secret>>,
    /// What is added to the note, whatever that comes to be.
    postscript: Mutex<String>,
    login_page: Mutex<Option<String>>,
    has_timed_a_failure: AtomicBool,
}

/// The time spent waiting for the target.
#[derive(Default)]
struct Waited {
    earlier: Duration,
    since: Option<Instant>,
    /// How much of that the agent was itself kept from running.
    stalled: Duration,
}

impl<'a> Job<'a> {
    pub fn new(
        probe: &'a str,
        incident: &'a str,
        subject: &'a Subject,
        timeout: Duration,
        allowed: &'a Allowed,
    ) -> Self {
        let values = Values { target: &subject.target, labels: &subject.labels };
        Self {
            probe,
            incident,
            values,
            timeout,
            allowed,
            baseline: None,
            started: Instant::now(),
            waited: Mutex::default(),
            remarks: Mutex::default(),
            secrets: Mutex::default(),
            postscript: Mutex::default(),
            login_page: Mutex::default(),
            has_timed_a_failure: AtomicBool::default(),
        }
    }

    /// For talking to something that is not the target. Its time and note are its own.
    pub fn aside(&self) -> Self {
        Self {
            waited: Mutex::default(),
            remarks: Mutex::default(),
            secrets: self.secrets.lock().clone().into(),
            postscript: Mutex::default(),
            login_page: Mutex::default(),
            has_timed_a_failure: AtomicBool::default(),
            ..*self
        }
    }

    /// Says that from now on it is the target that is being waited for.
    pub fn reach_target(&self) {
        self.waited.lock().since.get_or_insert_with(Instant::now);
    }

    /// Says that the agent is busy on its own side again, such as with its resolver.
    pub fn leave_target(&self) {
        let mut waited = self.waited.lock();
        if let Some(since) = waited.since.take() {
            waited.earlier += since.elapsed();
        }
    }

    /// Whether a timeout now would be a reading: the target is being waited for, and had most of the time.
    pub fn has_waited_for_target(&self) -> bool {
        let is_waiting = self.waited.lock().since.is_some();
        is_waiting && self.time_at_target() >= self.timeout / 2
    }

    pub fn time_at_target(&self) -> Duration {
        let waited = self.waited.lock();
        let current = waited.since.map_or(Duration::ZERO, |since| since.elapsed());
        (waited.earlier + current).saturating_sub(waited.stalled)
    }

    /// Takes `stalled` off the time at the target.
    pub fn discount(&self, stalled: Duration) {
        self.waited.lock().stalled += stalled;
    }

    pub fn time_left(&self) -> Duration {
        self.timeout.saturating_sub(self.started.elapsed())
    }

    /// Says in a few words what the target did, where the value alone would not.
    pub fn note(&self, words: &str) {
        self.remarks.lock().note = text::note(&self.censor(words));
    }

    /// Like [`note`](Self::note), unless something more exact has been said already.
    pub fn note_at_least(&self, words: &str) {
        if !self.has_note() {
            self.note(words);
        }
    }

    /// Puts `words` first, and what has been noted so far after them.
    pub fn note_first(&self, words: &str) {
        let earlier = self.remarks.lock().note.clone();
        self.note(&if earlier.is_empty() { words.to_owned() } else { format!("{words}; {earlier}") });
    }

    /// Says something that changes no reading.
    pub fn add_postscript(&self, words: String) {
        *self.postscript.lock() = words;
    }

    /// Says that the target redirected to `place`, where one logs in.
    pub fn note_login_page(&self, place: &str) {
        *self.login_page.lock() = Some(place.to_owned());
    }

    pub fn login_page(&self) -> Option<String> {
        self.login_page.lock().clone()
    }

    /// Says that the seconds which are read are those of an answer that was a failure.
    pub fn note_timed_failure(&self) {
        self.has_timed_a_failure.store(true, Ordering::Relaxed);
    }

    pub fn has_timed_a_failure(&self) -> bool {
        self.has_timed_a_failure.load(Ordering::Relaxed)
    }

    /// Keeps a secret out of what is quoted from now on. A target may echo what it was sent.
    pub fn conceal(&self, secret: &Secret) {
        self.secrets.lock().push(secret.clone());
    }

    pub fn censor(&self, words: &str) -> String {
        let secrets = self.secrets.lock();
        let mut hidden = Vec::from_iter(secrets.iter().flat_map(Secret::spellings));
        // One may be a part of another.
        hidden.sort_by_key(|spelling| std::cmp::Reverse(spelling.len()));
        hidden.iter().fold(words.to_owned(), |words, spelling| words.replace(spelling, "<secret>"))
    }

    /// The start of what was said, or a page's title, fit for a note or an error.
    pub fn quote(&self, bytes: &[u8]) -> String {
        let said = String::from_utf8_lossy(&bytes[..bytes.len().min(QUOTED)]);
        let title = said.split_once("<title>").and_then(|(_, rest)| rest.split_once("</title>"));
        let line = text::note(&self.censor(title.filter(|_| said.starts_with('<')).map_or(&said, |(title, _)| title)));
        if line.is_empty() { "nothing".to_owned() } else { line }
    }

    pub fn has_note(&self) -> bool {
        !self.remarks.lock().note.is_empty()
    }

    /// Says in what way the probe passed or failed, which matters to a map.
    pub fn qualify(&self, qualifier: Qualifier) {
        self.remarks.lock().qualifier = Some(qualifier);
    }

    /// Like [`qualify`](Self::qualify), unless the probe itself has said something.
    pub fn qualify_at_least(&self, qualifier: Qualifier) {
        self.remarks.lock().qualifier.get_or_insert(qualifier);
    }

    /// Passes on that the target asked to be left alone.
    pub fn retry_after(&self, wait: Duration) {
        self.remarks.lock().retry_after = Some(wait);
    }

    pub fn report_time(&self, took: Duration) {
        self.remarks.lock().took = Some(took);
    }

    pub fn take_remarks(&self) -> Remarks {
        let mut remarks = std::mem::take(&mut *self.remarks.lock());
        let postscript = self.postscript.lock();
        if !postscript.is_empty() {
            let joint = if remarks.note.is_empty() { "" } else { "; " };
            remarks.note = text::note(&format!("{}{joint}{postscript}", remarks.note));
        }
        remarks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_that_was_left_little_time_has_not_timed_out() {
        let subject = Subject::default();
        let allowed = Allowed::new(Vec::new());
        let job = Job::new("p", "", &subject, Duration::from_secs(600), &allowed);
        job.reach_target();
        assert!(!job.has_waited_for_target());
        job.waited.lock().earlier = Duration::from_secs(400);
        assert!(job.has_waited_for_target());
        job.leave_target();
        assert!(!job.has_waited_for_target());
        assert_eq!(job.time_at_target(), job.time_at_target());
    }
}
