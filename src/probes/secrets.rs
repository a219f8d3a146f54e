//! Finds the secrets that are written in a probe's own keys, so that no note or error quotes them back.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use base64::prelude::*;
use percent_encoding::percent_decode_str;
use regex::Regex;
use toml::{Table, Value as Toml};

use super::job::Job;
use super::outcome::{Kind, RunResult, Yield};
use crate::common::secret::Secret;
use crate::common::value::Value;

/// Hiding anything shorter would garble every note, and keep nothing secret.
const SHORTEST: usize = 4;
/// The names of headers, variables, fields and options that hold secrets. The short words must stand alone, or
/// `bypass` and `author` would count.
const TELLING: &str = concat!(
    r"(?i:[\w-]*(?:accesskey|apikey|authoriz|cookie|credential|passphrase|passw|secret|session|signature|token)[\w-]*",
    r"|-*\b(?:[\w-]*[_-])?(?:auth|key|pass|pwd|sig)(?:[_-][\w-]*)?)"
);

static TELLING_NAME: LazyLock<Regex> = LazyLock::new(|| pattern(&format!("^{TELLING}$")));
static IN_URL: LazyLock<Regex> = LazyLock::new(|| pattern(r"://([^/:@\s]*):([^/\s]+)@"));
/// Like `token=…`, `"password": "…"`, `Authorization: Bearer …` or `AUTH user …`.
static IN_TEXT: LazyLock<Regex> = LazyLock::new(|| {
    pattern(&format!(
        r#"(?:{TELLING}["']?\s*[=:]\s*["']?(?:(?i:bearer|basic) )?|\b(?:AUTH|PASS) (?:\S+ )?)([^\s&"',;]+)"#
    ))
});

/// A probe that keeps its secrets to itself.
struct Discreet {
    probe: Arc<dyn Kind>,
    secrets: Vec<Secret>,
}

/// All that looks like a secret in `keys`.
pub fn find(keys: &Table) -> Vec<Secret> {
    let mut found = Vec::new();
    for (key, value) in keys.iter().filter(|(key, _)| !key.contains("_file")) {
        match value {
            Toml::String(text) if key != "expect" && key != "pattern" => in_text(text, &mut found),
            Toml::Array(words) => in_command(&Vec::from_iter(words.iter().filter_map(Toml::as_str)), &mut found),
            Toml::Table(named) => named.iter().for_each(|(name, value)| in_named(name, value, &mut found)),
            _ => {}
        }
    }
    found.iter().filter(|text| text.len() >= SHORTEST).map(|text| Secret::from(&**text)).collect()
}

pub fn keep(probe: Arc<dyn Kind>, secrets: Vec<Secret>) -> Arc<dyn Kind> {
    if secrets.is_empty() { probe } else { Arc::new(Discreet { probe, secrets }) }
}

fn in_text(text: &str, found: &mut Vec<String>) {
    for login in IN_URL.captures_iter(text) {
        let pair = Vec::from_iter(percent_decode_str(&format!("{}:{}", &login[1], &login[2])));
        found.extend([login[2].to_owned(), BASE64_STANDARD.encode(pair)]);
    }
    found.extend(IN_TEXT.captures_iter(text).map(|field| field[1].to_owned()));
}

fn in_command(words: &[&str], found: &mut Vec<String>) {
    words.iter().for_each(|word| in_text(word, found));
    in_text(&words.join(" "), found);
    let runs = |program: &str| words.iter().any(|word| word.contains(program));
    for (place, &word) in words.iter().enumerate() {
        let next = words.get(place + 1).copied();
        let secret = match word {
            "-a" if runs("redis-cli") || runs("valkey-cli") => next,
            "-u" | "--user" => next.and_then(|login| Some(login.split_once(':')?.1)),
            _ if word.starts_with("--") => next.filter(|_| TELLING_NAME.is_match(word)),
            _ => word.strip_prefix("-p").filter(|_| runs("mysql") || runs("mariadb")),
        };
        found.extend(secret.map(str::to_owned));
    }
}

