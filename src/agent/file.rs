//! The agent's file: where it connects, what it may probe, and what each probe name runs.

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use indexmap::IndexMap;
use serde::Deserialize;
use toml::de::DeTable;
use toml::{Spanned, Table};

use super::entry::{prepare_keys, problem_at, require_targets};
use super::map;
use super::simulated::Simulated;
use crate::common::subject::Subject;
use crate::common::text;
use crate::common::value::Baseline;
use crate::model::map::{AGENT_KEYS, SIDE_BY_SIDE, is_map};
use crate::model::source;
use crate::model::{Remarks, Value, check_name};
use crate::probes::allow::Allowed;
use crate::probes::job::Job;
use crate::probes::kinds::{self, Kind};
use crate::protocol::client::{Credentials, DEFAULT_SERVER};
use crate::tls;

/// For a probe that is run by hand, where no daemon gives a timeout.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    name: Option<String>,
    server: Option<Servers>,
    token_file: Option<PathBuf>,
    ca_file: Option<PathBuf>,
    cert_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    #[serde(default)]
    targets: Vec<String>,
    max_in_flight: Option<NonZero<u16>>,
    #[serde(default)]
    probes: Vec<Spanned<Table>>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a URL or a list of URLs")]
enum Servers {
    One(String),
    Many(Vec<String>),
}

pub struct AgentFile {
    pub name: String,
    pub servers: Vec<String>,
    pub credentials: Credentials,
    pub allowed: Allowed,
    pub max_in_flight: usize,
    pub probes: IndexMap<String, Arc<dyn Kind>>,
    /// Whether the probes are the checks of a map.
    pub is_map: bool,
}

impl AgentFile {
    /// Reads an agent file or a map. `name` replaces the agent's own, and picks a map's checks.
    pub fn load(path: &Path, name: Option<&str>) -> Result<Self> {
        Self::parse(path, &source::read(path)?, name)
    }

    /// Reports every bad probe at once.
    pub fn parse(path: &Path, source: &str, name: Option<&str>) -> Result<Self> {
        Self::build(path, source, name, false)
    }

    /// Like [`parse`](Self::parse), for checking a file: with all of a map's checks, whichever agents they are
    /// for, and refusing a probe that could only fail.
    pub fn parse_whole(path: &Path, source: &str) -> Result<Self> {
        Self::build(path, source, None, true)
    }

    fn build(path: &Path, source: &str, name: Option<&str>, is_whole: bool) -> Result<Self> {
        let unreadable = |error| anyhow!(text::toml_error(path, source, &error));
        let is_map = is_map(source);
        let written: Written = match is_map {
            false => toml::from_str(source).map_err(unreadable)?,
            true => {
                let mut root = DeTable::parse(source).map_err(unreadable)?;
                let all = std::mem::take(root.get_mut()).into_iter();
                *root.get_mut() = all.filter(|(key, _)| AGENT_KEYS.contains(&key.get_ref().as_ref())).collect();
                Written::deserialize(toml::Deserializer::from(root)).map_err(unreadable)?
            }
        };
        let name = name.map(str::to_owned).or(written.name);
        let name = name.unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into_owned());
        check_name(&name).map_err(|why| anyhow!("{}: the name {why}", path.display()))?;
        let is_network = |target: &&String| {
            target
                .split_once('/')
                .is_some_and(|(ip, bits)| ip.parse::<std::net::IpAddr>().is_ok() && bits.parse::<u8>().is_ok())
        };
        if let Some(network) = written.targets.iter().find(is_network) {
            bail!("{}: `targets` are globs, like \"10.1.*\", and not networks like `{network}`", path.display());
        }
        let allowed = Allowed::new(written.targets);
        let mut probes = IndexMap::new();
        let mut problems = Vec::new();
        if is_map {
            probes = map::probes(path, source, Some(&*name).filter(|_| !is_whole), &allowed)?;
            ensure!(!probes.is_empty(), "{}: no check's `agent` matches `{name}`; see --name", path.display());
        }
        for entry in written.probes {
            let start = entry.span().start;
            let added = add_probes(&mut probes, entry.into_inner(), path, &allowed, is_whole);
            problems.extend(added.err().map(|problem| problem_at(path, source, start, &problem)));
        }
        ensure!(problems.is_empty(), problems.join("\n"));
        ensure!(!probes.is_empty(), "{}: there are no [[probes]]", path.display());

