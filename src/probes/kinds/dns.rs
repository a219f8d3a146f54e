//! `dns`: what a name server answers for a name.
//!
//! The question goes on the wire as dig would send it. A resolver library would answer some names itself.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use hickory_proto::op::{Edns, Message, Query, ResponseCode};
use hickory_proto::rr::{Name, RecordType};
use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UdpSocket;
use tokio::time::MissedTickBehavior;

use super::{Contact, Definition, Job, Kind, Outcome, Pattern, Proof, Yield};
use crate::probes::escape;
use crate::probes::net::{self, Failure, REFUSED, Read};
use crate::template::Template;

pub(super) const DEFINITION: Definition = Definition {
    name: "dns",
    build: |keys| Ok(Arc::new(Dns::new(keys.try_into()?)?)),
    proof: |_| Proof::of(Contact::Request),
};

const PORT: u16 = 53;
const RESOLV_CONF: &str = "/etc/resolv.conf";
/// The largest answer that no path needs to fragment.
const DATAGRAM: u16 = 1_232;
/// One lost datagram is not a dead server.
const RESEND: Duration = Duration::from_millis(333);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    query: Template,
    record: Option<String>,
    /// A name or an address, with or without a port. Without it, the system's servers are asked.
    server: Option<Template>,
    /// One of the answer's records must match it.
    expect: Option<Pattern>,
    #[serde(default)]
    read: Read,
}

pub struct Dns {
    keys: Keys,
    record: RecordType,
}

