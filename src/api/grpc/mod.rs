//! The gRPC port: our three services, health and reflection.

mod agents;
mod health;
mod incidents;
mod inventory;
mod paging;

use std::sync::Arc;

use axum::Router;
use futures_util::stream::BoxStream;
use tonic::Status;
use tonic::codec::CompressionEncoding::Gzip;
use tonic::service::Routes;
use tonic_health::pb::health_server::HealthServer;

use super::{Api, gate};
use crate::protocol::DESCRIPTORS;
use crate::protocol::agent_service_server::AgentServiceServer;
use crate::protocol::incident_service_server::IncidentServiceServer;
use crate::protocol::inventory_service_server::InventoryServiceServer;

type Replies<T> = BoxStream<'static, Result<T, Status>>;

struct Service(Arc<Api>);

/// Requests may be compressed with gzip. The limit on their size holds for what that unpacks to.
pub fn router(api: &Arc<Api>) -> Router {
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let service = Arc::new(Service(api.clone()));
    let limit = api.max_message_bytes;
    let routes = Routes::new(HealthServer::from_arc(service.clone()).accept_compressed(Gzip))
        .add_service(reflection().build_v1().expect("the descriptors were made by the build").accept_compressed(Gzip))
        .add_service(
            reflection().build_v1alpha().expect("the descriptors were made by the build").accept_compressed(Gzip),
        )
        .add_service(
            AgentServiceServer::from_arc(service.clone()).max_decoding_message_size(limit).accept_compressed(Gzip),
        )
        .add_service(
            IncidentServiceServer::from_arc(service.clone()).max_decoding_message_size(limit).accept_compressed(Gzip),
        )
        .add_service(
            InventoryServiceServer::from_arc(service).max_decoding_message_size(limit).accept_compressed(Gzip),
        );
    routes.into_axum_router().layer(axum::middleware::from_fn_with_state(api.clone(), gate::check)).with_state(())
}
