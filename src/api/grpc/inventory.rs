//! `InventoryService`.

use tonic::{Request, Response, Status};

use super::Service;
use super::paging::page;
use crate::api::convert::{self, filled};
use crate::engine::AgentId;
use crate::protocol::inventory_service_server::InventoryService;
use crate::protocol::{ListAgentsRequest, ListAgentsResponse, ListModelsRequest, ListModelsResponse};

#[tonic::async_trait]
impl InventoryService for Service {
    async fn list_models(&self, request: Request<ListModelsRequest>) -> Result<Response<ListModelsResponse>, Status> {
        let all = self.0.engine.models();
        let after = request.into_inner().page_token;
        let later: Vec<_> = all.values().filter(|loaded| *loaded.model().name > *after).collect();
        let (models, more) = page(later.into_iter().map(|loaded| convert::model(loaded)), usize::MAX);
        let next_page_token = models.last().filter(|_| more).map(|last| last.name.clone()).unwrap_or_default();
        Ok(Response::new(ListModelsResponse { models, next_page_token }))
    }

    async fn list_agents(&self, request: Request<ListAgentsRequest>) -> Result<Response<ListAgentsResponse>, Status> {
        let request = request.into_inner();
        let size = if request.page_size == 0 { 1_000 } else { request.page_size.min(1_000) as usize };
        let after = filled(request.page_token).map_or(Ok(0), |token| token.parse());
        let after = after.map_err(|_| Status::invalid_argument("the page token is not one that was given out"))?;
        let (agents, more) =
            page(self.0.engine.agents(AgentId(after), size + 1).await?.iter().map(convert::agent), size);
        let next_page_token =
            agents.last().filter(|_| more).map(|last| last.connection_id.to_string()).unwrap_or_default();
        Ok(Response::new(ListAgentsResponse { agents, next_page_token }))
    }
}
