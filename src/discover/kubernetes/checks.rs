//! The best check that can be had for a workload, through one of its Services.

use super::objects::{Objects, Workload};
use crate::discover::inventory::CheckKeys;
use crate::discover::known::{DEBUGGER_PORTS, Protocol, Server, has_word};
use crate::discover::yaml::Node;

/// A port of a container, as a Service offers it.
struct Way<'a> {
    container: &'a Node,
    inside: u16,
    address: String,
    /// What the Service calls it.
    label: Option<&'a str>,
}

/// The check, and whether it asks the server something. `None` if no Service leads to the workload.
pub fn best(objects: &Objects, name: &str, workload: &Workload) -> Option<(CheckKeys, bool)> {
    let ways = ways(objects, workload);
    let spoken = |way: &Way| {
        let server = Server::of_image(way.container.text_at("image").unwrap_or(""), name);
        let by_image = server.filter(|server| server.listens_on(way.inside)).map(|server| server.protocol);
        // Not every gRPC server has the service for health, and none answers a request for a page.
        let is_grpc = way.label.is_some_and(|label| has_word(label, &["grpc", "h2c"]));
        let by_port = || if is_grpc { Protocol::Other } else { Protocol::of_port(way.inside) };
        by_image.or(way.label.and_then(Protocol::of_name)).unwrap_or_else(by_port)
    };
    let by_protocol = |wanted: fn(Protocol) -> bool| {
        ways.iter().find(|way| wanted(spoken(way))).map(|way| spoken(way).check(&way.address))
    };
    // A database's own protocol says more than the page of an exporter beside it.
    let asking = by_protocol(|it| !matches!(it, Protocol::Http | Protocol::Https | Protocol::Other | Protocol::Dns))
        .or_else(|| ways.iter().find_map(like_its_probe))
        .or_else(|| by_protocol(|it| matches!(it, Protocol::Http | Protocol::Https)));
    let is_asked = asking.is_some();
    let check = asking.or_else(|| Some(Protocol::Other.check(&ways.first()?.address)))?;
    // A Service refuses connections while no pod is ready, which may be for want of something else.
    Some((check.with("via_proxy", true), is_asked))
}

fn ways<'a>(objects: &Objects<'a>, workload: &Workload<'a>) -> Vec<Way<'a>> {
    let mut services = Vec::from_iter(workload.services.iter().filter_map(|&place| objects.services.get_index(place)));
    // Best is one that leads to this workload alone, and whose name resolves even while no pod is ready.
    services.sort_by_key(|(_, service)| (service.workloads.len(), service.spec.text_at("clusterIP") == Some("None")));
    let mut ways = Vec::new();
    for (&(namespace, name), service) in
        services.into_iter().filter(|((namespace, name), _)| is_label(name) && is_label(namespace))
    {
        let host = if namespace.is_empty() { name.to_owned() } else { format!("{name}.{namespace}") };
        for port in
            service.spec.all_at("ports").iter().filter(|port| port.text_at("protocol").unwrap_or("TCP") == "TCP")
        {
            let Some(outside) = port.text_at("port").and_then(|number| number.parse::<u16>().ok()) else { continue };
            let target = port.text_at("targetPort").map_or(outside.to_string(), str::to_owned);
            let declares = |container: &&Node| declared_port(container, &target).is_some();
            let Some(container) = workload.containers().iter().find(declares).or(workload.containers().first()) else {
                continue;
            };
            let Some(inside) = number_of(container, &target) else { continue };
            // With no address of its own, a Service passes no port on to another.
            let reached_at = if service.spec.text_at("clusterIP") == Some("None") { inside } else { outside };
            let label = port.text_at("appProtocol").or(port.text_at("name"));
            ways.push(Way { container, inside, address: format!("{host}:{reached_at}"), label });
        }
    }
    ways.retain(|way| !DEBUGGER_PORTS.contains(&way.inside));
    ways
}

/// What the kubelet asks on this port. Headers and queries are not copied, since they may hold secrets.
fn like_its_probe(way: &Way) -> Option<CheckKeys> {
    let mut probes =
        ["readinessProbe", "livenessProbe", "startupProbe"].into_iter().filter_map(|key| way.container.get(key));
    let is_here =
        |action: &&Node| action.text_at("port").and_then(|port| number_of(way.container, port)) == Some(way.inside);
    probes.find_map(|probe| {
        if let Some(action) = probe.get("grpc").filter(is_here) {
            let check = Protocol::Grpc.check(&way.address);
            return Some(
                action.text_at("service").into_iter().fold(check, |check, service| check.with("service", service)),
            );
        }
        let action = probe.get("httpGet").filter(is_here)?;
        let protocol = if action.text_at("scheme") == Some("HTTPS") { Protocol::Https } else { Protocol::Http };
        let written = action.text_at("path").unwrap_or("/");
        let path = written.split(['?', '#', '{', ';', ' ']).next().unwrap_or("").trim_start_matches('/');
        let check = protocol.page(&way.address, &format!("/{path}"));
        let is_whole = written.ends_with(path) && action.get("httpHeaders").is_none();
        Some(if is_whole { check } else { check.with_list("statuses", &["2xx", "3xx", "4xx"]) })
    })
}

/// `port` is a number or a name.
fn number_of(container: &Node, port: &str) -> Option<u16> {
    port.parse().ok().or_else(|| declared_port(container, port)?.text_at("containerPort")?.parse().ok())
}

fn declared_port<'a>(container: &'a Node, port: &str) -> Option<&'a Node> {
    container.all_at("ports").iter().find(|it| [it.text_at("name"), it.text_at("containerPort")].contains(&Some(port)))
}

/// Whether it can be part of a host name. An unrendered template cannot.
fn is_label(text: &str) -> bool {
    text.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
}
