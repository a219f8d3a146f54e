//! Gathers the listening sockets and the processes of this host into servers, and names those.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use indexmap::IndexMap;

use super::processes::{self, Pid, Process};
use super::sockets::Entry;

/// These only pass a container's published port on.
const FORWARDERS: [&str; 4] = ["docker-proxy", "rootlesskit", "rootlessport", "conmon"];
/// No chain of parents is longer, unless ids were reused while they were read.
const MAX_ANCESTORS: usize = 64;

#[derive(Default)]
pub struct Server {
    pub name: String,
    /// `None` if its process cannot be seen.
    pub program: Option<String>,
    /// Only if the unit has no other server in it.
    pub unit: Option<String>,
    pub container: Option<String>,
    /// By port: where it is reached.
    pub addresses: BTreeMap<u16, SocketAddr>,
}

/// A running container, with the TCP ports that it publishes.
pub struct Container {
    pub name: String,
    pub ports: Vec<u16>,
}

pub struct Servers {
    pub list: Vec<Server>,
    /// The place in `list` of each listening address, of each server's first process, and of each unit.
    listeners: HashMap<SocketAddr, usize>,
    founders: HashMap<Pid, usize>,
    units: HashMap<String, usize>,
    processes: BTreeMap<Pid, Process>,
}

#[derive(PartialEq, Eq, Hash)]
enum Owner {
    Process(Pid),
    Container(usize),
    Unknown { port: u16 },
}

impl Servers {
    pub fn gather(mut listening: Vec<Entry>, containers: &[Container]) -> Self {
        let processes = processes::all();
        let mut holders = HashMap::<u32, Vec<Pid>>::new();
        processes
            .keys()
            .for_each(|&pid| processes::sockets(pid).for_each(|inode| holders.entry(inode).or_default().push(pid)));
        let mut by_owner = IndexMap::<Owner, Vec<SocketAddr>>::from_iter(
            (0..containers.len()).map(|it| (Owner::Container(it), Vec::new())),
        );
        listening.sort_by_key(|entry| (entry.local.port(), entry.local.is_ipv6()));
        // Processes that share an address are one server.
        let mut seen = BTreeSet::new();
        listening.retain(|entry| seen.insert(entry.local));
        for Entry { local, inode, .. } in listening {
            let founder = holders.get(&inode).and_then(|holders| founder(holders, &processes));
            let is_forwarded = founder.is_none_or(|pid| FORWARDERS.contains(&&*processes[&pid].name));
            let container = containers.iter().position(|it| is_forwarded && it.ports.contains(&local.port()));
            let owner = container.map(Owner::Container).or(founder.map(Owner::Process));
            by_owner.entry(owner.unwrap_or(Owner::Unknown { port: local.port() })).or_default().push(local);
        }
        let mut servers = Self {
            list: Vec::new(),
            listeners: HashMap::new(),
            founders: HashMap::new(),
            units: HashMap::new(),
            processes,
        };
        by_owner.into_iter().for_each(|(owner, addresses)| servers.add(&owner, addresses, containers));
        servers.settle_names();
        servers
    }

    /// The server that a connection to `address` reaches. `is_local` says whether that is one of this host's.
    pub fn at(&self, address: SocketAddr, is_local: bool) -> Option<usize> {
        let wildcards =
            [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()].map(|ip| SocketAddr::new(ip, address.port()));
        let candidates = [address].into_iter().chain(wildcards.into_iter().filter(|_| is_local));
        candidates.filter_map(|candidate| self.listeners.get(&candidate).copied()).next()
    }

    /// The processes that work for a server, or for a unit that could be a caller without being a server.
    pub fn workers(&mut self) -> Vec<(Pid, Caller)> {
        let alive = BTreeSet::from_iter(processes::pids());
        self.processes.retain(|pid, _| alive.contains(pid));
        let new = Vec::from_iter(alive.into_iter().filter(|pid| !self.processes.contains_key(pid)));
        self.processes.extend(new.into_iter().filter_map(|pid| Some((pid, Process::read(pid)?))));
        let own = std::process::id();
        let own_unit = self.processes.get(&own).and_then(|process| process.unit.as_ref());
        let caller = |(&pid, process): (&Pid, &Process)| {
            let line = std::iter::successors(Some(pid), |pid| Some(self.processes.get(pid)?.parent));
            // What an operator runs in a session is not the work of the server that let them in.
            let kin = line
                .take(MAX_ANCESTORS)
                .take_while(|it| self.processes.get(it).is_some_and(|it| it.unit == process.unit));
            let server = kin.filter(|&it| it == pid || it > 1).find_map(|it| self.founders.get(&it));
            let server = server.or_else(|| self.units.get(process.unit.as_ref()?));
            let unit = || process.unit.clone().filter(|unit| Some(unit) != own_unit).map(Caller::Unit);
            Some((pid, server.map(|&server| Caller::Server(server)).or_else(unit)?)).filter(|_| pid != own)
        };
        self.processes.iter().filter_map(caller).collect()
    }

