//! One running incident as the engine holds it, and its translation to and from a [`Record`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use smallvec::SmallVec;
use uuid::Uuid;

use super::{Micros, RequestId, Slot};
use crate::explain;
use crate::incident::{Ending, Incident, Reason, Seconds, Ticket};
use crate::model::{ProbeSet, Promise, Reading, Value};
use crate::policy::Planner;
use crate::store::{Failure, Record, State, StoredReading, Verdict};
use crate::subject::Subject;
use crate::text;

/// Probes whose failures an incident keeps, and names listed in one message.
const LISTED: usize = 16;
/// Unread probes that a stored incident names. The rest can be worked out from its model.
const NOT_READ: usize = 100;

pub struct Case {
    pub incident: Incident,
    pub lane: usize,
    pub site: usize,
    pub requests: SmallVec<[RequestId; 2]>,
    /// Whether it is in its lane's queue.
    pub ready: bool,
    pub wake_at: Option<Micros>,
    pub checkpoint_at: Option<Micros>,
    pub slot: Slot,
    /// The record that it started from, for the fields that never change.
    base: Arc<Record>,
    failures: Vec<Failure>,
    /// The results that say more than their readings do: those with a note, and foreign values.
    remarks: BTreeMap<Ticket, (Value, Option<Arc<str>>)>,
    opened_at: Micros,
}

impl Case {
    pub fn new(
        base: Arc<Record>,
        planner: Arc<Planner>,
        now: Micros,
        age: Seconds,
        lane: usize,
        site: usize,
        slot: Slot,
    ) -> Self {
        let steps = explain::steps(planner.model(), &base);
        // A wall clock that was set back must not put stored readings in the future.
        let age = steps.last().map_or(0.0, |step| step.at).max(age);
        let stored = steps.iter().zip(&base.readings);
        let remarks = stored.filter(|(step, stored)| step.reading == Reading::Foreign || stored.note.is_some());
        Self {
            remarks: remarks.map(|(step, stored)| (step.ticket, (stored.value.clone(), stored.note.clone()))).collect(),
            incident: Incident::resume(planner, base.terms, &steps, base.paid_cost, base.probes_sent),
            lane,
            site,
            requests: SmallVec::new(),
            ready: false,
            wake_at: None,
            checkpoint_at: None,
            slot,
            failures: base.failures.clone(),
            opened_at: now - (age * 1e6) as Micros,
            base,
        }
    }

    pub fn id(&self) -> Uuid {
        self.base.id
    }

    pub fn epoch(&self) -> i64 {
        self.base.epoch
    }

    pub fn subject(&self) -> &Arc<Subject> {
        &self.base.subject
    }

    pub fn age(&self, now: Micros) -> Seconds {
        (now - self.opened_at) as f64 / 1e6
    }

    /// A time at which [`age`](Self::age) has surely reached `age`.
    pub fn time_at(&self, age: Seconds) -> Micros {
        self.opened_at.saturating_add((age * 1e6) as Micros).saturating_add(1)
    }

    pub fn note_failure(&mut self, probe: &Arc<str>, error: &Arc<str>) {
        if let Some(failure) = self.failures.iter_mut().find(|failure| failure.probe == *probe) {
            failure.count += 1;
            failure.last_error = error.clone();
        } else if self.failures.len() < LISTED {
            self.failures.push(Failure { probe: probe.clone(), count: 1, last_error: error.clone() });
        }
    }

    pub fn remark(&mut self, ticket: Ticket, value: Value, note: Option<Arc<str>>) {
        self.remarks.insert(ticket, (value, note));
    }

    pub fn record(&self) -> Record {
        let (incident, model) = (&self.incident, self.incident.model());
        let readings = incident.steps().iter().map(|step| {
            let probe = &model.probes[step.probe];
            let remark = self.remarks.get(&step.ticket).cloned();
            let (value, note) = remark.unwrap_or_else(|| (probe.likelihoods.value(step.reading), None));
            StoredReading { probe: probe.name.clone(), value, note, at: step.at, paid: step.paid }
        });
        Record {
            promise: match self.base.promise {
                Promise::Calibrated if incident.was_constrained() => Promise::Uncalibrated,
                promise => promise,
            },
            doubt: incident.belief().doubt(),
            ranking: explain::ranking(model, incident.belief(), explain::RANKED),
            paid_cost: incident.paid(),
            probes_sent: incident.sent(),
            readings: readings.collect(),
            failures: self.failures.clone(),
            unreadable: incident.belief().unreadable().map(|probe| model.probes[probe].name.clone()).collect(),
            ..Record::clone(&self.base)
        }
    }

