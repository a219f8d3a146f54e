//! One check as a sequential test of its own: its readings, and the state that they show.

use super::evidence::{Counts, Margins, STRAY_FAILURES, STRAY_SLOWNESS};
use crate::model::Probe;
use crate::model::map::{Check, Contact, How, Link, Outcome};
use crate::probing::{Seconds, Step};

/// A check is not called down on fewer failures, so that a restart of half a second is not. Two timeouts last longer.
const LEAST_FAILURES: usize = 3;
/// A check that has passed in this incident is down once it has failed for this long. Until then it may be flapping.
const DOWN_AFTER: Seconds = 2.0;
/// The passes in a row that are asked of a server which punishes visits, or has asked for fewer.
pub const FEW_PASSES: usize = 3;
/// A check with a long `min_interval` is not watched for longer than this, beyond a few passes.
const LONGEST_WATCH: Seconds = 30.0;
/// After a 429 the next reading waits this long, and twice as long for each further one in a row.
const PAUSE_AFTER_LIMIT: Seconds = 1.0;
/// So many of those in a row persist at a pace that no sane limit forbids.
const PERSISTING_LIMITS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum State {
    /// It has neither passed nor failed.
    Unknown,
    Passing,
    /// It has bad readings, and its test has not ended.
    Doubtful(Symptom),
    Faulty(Symptom, How),
}

/// What is wrong with a check's readings, from the least telling to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Symptom {
    Slow,
    TimedOut,
    Failed,
    /// A failure that nothing beneath its component can cause.
    OwnFault,
}

#[derive(Debug, Clone)]
pub struct History {
    pub state: State,
    /// How far its check gets. A reading may show that to be less than the map says.
    pub contact: Contact,
    /// Whether the probing itself has overloaded its server, so that it must run alone.
    pub is_crowded: bool,
    /// Whether other checks of its server get a 429 too, so that the probing as a whole may be what is too much.
    shares_a_limit: bool,
    /// The readings that count, and how many there were in all.
    runs: Vec<Run>,
    times_read: usize,
    /// Whether the failures have ever reached the margin. The bound holds at all times, so they need not stay there.
    /// One failure never does, whatever δ.
    has_shown_failure: bool,
    is_sampled: bool,
    is_via_proxy: bool,
    most_passes: usize,
    most_readings: usize,
    min_interval: Seconds,
}

#[derive(Debug, Clone, Copy)]
struct Run {
    at: Seconds,
    outcome: Outcome,
    was_alone: bool,
}

impl Symptom {
    /// Whether a fault in something that is linked so can give its caller this symptom.
    pub fn can_come_through(self, link: Link) -> bool {
        match self {
            Self::Slow | Self::TimedOut => true,
            Self::Failed => link != Link::Uses,
            Self::OwnFault => false,
        }
    }
}

impl State {
    pub fn symptom(self) -> Option<Symptom> {
        match self {
            Self::Doubtful(symptom) | Self::Faulty(symptom, _) => Some(symptom),
            Self::Unknown | Self::Passing => None,
        }
    }

    pub fn how(self) -> Option<How> {
        if let Self::Faulty(_, how) = self { Some(how) } else { None }
    }
}

impl History {
    pub fn new(check: &Check, probe: &Probe, margins: Margins) -> Self {
        let min_interval = probe.min_interval.as_secs_f64();
        let passes_in_time = FEW_PASSES.max((LONGEST_WATCH / min_interval) as usize);
        Self {
            state: State::Unknown,
            contact: check.contact,
            is_crowded: false,
            shares_a_limit: false,
            runs: Vec::new(),
            times_read: 0,
            has_shown_failure: false,
            is_sampled: check.is_sampled(),
            is_via_proxy: check.is_via_proxy,
            most_passes: if check.hangs_up() { FEW_PASSES } else { passes_in_time },
            most_readings: if check.is_sampled() { 1 } else { margins.most_readings() },
            min_interval,
        }
    }

    pub fn add(&mut self, step: &Step, margins: Margins) {
        let outcome = match Outcome::of(step.reading) {
            Outcome::OwnFault if self.is_via_proxy => Outcome::Failed,
            outcome => outcome,
        };
        let run = Run { at: step.at, outcome, was_alone: step.was_alone };
        self.times_read += 1;
        if run.outcome == Outcome::OnlyPresent {
            self.contact = Contact::Presence;
        }
        if run.outcome == Outcome::RateLimited {
            self.most_passes = FEW_PASSES;
        }
        if !(self.is_crowded && run.was_held_up_in_company()) {
            self.runs.push(run);
            self.test(margins);
        }
    }

