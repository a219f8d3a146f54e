//! This host's TCP and UDP sockets, from the kernel's `sock_diag`.
//!
//! /proc/net/tcp lists the closed connections too, and takes too long to read for one that lasts a millisecond.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Protocol, Socket, Type};

/// The numbers of netlink(7) and sock_diag(7).
const NETLINK: i32 = 16;
const SOCK_DIAG: i32 = 4;
const BY_FAMILY: u16 = 20;
const REQUEST_TO_DUMP: u16 = 0x301;
const DONE: u16 = 3;
const HEADER_BYTES: usize = 16;
const REQUEST_BYTES: usize = 72;
const IPV4: u8 = 2;
const IPV6: u8 = 10;
const TCP: u8 = 6;
const UDP: u8 = 17;
/// Sets of states. A socket is connected from its first packet until its owner closes it.
const LISTENING: u32 = 1 << 10;
const CONNECTED: u32 = 1 << 1 | 1 << 2 | 1 << 8;
const TIME_WAIT: u32 = 1 << 6;
/// The kernel never sends more at once.
const BUFFER_BYTES: usize = 32 << 10;

#[derive(Debug, Clone, Copy)]
pub struct Entry {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub user: u32,
    /// As /proc/PID/fd shows it.
    pub inode: u32,
}

pub struct Sockets {
    netlink: Socket,
    buffer: Vec<u8>,
}

impl Sockets {
    pub fn open() -> io::Result<Self> {
        let netlink = Socket::new(Domain::from(NETLINK), Type::DGRAM, Some(Protocol::from(SOCK_DIAG)))?;
        Ok(Self { netlink, buffer: vec![0; BUFFER_BYTES] })
    }

    pub fn listening(&mut self) -> io::Result<Vec<Entry>> {
        Ok([self.dump(IPV4, TCP, LISTENING)?, self.dump(IPV6, TCP, LISTENING).unwrap_or_default()].concat())
    }

    /// The TCP connections that were closed in the last minute. The kernel no longer knows whose they were.
    pub fn closed(&mut self) -> Vec<Entry> {
        [IPV4, IPV6].into_iter().flat_map(|family| self.dump(family, TCP, TIME_WAIT).unwrap_or_default()).collect()
    }

    /// Each `turn` takes one kind of socket, and most take the commonest.
    pub fn connected(&mut self, turn: usize) -> Vec<Entry> {
        const TURNS: [(u8, u8); 6] = [(IPV4, TCP), (IPV6, TCP), (IPV4, TCP), (IPV4, UDP), (IPV4, TCP), (IPV4, TCP)];
        let (family, transport) = TURNS[turn % TURNS.len()];
        self.dump(family, transport, CONNECTED).unwrap_or_default()
    }

    fn dump(&mut self, family: u8, transport: u8, states: u32) -> io::Result<Vec<Entry>> {
        let header = [
            &(REQUEST_BYTES as u32).to_ne_bytes()[..],
            &BY_FAMILY.to_ne_bytes(),
            &REQUEST_TO_DUMP.to_ne_bytes(),
            &[0; 8],
        ];
        let mut request = [&header.concat()[..], &[family, transport, 0, 0], &states.to_ne_bytes()].concat();
        request.resize(REQUEST_BYTES, 0);
        self.netlink.send(&request)?;
        let mut entries = Vec::new();
        loop {
            let length = self.netlink.read(&mut self.buffer)?;
            let mut rest = &self.buffer[..length];
            while let Some(&[a, b, c, d, low, high, ..]) = rest.first_chunk::<HEADER_BYTES>() {
                let length =
                    (u32::from_ne_bytes([a, b, c, d]) as usize).next_multiple_of(4).clamp(HEADER_BYTES, rest.len());
                match u16::from_ne_bytes([low, high]) {
                    BY_FAMILY => entries.extend(Entry::parse(&rest[HEADER_BYTES..length])),
                    DONE => return Ok(entries),
                    _ => return Err(io::Error::other("the kernel does not list such sockets")),
                }
                rest = &rest[length..];
            }
        }
    }
}

impl Entry {
    /// Whether its other end is on this host too.
    pub fn stays_on_host(&self) -> bool {
        self.remote.ip().is_loopback() || self.remote.ip() == self.local.ip()
    }

    /// `message` is an `inet_diag_msg`.
    fn parse(message: &[u8]) -> Option<Self> {
        let number = |at: usize| Some(u32::from_ne_bytes(*message.get(at..)?.first_chunk()?));
        let address = |ip_at: usize, port_at: usize| {
            let bytes = message.get(ip_at..)?;
            let ip: IpAddr = if message[0] == IPV4 {
                (*bytes.first_chunk::<4>()?).into()
            } else {
                (*bytes.first_chunk::<16>()?).into()
            };
            Some(SocketAddr::new(ip.to_canonical(), u16::from_be_bytes(*message.get(port_at..)?.first_chunk()?)))
        };
        Some(Self { local: address(8, 4)?, remote: address(24, 6)?, user: number(64)?, inode: number(68)? })
    }
}
