//! An incident with all that its record needs, and the translation to and from that [`Record`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::reasons::LISTED;
use crate::belief::{Finding, Named, Status};
use crate::common::text;
use crate::explain;
use crate::incident::{Ending, Incident, Reason, Seconds, Step, Ticket};
use crate::model::map::{Map, Outcome};
use crate::model::{Model, Promise, Reading, Value};
use crate::policy::Planner;
use crate::store::{FailingCheck, Failure, Record, State, StoredReading, Suspect, Verdict};

/// Unread probes that a stored incident names. The rest can be worked out from its model.
const NOT_READ: usize = 100;

pub struct Diagnosis {
    pub(super) incident: Incident,
    /// The record that it started from, for the fields that never change.
    base: Arc<Record>,
    failures: Vec<Failure>,
    /// The results that say more than their readings do: those with a note, and foreign values.
    remarks: BTreeMap<Ticket, (Value, Option<Arc<str>>)>,
}

impl Diagnosis {
    /// Replays the record's readings, which takes a while unless the planner is quick.
    pub fn resume(base: Arc<Record>, planner: Arc<Planner>) -> Self {
        let steps = explain::steps(planner.model(), &base);
        let stored = steps.iter().zip(&base.readings);
        let remarks = stored.filter(|(step, stored)| step.reading == Reading::Foreign || stored.note.is_some());
        Self {
            remarks: remarks.map(|(step, stored)| (step.ticket, (stored.value.clone(), stored.note.clone()))).collect(),
            incident: Incident::resume(planner, base.terms, &steps, base.paid_cost, base.probes_sent),
            failures: base.failures.clone(),
            base,
        }
    }

    pub fn base(&self) -> &Arc<Record> {
        &self.base
    }

    pub fn note_failure(&mut self, probe: usize, error: &Arc<str>) {
        let probe = &self.incident.model().probes[probe].name;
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
        let incident = &self.incident;
        let model = self.incident.model();
        let readings = incident.steps().iter().map(|step| {
            let (value, qualifier) = model.to_value(step.probe, step.reading);
            let (value, note) = self.remarks.get(&step.ticket).cloned().unwrap_or((value, None));
            let probe = model.probes[step.probe].name.clone();
            let alone = step.was_alone && model.as_map().is_some();
            StoredReading { probe, value, note, qualifier, at: step.at, paid: step.paid, alone }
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
            unreadable: incident
                .belief()
                .unreadable()
                .into_iter()
                .map(|probe| model.probes[probe].name.clone())
                .collect(),
            ..Record::clone(&self.base)
        }
    }

    pub fn final_record(&self, age: Seconds, ending: Ending, detail: String) -> Record {
        let model = self.incident.model();
        let belief = self.incident.belief();
        let (state, reason) = match ending {
            Ending::Decided => (State::Decided, None),
            Ending::Inconclusive(reason) => (State::Inconclusive, Some(reason)),
            Ending::Cancelled => (State::Cancelled, None),
        };
        let statement = belief.statement(model, ending, self.base.alert.is_some());
        let mut verdicts = statement.causes.into_iter().map(|named| verdict(model, named));
        let suspect = |(component, reason): (usize, String)| Suspect {
            component: model.hypotheses[component].name.clone(),
            reason,
        };
        let mut record = Record {
            state,
            verdict: verdicts.next(),
            further: verdicts.collect(),
            reason,
            detail: statement.detail.unwrap_or(detail),
            suspects: statement.suspects.into_iter().map(suspect).collect(),
            map_mistakes: statement.mistakes.into(),
            ended_at: Some(self.base.opened_at.plus(age)),
            ..self.record()
        };
        let steps = self.incident.steps();
        record.not_read = explain::not_read(model, &record, steps).into_iter().take(NOT_READ).collect();
        if let Some(map) = model.as_map().filter(|_| state != State::Cancelled) {
            let named = Vec::from_iter(record.causes().filter_map(|name| model.hypothesis(name)));
            record.failing = failing_checks(model, map, &belief.findings(model, steps, &named, false), steps).into();
            record.is_muted = record.is_due_to(model, |component| record.muted.iter().any(|it| **it == *component));
        }
        if reason == Some(Reason::NoFit) {
            let findings = belief.findings(model, steps, &[], true);
            record.unexplained = explain::unexplained(model, &findings).into();
            record.detail += &format!(" of {}", text::some_of(&record.unexplained, LISTED));
            let likely = Vec::from_iter(BTreeSet::from_iter(findings.into_iter().flat_map(|finding| finding.causes)));
            if !likely.is_empty() && model.has_usual_states {
                record.detail += &format!("; the rest looks like {}", model.join(&likely));
            }
        }
        record
    }
}

/// The checks of a map that have shown a fault, and in what way.
fn failing_checks(model: &Model, map: &Map, findings: &[Finding], steps: &[Step]) -> Vec<FailingCheck> {
    let mut readings = vec![Vec::new(); model.probes.len()];
    steps.iter().for_each(|step| readings[step.probe].push((Outcome::of(step.reading), step.at)));
    let abnormal = || findings.iter().filter(|finding| finding.status <= Status::Explained);
    let mut unwell = map.no_components();
    abnormal().for_each(|finding| unwell.insert(map.checks[finding.probe].component));
    // In a cycle, each is beneath the other.
    let is_lowest = |component: usize| {
        let mut beneath = map.beneath_or_used(component).iter().filter(|&other| unwell.contains(other));
        beneath.all(|other| map.beneath_or_used(other).contains(component))
    };
    let failing = |finding: &Finding| {
        let component = map.checks[finding.probe].component;
        let own = &readings[finding.probe];
        let is_bad = |&(outcome, _): &(Outcome, Seconds)| outcome >= Outcome::RateLimited;
        let first = own.iter().position(is_bad)?;
        let last = own.iter().rposition(is_bad)?;
        Some(FailingCheck {
            check: model.probes[finding.probe].name.clone(),
            component: model.hypotheses[component].name.clone(),
            is_slow: own.iter().all(|(outcome, _)| outcome.is_pass()),
            is_intermittent: !own[first..=last].iter().all(is_bad),
            is_root: finding.causes.contains(&component)
                || finding.status == Status::Unexplained && is_lowest(component),
            last_failure: own[last].1,
        })
    };
    abnormal().filter_map(failing).collect()
}

fn verdict(model: &Model, Named { cause, how, remarks, group, way_to }: Named) -> Verdict {
    let name = |component: usize| model.hypotheses[component].name.clone();
    let cause = &model.hypotheses[cause];
    Verdict {
        cause: cause.name.clone(),
        description: cause.description.clone(),
        runbook: cause.runbook.clone(),
        all_clear: cause.all_clear,
        how,
        remarks,
        group: group.map(name),
        way_to: way_to.into_iter().map(name).collect(),
    }
}
