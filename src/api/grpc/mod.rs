//! The gRPC port: our three services, health and reflection.

mod agents;
mod incidents;
mod inventory;
mod paging;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use futures_util::stream::BoxStream;
use tonic::Status;
use tonic::server::NamedService;
use tonic::service::Routes;
use tonic_health::ServingStatus;

use super::{Api, gate};
use crate::protocol::DESCRIPTORS;
use crate::protocol::agent_service_server::AgentServiceServer;
use crate::protocol::incident_service_server::IncidentServiceServer;
use crate::protocol::inventory_service_server::InventoryServiceServer;

type Replies<T> = BoxStream<'static, Result<T, Status>>;

struct Service(Arc<Api>);

/// The routes, and a task that keeps the health service up to date.
pub fn router(api: &Arc<Api>) -> (Router, impl Future<Output = ()> + use<>) {
    let (reporter, health) = tonic_health::server::health_reporter();
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let (service, limit) = (Arc::new(Service(api.clone())), api.max_message_bytes);
    let routes = Routes::new(health)
        .add_service(reflection().build_v1().expect("the descriptors were made by the build"))
        .add_service(reflection().build_v1alpha().expect("the descriptors were made by the build"))
        .add_service(AgentServiceServer::from_arc(service.clone()).max_decoding_message_size(limit))
        .add_service(IncidentServiceServer::from_arc(service.clone()).max_decoding_message_size(limit))
        .add_service(InventoryServiceServer::from_arc(service).max_decoding_message_size(limit));
    let router = routes.into_axum_router().layer(axum::middleware::from_fn_with_state(api.clone(), gate::check));

    let engine = api.engine.clone();
    let report = async move {
        let names = [
            "",
            AgentServiceServer::<Service>::NAME,
            IncidentServiceServer::<Service>::NAME,
            InventoryServiceServer::<Service>::NAME,
        ];
        let mut reported = None;
        loop {
            let status = if engine.readiness().is_ok() { ServingStatus::Serving } else { ServingStatus::NotServing };
            if reported.replace(status) != Some(status) {
                for name in names {
                    reporter.set_service_status(name, status).await;
                }
            }
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    };
    (router.with_state(()), report)
}
