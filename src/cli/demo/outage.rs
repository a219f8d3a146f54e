//! The demo's first part: real services are discovered and monitored, and one is killed and comes back.

use std::time::Duration;

use anyhow::{Context, Result};

use super::services::Services;
use crate::cli::output::line;
use crate::cli::remote::{self, Incidents, reply};
use crate::discover;
use crate::protocol::{Incident, IncidentState, ListIncidentsRequest};
use crate::report::outage;

const MAP_NAME: &str = "site";
const VICTIM: &str = "database";
/// The services keep their connections open, so a short look finds them all.
const OBSERVE: Duration = Duration::from_secs(1);
/// Far shorter than the defaults, so that nobody has to wait.
const MONITORING: &str = "interval = '1s'\nnotify_after = '0s'\nrecover_after = '0s'";
/// How often the daemon is asked for news: too short a time to notice.
const POLL: Duration = Duration::from_millis(100);
/// News takes a few seconds. This is for a very busy machine.
const PATIENCE: Duration = Duration::from_secs(60);

/// Shows the map that `discover` writes for the services, and returns it with rounds turned on.
pub async fn discover(services: &Services) -> Result<String> {
    line("Five small services have been started, each as a process. `probewise discover` looks at them, and writes:")?;
    line("")?;
    let mut inventory = discover::look_at_host(OBSERVE, Some(services.ports())).await?;
    inventory.name = MAP_NAME.to_owned();
    let map = discover::map(&inventory);
    for text in map.lines().filter(|text| !text.starts_with("# ")).skip_while(|text| text.is_empty()) {
        line(format!("  {text}").trim_end())?;
    }
    Ok(format!("{MONITORING}\n{map}"))
}

/// Nothing tells the daemon of the fault, or of its end.
pub async fn kill_and_restart(client: &mut Incidents, services: &mut Services) -> Result<()> {
    line("A daemon checks that map each second, as `probewise monitor` does.")?;
    line(&format!("The process of {VICTIM} is killed."))?;
    line("")?;
    services.kill(VICTIM).await?;
    let names_it = |incident: &Incident| incident.state() == IncidentState::Decided && incident.causes == [VICTIM];
    let verdict = wait_for(client, names_it).await.context("the monitor found no cause")?;
    super::print_ending(remote::get(client, &verdict.id).await?)?;

    line("")?;
    line(&format!("The process of {VICTIM} is started again."))?;
    services.start(VICTIM).await?;
    let has_recovered = |incident: &Incident| names_it(incident) && incident.recovered_at.is_some();
    let recovered = wait_for(client, has_recovered).await.context("the monitor saw no recovery")?;
    let (tone, words) = outage::farewell(&recovered);
    Ok(line(&format!("{} {words}", tone.sign()))?)
}

async fn wait_for(client: &mut Incidents, is_wanted: impl Fn(&Incident) -> bool) -> Result<Incident> {
    let search = async {
        loop {
            let list = reply(client.list_incidents(ListIncidentsRequest::default())).await?;
            if let Some(incident) = list.incidents.into_iter().find(&is_wanted) {
                return Ok(incident);
            }
            tokio::time::sleep(POLL).await;
        }
    };
    tokio::time::timeout(PATIENCE, search).await?
}
