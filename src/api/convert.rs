//! Between the engine's types and the protocol's.

use tonic::{Code, Status};

use crate::engine::{AgentStatus, EngineError, Loaded};
use crate::protocol::{self, IncidentState};
use crate::report::convert::names;
use crate::store::{Filter, State, StoreError};

impl From<EngineError> for Status {
    fn from(error: EngineError) -> Self {
        let code = match error {
            EngineError::Invalid(_) | EngineError::Store(StoreError::Rejected(_)) => Code::InvalidArgument,
            EngineError::UnknownModel { .. } | EngineError::UnknownIncident(_) => Code::NotFound,
            EngineError::KeyTaken(_) => Code::AlreadyExists,
            EngineError::StillRunning | EngineError::Store(StoreError::UnreadableModel(_)) => Code::FailedPrecondition,
            EngineError::Overloaded { .. } => Code::ResourceExhausted,
            EngineError::Store(StoreError::Damaged(_)) => Code::DataLoss,
            EngineError::Stopping | EngineError::Store(_) => Code::Unavailable,
        };
        Self::new(code, error.to_string())
    }
}

pub fn filter(filter: protocol::IncidentFilter) -> Result<Filter, Status> {
    let state = State::ALL.into_iter().find(|&state| i32::from(IncidentState::from(state)) == filter.state);
    if state.is_none() && filter.state != 0 {
        return Err(Status::invalid_argument(format!("unknown state {}", filter.state)));
    }
    Ok(Filter {
        model: filled(filter.model),
        target: filled(filter.target),
        state,
        cause: filled(filter.cause),
        key: filled(filter.key),
        active_since: filter.active_since.map(Into::into),
        confirmed: filter.confirmed,
        followed: false,
    })
}

/// In proto3 and in forms, empty text means "not set".
pub fn filled(text: String) -> Option<String> {
    (!text.is_empty()).then_some(text)
}

pub fn model(loaded: &Loaded) -> protocol::Model {
    let model = loaded.model();
    let hypotheses = model.hypotheses.iter().map(|hypothesis| protocol::Hypothesis {
        name: hypothesis.name.to_string(),
        prior: hypothesis.prior,
        description: hypothesis.description.to_string(),
        runbook: hypothesis.runbook.to_string(),
        all_clear: hypothesis.all_clear,
    });
    let probes = model.probes.iter().map(|probe| protocol::Probe {
        name: probe.name.to_string(),
        cost: probe.cost,
        family: probe.likelihoods.family().name().to_owned(),
        categories: names(probe.likelihoods.family().categories()),
    });
    protocol::Model {
        name: model.name.to_string(),
        fingerprint: loaded.fingerprint.to_string(),
        delta: model.delta,
        cost_unit: model.cost_unit.to_string(),
        policy: model.policy.name().to_owned(),
        max_parallel: model.max_parallel as u32,
        hypotheses: hypotheses.collect(),
        probes: probes.collect(),
        unlisted: model.unlisted(),
    }
}

pub fn agent(status: &AgentStatus) -> protocol::Agent {
    let info = &status.info;
    protocol::Agent {
        connection_id: status.id.0,
        name: info.name.clone(),
        probes: info.probes.iter().cloned().collect(),
        targets: info.targets.iter().cloned().collect(),
        max_in_flight: info.max_in_flight as u32,
        in_flight: status.in_flight as u32,
        connected_at: Some(info.connected_at.into()),
        address: info.address.clone(),
        identity: info.identity.clone(),
        readings: status.readings,
        failures: status.failures,
    }
}
