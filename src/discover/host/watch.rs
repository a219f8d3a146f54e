//! Watches who connects to whom. It only reads what the kernel lists, and touches no process.
//!
//! The kernel says where a socket leads, and /proc says whose it is. Many connections last under a millisecond, so both
//! are read as often as half a core allows, and matched by the socket's inode.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::processes;
use super::servers::{Caller, Servers};
use super::sockets::{Entry, Sockets};

/// How often it looks for new processes, and forgets the sockets that it could not match.
const REFRESH: Duration = Duration::from_millis(500);
/// A server with this many closed connections is in use. Fewer may be left from someone's `try`.
const CONNECTIONS_IF_USED: usize = 10;

/// A caller, the server that it connects to, and the port.
pub type Call = (Caller, usize, u16);

#[derive(Default)]
struct Sightings {
    owners: HashMap<u32, Caller>,
    destinations: HashMap<u32, (usize, u16)>,
}

pub fn calls(servers: &mut Servers, sockets: &mut Sockets, length: Duration) -> BTreeSet<Call> {
    let began = Instant::now();
    let mut calls = BTreeSet::new();
    let mut turn = 0;
    loop {
        let workers = servers.workers();
        let sole_users = servers.sole_users(&workers);
        let mut seen = Sightings::default();
        let refreshed = Instant::now();
        while refreshed.elapsed() < REFRESH {
            let round_began = Instant::now();
            let mut look = |seen: &mut Sightings| {
                turn += 1;
                sockets.connected(turn).iter().for_each(|entry| seen.note(entry, servers, &sole_users));
            };
            look(&mut seen);
            for (pid, caller) in &workers {
                let new = processes::sockets(*pid).filter(|inode| seen.owners.insert(*inode, caller.clone()).is_none());
                // A socket that has only just appeared may be gone by the end of the round.
                if new.count() > 0 {
                    look(&mut seen);
                }
            }
            std::thread::sleep(round_began.elapsed().min(REFRESH));
        }
        calls.extend(seen.calls());
        if began.elapsed() >= length {
            return calls;
        }
    }
}

/// The servers that have had many short connections, though none of `calls` leads to them.
pub fn used_by_unseen_callers(servers: &Servers, sockets: &mut Sockets, calls: &BTreeSet<Call>) -> Vec<usize> {
    let mut connections = vec![0; servers.list.len()];
    for entry in sockets.closed() {
        // Only the end that closed first is listed, and that may be either.
        if let Some(server) =
            servers.at(entry.local, true).or(servers.at(entry.remote, true)).filter(|_| entry.stays_on_host())
        {
            connections[server] += 1;
        }
    }
    let has_known_caller = |server: usize| calls.iter().any(|(_, callee, _)| *callee == server);
    (0..connections.len()).filter(|&it| connections[it] >= CONNECTIONS_IF_USED && !has_known_caller(it)).collect()
}

impl Sightings {
    fn note(&mut self, entry: &Entry, servers: &Servers, sole_users: &HashMap<u32, Caller>) {
        let is_accepted = servers.at(entry.local, true).is_some();
        if let Some(server) =
            servers.at(entry.remote, entry.stays_on_host()).filter(|_| !is_accepted && entry.inode != 0)
        {
            self.destinations.insert(entry.inode, (server, entry.remote.port()));
            self.owners.extend(sole_users.get(&entry.user).map(|caller| (entry.inode, caller.clone())));
        }
    }

    fn calls(&self) -> impl Iterator<Item = Call> {
        let calls = self
            .destinations
            .iter()
            .filter_map(|(inode, &(server, port))| Some((self.owners.get(inode)?.clone(), server, port)));
        calls.filter(|(caller, server, _)| *caller != Caller::Server(*server))
    }
}