    /// The users all of whose processes are among `workers`, and work for one caller. Their sockets need no search.
    pub fn sole_users(&self, workers: &[(Pid, Caller)]) -> HashMap<u32, Caller> {
        let caller_of = HashMap::<Pid, &Caller>::from_iter(workers.iter().map(|(pid, caller)| (*pid, caller)));
        let mut by_user = HashMap::<u32, BTreeSet<Option<&Caller>>>::new();
        for (pid, process) in &self.processes {
            by_user.entry(process.user).or_default().insert(caller_of.get(pid).copied());
        }
        let sole = |(user, callers): (u32, BTreeSet<Option<&Caller>>)| {
            Some((user, callers.first().filter(|_| callers.len() == 1 && user != 0)?.cloned()?))
        };
        by_user.into_iter().filter_map(sole).collect()
    }

    fn add(&mut self, owner: &Owner, addresses: Vec<SocketAddr>, containers: &[Container]) {
        let place = self.list.len();
        let mut server = Server::default();
        match *owner {
            Owner::Process(pid) => {
                server.program = Some(self.processes[&pid].name.clone());
                server.unit = self.processes[&pid].unit.clone();
                self.founders.insert(pid, place);
            }
            Owner::Container(container) => server.container = Some(containers[container].name.clone()),
            Owner::Unknown { .. } => {}
        }
        for address in addresses {
            self.listeners.insert(address, place);
            server.addresses.entry(address.port()).or_insert(reachable(address));
        }
        self.list.push(server);
    }

    /// A server has its container's, its unit's or its program's name. Namesakes get their port added.
    fn settle_names(&mut self) {
        let in_unit = count_of(self.list.iter().filter_map(|server| server.unit.clone()));
        for (place, server) in self.list.iter_mut().enumerate() {
            server.unit.take_if(|unit| in_unit[&*unit] > 1);
            self.units.extend(server.unit.clone().map(|unit| (unit, place)));
            let by_unit = server.unit.as_deref().map(|unit| unit.trim_end_matches(".service"));
            let name =
                server.container.as_deref().or(by_unit).or(server.program.as_deref()).filter(|name| !name.is_empty());
            server.name = name.unwrap_or("port").to_owned();
        }
        let namesakes = count_of(self.list.iter().map(|server| server.name.clone()));
        for server in self.list.iter_mut().filter(|server| namesakes[&server.name] > 1 || server.name == "port") {
            server.name.extend(server.addresses.keys().next().map(|port| format!("-{port}")));
        }
        let namesakes = count_of(self.list.iter().map(|server| server.name.clone()));
        for server in self.list.iter_mut().filter(|server| namesakes[&server.name] > 1) {
            server.name.extend(server.addresses.values().next().map(|address| format!("-{}", address.ip())));
        }
    }
}

/// Whose a connection is.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Caller {
    Server(usize),
    /// One that does not listen, like a queue's worker.
    Unit(String),
}

/// Of the processes that hold a listening socket, the one from which the others have it. That is not systemd, which
/// holds the sockets that it has opened for others.
fn founder(holders: &[Pid], processes: &BTreeMap<Pid, Process>) -> Option<Pid> {
    let holders = Vec::from_iter(
        holders.iter().copied().filter(|pid| processes[pid].name != "systemd" && processes[pid].name != "init"),
    );
    holders.iter().copied().find(|pid| !holders.contains(&processes[pid].parent))
}

fn reachable(address: SocketAddr) -> SocketAddr {
    match address {
        _ if !address.ip().is_unspecified() => address,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}

fn count_of(names: impl Iterator<Item = String>) -> HashMap<String, usize> {
    let mut counts = HashMap::new();
    names.for_each(|name| *counts.entry(name).or_default() += 1);
    counts
}
