//! This host: what listens, what each speaks, and who connects to whom.

mod processes;
mod servers;
mod sockets;
mod speech;
mod watch;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream};

use super::inventory::{CheckKeys, Component, Inventory};
use super::known::{Protocol, is_telemetry};
use crate::common::subject::Subject;
use crate::common::text::{count, some_of};
use crate::probes::allow::Allowed;
use crate::probes::docker::Engine;
use crate::probes::job::Job;
use servers::{Caller, Container, Server, Servers};
use sockets::Sockets;
use speech::Speech;
use watch::Call;

/// The servers that are visited at once, and the ports that are tried of each.
const TOGETHER: usize = 8;
const PORTS_TRIED: usize = 3;
/// The servers that one remark names, so that it fits a few lines.
const NAMED: usize = 10;
/// A working container engine lists its containers well within this.
const ENGINE_TIME: Duration = Duration::from_secs(5);

/// Watches for `length`, and only then visits what listens, so that its own visits are not taken for calls.
/// With `ports`, all others are left alone, and so is the container engine.
pub async fn look_at_host(length: Duration, ports: Option<BTreeSet<u16>>) -> Result<Inventory> {
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let mut inventory = Inventory { source: format!("the host {host}"), name: host, ..Inventory::default() };
    let containers = if ports.is_none() { containers(&mut inventory.remarks).await } else { Vec::new() };
    let watching = tokio::task::spawn_blocking(move || {
        let mut sockets = Sockets::open()?;
        let mut listening = sockets.listening()?;
        listening.retain(|entry| ports.as_ref().is_none_or(|ports| ports.contains(&entry.local.port())));
        let mut servers = Servers::gather(listening, &containers);
        let calls = watch::calls(&mut servers, &mut sockets, length);
        let used = watch::used_by_unseen_callers(&servers, &mut sockets, &calls);
        std::io::Result::Ok((servers.list, calls, used))
    });
    let (servers, calls, used) = watching.await?.context("cannot list this host's sockets")?;

    let described = stream::iter(servers.iter().enumerate()).map(|(place, server)| describe(server, place, &calls));
    let mut components: Vec<Component> = described.buffered(TOGETHER).collect().await;
    add_dependencies(&mut components, &servers, &calls);
    inventory.remarks.extend(point_out_unseen_callers(&mut components, &used));
    components.iter_mut().for_each(|component| point_out_replicas(component, &servers));
    let (checked, unchecked): (Vec<_>, Vec<_>) =
        components.into_iter().partition(|component| !component.checks.is_empty());
    inventory.components = checked;
    for Component { name, .. } in unchecked {
        inventory.components.iter_mut().for_each(|component| _ = component.needs.shift_remove(&name));
        inventory.left_out.push((name, "it takes visits badly, and has no unit to check instead"));
    }
    inventory.remarks.extend(limits(&servers, length));
    Ok(inventory)
}

async fn containers(remarks: &mut Vec<String>) -> Vec<Container> {
    let subject = Subject::default();
    let allowed = Allowed::new(Vec::new());
    let engine = Engine::new(None, &Job::new("", "", &subject, ENGINE_TIME, &allowed));
    if !engine.is_installed() {
        return Vec::new();
    }
    let listed = tokio::time::timeout(ENGINE_TIME, engine.get(&["containers", "json"], &[])).await;
    let listed =
        listed.map_or(Err("the container engine does not answer".to_owned()), |listed| listed.map_err(String::from));
    let listed =
        listed.inspect_err(|why| remarks.push(format!("Containers were not seen: {why}."))).unwrap_or_default();
    let container = |it: &serde_json::Value| {
        let published = it["Ports"].as_array().into_iter().flatten().filter(|port| port["Type"] == "tcp");
        let ports = published.filter_map(|port| port["PublicPort"].as_u64()?.try_into().ok()).collect();
        Some(Container { name: it["Names"][0].as_str()?.trim_start_matches('/').to_owned(), ports })
    };
    listed.as_array().into_iter().flatten().filter_map(container).collect()
}

/// A server with its checks. Of several ports, those that others call come first.
async fn describe(server: &Server, place: usize, calls: &BTreeSet<Call>) -> Component {
    let mut component = Component::new(&server.name);
    let is_called = |port: u16| calls.iter().any(|(_, callee, called)| (*callee, *called) == (place, port));
    let mut addresses = Vec::from_iter(server.addresses.values().copied());
    addresses.sort_by_key(|address| (Protocol::of_port(address.port()) == Protocol::Other, !is_called(address.port())));
    let mut bare = None;
    for address in addresses.into_iter().take(PORTS_TRIED) {
        match speech::find_out(address, server.program.as_deref()).await {
            Speech::Understood(check) => {
                component.checks.push(check);
                component.is_asked = true;
                break;
            }
            Speech::Unknown => bare = bare.or(Some(Protocol::Other.check(&address.to_string()))),
            Speech::NotToBeVisited => {}
        }
    }
    component.checks.extend(bare.filter(|_| !component.is_asked));
    component.checks.extend(server.unit.iter().map(|unit| CheckKeys::new("systemd").with("unit", unit)));
    component.checks.extend(server.container.iter().map(|name| CheckKeys::new("container").with("container", name)));
    component
}

