//! `probewise mute`

use std::time::Duration;

use anyhow::{Result, anyhow};
use serde_json::json;

use super::output::{self, Format};
use super::remote::{Remote, reply};
use crate::protocol::MuteComponentRequest;
use crate::report::view;
use crate::store::Timestamp;

#[derive(clap::Args)]
pub struct Args {
    /// The map's name
    map: String,
    /// A component. A group stands for its replicas
    component: String,
    /// For how long. 0s ends a mute
    #[arg(long = "for", value_name = "DURATION", default_value = "1h", value_parser = humantime::parse_duration)]
    length: Duration,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(Args { map, component, length, format, remote }: Args) -> Result<()> {
    let length = Some(length.try_into().map_err(|_| anyhow!("--for is too long"))?);
    let request = MuteComponentRequest { model: map, component, length };
    let mutes = reply(remote.incidents().await?.mute_component(request)).await?.mutes;
    if format.json {
        let each =
            mutes.iter().map(|mute| json!({ "component": mute.component, "until": view::time_json(mute.until) }));
        return Ok(output::json(&each.collect())?);
    }
    if mutes.is_empty() {
        return Ok(output::line("Nothing in this map is muted.")?);
    }
    let rows = mutes
        .into_iter()
        .map(|mute| [mute.component, format!("{:#}", Timestamp::from(mute.until.unwrap_or_default()))]);
    Ok(output::table(["MUTED", "UNTIL"], rows)?)
}
