//! What can be told from the name of an image or a program, or from the number of a port.

use super::inventory::CheckKeys;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Protocol {
    Http,
    Https,
    Postgres,
    Mysql,
    Redis,
    Memcached,
    Amqp,
    FastCgi,
    Grpc,
    Dns,
    /// Nothing is known, so a check can only connect.
    Other,
}

pub struct Server {
    /// Of its images and its programs.
    names: &'static [&'static str],
    pub protocol: Protocol,
    pub port: u16,
    /// A command in its image that asks it something, and needs no password.
    pub ping: &'static [&'static str],
}

const SERVERS: &[Server] = &[
    Server {
        names: &["postgres", "postgresql", "postgis", "pgvector", "timescaledb", "postmaster"],
        protocol: Protocol::Postgres,
        port: 5432,
        ping: &["pg_isready"],
    },
    Server { names: &["pgbouncer"], protocol: Protocol::Postgres, port: 6432, ping: &[] },
    Server {
        names: &["mysql", "mysqld", "percona", "percona-server"],
        protocol: Protocol::Mysql,
        port: 3306,
        ping: &["mysqladmin", "ping"],
    },
    Server { names: &["mariadb", "mariadbd"], protocol: Protocol::Mysql, port: 3306, ping: &["mariadb-admin", "ping"] },
    Server {
        names: &["redis", "redis-server", "redis-stack", "redis-stack-server"],
        protocol: Protocol::Redis,
        port: 6379,
        ping: &["redis-cli", "ping"],
    },
    Server {
        names: &["valkey", "valkey-server"],
        protocol: Protocol::Redis,
        port: 6379,
        ping: &["valkey-cli", "ping"],
    },
    Server { names: &["memcached"], protocol: Protocol::Memcached, port: 11211, ping: &[] },
    Server {
        names: &["rabbitmq"],
        protocol: Protocol::Amqp,
        port: 5672,
        ping: &["rabbitmq-diagnostics", "-q", "ping"],
    },
    Server { names: &["php-fpm", "php-cgi"], protocol: Protocol::FastCgi, port: 9000, ping: &[] },
    Server {
        names: &["dnsmasq", "unbound", "named", "coredns", "systemd-resolve"],
        protocol: Protocol::Dns,
        port: 53,
        ping: &[],
    },
];

/// Ports on which hardly anything else is served.
const HTTP_PORTS: [u16; 11] = [80, 3000, 4000, 5000, 8000, 8008, 8080, 8081, 8088, 8888, 9200];
const HTTPS_PORTS: [u16; 2] = [443, 8443];
/// A debugger stops its program for whoever connects.
pub const DEBUGGER_PORTS: [u16; 5] = [2345, 5005, 5678, 5858, 9229];
/// What a service is called that is the database of its application.
const DATABASE_WORDS: [&str; 2] = ["db", "database"];
/// In a name, these mark a tool for a server, and not the server.
const TOOL_WORDS: [&str; 10] =
    ["admin", "backup", "commander", "express", "exporter", "init", "insight", "operator", "sentinel", "ui"];
/// In the name of a service, an image or a variable, these mark telemetry.
const TELEMETRY_WORDS: [&str; 24] = [
    "alertmanager",
    "apm",
    "cadvisor",
    "datadog",
    "exporter",
    "fluent",
    "fluentbit",
    "fluentd",
    "grafana",
    "jaeger",
    "logstash",
    "loki",
    "metrics",
    "opentelemetry",
    "otel",
    "otelcol",
    "otlp",
    "probewise",
    "prometheus",
    "promtail",
    "statsd",
    "telegraf",
    "tracing",
    "zipkin",
];

/// The words of a name like `DB_HOST` or `redis-cache`, in lower case.
pub fn words(name: &str) -> impl Iterator<Item = String> {
    name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_lowercase)
}

pub fn has_word(name: &str, wanted: &[&str]) -> bool {
    words(name).any(|word| wanted.contains(&&*word))
}

pub fn is_telemetry(name: &str) -> bool {
    has_word(name, &TELEMETRY_WORDS)
}

