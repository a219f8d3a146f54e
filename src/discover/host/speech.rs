//! Finds out what a port speaks, with a dozen visits at most. A check is kept only if the server has understood it.

use std::net::SocketAddr;
use std::time::Duration;

use crate::common::subject::Subject;
use crate::common::value::Value;
use crate::discover::inventory::CheckKeys;
use crate::discover::known::{DEBUGGER_PORTS, Protocol, Server};
use crate::probes::allow::Allowed;
use crate::probes::job::Job;
use crate::probes::kinds;

/// A server on this host that speaks first has done so by then.
const GREETING_TIME: Duration = Duration::from_millis(400);
/// A server that is asked may have work to do first.
const ANSWER_TIME: Duration = Duration::from_secs(2);
/// A printer prints whatever it is sent. Prometheus's exporter for hosts shares the last of these.
const PRINTER_PORTS: [u16; 3] = [515, 631, 9100];
/// fail2ban punishes a visit without a login.
const SSH_PORT: u16 = 22;
/// How the names of their programs begin.
const TOUCHY_PROGRAMS: [&str; 6] = ["sshd", "cupsd", "p910nd", "dlv", "gdbserver", "lldb-server"];

pub enum Speech {
    /// With a check that gets an answer.
    Understood(CheckKeys),
    Unknown,
    /// Its server punishes visits, or acts on them.
    NotToBeVisited,
}

pub async fn find_out(address: SocketAddr, program: Option<&str>) -> Speech {
    let place = address.to_string();
    if is_touchy(address.port(), program.unwrap_or("")) {
        return Speech::NotToBeVisited;
    }
    let by_name = program.and_then(Server::of_program).map(|server| server.protocol);
    let by_port = Some(Protocol::of_port(address.port()))
        .filter(|it| !matches!(it, Protocol::Other | Protocol::Http | Protocol::Https));
    if let Some(protocol) = by_name.or(by_port) {
        let (outcome, _) = run(&protocol.check(&place), ANSWER_TIME).await;
        // One that is frozen just now is still what its name says.
        let is_understood = outcome == "ok" || protocol != Protocol::Dns && !["refused", "error"].contains(&&*outcome);
        if is_understood || by_name.is_some() {
            return if is_understood { Speech::Understood(protocol.check(&place)) } else { Speech::Unknown };
        }
    }
    // No greeting matches this, so whatever comes is quoted.
    let listen = Protocol::Other.check(&place).with("expect", "^$x");
    match run(&listen, GREETING_TIME).await {
        (_, said) if said.starts_with("SSH-") => Speech::NotToBeVisited,
        (outcome, said) if outcome == "mismatch" => of_greeting(&said, &place).await,
        _ => of_silent_server(&place).await,
    }
}

fn is_touchy(port: u16, program: &str) -> bool {
    // The kernel cuts a program's name short.
    let is_exporter = program.contains("exporter") || program.starts_with("prometheus");
    let is_printer = PRINTER_PORTS.contains(&port) && !is_exporter;
    is_printer
        || port == SSH_PORT
        || DEBUGGER_PORTS.contains(&port)
        || TOUCHY_PROGRAMS.iter().any(|it| program.starts_with(it))
}

async fn of_greeting(said: &str, place: &str) -> Speech {
    // Those of mail servers.
    if let Some(start) = ["220", "* OK", "+OK"].into_iter().find(|start| said.starts_with(start)) {
        return Speech::Understood(Protocol::Other.check(place).with("expect", format!("^{}", regex::escape(start))));
    }
    first_understood(&[Protocol::Mysql], place).await
}

/// A request for a page is what servers are most used to getting by mistake.
async fn of_silent_server(place: &str) -> Speech {
    let page = Protocol::Http.page(place, "/");
    match run(&page, ANSWER_TIME).await {
        (outcome, _) if outcome == "2xx" => Speech::Understood(page),
        // It has no pages, and would never pass a check that asks for one.
        (_, said) if said.starts_with("501") => Speech::Unknown,
        (outcome, _) if outcome.ends_with("xx") => Speech::Understood(Protocol::Http.check(place)),
        (_, said) if said.contains("speaks TLS") => first_understood(&[Protocol::Https], place).await,
        (outcome, _) if outcome == "refused" => {
            first_understood(&[Protocol::Redis, Protocol::Postgres, Protocol::Amqp, Protocol::Memcached], place).await
        }
        _ => Speech::Unknown,
    }
}

async fn first_understood(protocols: &[Protocol], place: &str) -> Speech {
    for check in protocols.iter().map(|protocol| protocol.check(place)) {
        if run(&check, ANSWER_TIME).await.0 == "ok" {
            return Speech::Understood(check);
        }
    }
    Speech::Unknown
}

/// The outcome, which may also be `error` or `timed out`, and what was said with it.
async fn run(check: &CheckKeys, timeout: Duration) -> (String, String) {
    let attempt = async {
        let written: toml::Table = format!("check = {}", check.0).parse().map_err(|_| String::new())?;
        let mut keys = written["check"].as_table().cloned().unwrap_or_default();
        let kind = keys.remove("kind").and_then(|kind| kind.as_str().map(str::to_owned)).unwrap_or_default();
        let probe = kinds::build(&kind, keys).map_err(|error| error.to_string())?;
        let subject = Subject::default();
        let allowed = Allowed::new(Vec::new());
        let job = Job::new("", "", &subject, timeout, &allowed);
        let value = tokio::time::timeout(timeout, probe.run(&job)).await.unwrap_or(Ok(Value::TimedOut))?;
        Ok((value.to_string(), job.take_remarks().note))
    };
    attempt.await.unwrap_or_else(|error: String| ("error".to_owned(), error))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn printers_debuggers_and_ssh_are_left_alone() {
        for (port, program) in [(9100, ""), (2345, "app"), (40_000, "dlv"), (2222, "sshd")] {
            assert!(is_touchy(port, program), "{port} {program}");
        }
        assert!(!is_touchy(9100, "node_exporter"));
    }
}