/// `components` are those of `servers`, in their order. Units that only call are added.
fn add_dependencies(components: &mut Vec<Component>, servers: &[Server], calls: &BTreeSet<Call>) {
    let calls_back = |from: usize, to: usize| {
        calls.iter().any(|(caller, callee, _)| *caller == Caller::Server(from) && *callee == to)
    };
    for (caller, callee, port) in calls {
        let place = match caller {
            Caller::Server(place) => *place,
            Caller::Unit(unit) => place_of_unit(components, unit),
        };
        let other = &servers[*callee];
        let is_twin = servers.get(place).is_some_and(|own| own.program == other.program);
        let component = &mut components[place];
        let comment = match () {
            () if is_twin && calls_back(*callee, place) => {
                format!("A peer of {}. If they are a cluster, see `replicas` and `quorum`", other.name)
            }
            () if is_telemetry(&component.name) || is_telemetry(&other.name) => {
                format!("Only for telemetry: {}", other.name)
            }
            () => {
                component.need(&other.name, format!("a connection to port {port}"));
                continue;
            }
        };
        component.comments.extend((!component.comments.contains(&comment)).then_some(comment));
    }
}

/// `used` are places in `components`. Returns a remark for the summary.
fn point_out_unseen_callers(components: &mut [Component], used: &[usize]) -> Option<String> {
    for &place in used {
        components[place]
            .comments
            .push("Something on this host calls it. Add it to the `needs` of that caller".to_owned());
    }
    let names = Vec::from_iter(used.iter().map(|&place| &*components[place].name));
    (!names.is_empty()).then(|| {
        format!(
            "Something on this host calls {}, but too briefly to see what. If the caller is in the map, add that to its `needs`, \
             or it will be named as a cause when it is only a victim. A longer --observe may find it.",
            some_of(&names, NAMED)
        )
    })
}

/// Several servers of one program may be replicas, or may each have a job of their own.
fn point_out_replicas(caller: &mut Component, servers: &[Server]) {
    let mut by_program = BTreeMap::<&str, Vec<&str>>::new();
    for server in servers.iter().filter(|server| caller.needs.contains_key(&server.name)) {
        server.program.iter().for_each(|program| by_program.entry(program).or_default().push(&server.name));
    }
    let comment = |alike: Vec<&str>| format!("If one of {} is enough, move them to `replicas`", some_of(&alike, 3));
    caller.comments.extend(by_program.into_values().filter(|alike| alike.len() > 1).map(comment));
}

fn place_of_unit(components: &mut Vec<Component>, unit: &str) -> usize {
    let name = unit.trim_end_matches(".service");
    components.iter().position(|component| component.name == name).unwrap_or_else(|| {
        components
            .push(Component { checks: vec![CheckKeys::new("systemd").with("unit", unit)], ..Component::new(name) });
        components.len() - 1
    })
}

fn limits(servers: &[Server], length: Duration) -> Vec<String> {
    let unseen = servers.iter().filter(|server| server.program.is_none() && server.container.is_none()).count();
    let why = if rustix::process::geteuid().is_root() {
        "They are in another namespace, or the kernel's"
    } else {
        "That takes root"
    };
    let watched = humantime::format_duration(length);
    let remarks = [
        (unseen > 0).then(|| {
            format!("The processes behind {} could not be seen, nor whom they call. {why}.", count(unseen, "port"))
        }),
        servers.iter().any(|server| server.container.is_some()).then(|| {
            "Connections between containers cannot be seen from the host. Give their Compose file instead.".to_owned()
        }),
        Some(format!(
            "Connections were watched for {watched}. Rare or very short ones may be missed, and Unix sockets and other hosts are not seen; see --observe."
        )),
        Some("A worker that listens on no port is found only if it is a systemd unit.".to_owned()),
    ];
    remarks.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_server_whose_callers_were_too_quick_to_see_is_pointed_out() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(async || "ok")).into_future());
        let is_pointed_out = async || {
            let inventory = look_at_host(Duration::ZERO, Some([address.port()].into())).await.unwrap();
            assert_eq!(inventory.components.len(), 1);
            inventory.remarks.iter().any(|remark| remark.contains("too briefly to see"))
        };
        assert!(!is_pointed_out().await);
        for _ in 0..30 {
            tokio::net::TcpStream::connect(address).await.unwrap();
        }
        assert!(is_pointed_out().await);
    }
}