/// An outcome, and its note.
type Finding = (&'static str, String);

impl Dns {
    pub fn new(keys: Keys) -> Result<Self> {
        let record: RecordType = keys.record.as_deref().unwrap_or("A").to_uppercase().parse().context("`record`")?;
        ensure!(keys.read != Read::CertificateDays, "a name server has no certificate to read");
        Ok(Self { keys, record })
    }

    fn name(&self, job: &Job) -> Result<Name, String> {
        let text = escape::host(&self.keys.query, job)?;
        let mut name = match text.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(address) if self.record == RecordType::PTR => address.into(),
            Ok(_) => return Err(format!("`{text}` is an address, which needs `record = \"PTR\"`")),
            _ => Name::from_str_relaxed(&text).map_err(|error| format!("`{text}` is not a name: {error}"))?,
        };
        name.set_fqdn(true);
        Ok(name)
    }

    async fn look_up(&self, job: &Job<'_>) -> Result<&'static str, Failure> {
        let query = Query::query(self.name(job)?, self.record);
        let servers = match &self.keys.server {
            Some(template) => {
                let (host, port) = escape::address_or(template, PORT, job)?;
                net::resolve(&host, port, job).await?
            }
            None => system_servers()?,
        };
        job.reach_target();
        // Like a resolver, it goes on to the next server when one fails.
        let failed = parking_lot::Mutex::new(None);
        let found = net::first_to_answer(servers, async |server| match self.judge(&ask(server, &query).await?) {
            finding @ ("servfail" | REFUSED, _) => {
                *failed.lock() = Some(finding);
                Err(Failure::Refused(String::new()))
            }
            finding => Ok(finding),
        });
        let (outcome, note) = found.await.or_else(|failure| failed.lock().take().ok_or(failure))?;
        job.note(&note);
        Ok(outcome)
    }

    fn judge(&self, answer: &[u8]) -> Finding {
        let message = match Message::from_vec(answer) {
            Ok(message) => message,
            Err(error) => return ("servfail", format!("a broken answer: {error}")),
        };
        match message.metadata.response_code {
            ResponseCode::NoError => {}
            ResponseCode::NXDomain => return ("nxdomain", "no such name".to_owned()),
            ResponseCode::Refused => return (REFUSED, "the server refuses the question".to_owned()),
            code => return ("servfail", code.to_string()),
        }
        let has = |records: &[hickory_proto::rr::Record], kind| records.iter().any(|own| own.record_type() == kind);
        // A server that does not recurse may know an alias and no more.
        let knows_no_more = !message.metadata.recursion_available && !has(&message.authorities, RecordType::SOA);
        let wanted = if knows_no_more && !has(&message.answers, self.record) { RecordType::CNAME } else { self.record };
        let found = message.answers.iter().filter(|own| own.record_type() == wanted || self.record == RecordType::ANY);
        let records: Vec<String> = found.map(|record| record.data.to_string()).collect();
        let fits = |Pattern(expected): &Pattern| {
            records.iter().any(|data| expected.is_match(data) || expected.is_match(data.trim_end_matches('.')))
        };
        match &self.keys.expect {
            _ if records.is_empty() => ("nodata", format!("no {} record", self.record)),
            Some(expected) if !fits(expected) => ("mismatch", records.join(", ")),
            _ => ("ok", String::new()),
        }
    }
}

fn system_servers() -> Result<Vec<SocketAddr>, String> {
    let text = std::fs::read(RESOLV_CONF).map_err(|error| format!("cannot read {RESOLV_CONF}: {error}"))?;
    let listed = resolv_conf::Config::parse_with_errors(&text).0.get_nameservers_or_local();
    Ok(listed.into_iter().map(|address| SocketAddr::new(address.into(), PORT)).collect())
}

/// Asks again without EDNS if the server is too old for it, and over TCP if the answer is too long.
async fn ask(server: SocketAddr, query: &Query) -> Result<Vec<u8>, Failure> {
    let mut message = Message::query();
    message.metadata.recursion_desired = true;
    message.add_query(query.clone());
    let encode = |message: &Message| message.to_vec().map_err(|error| error.to_string());
    let plain = encode(&message)?;
    message.edns.insert(Edns::new()).set_max_payload(DATAGRAM);

    let mut answer = over_udp(server, &encode(&message)?).await?;
    let code = answer[3] & 0x0f;
    if [ResponseCode::FormErr.low(), ResponseCode::NotImp.low()].contains(&code) {
        answer = over_udp(server, &plain).await?;
    }
    let is_truncated = answer[2] & 0x02 != 0;
    if is_truncated { over_tcp(server, &plain).await } else { Ok(answer) }
}

/// The answer has at least an ID and flags.
async fn over_udp(server: SocketAddr, question: &[u8]) -> Result<Vec<u8>, Failure> {
    let socket = UdpSocket::bind(if server.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).await?;
    net::aim(&socket, server).await?;
    let mut buffer = vec![0; usize::from(u16::MAX)];
    let mut turns = tokio::time::interval(RESEND);
    turns.set_missed_tick_behavior(MissedTickBehavior::Delay);
    socket.send(question).await?;
    turns.reset();
    loop {
        let length = tokio::select! {
            length = net::receive(&socket, &mut buffer) => length?,
            _ = turns.tick() => socket.send(question).await.map(|_| 0)?,
        };
        if length >= 4 && buffer[..2] == question[..2] {
            buffer.truncate(length);
            return Ok(buffer);
        }
    }
}

async fn over_tcp(server: SocketAddr, question: &[u8]) -> Result<Vec<u8>, Failure> {
    let mut stream = net::connect(vec![server]).await?;
    stream.write_all(&[&(question.len() as u16).to_be_bytes(), question].concat()).await?;
    let mut answer = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut answer).await?;
    Ok(answer)
}

#[async_trait]
impl Kind for Dns {
    async fn run(&self, job: &Job<'_>) -> Outcome {
        self.keys.read.value("ok", self.look_up(job).await, job)
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        if matches!(self.record, RecordType::AXFR | RecordType::IXFR | RecordType::OPT) {
            return Err(format!("{} is not a record that can be looked up", self.record));
        }
        self.name(job)?;
        self.keys.server.iter().try_for_each(|server| escape::address_or(server, PORT, job).map(drop))
    }

    fn yields(&self, _: &str) -> Yield {
        let expected = self.keys.expect.as_ref().map(|_| "mismatch");
        self.keys.read.yields(["ok", "nxdomain", "nodata", "servfail", REFUSED].into_iter().chain(expected).collect())
    }

    fn follows_input(&self) -> bool {
        self.keys.server.iter().chain([&self.keys.query]).any(Template::has_placeholder)
    }
}