/// `nginx` for `docker.io/library/nginx:1.27`.
pub fn image_name(image: &str) -> &str {
    let last = image.split('@').next().unwrap_or("").rsplit('/').next().unwrap_or("");
    last.split(':').next().unwrap_or("")
}

impl Server {
    /// Its image may have other ports, like a page to manage it. A pooler also takes that of its database.
    pub fn listens_on(&self, port: u16) -> bool {
        port == self.port || Protocol::of_port(port) == self.protocol
    }

    /// A program's name may end in its version, like `php-fpm8.2`.
    pub fn of_program(name: &str) -> Option<&'static Self> {
        let name = name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.');
        SERVERS.iter().find(|server| server.names.contains(&name))
    }

    /// An image like `shop-mysql` may be the database or its client. The name of its service has to agree.
    pub fn of_image(image: &str, service: &str) -> Option<&'static Self> {
        let name = image_name(image);
        let is_meant = |server: &&Self| {
            let is_called_so = words(service)
                .next()
                .is_some_and(|word| server.names.contains(&&*word) || DATABASE_WORDS.contains(&&*word));
            has_word(name, server.names) && is_called_so && !has_word(name, &TOOL_WORDS)
        };
        Self::of_program(name).or_else(|| SERVERS.iter().find(is_meant))
    }
}

impl Protocol {
    pub fn of_port(port: u16) -> Self {
        let is_telling = |server: &&Server| server.port == port && server.protocol != Self::FastCgi;
        match SERVERS.iter().find(is_telling) {
            Some(server) => server.protocol,
            None if HTTP_PORTS.contains(&port) => Self::Http,
            None if HTTPS_PORTS.contains(&port) => Self::Https,
            None => Self::Other,
        }
    }

    /// By the name that a file gives a port, like `http` or `grpc-web`.
    pub fn of_name(name: &str) -> Option<Self> {
        match words(name).next()?.as_str() {
            "http" | "web" => Some(Self::Http),
            "https" => Some(Self::Https),
            word => Server::of_program(word).map(|server| server.protocol),
        }
    }

    /// A check that passes if the server answers at all. Nobody has said which page is good, or who may log in.
    pub fn check(self, address: &str) -> CheckKeys {
        let at_address = |kind: &str| CheckKeys::new(kind).with("address", address);
        let any_answer = |check: CheckKeys| check.with_list("statuses", &["2xx", "3xx", "4xx"]);
        match self {
            Self::Http | Self::Https => any_answer(self.page(address, "/")),
            Self::Postgres => at_address("postgres"),
            Self::Mysql => at_address("mysql"),
            Self::Redis => at_address("redis"),
            Self::Memcached => at_address("memcached"),
            Self::Amqp => at_address("amqp"),
            Self::FastCgi => any_answer(at_address("fastcgi").with("script", "/ping")),
            Self::Grpc => at_address("grpc"),
            Self::Dns => CheckKeys::new("dns").with("server", address).with("query", "localhost"),
            Self::Other => at_address("tcp"),
        }
    }

    /// A certificate is seldom for the address that is used here, so it is not judged.
    pub fn page(self, address: &str, path: &str) -> CheckKeys {
        let is_secure = self == Self::Https;
        let check =
            CheckKeys::new("http").with("url", format!("http{}://{address}{path}", if is_secure { "s" } else { "" }));
        if is_secure { check.with("insecure", true) } else { check }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_is_told_from_its_clients_and_its_tools() {
        for (image, service, expected) in [
            ("registry.example:5000/library/postgres:16@sha256:00", "x", Some(Protocol::Postgres)),
            ("shop/shop-postgresql:14", "database", Some(Protocol::Postgres)),
            ("shop/server-mysql", "server", None),
            ("oliver/redis_exporter", "redis-exporter", None),
            ("postgrest/postgrest", "db-api", None),
        ] {
            assert_eq!(Server::of_image(image, service).map(|server| server.protocol), expected, "{image}");
        }
    }
}
