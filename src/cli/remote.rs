//! What the commands that talk to a daemon have in common.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tonic::{Code, Response, Status};

use crate::common::subject::Subject;
use crate::protocol::client::{Connection, Credentials, DEFAULT_SERVER};
use crate::protocol::incident_service_client::IncidentServiceClient;
use crate::protocol::{GetIncidentRequest, GetIncidentResponse};
use crate::protocol::{IncidentFilter, IncidentState};
use crate::store::{State, Timestamp};
use crate::tls;

/// Long enough for a daemon whose database is failing over.
const PATIENCE: Duration = Duration::from_secs(30);

pub type Incidents = IncidentServiceClient<Connection>;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Remote {
    /// The daemon's gRPC address
    #[arg(long, env = "PROBEWISE_SERVER", value_name = "URL", default_value = DEFAULT_SERVER)]
    server: String,
    /// A file that holds a token
    #[arg(long, env = "PROBEWISE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The authority that signed the daemon's certificate [default: the system's]
    #[arg(long, env = "PROBEWISE_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// A client certificate
    #[arg(long, env = "PROBEWISE_CERT_FILE", value_name = "FILE", requires = "key_file")]
    cert_file: Option<PathBuf>,
    /// The client certificate's key
    #[arg(long, env = "PROBEWISE_KEY_FILE", value_name = "FILE", requires = "cert_file")]
    key_file: Option<PathBuf>,
}

impl Remote {
    pub async fn connect(&self) -> Result<Connection> {
        let tls = tls::ClientFiles {
            ca_file: self.ca_file.clone(),
            cert_file: self.cert_file.clone(),
            key_file: self.key_file.clone(),
        };
        Credentials { token_file: self.token_file.clone(), tls }.connect(&self.server).await
    }

    pub async fn incidents(&self) -> Result<Incidents> {
        Ok(IncidentServiceClient::new(self.connect().await?).max_decoding_message_size(256 << 20))
    }
}

/// Awaits a call's reply, for a bounded time.
pub async fn reply<T>(call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T> {
    let answered = tokio::time::timeout(PATIENCE, call).await.ok().context("the daemon did not answer within 30 s")?;
    answered.map(Response::into_inner).map_err(refusal)
}

/// An incident with all its readings, over as many pages as that takes.
pub async fn get(client: &mut Incidents, id: &str) -> Result<GetIncidentResponse> {
    let from = |first: usize| GetIncidentRequest { id: id.to_owned(), first_reading: Some(first as u32) };
    let mut report = reply(client.get_incident(from(0))).await?;
    while report.more_readings {
        let page = reply(client.get_incident(from(report.readings.len()))).await?;
        report.readings.extend(page.readings);
        report = GetIncidentResponse { readings: report.readings, ..page };
    }
    Ok(report)
}

pub fn refusal(status: Status) -> anyhow::Error {
    let hint = match status.code() {
        Code::Unauthenticated => "; see --token-file and --cert-file",
        Code::Unknown | Code::Unimplemented | Code::Cancelled | Code::Internal => {
            "; is the daemon still up, and is --server its gRPC port, with https:// if it uses TLS? Its log may say more"
        }
        _ => "",
    };
    anyhow!("{}{hint}", if status.message().is_empty() { status.code().description() } else { status.message() })
}

#[derive(clap::Args)]
pub struct Selection {
    /// Only incidents of this model
    #[arg(long)]
    pub model: Option<String>,
    /// Only incidents with this target
    #[arg(long)]
    target: Option<String>,
    /// Only incidents in this state
    #[arg(long, value_parser = State::ALL.map(State::name))]
    state: Option<String>,
    /// Only incidents with this verdict
    #[arg(long)]
    cause: Option<String>,
    /// Only incidents that were running within this time, like 2h
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub since: Option<Duration>,
}

impl Selection {
    pub fn filter(&self) -> IncidentFilter {
        let state = State::ALL.into_iter().find(|state| Some(state.name()) == self.state.as_deref());
        IncidentFilter {
            model: self.model.clone().unwrap_or_default(),
            target: self.target.clone().unwrap_or_default(),
            state: state.map_or(IncidentState::Unspecified, Into::into).into(),
            cause: self.cause.clone().unwrap_or_default(),
            active_since: self.since.map(|since| Timestamp::now().plus(-since.as_secs_f64()).into()),
            ..IncidentFilter::default()
        }
    }
}

#[derive(clap::Args)]
pub struct SubjectArgs {
    /// What to probe: a host, an address or a URL, as the agents' files expect it
    #[arg(long)]
    pub target: Option<String>,
    /// A label for the agents; may be repeated
    #[arg(long = "label", value_name = "NAME=VALUE", value_parser = label)]
    labels: Vec<(String, String)>,
}

impl SubjectArgs {
    pub fn subject(&self) -> Subject {
        Subject { target: self.target.clone().unwrap_or_default(), labels: self.labels.iter().cloned().collect() }
    }
}

fn label(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(name, _)| !name.is_empty());
    pair.map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("write it as NAME=VALUE")
}