    /// Forgets the readings that the probing itself may have spoilt.
    pub fn note_crowding(&mut self, margins: Margins) {
        self.is_crowded = true;
        self.most_passes = FEW_PASSES;
        self.runs.retain(|run| !run.was_held_up_in_company());
        self.has_shown_failure = false;
        self.test(margins);
    }

    pub fn note_shared_limit(&mut self, margins: Margins) {
        self.shares_a_limit = true;
        self.test(margins);
    }

    fn test(&mut self, margins: Margins) {
        let failures = self.failures();
        self.has_shown_failure |= failures.bad > 1 && failures.evidence(STRAY_FAILURES) >= margins.for_a_fault();
        self.state = self.test_for_failure(margins).unwrap_or_else(|| self.test_for_slowness(margins));
    }

    pub fn len(&self) -> usize {
        self.runs.len()
    }

    /// Whether it has read `outcome` alone, or else beside other checks.
    pub fn has_read(&self, outcome: Outcome, alone: bool) -> bool {
        self.runs.iter().any(|run| run.outcome == outcome && run.was_alone == alone)
    }

    pub fn was_redirected(&self) -> bool {
        self.outcomes().any(|outcome| outcome == Outcome::Redirected)
    }

    /// Whether its passes came from its component itself.
    pub fn was_answered(&self) -> bool {
        self.contact != Contact::Presence && !self.was_cached()
    }

    pub fn was_cached(&self) -> bool {
        self.outcomes().any(|outcome| outcome == Outcome::Cached)
    }

    pub fn count(&self, is_it: impl Fn(Outcome) -> bool) -> usize {
        self.outcomes().filter(|&outcome| is_it(outcome)).count()
    }

    pub fn failures(&self) -> Counts {
        Counts { bad: self.count(Outcome::is_failure), good: self.count(Outcome::is_pass) }
    }

    /// The readings with its own symptom, and those without.
    pub fn counts(&self) -> Counts {
        match self.state.symptom() {
            Some(Symptom::Slow) => Counts { bad: self.count(|it| it == Outcome::Slow), good: self.count(is_quick) },
            Some(_) => Counts { bad: self.count(|it| !it.is_pass()), good: self.count(Outcome::is_pass) },
            None => Counts::default(),
        }
    }

    /// What the readings between two times say of `symptom`. One that a busy host slowed does not show speed.
    pub fn counts_within(&self, [start, end]: [Seconds; 2], symptom: Symptom) -> Counts {
        let within = || self.runs.iter().filter(|run| (start..=end).contains(&run.at)).map(|run| run.outcome);
        let is_good = if symptom == Symptom::Slow { is_quick } else { Outcome::is_pass };
        let good = within().filter(|&outcome| is_good(outcome)).count();
        Counts { bad: within().filter(|&outcome| outcome != Outcome::RateLimited).count() - good, good }
    }

    /// The times of the first and the last reading that was slow or worse.
    pub fn trouble_span(&self) -> Option<[Seconds; 2]> {
        let is_bad = |outcome: Outcome| if self.is_slow() { outcome == Outcome::Slow } else { !outcome.is_pass() };
        let mut times = self.runs.iter().filter(|run| is_bad(run.outcome)).map(|run| run.at);
        let first = times.next()?;
        Some([first, times.next_back().unwrap_or(first)])
    }

    pub fn last_read_at(&self) -> Option<Seconds> {
        self.runs.last().map(|run| run.at)
    }

    pub fn is_slow(&self) -> bool {
        self.state.symptom() == Some(Symptom::Slow)
    }

    /// Whether it has a symptom that it has never been without, or has now had for long.
    pub fn is_steady(&self) -> bool {
        self.state.how() == Some(How::Down) || self.state.symptom().is_some() && self.counts().good == 0
    }

    pub fn passes_now(&self) -> bool {
        self.in_a_row(Outcome::is_pass) > 0
    }

    /// Whether it may not be read again.
    pub fn is_spent(&self) -> bool {
        self.has_passed_enough() || self.times_read >= self.most_readings || self.has_persisting_limit()
    }

    /// Whether it has passed as often in a row as it may be asked to.
    pub fn has_passed_enough(&self) -> bool {
        let fine_in_a_row = self.in_a_row(|outcome| outcome.is_pass() && outcome != Outcome::Slow);
        fine_in_a_row >= self.most_passes.min(self.most_readings)
    }

    /// Whether it only says to slow down, and the probing may have caused that.
    pub fn is_shut_out(&self) -> bool {
        self.has_persisting_limit() && self.state.symptom().is_none()
    }

