//! `probewise open`

use std::time::Duration;

use anyhow::Result;

use super::output::{self, Format};
use super::remote::{Remote, SubjectArgs, reply};
use super::{NoVerdict, files, show, watch};
use crate::model::Policy;
use crate::protocol::{IncidentState, OpenIncidentRequest};
use crate::report::view;

#[derive(clap::Args)]
pub struct Args {
    /// The model's name
    model: String,
    /// The same as --target
    #[arg(id = "positional_target", value_name = "TARGET", conflicts_with = "target")]
    positional_target: Option<String>,
    #[command(flatten)]
    subject: SubjectArgs,
    /// In a map: the component that shows the symptom, where the search starts
    #[arg(long, value_name = "NAME")]
    component: Option<String>,
    /// Wait for the end and show it. The exit code is 3 if there is no verdict
    #[arg(long)]
    wait: bool,
    /// An idempotency key: repeating it returns the first incident
    #[arg(long)]
    key: Option<String>,
    /// The largest share of wrong verdicts [default: the model's]
    #[arg(long, value_parser = files::delta)]
    delta: Option<f64>,
    /// The most that probes may cost, in the model's unit
    #[arg(long, allow_negative_numbers = true)]
    budget: Option<f64>,
    /// The time after which the incident ends anyway, like 90s [default: the daemon's]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// adaptive, cost-aware, classic or bit-per-buck [default: the model's]
    #[arg(long)]
    policy: Option<Policy>,
    /// Makes the choice of probes repeatable
    #[arg(long)]
    seed: Option<u64>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(args: Args) -> Result<()> {
    let mut client = args.remote.incidents().await?;
    let subject = args.subject.subject();
    let request = OpenIncidentRequest {
        model: args.model,
        target: args.positional_target.unwrap_or(subject.target),
        labels: subject.labels,
        key: args.key.unwrap_or_default(),
        delta: args.delta,
        budget: args.budget,
        timeout: args.timeout.map(TryInto::try_into).transpose()?,
        policy: args.policy.map(|policy| policy.name().to_owned()).unwrap_or_default(),
        seed: args.seed,
        component: args.component.unwrap_or_default(),
    };
    let incident = reply(client.open_incident(request)).await?.incident.unwrap_or_default();
    if !args.wait {
        return Ok(if args.format.json {
            output::json(&view::incident_json(&incident))
        } else {
            output::line(&incident.id)
        }?);
    }
    let spinner = output::spinner();
    let mut state = incident.state();
    watch::follow(&mut client, &incident.id, async |_, update| {
        spinner.set_message(view::progress(&update));
        state = update.state();
        Ok(())
    })
    .await?;
    drop(spinner);
    show::print(&mut client, &incident.id, args.format, show::Extent::Short).await?;
    if state == IncidentState::Decided { Ok(()) } else { Err(NoVerdict.into()) }
}
