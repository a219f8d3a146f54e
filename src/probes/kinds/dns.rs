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

use super::{Contact, Definition, Job, Kind, Pattern, Proof, RunResult, Yield};
use crate::common::template::Template;
use crate::probes::escape;
use crate::probes::net::{self, Failure, REFUSED, Read};

pub(super) const DEFINITION: Definition = Definition {
    name: "dns",
    build: |keys| Ok(Arc::new(Dns::new(keys.try_into()?)?)),
    proof: |_| Proof::of(Contact::Request),
};

const OK: &str = "ok";
const NXDOMAIN: &str = "nxdomain";
const NODATA: &str = "nodata";
const MISMATCH: &str = "mismatch";
const PORT: u16 = 53;
const HOSTS: &str = "/etc/hosts";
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
        ensure!(keys.read != Read::Number, "a name has no number to read but `seconds`");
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
        let (outcome, note) = match &self.keys.server {
            Some(template) => {
                let (host, port) = escape::address_or(template, PORT, job)?;
                self.ask_any(net::resolve(&host, port, job).await?, self.name(job)?, job).await?
            }
            None => self.look_up_as_the_host_does(job).await?,
        };
        job.note(&note);
        Ok(outcome)
    }

    /// Reads /etc/hosts, goes through the search domains, and then asks the host's resolver, which may know more.
    async fn look_up_as_the_host_does(&self, job: &Job<'_>) -> Result<Finding, Failure> {
        let text = std::fs::read(RESOLV_CONF).map_err(|error| format!("cannot read {RESOLV_CONF}: {error}"))?;
        let config = resolv_conf::Config::parse_with_errors(&text).0;
        let listed = config.get_nameservers_or_local().into_iter();
        let servers = Vec::from_iter(listed.map(|address| SocketAddr::new(address.into(), PORT)));
        let written = escape::host(&self.keys.query, job)?;
        let listed = addresses_in(&std::fs::read_to_string(HOSTS).unwrap_or_default(), &written, self.record);
        if !listed.is_empty() {
            return Ok(self.compare(&listed));
        }
        let mut findings = Vec::new();
        for name in candidates(&written, self.name(job)?, &config) {
            match self.ask_any(servers.clone(), name, job).await? {
                found @ (OK | MISMATCH, _) => return Ok(found),
                finding => findings.push(finding),
            }
        }
        // That a name is missing under one domain says least.
        let finding = findings.into_iter().min_by_key(|(outcome, _)| *outcome == NXDOMAIN).unwrap_or_default();
        if !matches!(finding.0, NXDOMAIN | NODATA) {
            return Ok(finding);
        }
        Ok(self.ask_the_host(&written, job).await.unwrap_or(finding))
    }

    async fn ask_the_host(&self, name: &str, job: &Job<'_>) -> Option<Finding> {
        let wants_ipv4 =
            [RecordType::A, RecordType::AAAA].contains(&self.record).then_some(self.record == RecordType::A)?;
        let addresses = tokio::time::timeout(job.time_left() / 2, net::resolve(name, 0, job)).await.ok()?.ok()?;
        let of_its_family = addresses.iter().filter(|address| address.is_ipv4() == wants_ipv4);
        let records = Vec::from_iter(of_its_family.map(|address| address.ip().to_string()));
        Some(self.compare(&records)).filter(|_| !records.is_empty())
    }

    /// Like a resolver, it goes on to the next server when one fails.
    async fn ask_any(&self, servers: Vec<SocketAddr>, name: Name, job: &Job<'_>) -> Result<Finding, Failure> {
        let query = Query::query(name, self.record);
        job.reach_target();
        let failed = parking_lot::Mutex::new(None);
        let found =
            net::first_to_answer(servers, job, async |server| match self.judge(&ask(server, &query, job).await?) {
                finding @ ("servfail" | REFUSED, _) => {
                    let failure = Failure::Refused(finding.1.clone());
                    *failed.lock() = Some(finding);
                    Err(failure)
                }
                finding => Ok(finding),
            });
        found.await.or_else(|failure| failed.lock().take().ok_or(failure))
    }

    fn judge(&self, answer: &[u8]) -> Finding {
        let message = match Message::from_vec(answer) {
            Ok(message) => message,
            Err(error) => return ("servfail", format!("a broken answer: {error}")),
        };
        match message.metadata.response_code {
            ResponseCode::NoError => {}
            ResponseCode::NXDomain => return (NXDOMAIN, "no such name".to_owned()),
            ResponseCode::Refused => return (REFUSED, "the server refuses the question".to_owned()),
            code => return ("servfail", code.to_string()),
        }
        let has = |records: &[hickory_proto::rr::Record], kind| records.iter().any(|own| own.record_type() == kind);
        // A server that does not recurse may know an alias and no more.
        let knows_no_more = !message.metadata.recursion_available && !has(&message.authorities, RecordType::SOA);
        let wanted = if knows_no_more && !has(&message.answers, self.record) { RecordType::CNAME } else { self.record };
        let found = message.answers.iter().filter(|own| own.record_type() == wanted || self.record == RecordType::ANY);
        self.compare(&Vec::from_iter(found.map(|record| record.data.to_string())))
    }

    fn compare(&self, records: &[String]) -> Finding {
        let fits = |Pattern(expected): &Pattern| {
            records.iter().any(|data| expected.is_match(data) || expected.is_match(data.trim_end_matches('.')))
        };
        match &self.keys.expect {
            _ if records.is_empty() => (NODATA, format!("no {} record", self.record)),
            Some(expected) if !fits(expected) => (MISMATCH, records.join(", ")),
            _ => (OK, String::new()),
        }
    }
}

