//! gRPC's standard health service. Every service of ours is well while the daemon takes incidents.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tonic::server::NamedService;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::Health;
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};

use super::{Replies, Service};
use crate::api::Api;
use crate::protocol::agent_service_server::AgentServiceServer;
use crate::protocol::incident_service_server::IncidentServiceServer;
use crate::protocol::inventory_service_server::InventoryServiceServer;

/// The empty name stands for the whole server.
const NAMES: [&str; 4] = [
    "",
    AgentServiceServer::<Service>::NAME,
    IncidentServiceServer::<Service>::NAME,
    InventoryServiceServer::<Service>::NAME,
];
/// How often a watch looks for a change.
const POLL: Duration = Duration::from_millis(250);

#[tonic::async_trait]
impl Health for Service {
    type WatchStream = Replies<HealthCheckResponse>;

    async fn check(&self, request: Request<HealthCheckRequest>) -> Result<Response<HealthCheckResponse>, Status> {
        match status_of(&request.get_ref().service, &self.0) {
            ServingStatus::ServiceUnknown => Err(Status::not_found("there is no such service")),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    /// Unlike a check, a watch of an unknown service is answered, and stays open.
    async fn watch(&self, request: Request<HealthCheckRequest>) -> Result<Response<Self::WatchStream>, Status> {
        let start: (Arc<Api>, String, Option<ServingStatus>) = (self.0.clone(), request.into_inner().service, None);
        let changes = stream::unfold(start, async |(api, name, told)| {
            while told == Some(status_of(&name, &api)) {
                api.closing.run_until_cancelled(tokio::time::sleep(POLL)).await?;
            }
            let status = status_of(&name, &api);
            Some((Ok(HealthCheckResponse { status: status.into() }), (api, name, Some(status))))
        });
        Ok(Response::new(changes.boxed()))
    }
}

fn status_of(name: &str, api: &Api) -> ServingStatus {
    match api.engine.readiness() {
        _ if !NAMES.contains(&name) => ServingStatus::ServiceUnknown,
        Ok(()) => ServingStatus::Serving,
        Err(_) => ServingStatus::NotServing,
    }
}
