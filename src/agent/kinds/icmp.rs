//! `icmp`: whether a host answers a ping. It uses Linux's ping sockets, which need no privilege.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use serde::Deserialize;
use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::UdpSocket;

use super::{Job, Kind, Outcome, Yield};
use crate::agent::escape;
use crate::agent::net::{self, Failure, REFUSED, Read};
use crate::template::Template;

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
        Ok(Self(keys))
    }
}

async fn ping(address: SocketAddr, job: &Job<'_>) -> Result<&'static str, Failure> {
    let (protocol, echo_request) = if address.is_ipv4() { (Protocol::ICMPV4, 8) } else { (Protocol::ICMPV6, 128) };
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), Some(protocol));
    let socket = socket.map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => {
            "the agent's group may not ping; see sysctl net.ipv4.ping_group_range".to_owned()
        }
        _ => format!("cannot open a ping socket: {error}"),
    })?;
    let socket = UdpSocket::from_std(socket.into())?;
    net::aim(&socket, address).await?;
    // The kernel fills in the checksum and the identifier, and passes on only the replies that bear it.
    let mut packet = [0; 64];
    packet[0] = echo_request;
    let mut sent = 0u16;
    loop {
        sent = sent.wrapping_add(1);
        packet[6..8].copy_from_slice(&sent.to_be_bytes());
        socket.send(&packet).await?;
        if let Ok(reply) = tokio::time::timeout(INTERVAL, net::receive(&socket, &mut [0; 64])).await {
            reply?;
            if sent > 1 {
                job.note(&format!("answered after {sent} pings"));
            }
            return Ok("ok");
        }
    }
}

#[async_trait]
impl Kind for Icmp {
    async fn run(&self, job: &Job<'_>) -> Outcome {
        let addresses = net::resolve(&escape::bare_host(&self.0.host, job)?, 0, job).await?;
        self.0.read.value("ok", net::first_to_answer(addresses, |address| ping(address, job)).await, job)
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