    pub fn final_record(&self, now: Micros, ending: Ending, detail: String) -> Record {
        let (model, belief) = (self.incident.model(), self.incident.belief());
        let (state, named, reason) = match ending {
            Ending::Decided => (State::Decided, belief.claim(), None),
            Ending::Inconclusive(reason) => (State::Inconclusive, &[][..], Some(reason)),
            Ending::Cancelled => (State::Cancelled, &[][..], None),
        };
        let mut verdicts = (0..named.len()).map(|place| self.verdict(place));
        let mut record = Record {
            state,
            verdict: verdicts.next(),
            further: verdicts.collect(),
            reason,
            detail,
            ended_at: Some(self.base.opened_at.plus(self.age(now))),
            ..self.record()
        };
        let steps = self.incident.steps();
        record.not_read = explain::not_read(model, &record, steps).into_iter().take(NOT_READ).collect();
        if reason == Some(Reason::NoFit) {
            let findings = explain::findings(model, belief, steps, true);
            record.unexplained = explain::unexplained(model, &findings);
            record.detail += &format!(" of {}", text::some_of(&record.unexplained, LISTED));
            let likely = Vec::from_iter(BTreeSet::from_iter(findings.into_iter().flat_map(|finding| finding.causes)));
            if !likely.is_empty() && model.has_usual_states {
                record.detail += &format!("; the rest looks like {}", model.join(&likely));
            }
        }
        record
    }

    /// The cause at `place` in the leading claim.
    fn verdict(&self, place: usize) -> Verdict {
        let (model, belief) = (self.incident.model(), self.incident.belief());
        let (index, name) = (belief.claim()[place], |cause: usize| model.hypotheses[cause].name.to_string());
        let is_readable = |probe: usize| belief.unreadable().all(|other| other != probe);
        let how = belief.faults().get(place).map(|fault| fault.mode().how());
        let cause = &model.hypotheses[index];
        Verdict {
            cause: cause.name.clone(),
            description: cause.description.clone(),
            runbook: cause.runbook.clone(),
            all_clear: cause.all_clear,
            how,
            remarks: model.map.as_ref().map(|map| map.remarks(index, how, name, is_readable)).unwrap_or_default(),
        }
    }

    /// Says why there is no verdict. The incident knows only that probes are not on offer; here that
    /// is told apart into probes that nobody serves and probes that fail.
    pub fn explain_ending(&self, ending: Ending, served: &ProbeSet, offered: &ProbeSet) -> (Ending, String) {
        let Ending::Inconclusive(reason) = ending else { return (ending, String::new()) };
        let (terms, model) = (self.incident.terms(), self.incident.model());
        let missing = self.incident.planner().informative().iter().filter(|&probe| !offered.contains(probe));
        let (failing, unserved): (Vec<usize>, Vec<usize>) = missing.partition(|&probe| served.contains(probe));
        let reason = if reason == Reason::NoAgent && unserved.is_empty() { Reason::ProbesFailing } else { reason };
        let mut parts = vec![match reason {
            Reason::Budget => {
                let budget = text::number(terms.budget.unwrap_or(0.0));
                format!("what is left of the budget of {budget} {} buys no probe that would help", model.cost_unit)
            }
            Reason::Deadline => format!("the timeout of {} s was too short", text::number(terms.deadline)),
            Reason::ProbesUsedUp => {
                let names: Vec<&str> = self.incident.used_up().map(|probe| &*model.probes[probe].name).collect();
                let hint = if model.map.is_some() { "these are read only once:" } else { "see `max_uses` of" };
                format!("the probes that would help are used up; {hint} {}", text::some_of(&names, LISTED))
            }
            Reason::NoAgent | Reason::ProbesFailing => "no probe that would help can be run".to_owned(),
            Reason::NoFit => "no cause in the model explains the readings".to_owned(),
            Reason::Ambiguous if model.map.is_some() => {
                let likely = self
                    .incident
                    .belief()
                    .ranking(model, LISTED)
                    .into_iter()
                    .filter(|&(_, chance)| chance > terms.delta / 2.0);
                let names: Vec<&str> = likely.map(|(cause, _)| &*model.hypotheses[cause].name).collect();
                format!("it is among {}, and no check tells which", names.join(", "))
            }
            Reason::Ambiguous => {
                "several sets of causes explain the readings, and no probe tells them apart".to_owned()
            }
            Reason::OutOfReach => "in the model's history, incidents like this one gave no reliable verdict".to_owned(),
            Reason::ProbeLimit => format!("the limit of {} probes per incident was reached", terms.max_probes),
        }];
        if matches!(reason, Reason::NoAgent | Reason::ProbesFailing | Reason::Deadline) {
            let names = |probes: &[usize]| {
                let names: Vec<String> = probes.iter().map(|&probe| model.probes[probe].name.to_string()).collect();
                (!names.is_empty()).then(|| text::some_of(&names, LISTED))
            };
            let target = match &*self.subject().target {
                "" => "an incident without a target".to_owned(),
                target => format!("the target `{target}`"),
            };
            parts.extend(names(&unserved).map(|names| format!("no agent serves {names} for {target}")));
            parts.extend(names(&failing).map(|names| format!("these keep failing: {names}")));
        }
        (Ending::Inconclusive(reason), parts.join("; "))
    }
}
