//! Finds the hosts that variables and arguments name.

use std::sync::LazyLock;

use regex::Regex;

use super::known::{has_word, is_telemetry};

/// A variable or an option with one of these words in its name may hold a bare host name.
const HOST_WORDS: [&str; 24] = [
    "addr",
    "address",
    "addresses",
    "backend",
    "backends",
    "broker",
    "brokers",
    "endpoint",
    "endpoints",
    "h",
    "host",
    "hostname",
    "hosts",
    "master",
    "node",
    "nodes",
    "proxy",
    "replicaof",
    "server",
    "servers",
    "service",
    "upstream",
    "uri",
    "url",
];
/// With one of these, it says who may call, what the service itself is called, or what it is made from.
const OTHER_WORDS: [&str; 13] = [
    "advertise",
    "advertised",
    "allow",
    "allowed",
    "cors",
    "image",
    "letsencrypt",
    "no",
    "origin",
    "origins",
    "public",
    "trusted",
    "virtual",
];
/// A bare word in one of these is not a host, whatever else the name says: `DB_SERVER_USER=shop`.
const NAMING_WORDS: [&str; 8] = ["database", "name", "pass", "password", "secret", "type", "user", "username"];

const HOST: &str = r"([A-Za-z0-9_][\w.-]*)";
/// Like `amqp://user:password@queue`, `db:5432` and `Host=db;`.
static IN_URL: LazyLock<Regex> = LazyLock::new(|| pattern(&format!(r"://(?:[^/\s]*@)?{HOST}")));
static WITH_PORT: LazyLock<Regex> = LazyLock::new(|| pattern(&format!(r#"(?:^|[\s,;=(\[@"']){HOST}:\d{{2,5}}\b"#)));
static AS_FIELD: LazyLock<Regex> = LazyLock::new(|| {
    pattern(&format!(r#"(?i)(?:host|hostname|server|addr|address|data source)"?\s*[=:]\s*["']?{HOST}"#))
});

/// The hosts that a variable may name. Whether they are services is for the caller to say.
pub fn in_variable<'a>(name: &str, value: &'a str) -> Vec<&'a str> {
    if is_telemetry(name) || has_word(name, &OTHER_WORDS) {
        return Vec::new();
    }
    let mut hosts = in_text(value);
    if holds_a_host(name) {
        hosts.extend(value.split([',', ' ']).filter(|word| !word.is_empty()));
    }
    hosts
}

/// The same for a command, whose words may be whole scripts.
pub fn in_arguments<'a>(arguments: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut hosts = Vec::new();
    let mut option = "";
    for word in arguments.flat_map(str::split_whitespace).map(|word| word.trim_matches(['"', '\'', ';'])) {
        match word.split_once('=').filter(|(name, _)| !name.contains([':', ';'])) {
            Some((name, value)) => hosts.extend(in_variable(name, value)),
            None => hosts.extend(in_variable(option, word)),
        }
        option = if word.starts_with('-') && !word.contains('=') { word } else { "" };
    }
    hosts
}

/// The same for a file of settings.
pub fn in_text(text: &str) -> Vec<&str> {
    let found = [&IN_URL, &WITH_PORT, &AS_FIELD].into_iter().flat_map(|pattern| pattern.captures_iter(text));
    found.filter_map(|groups| Some(groups.get(1)?.as_str())).collect()
}

fn holds_a_host(name: &str) -> bool {
    let is_joined = ["host", "addr"].iter().any(|ending| name.to_lowercase().ends_with(ending));
    let last = name.rsplit(['_', '-', '.']).next().unwrap_or("");
    (has_word(name, &HOST_WORDS) || is_joined) && !has_word(last, &NAMING_WORDS)
}

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("the patterns here are valid")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_counts_only_where_a_host_stands() {
        for (name, value, is_named) in [
            ("DATABASE_HOST", "db", true),
            ("PGHOST", "db", true),
            ("ANY", "postgres://u:p@ss@db/shop", true),
            ("ANY", "a:9092,db:9092", true),
            ("ANY", "u:p@tcp(db:3306)/shop", true),
            ("ANY", "Server=db;User=u", true),
            ("ANY", "postgres://db:secret@other/db", false),
            ("POSTGRES_USER", "db", false),
            ("DB_SERVER_NAME", "db", false),
            ("NO_PROXY", "localhost,db", false),
            ("ALLOWED_HOSTS", "db", false),
            ("OTEL_EXPORTER_OTLP_ENDPOINT", "http://db:4317", false),
        ] {
            assert_eq!(in_variable(name, value).contains(&"db"), is_named, "{name}={value}");
        }
        for (command, is_named) in
            [("psql -h db", true), ("run --db-host=db", true), ("wait db:5432; go", true), ("rake db migrate", false)]
        {
            assert_eq!(in_arguments([command].into_iter()).contains(&"db"), is_named, "{command}");
        }
    }
}