/// A header or a variable.
fn in_named(name: &str, value: &Toml, found: &mut Vec<String>) {
    let Some(text) = value.as_str() else { return };
    in_text(text, found);
    if !TELLING_NAME.is_match(name) || name.ends_with("FILE") {
        return;
    }
    found.push(text.to_owned());
    // Each cookie of several, and the password within a `Basic` header.
    found.extend(text.split(';').filter_map(|cookie| Some(cookie.split_once('=')?.1.trim().to_owned())));
    let login =
        text.strip_prefix("Basic ").and_then(|coded| String::from_utf8(BASE64_STANDARD.decode(coded).ok()?).ok());
    found.extend(login.and_then(|login| Some(login.split_once(':')?.1.to_owned())));
}

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("the patterns here are valid")
}

#[async_trait]
impl Kind for Discreet {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        self.secrets.iter().for_each(|secret| job.conceal(secret));
        Ok(match self.probe.run(job).await? {
            Value::Category(name) if self.probe.yields(job.probe) == Yield::AnyCategory => {
                Value::Category(job.censor(&name).into())
            }
            value => value,
        })
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        self.probe.rehearse(job)
    }

    fn yields(&self, probe: &str) -> Yield {
        self.probe.yields(probe)
    }

    fn follows_input(&self) -> bool {
        self.probe.follows_input()
    }

    fn fresh_after(&self) -> Option<Duration> {
        self.probe.fresh_after()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::common::subject::Subject;
    use crate::probes::allow::Allowed;

    #[test]
    fn a_secret_is_hidden_wherever_it_is_written_and_however_it_is_echoed() {
        for (keys, echo) in [
            ("url = 'http://u:s3c%2Fret@a/'", "s3c/ret"),
            ("url = 'http://u:s3cret@a/'", "dTpzM2NyZXQ="),
            ("proxy = 'http://u:s3cret@a/'", "s3cret"),
            ("url = 'http://a/?page=1&api_key=s3cret'", "s3cret"),
            ("headers = { Authorization = 'Bearer s3c/ret' }", r"s3c\/ret"),
            ("headers = { Authorization = 'Basic dTpzM2NyZXQ=' }", "s3cret"),
            ("headers = { Cookie = 'a=b; id=s3cret' }", "s3cret"),
            (r#"body = '{"password": "s3cret"}'"#, "s3cret"),
            (r#"send = "AUTH me s3cret\r\n""#, "s3cret"),
            ("env = { PGPASSWORD = 's3cret' }", "s3cret"),
            ("command = ['x', '--password', 's3cret']", "s3cret"),
            ("command = ['mysqladmin', 'ping', '-ps3cret']", "s3cret"),
            ("command = ['redis-cli', '-a', 's3cret']", "s3cret"),
            ("command = ['curl', '-u', 'me:s3cret']", "s3cret"),
            ("command = ['MIGRATE', 'AUTH', 's3cret']", "s3cret"),
            ("env = { DB_PASS = 'correct horse' }", "correct horse"),
            ("command = ['psql', 'postgres://u:s3cret@a/']", "s3cret"),
        ] {
            let subject = Subject::default();
            let allowed = Allowed::new(Vec::new());
            let job = Job::new("", "", &subject, Duration::ZERO, &allowed);
            find(&keys.parse().unwrap()).iter().for_each(|secret| job.conceal(secret));
            assert_eq!(job.censor(&format!("page 1 got {echo}")), "page 1 got <secret>", "{keys}");
        }
    }

    #[test]
    fn a_word_within_another_makes_no_secret() {
        let keys = "url = 'http://a/?bypass_cache=true&author=anna&keyspace=shop&design=plain'";
        assert!(find(&keys.parse().unwrap()).is_empty());
    }
}
