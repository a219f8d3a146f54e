//! The best checks that can be had for a Compose service, from its host.

use crate::discover::inventory::{CheckKeys, Component};
use crate::discover::known::{DEBUGGER_PORTS, Protocol, Server};
use crate::discover::yaml::Node;

/// With these options a server speaks another protocol, or on another port, than its image is known for.
const UNUSUAL_OPTIONS: [&str; 6] = ["--port", "-p", "--tls-port", "-S", "--enable-sasl", "--sentinel"];

/// A TCP port that is published.
#[derive(Debug, PartialEq)]
struct Port {
    inside: u16,
    /// Where it is reached from the host.
    address: String,
    protocol: Option<Protocol>,
}

/// `container` is the check that names its container. A replica's own ports cannot be told from its twins'.
pub fn add(component: &mut Component, name: &str, service: &Node, container: CheckKeys, is_replica: bool) {
    let server = known_server(name, service);
    let ports = Vec::from_iter(service.all_at("ports").iter().filter_map(published).filter(|_| !is_replica));
    let is_unusual_server =
        server.is_none() && service.text_at("image").is_some_and(|it| Server::of_image(it, name).is_some());
    let protocol_of = |port: &Port| match server {
        Some(server) if server.listens_on(port.inside) => server.protocol,
        None if is_unusual_server => port.protocol.unwrap_or(Protocol::Other),
        _ => port.protocol.unwrap_or_else(|| Protocol::of_port(port.inside)),
    };
    // Nobody knows a name that a DNS server would find. Plain HTTP may only redirect, but needs no name either.
    let rank = |port: &&Port| match protocol_of(port) {
        Protocol::Other | Protocol::Dns => 3,
        Protocol::Https => 2,
        protocol => usize::from(server.is_none_or(|server| server.protocol != protocol)),
    };
    let best = ports.iter().filter(|port| !DEBUGGER_PORTS.contains(&port.inside)).min_by_key(rank);
    let speaks = best.map(protocol_of).filter(|protocol| ![Protocol::Other, Protocol::Dns].contains(protocol));
    let ping = server.map_or(&[][..], |server| server.ping);

    let has_health_check = has_health_check(service);
    let pings = !has_health_check && speaks.is_none() && !ping.is_empty();
    component.checks.push(if pings { container.with_list("run", ping) } else { container });
    component.is_asked = has_health_check || speaks.is_some() || pings;
    if let Some(port) = best.filter(|_| speaks.is_some() || !component.is_asked) {
        component.checks.push(speaks.unwrap_or(Protocol::Other).check(&port.address));
    }
}

fn has_health_check(service: &Node) -> bool {
    let is_off = service.text_at("healthcheck.disable") == Some("true");
    !is_off && service.texts_at("healthcheck.test").next().is_some_and(|first| first != "NONE")
}

/// The server that it runs, unless its command says that it is something else from the same image.
pub fn known_server(name: &str, service: &Node) -> Option<&'static Server> {
    let server = Server::of_image(service.text_at("image").unwrap_or(name), name)?;
    let words = Vec::from_iter(
        service.texts_at("entrypoint").chain(service.texts_at("command")).flat_map(str::split_whitespace),
    );
    let is_unusual = words.iter().any(|word| UNUSUAL_OPTIONS.contains(&word.split('=').next().unwrap_or("")));
    let starts_it = |word: &&str| {
        let program = word.rsplit('/').next().unwrap_or("");
        Server::of_program(program).is_some() || program.contains("entrypoint")
    };
    let runs_it = words.first().is_none_or(|first| first.starts_with('-')) || words.iter().any(starts_it);
    (runs_it && !is_unusual).then_some(server)
}

/// `None` for a port that is not TCP, or whose number on the host is left to the engine.
fn published(entry: &Node) -> Option<Port> {
    let (host, outside, inside) = match entry.text() {
        Some(text) => {
            let (text, transport) = text.split_once('/').unwrap_or((text, "tcp"));
            let mut parts = text.rsplitn(3, ':');
            let inside = parts.next()?;
            let outside = parts.next().filter(|_| transport == "tcp")?;
            (parts.next(), outside, inside)
        }
        None if entry.text_at("protocol").is_some_and(|transport| transport != "tcp") => return None,
        None => (entry.text_at("host_ip"), entry.text_at("published")?, entry.text_at("target")?),
    };
    // From a range for one port, the engine picks any.
    if outside.contains('-') && !inside.contains('-') {
        return None;
    }
    let first = |range: &str| range.split('-').next()?.parse::<u16>().ok().filter(|&port| port > 0);
    let ip = host.and_then(|host| host.trim_matches(['[', ']']).parse::<std::net::IpAddr>().ok());
    let ip = ip.filter(|ip| !ip.is_unspecified()).unwrap_or([127, 0, 0, 1].into());
    let protocol = entry.text_at("app_protocol").map(|name| Protocol::of_name(name).unwrap_or(Protocol::Other));
    Some(Port { inside: first(inside)?, address: std::net::SocketAddr::new(ip, first(outside)?).to_string(), protocol })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::discover::yaml::File;

    #[test]
    fn every_form_of_port_is_read() {
        for (entry, expected) in [
            ("'8080:80'", Some("127.0.0.1:8080 80")),
            ("'127.0.0.2:8080:80/tcp'", Some("127.0.0.2:8080 80")),
            ("':8080:80'", Some("127.0.0.1:8080 80")),
            ("'[::1]:8080:80'", Some("[::1]:8080 80")),
            ("'9090-9091:80-81'", Some("127.0.0.1:9090 80")),
            ("{ target: 80, published: '81', host_ip: 0.0.0.0 }", Some("127.0.0.1:81 80")),
            ("80", None),
            ("'127.0.0.1::80'", None),
            ("'8000-9000:80'", None),
            ("'53:53/udp'", None),
            ("{ target: 80 }", None),
        ] {
            let port = published(&File::parse(None, entry).unwrap().documents[0]);
            assert_eq!(port.map(|port| format!("{} {}", port.address, port.inside)).as_deref(), expected, "{entry}");
        }
    }
}
