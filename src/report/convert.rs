//! A stored incident in the protocol's types.

use std::sync::Arc;

use super::{components, findings};
use crate::explain::Explained;
use crate::incident::Reason;
use crate::model::{Promise, Value};
use crate::protocol::{self, Calibration, IncidentState, InconclusiveReason, Origin, OutageState, reading};
use crate::store::{Alert, Closure, Record, State, Summary, Suspect, Thread, Timestamp, Verdict};

impl From<Timestamp> for prost_types::Timestamp {
    fn from(Timestamp(micros): Timestamp) -> Self {
        Self { seconds: micros.div_euclid(1_000_000), nanos: micros.rem_euclid(1_000_000) as i32 * 1_000 }
    }
}

impl From<prost_types::Timestamp> for Timestamp {
    fn from(time: prost_types::Timestamp) -> Self {
        Self(time.seconds.saturating_mul(1_000_000).saturating_add((time.nanos / 1_000).into()))
    }
}

impl From<State> for IncidentState {
    fn from(state: State) -> Self {
        match state {
            State::Running => Self::Running,
            State::Decided => Self::Decided,
            State::Inconclusive => Self::Inconclusive,
            State::Cancelled => Self::Cancelled,
        }
    }
}

impl From<Reason> for InconclusiveReason {
    fn from(reason: Reason) -> Self {
        match reason {
            Reason::Budget => Self::Budget,
            Reason::Deadline => Self::Deadline,
            Reason::ProbesUsedUp => Self::ProbesUsedUp,
            Reason::NoAgent => Self::NoAgent,
            Reason::NoFit => Self::NoFit,
            Reason::ProbeLimit => Self::ProbeLimit,
            Reason::OutOfReach => Self::OutOfReach,
            Reason::ProbesFailing => Self::ProbesFailing,
            Reason::Ambiguous => Self::Ambiguous,
        }
    }
}

impl From<Promise> for Calibration {
    fn from(promise: Promise) -> Self {
        match promise {
            Promise::Model => Self::None,
            Promise::Calibrated => Self::Calibrated,
            Promise::Uncalibrated => Self::Uncalibrated,
        }
    }
}

pub fn incident(record: &Summary) -> protocol::Incident {
    let verdict = record.verdict.as_ref();
    let failure = |failure: &crate::store::Failure| protocol::ProbeFailure {
        probe: failure.probe.to_string(),
        count: failure.count,
        last_error: failure.last_error.to_string(),
    };
    protocol::Incident {
        id: record.id.to_string(),
        model: record.model.to_string(),
        target: record.subject.target.clone(),
        labels: record.subject.labels.clone(),
        key: record.key.as_deref().unwrap_or("").to_owned(),
        state: IncidentState::from(record.state).into(),
        cause: record.cause().unwrap_or("").to_owned(),
        confidence: 1.0 - record.doubt,
        doubt: record.doubt,
        ranking: ranks(&record.ranking),
        paid_cost: record.paid_cost,
        cost_unit: record.cost_unit.to_string(),
        probes_sent: record.probes_sent,
        readings_counted: record.readings_counted() as u32,
        opened_at: Some(record.opened_at.into()),
        ended_at: record.ended_at.map(Into::into),
        deadline: Some(record.opened_at.plus(record.terms.deadline).into()),
        reason: record.reason.map_or(InconclusiveReason::Unspecified, Into::into).into(),
        detail: record.detail.clone(),
        delta: record.terms.delta,
        budget: record.terms.budget,
        policy: record.terms.policy.name().to_owned(),
        seed: record.terms.seed,
        calibration: Calibration::from(record.promise).into(),
        description: verdict.map_or("", |verdict| &verdict.description).to_owned(),
        runbook: verdict.map_or("", |verdict| &verdict.runbook).to_owned(),
        confirmed_cause: record.confirmed.as_deref().unwrap_or("").to_owned(),
        failures: record.failures.iter().map(failure).collect(),
        causes: record.causes().map(str::to_owned).collect(),
        all_clear: verdict.is_some_and(|verdict| verdict.all_clear),
        unexplained: names(&record.unexplained),
        not_read: names(&record.not_read),
        advice: record.verdicts().map(advice).collect(),
        confirmed_causes: record.confirmed_causes().map(str::to_owned).collect(),
        unlisted: record.unlisted,
        drift: record.drift.map(|drift| drift.to_string()).unwrap_or_default(),
        suspects: record.suspects.iter().map(suspect).collect(),
        map_mistakes: record.map_mistakes.to_vec(),
        is_map: record.is_of_map(),
        recovered_at: record.follow_up.recovered_at.map(Into::into),
        outage: record.is_outage().then(|| outage(record)),
        previous_id: record.previous.map(|id| id.to_string()).unwrap_or_default(),
        origin: match record.thread {
            None => Origin::Unspecified,
            Some(Thread::Rounds) => Origin::Round,
            Some(Thread::Agents) => Origin::UnreadableChecks,
            Some(Thread::After(_)) => Origin::FollowUp,
        }
        .into(),
        alert: record.alert.as_deref().cloned().map(|Alert { name, summary, link, .. }| protocol::Alert {
            name,
            summary,
            link,
        }),
    }
}

