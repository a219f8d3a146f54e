//! `redis`: logs in to Redis or Valkey, and runs a command.

use anyhow::{Result, ensure};
use async_trait::async_trait;
use serde::Deserialize;

use super::Definition;
use super::login::{self, Protocol, Reply, Visit, fixed_text};
use crate::probes::net::Failure;
use crate::probes::net::wire::Wire;

pub(super) const DEFINITION: Definition = Definition {
    name: "redis",
    build: login::build::<Redis>,
    // A bare `PING` passes even if it is denied.
    proof: |keys| login::proof(["password_file", "command", "writable"].iter().any(|key| keys.has(key)), keys),
};

/// It is only ever queued, and then discarded. Even if it ran, `XX` would keep it from making the key.
const TRIAL_WRITE: [&str; 4] = ["SET", "probewise:writable", "1", "XX"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Redis {
    command: Option<Command>,
    database: Option<u16>,
    #[serde(default)]
    writable: bool,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a command, like \"LLEN jobs\", or a list of its words")]
enum Command {
    Line(String),
    Words(Vec<String>),
}

/// A value, or of a list the first, or else an error in the server's words.
type Answer = Result<Option<String>, String>;

#[async_trait]
impl Protocol for Redis {
    const PORT: u16 = 6379;

    fn check(&self, keys: &login::Keys) -> Result<()> {
        ensure!(keys.user.is_none() || keys.password_file.is_some(), "`user` needs a `password_file`");
        ensure!(!self.words().is_empty(), "`command` is empty");
        let has_quotes = matches!(&self.command, Some(Command::Line(line)) if line.contains(['"', '\'']));
        ensure!(
            !has_quotes,
            "quotes in `command` would be sent as they are; write a list, like [\"LLEN\", \"my jobs\"]"
        );
        fixed_text("command", &self.words().join(" "))
    }

    fn gives_number(&self) -> bool {
        self.command.is_some()
    }

    fn minds_writes(&self) -> bool {
        self.writable
    }

    async fn converse(&self, mut wire: Wire, visit: &Visit<'_>) -> Result<Reply, Failure> {
        let database = self.database.map(|number| number.to_string());
        let login = Vec::from_iter(["AUTH"].into_iter().chain(visit.user).chain([visit.password()]));
        let opening =
            [visit.password.as_ref().map(|_| login), database.as_deref().map(|number| vec!["SELECT", number])];
        for command in opening.into_iter().flatten() {
            if let Err(words) = ask(&mut wire, &command, visit).await? {
                return Ok(self.complaint(words, visit));
            }
        }
        if self.writable
            && let Some(words) = why_no_writes(&mut wire, visit).await?
        {
            return Ok(self.complaint(words, visit));
        }
        Ok(ask(&mut wire, &self.words(), visit).await?.map_or_else(|words| self.complaint(words, visit), Reply::Fine))
    }
}

impl Redis {
    fn words(&self) -> Vec<&str> {
        match &self.command {
            None => vec!["PING"],
            Some(Command::Line(line)) => line.split_whitespace().collect(),
            Some(Command::Words(words)) => words.iter().map(String::as_str).collect(),
        }
    }

    fn complaint(&self, words: String, visit: &Visit) -> Reply {
        let only_pings = self.command.is_none() && !self.writable;
        match code(&words) {
            "NOAUTH" | "NOPERM" if only_pings => visit.denial(words),
            "NOAUTH" | "NOPERM" | "WRONGPASS" | "DENIED" => Reply::Denied(words),
            "READONLY" if self.writable => Reply::ReadOnly(words),
            _ => Reply::Failed(words),
        }
    }
}

fn code(error: &str) -> &str {
    error.split(' ').next().unwrap_or("")
}

/// A server judges a command when it is queued: as a replica, when it is full, and when it cannot save.
async fn why_no_writes(wire: &mut Wire, visit: &Visit<'_>) -> Result<Option<String>, Failure> {
    let refusal = match ask(wire, &["MULTI"], visit).await? {
        Ok(_) => {
            let queued = ask(wire, &TRIAL_WRITE, visit).await?;
            ask(wire, &["DISCARD"], visit).await?.ok();
            queued.err()
        }
        Err(words) => Some(words),
    };
    // The account may not write that key, or in a cluster it is another node's.
    if !refusal.as_deref().is_some_and(|words| ["NOPERM", "MOVED"].contains(&code(words))) {
        return Ok(refusal);
    }
    match ask(wire, &["INFO"], visit).await? {
        Ok(report) => Ok(obstacle_in(&report.unwrap_or_default()).map(str::to_owned)),
        Err(words) if code(&words) == "NOPERM" => {
            Err(format!("for `writable`, the account needs `+info`, or `+set +multi +discard ~{}`", TRIAL_WRITE[1])
                .into())
        }
        Err(words) => Ok(Some(words)),
    }
}

/// Why a server that gives this `INFO` would refuse a write, if it would.
fn obstacle_in(report: &str) -> Option<&'static str> {
    let field = |name: &str| report.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or("");
    let [used, most] = ["used_memory", "maxmemory"].map(|name| field(name).parse::<u64>().unwrap_or(0));
    let obstacles = [
        (field("role") == "slave", "READONLY The server is a replica."),
        (0 < most && most < used && field("maxmemory_policy") == "noeviction", "OOM The server is out of memory."),
        (field("rdb_last_bgsave_status") == "err", "MISCONF The server cannot save."),
        (field("aof_last_write_status") == "err", "MISCONF The server cannot write its log."),
        (field("min_slaves_good_slaves") == "0", "NOREPLICAS The server has too few replicas."),
    ];
    obstacles.into_iter().find_map(|(is_there, words)| is_there.then_some(words))
}

async fn ask(wire: &mut Wire, words: &[&str], visit: &Visit<'_>) -> Result<Answer, Failure> {
    let each = words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len()));
    wire.send(format!("*{}\r\n{}", words.len(), String::from_iter(each)).as_bytes()).await?;
    let mut first = None;
    let mut left: u64 = 1;
    while left > 0 {
        left -= 1;
        if !b"+-:$*".contains(&wire.peek().await?) {
            return Err(wire.foreign("Redis", visit.job));
        }
        let line = wire.line().await?;
        // The length of what is missing is -1.
        let length = line[1..].parse::<i64>().map(|length| u64::try_from(length).ok());
        let part = match (&line[..1], length) {
            ("+" | ":", _) => Ok(Some(line[1..].to_owned())),
            ("-", _) => Err(line[1..].to_owned()),
            (_, Err(_)) => return Err(wire.foreign("Redis", visit.job)),
            (_, Ok(None)) => Ok(None),
            ("*", Ok(Some(length))) => {
                left = left.saturating_add(length);
                continue;
            }
            (_, Ok(Some(length))) => {
                let text = wire.bytes(length as usize).await?;
                wire.line().await?;
                Ok(Some(String::from_utf8_lossy(&text).into_owned()))
            }
        };
        first.get_or_insert(part);
    }
    Ok(first.unwrap_or(Ok(None)))
}
