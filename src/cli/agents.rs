//! `probewise agents`

use anyhow::Result;
use serde_json::{Value, json};

use super::output::{self, Format};
use super::remote::{Remote, reply};
use crate::common::text::some_of;
use crate::protocol::inventory_service_client::InventoryServiceClient;
use crate::protocol::{Agent, ListAgentsRequest};
use crate::report::view;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(args: Args) -> Result<()> {
    let mut client = InventoryServiceClient::new(args.remote.connect().await?);
    let mut agents = Vec::new();
    let mut page_token = String::new();
    loop {
        let page = reply(client.list_agents(ListAgentsRequest { page_size: 0, page_token })).await?;
        agents.extend(page.agents);
        page_token = page.next_page_token;
        if page_token.is_empty() {
            break;
        }
    }
    Ok(match args.format.json {
        true => output::json(&json!({ "agents": agents.iter().map(to_json).collect::<Value>() })),
        false if agents.is_empty() => output::line("No agent is connected."),
        false => output::table(
            ["NAME", "ADDRESS", ">BUSY", ">READINGS", ">FAILURES", "TARGETS", "PROBES"],
            agents.iter().map(row),
        ),
    }?)
}

fn row(agent: &Agent) -> [String; 7] {
    [
        agent.name.clone(),
        agent.address.clone(),
        format!("{}/{}", agent.in_flight, agent.max_in_flight),
        agent.readings.to_string(),
        agent.failures.to_string(),
        if agent.targets.is_empty() { "any".to_owned() } else { some_of(&agent.targets, 3) },
        some_of(&agent.probes, 6),
    ]
}

fn to_json(agent: &Agent) -> Value {
    json!({
        "connection_id": agent.connection_id,
        "name": agent.name,
        "identity": agent.identity,
        "address": agent.address,
        "connected_at": view::time_json(agent.connected_at),
        "probes": agent.probes,
        "targets": agent.targets,
        "in_flight": agent.in_flight,
        "max_in_flight": agent.max_in_flight,
        "readings": agent.readings,
        "failures": agent.failures,
    })
}
