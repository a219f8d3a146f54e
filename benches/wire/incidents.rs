//! Opens incidents, and hears of their endings through one watch, as a client would.

use std::sync::Arc;

use probewise::proto::incident_service_client::IncidentServiceClient;
use probewise::proto::*;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tonic::transport::Channel;

use crate::server::Server;

pub type Client = IncidentServiceClient<Channel>;

pub async fn open(mut client: Client, model: &str, target: String) -> String {
    let request =
        OpenIncidentRequest { model: model.into(), target, delta: Some(1e-6), ..OpenIncidentRequest::default() };
    client.open_incident(request).await.unwrap().into_inner().incident.unwrap().id
}

/// Opens one incident and waits for its ending.
pub async fn diagnose(client: &mut Client, model: &str, target: String) {
    let selector = Some(watch_incidents_request::Selector::Id(open(client.clone(), model, target).await));
    let mut updates = client.watch_incidents(WatchIncidentsRequest { selector }).await.unwrap().into_inner();
    while updates.message().await.unwrap().is_some() {}
}

/// Keeps `window` incidents of the paper's model in flight, until `tasks` is dropped.
pub async fn keep_open(server: &Server, window: usize, tasks: &mut JoinSet<()>) {
    let room = Arc::new(Semaphore::new(window));
    // Other endings are too few here to shrink the window.
    let filter = IncidentFilter { state: IncidentState::Decided.into(), ..IncidentFilter::default() };
    let request = WatchIncidentsRequest { selector: Some(watch_incidents_request::Selector::Filter(filter)) };
    let mut verdicts = Client::new(server.connect().await).watch_incidents(request).await.unwrap().into_inner();
    let freed = room.clone();
    tasks.spawn(async move {
        while let Ok(Some(_)) = verdicts.message().await {
            freed.add_permits(1);
        }
    });
    let client = Client::new(server.connect().await);
    let openers = window.min(500);
    for first in 0..openers {
        let client = client.clone();
        let room = room.clone();
        tasks.spawn(async move {
            for round in 0usize.. {
                room.acquire().await.unwrap().forget();
                open(client.clone(), "paper", (round * (openers | 1) + first).to_string()).await;
            }
        });
    }
}
