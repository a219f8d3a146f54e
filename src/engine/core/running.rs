//! One running incident: its clock, its timers, and whether it is deciding here or on another thread.

use std::sync::Arc;

use super::diagnosis::Diagnosis;
use super::keys::{IncidentKey, ModelId};
use super::time::{Alarm, Micros, Timers, seconds};
use crate::incident::{Event, Incident, Seconds};
use crate::store::Record;

/// Progress is stored this long after it is made, so that a quick incident is written only twice.
/// A crash forgets what was made since.
const SAVE_DELAY: Micros = 100_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    Wake(IncidentKey),
    Save(IncidentKey),
}

pub struct Running<T> {
    pub diagnosis: Box<Diagnosis>,
    pub model: ModelId,
    pub tag: T,
    key: IncidentKey,
    opened_at: Micros,
    place: Place,
    is_on_agenda: bool,
    wake: Alarm<Timer>,
    save: Alarm<Timer>,
}

enum Place {
    Here,
    AwaitingThread,
    /// A copy is deciding. It is told of these events when it is back, and decides again if it was woken.
    Away {
        missed: Vec<Event>,
        was_woken: bool,
    },
}

impl<T> Running<T> {
    pub fn new(key: IncidentKey, diagnosis: Box<Diagnosis>, model: ModelId, tag: T, age: Seconds, now: Micros) -> Self {
        // A wall clock that was set back must not put stored readings in the future.
        let age = diagnosis.incident.steps().last().map_or(0.0, |step| step.at).max(age);
        let opened_at = now - (age * 1e6) as Micros;
        let wake = Alarm::UNSET;
        let save = Alarm::UNSET;
        Self { diagnosis, model, tag, key, opened_at, place: Place::Here, is_on_agenda: false, wake, save }
    }

    pub fn age(&self, now: Micros) -> Seconds {
        seconds(now - self.opened_at)
    }

    pub fn handle(&mut self, event: Event) {
        self.diagnosis.incident.handle(event);
        if let Place::Away { missed, .. } = &mut self.place {
            missed.push(event);
        }
    }

    /// Returns whether it must be put on the agenda, where it is at most once.
    pub fn wake(&mut self) -> bool {
        !std::mem::replace(&mut self.is_on_agenda, true)
    }

    /// Takes it off the agenda, and returns whether it can decide now. One that is out of time waits
    /// for no thread: it has no probe to choose.
    pub fn take_up(&mut self, now: Micros) -> bool {
        self.is_on_agenda = false;
        if self.is_out_of_time(now) {
            self.place = Place::Here;
        } else if let Place::Away { was_woken, .. } = &mut self.place {
            *was_woken = true;
        }
        matches!(self.place, Place::Here)
    }

    pub fn is_out_of_time(&self, now: Micros) -> bool {
        self.age(now) >= self.diagnosis.incident.terms().deadline
    }

    pub fn await_thread(&mut self, timers: &mut Timers<Timer>) {
        self.place = Place::AwaitingThread;
        self.sleep_until(self.diagnosis.incident.terms().deadline, timers);
    }

    pub fn awaits_thread(&self) -> bool {
        matches!(self.place, Place::AwaitingThread)
    }

    pub fn send_copy(&mut self) -> Box<Incident> {
        self.place = Place::Away { missed: Vec::new(), was_woken: false };
        Box::new(self.diagnosis.incident.clone())
    }

    /// Goes on from the copy. Returns whether there has been news since, or `None` if it has gone on without.
    pub fn take_back(&mut self, mut copy: Incident) -> Option<bool> {
        let Place::Away { missed, was_woken } = std::mem::replace(&mut self.place, Place::Here) else { return None };
        missed.into_iter().for_each(|event| copy.handle(event));
        self.diagnosis.incident = copy;
        Some(was_woken)
    }

    pub fn sleep_until(&mut self, age: Seconds, timers: &mut Timers<Timer>) {
        // One more, so that the age has surely been reached.
        let due = self.opened_at.saturating_add((age * 1e6) as Micros).saturating_add(1);
        timers.set(&mut self.wake, due, Timer::Wake(self.key));
    }

    /// Has it saved soon. Each save writes every reading, so long incidents, and many, are saved less often.
    pub fn note_progress(&mut self, incidents: usize, now: Micros, timers: &mut Timers<Timer>) {
        if !self.save.is_set() {
            // Under load even a quick incident outlasts the plain delay, and saving it would add to the load.
            let for_length = self.diagnosis.incident.steps().len() / 500;
            let for_load = (incidents / 250).min(4);
            let delays = 1 + for_length + for_load + incidents / 2_000;
            timers.set(&mut self.save, now + SAVE_DELAY * delays as Micros, Timer::Save(self.key));
        }
    }

    /// Its record, if it has made progress since it was last saved.
    pub fn take_progress(&mut self, timers: &mut Timers<Timer>) -> Option<Arc<Record>> {
        let record = self.save.is_set().then(|| Arc::new(self.diagnosis.record()));
        timers.clear(&mut self.save);
        record
    }

    pub fn clear_timers(&mut self, timers: &mut Timers<Timer>) {
        timers.clear(&mut self.wake);
        timers.clear(&mut self.save);
    }
}