/// The addresses of that type which a file like /etc/hosts gives for `name`.
fn addresses_in(hosts: &str, name: &str, record: RecordType) -> Vec<String> {
    let address_in = |line: &str| {
        let mut words = line.split('#').next()?.split_whitespace();
        let address: IpAddr = words.next()?.parse().ok()?;
        let is_of_type = record == if address.is_ipv4() { RecordType::A } else { RecordType::AAAA };
        (is_of_type && words.any(|word| word.eq_ignore_ascii_case(name))).then(|| address.to_string())
    };
    hosts.lines().filter_map(address_in).collect()
}

/// The names that the host's resolver would try for one that is `written` so, in its order.
fn candidates(written: &str, whole: Name, config: &resolv_conf::Config) -> Vec<Name> {
    if written.ends_with('.') || written.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() {
        return vec![whole];
    }
    let under = |domain: &String| Name::from_str_relaxed(format!("{written}.{}.", domain.trim_end_matches('.'))).ok();
    let mut names = Vec::from_iter(config.get_last_search_or_domain().filter_map(under));
    let looks_whole = written.matches('.').count() >= config.ndots as usize;
    names.insert(if looks_whole { 0 } else { names.len() }, whole);
    names
}

/// Asks again without EDNS if the server is too old for it, and over TCP if the answer is too long.
async fn ask(server: SocketAddr, query: &Query, job: &Job<'_>) -> Result<Vec<u8>, Failure> {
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
    if is_truncated { over_tcp(server, &plain, job).await } else { Ok(answer) }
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

async fn over_tcp(server: SocketAddr, question: &[u8], job: &Job<'_>) -> Result<Vec<u8>, Failure> {
    let mut stream = net::connect(vec![server], job).await?;
    stream.write_all(&[&(question.len() as u16).to_be_bytes(), question].concat()).await?;
    let mut answer = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut answer).await?;
    Ok(answer)
}

#[async_trait]
impl Kind for Dns {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        self.keys.read.value(OK, self.look_up(job).await, job)
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        if matches!(self.record, RecordType::AXFR | RecordType::IXFR | RecordType::OPT) {
            return Err(format!("{} is not a record that can be looked up", self.record));
        }
        self.name(job)?;
        self.keys.server.iter().try_for_each(|server| escape::address_or(server, PORT, job).map(drop))
    }

    fn yields(&self, _: &str) -> Yield {
        let expected = self.keys.expect.as_ref().map(|_| MISMATCH);
        self.keys.read.yields([OK, NXDOMAIN, NODATA, "servfail", REFUSED].into_iter().chain(expected).collect())
    }

    fn follows_input(&self) -> bool {
        self.keys.server.iter().chain([&self.keys.query]).any(Template::has_placeholder)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hosts_file_gives_the_addresses_of_the_type_asked_for() {
        let hosts = "10.0.0.1 db.example DB # old\n::1 db\n# 10.0.0.2 db\n";
        assert_eq!(addresses_in(hosts, "db", RecordType::A), ["10.0.0.1"]);
        assert!(addresses_in(hosts, "db", RecordType::MX).is_empty());
    }

    #[test]
    fn a_short_name_is_tried_under_each_search_domain() {
        let config = resolv_conf::Config::parse("search a.local b.local\noptions ndots:2").unwrap();
        let tried = |written: &str| {
            let whole = Name::from_str_relaxed(format!("{}.", written.trim_end_matches('.'))).unwrap();
            Vec::from_iter(candidates(written, whole, &config).iter().map(Name::to_string)).join(" ")
        };
        assert_eq!(tried("db.shop"), "db.shop.a.local. db.shop.b.local. db.shop.");
        assert_eq!(tried("x.y.z"), "x.y.z. x.y.z.a.local. x.y.z.b.local.");
        assert_eq!(tried("db."), "db.");
    }
}