fn outage(record: &Record) -> protocol::Outage {
    let (state, next) = match record.follow_up.closure {
        None => (OutageState::Followed, None),
        Some(Closure::Recovered) => (OutageState::Recovered, None),
        Some(Closure::GoesOnAs(next)) => (OutageState::GoesOn, Some(next)),
        Some(Closure::GivenUp) => (OutageState::GivenUp, None),
    };
    protocol::Outage {
        id: record.outage_start().incident.to_string(),
        started_at: Some(record.outage_start().at.into()),
        state: state.into(),
        next_id: next.map(|id| id.to_string()).unwrap_or_default(),
        is_flapping: record.follow_up.flapping.is_some(),
        is_announced: record.is_announced(),
        mended: record.follow_up.mended.iter().map(|name| name.to_string()).collect(),
    }
}

fn advice(verdict: &Verdict) -> protocol::Advice {
    protocol::Advice {
        cause: verdict.cause.to_string(),
        description: verdict.description.to_string(),
        runbook: verdict.runbook.to_string(),
        how: verdict.how.map_or("", |how| how.name()).to_owned(),
        remarks: verdict.remarks.clone(),
        group: verdict.group.as_deref().unwrap_or("").to_owned(),
        way_to: names(&verdict.way_to),
    }
}

fn suspect(suspect: &Suspect) -> protocol::Suspect {
    protocol::Suspect { component: suspect.component.to_string(), reason: suspect.reason.clone() }
}

pub fn names(names: &[Arc<str>]) -> Vec<String> {
    names.iter().map(|name| name.to_string()).collect()
}

pub fn in_full(explained: &Explained) -> protocol::GetIncidentResponse {
    let moves = &explained.replay.moves;
    let readings = explained.record.readings.iter().enumerate().map(|(place, stored)| protocol::Reading {
        probe: stored.probe.to_string(),
        value: Some(match &stored.value {
            Value::Number(x) => reading::Value::Number(*x),
            Value::Category(name) => reading::Value::Category(name.to_string()),
            Value::TimedOut => reading::Value::TimedOut(true),
        }),
        counted_at: Some(explained.record.opened_at.plus(stored.at).into()),
        note: stored.note.as_deref().unwrap_or("").to_owned(),
        paid_cost: stored.paid,
        ranking: moves.get(place).map_or(Vec::new(), |moved| ranks(&moved.ranking)),
        ruled_out: moves.get(place).map_or(Vec::new(), |moved| names(&moved.ruled_out)),
    });
    protocol::GetIncidentResponse {
        incident: Some(protocol::Incident {
            unexplained: names(&explained.unexplained()),
            not_read: names(&explained.not_read),
            ..incident(&explained.record.clone().into())
        }),
        findings: findings::list(explained),
        components: components::list(explained),
        readings: readings.collect(),
        prior: ranks(&explained.replay.prior),
        more_readings: false,
    }
}

fn ranks(ranking: &[(Arc<str>, f64)]) -> Vec<protocol::Rank> {
    ranking
        .iter()
        .map(|(name, probability)| protocol::Rank { hypothesis: name.to_string(), probability: *probability })
        .collect()
}