    /// The least time from one start to the next. If it should be watched for `passes` and may be read fewer times,
    /// those are spread over as long.
    pub fn interval(&self, passes: usize) -> Seconds {
        if self.count(|outcome| outcome == Outcome::RateLimited) > 0 {
            let doublings = self.in_a_row(|outcome| outcome == Outcome::RateLimited).saturating_sub(1);
            return self.min_interval.max(PAUSE_AFTER_LIMIT * f64::from(1 << doublings.min(PERSISTING_LIMITS)));
        }
        let watch = (self.min_interval * passes.saturating_sub(1) as f64).min(LONGEST_WATCH);
        self.min_interval.max(watch / (self.most_passes - 1) as f64)
    }

    /// `None` if there are no failures, or passes have outweighed them.
    fn test_for_failure(&self, margins: Margins) -> Option<State> {
        let failures = self.failures();
        if self.has_persisting_limit() && failures.good == 0 && !self.shares_a_limit {
            return Some(State::Faulty(Symptom::Failed, How::Down));
        }
        let symptom = match self.outcomes().rfind(|outcome| outcome.is_failure())? {
            _ if 2 * self.count(|outcome| outcome == Outcome::OwnFault) > failures.bad => Symptom::OwnFault,
            Outcome::TimedOut => Symptom::TimedOut,
            _ => Symptom::Failed,
        };
        if self.is_sampled {
            return Some(State::Faulty(symptom, How::Down));
        }
        if !self.has_shown_failure {
            let is_stray = margins.shows_health(failures, STRAY_FAILURES)
                || failures.bad == 1 && self.passes_now() && self.is_spent();
            return (!is_stray).then_some(State::Doubtful(symptom));
        }
        Some(self.manner(symptom, margins).map_or(State::Doubtful(symptom), |how| State::Faulty(symptom, how)))
    }

    /// How a check with a fault fails, once that is clear.
    fn manner(&self, symptom: Symptom, margins: Margins) -> Option<How> {
        let Counts { bad, good } = self.failures();
        let from_first_failure = self.outcomes().skip_while(|outcome| !outcome.is_failure());
        let has_relapsed = from_first_failure.skip_while(|outcome| !outcome.is_pass()).any(Outcome::is_failure);
        let [first, last] = self.trouble_span()?;
        if has_relapsed {
            Some(How::Flaky)
        } else if self.passes_now() {
            (self.in_a_row(Outcome::is_pass) >= margins.passes_for_health() || self.is_spent()).then_some(How::Ended)
        } else if good == 0 {
            (bad >= LEAST_FAILURES || symptom == Symptom::TimedOut).then_some(How::Down)
        } else {
            (last - first >= DOWN_AFTER || self.is_spent()).then_some(How::Down)
        }
    }

    fn test_for_slowness(&self, margins: Margins) -> State {
        let slow = self.count(|outcome| outcome == Outcome::Slow);
        let others = self.count(Outcome::is_pass) - slow;
        let is_slow_now = self.in_a_row(|outcome| outcome == Outcome::Slow) > 0;
        // Checks that run together slow one another.
        let solo_runs = || self.runs.iter().filter(|run| run.was_alone && run.outcome.is_pass());
        let slow_alone = solo_runs().filter(|run| run.outcome == Outcome::Slow).count();
        let alone = Counts { bad: slow_alone, good: solo_runs().count() - slow_alone };
        let shows_a_fault = |counts: Counts| counts.evidence(STRAY_SLOWNESS) >= margins.for_a_fault();
        let is_often_slow = shows_a_fault(Counts { bad: slow, good: others });
        let may_still_show = is_slow_now || is_often_slow && !margins.shows_health(alone, STRAY_SLOWNESS);
        if is_often_slow && shows_a_fault(alone) {
            State::Faulty(Symptom::Slow, How::Slow)
        } else if slow > 0 && others <= slow || may_still_show && !self.is_spent() {
            State::Doubtful(Symptom::Slow)
        } else if others > 0 {
            State::Passing
        } else {
            State::Unknown
        }
    }

    fn has_persisting_limit(&self) -> bool {
        self.in_a_row(|outcome| outcome == Outcome::RateLimited) >= PERSISTING_LIMITS
    }

    /// How many of the latest readings are alike in this.
    fn in_a_row(&self, is_it: impl Fn(Outcome) -> bool) -> usize {
        self.outcomes().rev().take_while(|&outcome| is_it(outcome)).count()
    }

    fn outcomes(&self) -> impl DoubleEndedIterator<Item = Outcome> {
        self.runs.iter().map(|run| run.outcome)
    }
}

impl Run {
    fn was_held_up_in_company(self) -> bool {
        !self.was_alone && matches!(self.outcome, Outcome::Slow | Outcome::TimedOut)
    }
}

fn is_quick(outcome: Outcome) -> bool {
    outcome <= Outcome::Cached
}
