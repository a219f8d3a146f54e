//! The baseline: it answers each result with a request like the daemon's, and does nothing else.

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use probewise::proto::agent_service_server::{AgentService, AgentServiceServer};
use probewise::proto::{ProbeRequest, WorkRequest, WorkResponse, work_request, work_response};
use tonic::{Request, Response, Status, Streaming};

pub const ARGUMENT: &str = "serve-echo";

struct Echo;

pub async fn serve() {
    let address = std::env::var("PROBEWISE_LISTEN").unwrap().parse().unwrap();
    tonic::transport::Server::builder().serve(address, AgentServiceServer::new(Echo)).await.unwrap();
}

#[tonic::async_trait]
impl AgentService for Echo {
    type WorkStream = BoxStream<'static, Result<WorkResponse, Status>>;

    /// The hello's `max_in_flight` opens the window.
    async fn work(&self, request: Request<Streaming<WorkRequest>>) -> Result<Response<Self::WorkStream>, Status> {
        let replies = request.into_inner().map_ok(|message| {
            let count =
                if let Some(work_request::Message::Hello(hello)) = message.message { hello.max_in_flight } else { 1 };
            stream::iter((0..count).map(|_| Ok(probe())))
        });
        Ok(Response::new(replies.try_flatten().boxed()))
    }
}

fn probe() -> WorkResponse {
    let request = ProbeRequest {
        request_id: 1_000_000,
        incident_id: "01900000-0000-7000-8000-000000000000".into(),
        model: "paper".into(),
        probe: "p7".into(),
        target: "10000".into(),
        timeout: Some(prost_types::Duration { seconds: 10, nanos: 0 }),
        start_within: Some(prost_types::Duration { seconds: 1, nanos: 500_000_000 }),
        ..ProbeRequest::default()
    };
    WorkResponse { message: Some(work_response::Message::Probe(request)) }
}
