//! `icmp`: whether a host answers a ping. It uses Linux's ping sockets, which need no privilege, and
//! where the agent's group may not have those, a raw socket.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use serde::Deserialize;
use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;

use super::{Contact, Definition, Job, Kind, Proof, RunResult, Yield};
use crate::common::template::Template;
use crate::probes::escape;
use crate::probes::net::{self, Failure, REFUSED, Read};

pub(super) const DEFINITION: Definition = Definition {
    name: "icmp",
    build: |keys| Ok(Arc::new(Icmp::new(keys.try_into()?)?)),
    proof: |_| Proof::of(Contact::Presence),
};

/// Nothing resends a lost ping but us, and one lost packet is not a dead host.
const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Keys {
    host: Template,
    #[serde(default)]
    read: Read,
}

pub struct Icmp(Keys);

impl Icmp {
    pub fn new(keys: Keys) -> Result<Self> {
        ensure!(keys.read != Read::CertificateDays, "a ping has no certificate to read");
        ensure!(keys.read != Read::Number, "a ping has no number to read but `seconds`");
        Ok(Self(keys))
    }
}

/// The types of message, from RFC 792 and RFC 4443.
const ECHO_REQUEST_V4: u8 = 8;
const ECHO_REPLY_V4: u8 = 0;
const ECHO_REQUEST_V6: u8 = 128;
const ECHO_REPLY_V6: u8 = 129;

async fn ping(address: SocketAddr, job: &Job<'_>) -> Result<&'static str, Failure> {
    let (protocol, echo_request) =
        if address.is_ipv4() { (Protocol::ICMPV4, ECHO_REQUEST_V4) } else { (Protocol::ICMPV6, ECHO_REQUEST_V6) };
    let open = |kind: Type| Socket::new(Domain::for_address(address), kind.nonblocking(), Some(protocol));
    let socket = open(Type::DGRAM).or_else(|error| open(Type::RAW).map_err(|_| error));
    let socket = socket.map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => {
            "the agent may not ping; it needs CAP_NET_RAW, or its group in sysctl net.ipv4.ping_group_range".to_owned()
        }
        _ => format!("cannot open a ping socket: {error}"),
    })?;
    let socket = UdpSocket::from_std(socket.into())?;
    net::aim(&socket, address).await?;
    let mut packet = [0; 64];
    let mark = rand::random::<[u8; 16]>();
    packet[0] = echo_request;
    packet[4..6].copy_from_slice(&mark[..2]);
    packet[48..].copy_from_slice(&mark);
    let mut sent = 0u16;
    loop {
        sent = sent.wrapping_add(1);
        packet[6..8].copy_from_slice(&sent.to_be_bytes());
        socket.send(&with_checksum(packet)).await?;
        if let Ok(reply) = tokio::time::timeout(INTERVAL, echo(&socket, &packet)).await {
            reply?;
            if sent > 1 {
                job.note(&format!("answered after {sent} pings"));
            }
            return Ok("ok");
        }
    }
}

/// Waits for a reply that ends as `request` does. A raw socket also gets everyone else's, with the IP
/// header in front, and on loopback the request itself.
async fn echo(socket: &UdpSocket, request: &[u8; 64]) -> Result<(), Failure> {
    let mut buffer = [0; 192];
    let reply_type = if request[0] == ECHO_REQUEST_V4 { ECHO_REPLY_V4 } else { ECHO_REPLY_V6 };
    loop {
        let length = net::receive(socket, &mut buffer).await?;
        if buffer[..length].last_chunk::<64>().is_some_and(|reply| reply[0] == reply_type && reply[8..] == request[8..])
        {
            return Ok(());
        }
    }
}

/// The kernel writes its own, except on a raw IPv4 socket.
fn with_checksum(mut packet: [u8; 64]) -> [u8; 64] {
    let sum: u32 = packet.as_chunks().0.iter().map(|&pair| u32::from(u16::from_be_bytes(pair))).sum();
    let folded = (0..2).fold(sum, |sum, _| (sum & 0xffff) + (sum >> 16));
    packet[2..4].copy_from_slice(&(!(folded as u16)).to_be_bytes());
    packet
}

#[async_trait]
impl Kind for Icmp {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let addresses = net::resolve(&escape::bare_host(&self.0.host, job)?, 0, job).await?;
        self.0.read.value("ok", net::first_to_answer(addresses, job, |address| ping(address, job)).await, job)
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        escape::bare_host(&self.0.host, job).map(drop)
    }

    fn yields(&self, _: &str) -> Yield {
        self.0.read.yields(vec!["ok", REFUSED])
    }

    fn follows_input(&self) -> bool {
        self.0.host.has_placeholder()
    }
}