        let beside = |file: Option<PathBuf>| file.map(|file| path.parent().unwrap_or(Path::new("")).join(file));
        let tls = tls::ClientFiles {
            ca_file: beside(written.ca_file),
            cert_file: beside(written.cert_file),
            key_file: beside(written.key_file),
        };
        Ok(Self {
            name,
            servers: match written.server {
                Some(Servers::One(server)) => vec![server],
                Some(Servers::Many(servers)) if !servers.is_empty() => servers,
                _ => vec![DEFAULT_SERVER.to_owned()],
            },
            credentials: Credentials { token_file: beside(written.token_file), tls },
            allowed,
            max_in_flight: written
                .max_in_flight
                .map_or(if is_map { SIDE_BY_SIDE } else { 16 }, |limit| limit.get().into()),
            probes,
            is_map,
        })
    }

    /// Whether an incident with this target may be probed at all.
    pub fn admit(&self, target: &str) -> Result<(), String> {
        match target {
            _ if self.allowed.admits(target) => Ok(()),
            "" => Err("a target is needed, which must be among this agent's `targets`".to_owned()),
            _ => Err(format!("the target `{}` is not among this agent's `targets`", text::clip(target, 200))),
        }
    }

    /// Runs one probe, and returns its value with what is to be said of it. Dropping the future stops it.
    pub async fn run(
        &self,
        probe: &str,
        incident: &str,
        subject: &Subject,
        timeout: Option<Duration>,
    ) -> Result<(Value, Remarks), String> {
        self.run_against(None, probe, incident, subject, timeout).await
    }

    /// The same, with a baseline from the daemon in place of the map's own.
    pub async fn run_against(
        &self,
        baseline: Option<Baseline>,
        probe: &str,
        incident: &str,
        subject: &Subject,
        timeout: Option<Duration>,
    ) -> Result<(Value, Remarks), String> {
        let Some(kind) = self.probes.get(probe) else {
            return Err(format!(
                "this agent has no probe `{}`; {}",
                text::clip(probe, 200),
                text::suggest(probe, self.probes.keys().map(String::as_str))
            ));
        };
        // The daemon routes by the same list, but the agent does not rely on that.
        self.admit(&subject.target)?;
        let mut job = Job::new(probe, incident, subject, timeout.unwrap_or(DEFAULT_TIMEOUT), &self.allowed);
        job.baseline = baseline;
        match tokio::time::timeout(job.timeout, kind.run(&job)).await {
            Ok(outcome) => Ok((outcome.map_err(|error| job.censor(&error))?, job.take_remarks())),
            Err(_) if job.has_waited_for_target() => Ok((Value::TimedOut, Remarks::default())),
            Err(_) => Err("the time ran out on the agent's side, which says nothing about the target".to_owned()),
        }
    }
}

/// A simulated probe is the one kind that needs a model, and so is not among the others.
fn build(kind: &str, keys: Table) -> Result<Arc<dyn Kind>> {
    if kind == "simulated" { Ok(Arc::new(Simulated::new(keys.try_into()?)?)) } else { kinds::build(kind, keys) }
}

