//! This host's processes, from /proc.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// For these, the script says more than the program.
const INTERPRETERS: [&str; 8] = ["python", "node", "nodejs", "ruby", "perl", "java", "php", "dotnet"];
const SCRIPT_ENDINGS: [&str; 9] = ["py", "js", "mjs", "ts", "rb", "pl", "jar", "php", "dll"];

pub type Pid = u32;

pub struct Process {
    pub parent: Pid,
    pub user: u32,
    /// Its program's name, or its script's.
    pub name: String,
    /// The system's service that it is part of, like `nginx.service`.
    pub unit: Option<String>,
}

pub fn all() -> BTreeMap<Pid, Process> {
    pids().filter_map(|pid| Some((pid, Process::read(pid)?))).collect()
}

pub fn pids() -> impl Iterator<Item = Pid> {
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

/// The inodes of its sockets. Without root, there are none for another user's process.
pub fn sockets(pid: Pid) -> impl Iterator<Item = u32> {
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    descriptors.filter_map(|descriptor| {
        fs::read_link(descriptor.path()).ok()?.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()
    })
}

impl Process {
    pub fn read(pid: Pid) -> Option<Self> {
        let file = |name: &str| {
            fs::read(format!("/proc/{pid}/{name}")).ok().map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
        };
        let status = file("stat")?;
        let (start, rest) = status.rsplit_once(") ")?;
        let program = start.split_once('(')?.1;
        let arguments = file("cmdline").unwrap_or_default();
        Some(Self {
            parent: rest.split(' ').nth(1)?.parse().ok()?,
            user: fs::metadata(format!("/proc/{pid}")).ok()?.uid(),
            name: name(program, &Vec::from_iter(arguments.split('\0'))),
            unit: file("cgroup").and_then(|groups| unit(&groups)),
        })
    }
}

/// Of the arguments only a script's or a module's name is taken, since others may be secrets.
fn name(program: &str, arguments: &[&str]) -> String {
    let stem = |path: &str| Path::new(path).file_stem().map(|stem| stem.to_string_lossy().into_owned());
    let started_as =
        arguments.first().and_then(|first| first.split([' ', ':']).next()?.rsplit('/').next()).unwrap_or("");
    let is_interpreter = INTERPRETERS.contains(&started_as.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.'));
    let is_script = |word: &&&str| {
        !word.starts_with('-') && word.rsplit_once('.').is_some_and(|(_, end)| SCRIPT_ENDINGS.contains(&end))
    };
    let script = arguments.iter().skip(1).find(is_script).and_then(|path| stem(path));
    let module = arguments.windows(2).take(3).find(|two| two[0] == "-m").map(|two| two[1].to_owned());
    // Some programs rename their main thread, like `cache-main`. The kernel also cuts a name off at 15 letters.
    let own = if started_as.is_empty() || is_interpreter { program } else { started_as };
    let name = script.or(module).filter(|_| is_interpreter).unwrap_or_else(|| own.to_owned());
    name.chars().filter(|c| c.is_ascii_alphanumeric() || "-_.".contains(*c)).collect()
}

fn unit(groups: &str) -> Option<String> {
    let path =
        groups.lines().filter_map(|line| line.splitn(3, ':').nth(2)).find(|path| path.starts_with("/system.slice/"))?;
    path.split('/').find(|part| part.ends_with(".service")).map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_is_named_by_its_unit_its_script_or_its_program() {
        assert_eq!(name("python3", &["/usr/bin/python3", "-B", "/srv/shop.py", "--key", "a.py"]), "shop");
        assert_eq!(name("python3", &["python3", "-m", "http.server", "80"]), "http.server");
        assert_eq!(name("nginx", &["nginx: master process nginx -g secret"]), "nginx");
        assert_eq!(name("redis-server", &["/usr/bin/redis-server 127.0.0.1:6379"]), "redis-server");
        let groups = "0::/system.slice/system-postgresql.slice/postgresql@15-main.service\n";
        assert_eq!(unit(groups).as_deref(), Some("postgresql@15-main.service"));
        assert_eq!(unit("0::/user.slice/user-0.slice/user@0.service/app.slice/a.service"), None);
    }
}