fn add_probes(
    probes: &mut IndexMap<String, Arc<dyn Kind>>,
    mut table: Table,
    path: &Path,
    allowed: &Allowed,
    is_strict: bool,
) -> Result<()> {
    prepare_keys(&mut table, path)?;
    let mut take =
        |key| table.remove(key).map(|value| value.try_into::<String>().with_context(|| format!("`{key}`"))).transpose();
    let name = take("name")?;
    let kind = take("kind")?;
    let _ = take("description")?;
    let label = name.as_ref().map_or("probe".to_owned(), |name| format!("probe `{name}`"));
    let kind = build(&kind.with_context(|| format!("{label} has no `kind`"))?, table).context(label.clone())?;
    require_targets(&label, &*kind, allowed)?;
    // A running agent keeps its other probes.
    if let Some(why) = kinds::certain_failure(&*kind) {
        ensure!(!is_strict, "{label}: {why}");
        tracing::warn!(why, "{label} can give no reading");
    }
    let names = name.map_or_else(|| kind.names(), |name| vec![name]);
    ensure!(!names.is_empty(), "a probe has no `name`");
    for name in names {
        check_name(&name).map_err(|why| anyhow!("the name {why}"))?;
        ensure!(probes.insert(name.clone(), kind.clone()).is_none(), "duplicate probe `{name}`");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_bad_probe_gets_its_line_and_message() {
        for (probe, expected) in [
            ("kind = 'htp'", "did you mean `http`?"),
            ("kind = 'http'\nurl = 'http://a/'\nraed = 'seconds'", "unknown field `raed`"),
            ("kind = 'http'\nurl = 'ftp://a/'", "must start with http://"),
            ("kind = 'http'\nurl = 'http://a/'\nread = 'match'", "needs `pattern`"),
            ("kind = 'tcp'\naddress = '{{target}}'", "needs `targets`"),
            ("kind = 'http'\nurl = 'http://a/'\ninsecur = true", "`server_name`, `insecure`"),
            ("kind = 'http'\nurl = 'http://a b/'", "not a valid one"),
            ("kind = 'http'\nurl = 'http://a/'\nheaders = { a = \"b\\nc\" }", "header `a` is not valid"),
            ("kind = 'http'\nurl = 'http://a/'\nmethod = 'head'\nread = 'match'\npattern = 'a'", "no body"),
            ("kind = 'http'\nurl = 'http://a/'\nread = 'certificate_days'", "needs an https://"),
            ("kind = 'http'\nurl = 'http://a/'\nproxy = 'http://{{target}}'", "without placeholders"),
            ("kind = 'http'\nurl = 'https://a/'\nserver_name = '{{host}}'", "needs `targets`"),
            ("kind = 'http'\nurl = 'http://a/'\nheader_files = { a = 'nowhere' }", "nowhere"),
            ("kind = 'tcp'\naddress = 'a:http'", "not a host with a port"),
            ("kind = 'tcp'\naddress = 'tcp://a:80'", "not a host with a port"),
            ("kind = 'tcp'\naddress = 'a:80'\nsend_hex = '0x0a'", "hexadecimal"),
            ("kind = 'grpc'\naddress = 'a:80'\nkey_file = 'k'", "go together"),
            ("kind = 'dns'\nquery = 'a..b'", "not a name"),
            ("kind = 'dns'\nquery = 'a'\nserver = 'a:b'", "not a host with a port"),
            ("kind = 'dns'\nquery = '10.0.0.1'", "PTR"),
            ("kind = 'tcp'\naddress = 'a:80'\ntls = false\ninsecure = true", "contradicts"),
            ("kind = 'http'\nurl = 'http://a/'\nunix_socket = '{{host}}'", "placeholder"),
            ("kind = 'icmp'\nhost = 'a:80'", "not a host without a port"),
            ("kind = 'exec'\ncommand = 'ls -l'", "expected a sequence"),
            ("kind = 'exec'\ncommand = ['{{target}}']", "program cannot"),
            ("kind = 'exec'\ncommand = ['/bin/sh', '-ec', 'ping {{host}}']", "\"$1\""),
            ("kind = 'exec'\ncommand = ['sudo', 'bash', '-c', '{{host}}']", "\"$1\""),
            ("kind = 'plugin'\ncommand = ['check_load']\nread = 'value'", "needs `label`"),
            ("kind = 'promql'\nurl = 'http://a'\nquery = 'up{job={{labels.job}}}'", "between quotes"),
        ] {
            let source = format!("name = 'a'\n[[probes]]\nname = 'p'\n{probe}");
            let error = AgentFile::parse_whole(Path::new("a.toml"), &source).err().expect(probe).to_string();
            assert!(error.starts_with("a.toml:2: error: probe `p`") && error.contains(expected), "{error}");
        }
    }
}
