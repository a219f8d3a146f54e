//! `container`: a container's state, and a command inside it, which by default is its own health check.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use async_trait::async_trait;
use http::StatusCode;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value as Json, json};

use super::login::fixed_text;
use super::{Contact, Definition, Job, Kind, Proof, RunResult, Yield};
use crate::common::template::Template;
use crate::common::value::{Qualifier, Value};
use crate::probes::docker::{Engine, Refusal, project_name};
use crate::probes::escape;
use crate::probes::net::Read;

pub(super) const DEFINITION: Definition = Definition {
    name: "container",
    build: |keys| Ok(Arc::new(Container::new(keys.try_into()?)?)),
    // If it turns out to have no health check, the reading says so.
    proof: |keys| Proof::of_program(if keys.is_empty_list("run") { Contact::Presence } else { Contact::Request }),
};

const OK: &str = "ok";
const UNHEALTHY: &str = "unhealthy";
/// The states that can only be the container's own fault.
const STOPPED: &str = "stopped";
const PAUSED: &str = "paused";
const RESTARTING: &str = "restarting";
const FROZEN: &str = "frozen";
/// Some health checks use something up, like a file that a worker touches. Another run would spoil the engine's next.
const CHANGING_WORDS: [&str; 9] = ["rm", "remove", "unlink", "delete", "mv", "kill", "pkill", "touch", "reboot"];
/// The engine cannot end a command. While this many that the probe gave up on still run, it starts no more.
const MOST_HANGING: usize = 3;
/// With Docker's defaults, it takes the engine this long to record that a health check hangs.
const RECORD_LAG: Duration = Duration::from_secs(180);
/// The length of an id as `docker ps` shows it.
const SHORT_ID: usize = 12;
/// The commands that one probe keeps track of, over all its containers.
const REMEMBERED: usize = 256;
const DIRECTORY: &str = "com.docker.compose.project.working_dir";
/// Enough of a command's output to find a line to quote.
const KEPT_OUTPUT: usize = 4 << 10;
/// Each piece of output begins with its stream, three zeros and its length.
const PIECE_HEADER: usize = 8;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    container: Option<Template>,
    /// These three are Compose's names, and the number of one of a service's containers.
    service: Option<Template>,
    project: Option<String>,
    replica: Option<u16>,
    socket: Option<PathBuf>,
    run: Option<Vec<String>>,
    #[serde(default)]
    read: Read,
}

struct Container {
    keys: Keys,
    /// The commands whose end has not been seen.
    unfinished: Mutex<VecDeque<Run>>,
}

#[derive(Clone)]
struct Run {
    container: String,
    id: String,
    start: Instant,
}

/// What one container showed.
enum Finding {
    Healthy,
    /// There is no command to run in it.
    Running,
    /// An outcome, and its note.
    Unwell(&'static str, String),
    Hanging,
}

impl Container {
    fn new(keys: Keys) -> Result<Self> {
        ensure!(keys.container.is_some() != keys.service.is_some(), "give either `container` or `service`");
        let narrows_service = keys.project.is_some() || keys.replica.is_some();
        ensure!(keys.service.is_some() || !narrows_service, "`project` and `replica` go with `service`");
        ensure!(
            !matches!(keys.read, Read::Number | Read::CertificateDays),
            "a container reads `outcome`, `success` or `seconds`"
        );
        keys.run.iter().flatten().try_for_each(|word| fixed_text("run", word))?;
        keys.project.iter().try_for_each(|project| fixed_text("project", project))?;
        keys.socket.iter().try_for_each(|socket| fixed_text("socket", &socket.to_string_lossy()))?;
        Ok(Self { keys, unfinished: Mutex::default() })
    }

    fn name(&self, job: &Job) -> Result<String, String> {
        self.keys.container.iter().chain(&self.keys.service).map(|name| escape::name(name, job)).collect()
    }

    /// The ids of the service's containers. Those that have stopped count only if none runs.
    async fn of_service(&self, service: &str, engine: &Engine<'_>) -> Result<Vec<String>, String> {
        let mut labels = vec![format!("com.docker.compose.service={service}")];
        labels.extend(self.keys.replica.iter().map(|number| format!("com.docker.compose.container-number={number}")));
        let filters = json!({ "label": labels }).to_string();
        let listed = engine.get(&["containers", "json"], &[("all", "true"), ("filters", &filters)]).await?;
        let is_lasting = |it: &&Json| it["Labels"]["com.docker.compose.oneoff"] != "True";
        let mut all = Vec::from_iter(listed.as_array().into_iter().flatten().filter(is_lasting));
        let project = |it: &Json| it["Labels"]["com.docker.compose.project"].clone();
        if let Some(wanted) = self.keys.project.as_deref() {
            // A project that was started under another name is known by its directory.
            let has_name = all.iter().any(|it| project(it) == wanted);
            let directory = |it: &Json| Some(project_name(it["Labels"][DIRECTORY].as_str()?.rsplit('/').next()?));
            all.retain(|it| if has_name { project(it) == wanted } else { directory(it).as_deref() == Some(wanted) });
        }
        if all.iter().any(|it| project(it) != project(all[0])) {
            return Err(format!("several projects have a service `{service}`; name one with `project`"));
        }
        if all.iter().any(|it| it["State"] == "running") {
            all.retain(|it| it["State"] != "exited" && it["State"] != "created");
        }
        Ok(all.iter().filter_map(|it| it["Id"].as_str()).map(str::to_owned).collect())
    }

    async fn examine(&self, name: &str, engine: &Engine<'_>, job: &Job<'_>) -> Result<Finding, String> {
        let details = match engine.get(&["containers", name, "json"], &[]).await {
            Err(Refusal { status: Some(StatusCode::NOT_FOUND), .. }) => return Ok(missing()),
            details => details?,
        };
        // For want of a name, the engine takes the start of an id, and a name like `db` could be one.
        let has_that_name = details["Name"].as_str().is_some_and(|own| own.trim_start_matches('/') == name);
        if !has_that_name && name.len() < SHORT_ID {
            return Ok(missing());
        }
        if let Some(finding) = trouble_with(&details["State"])? {
            return Ok(finding);
        }
        let command = self.keys.run.clone().unwrap_or_else(|| health_check(&details["Config"]));
        let id = details["Id"].as_str().unwrap_or(name);
        if is_stopped_by_signal(id, &details["State"]["Pid"], engine).await {
            return Ok(Finding::Unwell(FROZEN, "its process has been stopped by a signal".to_owned()));
        }
        if self.keys.run.is_none() && changes_something(&command) {
            return Ok(recorded_health(&details["State"]));
        }
        if command.is_empty() {
            return Ok(Finding::Running);
        }
        if let Some(since) = self.too_many_hang_since(id, engine).await? {
            // They may hang for good, though the container has long been well again.
            let has_record = self.keys.run.is_none() && since.elapsed() > RECORD_LAG;
            return Ok(if has_record { recorded_health(&details["State"]) } else { Finding::Hanging });
        }
        match self.execute(id, &command, engine, job).await {
            Ok(Finding::Healthy) => Ok(Finding::Healthy),
            // It may have stopped meanwhile, which ends the command or keeps it from starting.
            result => {
                let details = engine.get(&["containers", id, "json"], &[]).await?;
                trouble_with(&details["State"])?.map_or(result, Ok)
            }
        }
    }

    /// When the last of them began, if too many commands still run in the container.
    async fn too_many_hang_since(&self, container: &str, engine: &Engine<'_>) -> Result<Option<Instant>, String> {
        let mut runs = self.unfinished.lock().clone();
        runs.retain(|run| run.container == container);
        let mut starts = Vec::new();
        for run in runs {
            match engine.get(&["exec", &run.id, "json"], &[]).await {
                Ok(state) if state["Running"] == true => starts.push(run.start),
                Err(refusal) if refusal.status.is_none() => return Err(refusal.words),
                _ => self.forget(&run.id),
            }
        }
        Ok(starts.iter().max().copied().filter(|_| starts.len() >= MOST_HANGING))
    }

    async fn execute(
        &self,
        container: &str,
        command: &[String],
        engine: &Engine<'_>,
        job: &Job<'_>,
    ) -> Result<Finding, String> {
        let order = json!({ "Cmd": command, "AttachStdout": true, "AttachStderr": true });
        let made = engine.post(&["containers", container, "exec"], &order).await?;
        let run = made["Id"].as_str().ok_or("the container engine gave the command no id")?;
        self.remember(container, run);
        let mut started = engine.call(&["exec", run, "start"], &[], Some(&json!({ "Detach": false }))).await?;
        job.reach_target();
        let drained = started.body.drain(KEPT_OUTPUT).await;
        job.leave_target();
        drained.map_err(|failure| format!("the container engine broke off: {failure}"))?;
        let state = engine.get(&["exec", run, "json"], &[]).await?;
        let said = job.quote(&output(started.body.bytes()));
        let code = state["ExitCode"].as_i64().filter(|_| state["Running"] != true);
        let code = code.ok_or("the container engine does not say how the command ended")?;
        self.forget(run);
        match code {
            0 => Ok(Finding::Healthy),
            // Shells and engines use these for "cannot run" and "not found".
            126 | 127 => Err(format!("cannot run `{}` in the container: {said}", command[0])),
            _ => Ok(Finding::Unwell(UNHEALTHY, format!("exit code {code}: {said}"))),
        }
    }

    fn remember(&self, container: &str, run: &str) {
        let mut unfinished = self.unfinished.lock();
        unfinished.push_front(Run { container: container.to_owned(), id: run.to_owned(), start: Instant::now() });
        unfinished.truncate(REMEMBERED);
    }

    fn forget(&self, run: &str) {
        self.unfinished.lock().retain(|other| other.id != run);
    }
}

fn missing() -> Finding {
    Finding::Unwell(STOPPED, "there is no such container".to_owned())
}

/// What the engine's own runs of the health check showed, which may be minutes old.
fn recorded_health(state: &Json) -> Finding {
    if state["Health"]["Status"] == UNHEALTHY {
        return Finding::Unwell(UNHEALTHY, "the engine's last runs of its health check failed".to_owned());
    }
    Finding::Running
}

/// `None` for a container that runs.
fn trouble_with(state: &Json) -> Result<Option<Finding>, String> {
    let why = match (state["OOMKilled"].as_bool(), &state["ExitCode"]) {
        (Some(true), _) => "it ran out of memory".to_owned(),
        (_, code) => format!("exit code {code}"),
    };
    Ok(match state["Status"].as_str().ok_or("the container engine does not give the container's state")? {
        "running" => None,
        "paused" => Some(Finding::Unwell(PAUSED, "the container is paused".to_owned())),
        "restarting" => Some(Finding::Unwell(RESTARTING, format!("the container keeps restarting: {why}"))),
        "created" => Some(Finding::Unwell(STOPPED, "the container has never started".to_owned())),
        _ => Some(Finding::Unwell(STOPPED, format!("the container has stopped: {why}"))),
    })
}

/// Whether the container's first process, or a child of that, is stopped. The engine still calls it running.
async fn is_stopped_by_signal(container: &str, first: &Json, engine: &Engine<'_>) -> bool {
    let Ok(listed) = engine.get(&["containers", container, "top"], &[("ps_args", "-eo pid,ppid,stat")]).await else {
        return false;
    };
    let first = first.to_string();
    let is_stopped = |process: &Json| {
        (process[0] == *first || process[1] == *first)
            && process[2].as_str().is_some_and(|state| state.starts_with('T'))
    };
    listed["Processes"].as_array().is_some_and(|processes| processes.iter().any(is_stopped))
}

fn changes_something(command: &[String]) -> bool {
    let line = command.join(" ").replace("kill -0", "");
    line.split(|c: char| !c.is_ascii_alphanumeric()).any(|word| CHANGING_WORDS.contains(&word))
}

/// The command of a container's own health check. Its stored result may be minutes old.
fn health_check(config: &Json) -> Vec<String> {
    let words =
        |list: &Json| Vec::from_iter(list.as_array().into_iter().flatten().filter_map(Json::as_str).map(str::to_owned));
    let shell = Some(words(&config["Shell"])).filter(|shell| !shell.is_empty());
    match words(&config["Healthcheck"]["Test"]).split_first() {
        Some((form, command)) if form == "CMD" => command.to_vec(),
        Some((form, line)) if form == "CMD-SHELL" => {
            [shell.unwrap_or_else(|| vec!["/bin/sh".to_owned(), "-c".to_owned()]), line.to_vec()].concat()
        }
        _ => Vec::new(),
    }
}

/// What a command wrote, without the headers of its pieces.
fn output(mut pieces: &[u8]) -> Vec<u8> {
    let mut text = Vec::new();
    while let Some(([_, _, _, _, length @ ..], rest)) = pieces.split_first_chunk::<PIECE_HEADER>() {
        let (piece, rest) = rest.split_at(rest.len().min(u32::from_be_bytes(*length) as usize));
        text.extend(piece);
        pieces = rest;
    }
    text
}

#[async_trait]
impl Kind for Container {
    async fn run(&self, job: &Job<'_>) -> RunResult {
        let name = self.name(job)?;
        let engine = Engine::new(self.keys.socket.as_deref(), job);
        let all = if self.keys.service.is_some() { self.of_service(&name, &engine).await? } else { vec![name] };
        let mut finding = missing();
        for container in all {
            finding = self.examine(&container, &engine, job).await?;
            if !matches!(finding, Finding::Healthy | Finding::Running) {
                break;
            }
        }
        let outcome = match finding {
            Finding::Healthy => OK,
            Finding::Running => {
                job.qualify(Qualifier::OnlyPresent);
                OK
            }
            Finding::Hanging => return Ok(Value::TimedOut),
            Finding::Unwell(outcome, note) => {
                job.note(&note);
                if outcome != UNHEALTHY {
                    job.qualify(Qualifier::OwnFault);
                }
                outcome
            }
        };
        // A container that does not run takes no time, which is the opposite of a quick answer.
        if self.keys.read == Read::Seconds && ![OK, UNHEALTHY].contains(&outcome) {
            return Ok(Value::TimedOut);
        }
        self.keys.read.value(OK, Ok(outcome), job)
    }

    fn rehearse(&self, job: &Job) -> Result<(), String> {
        self.name(job).map(drop)
    }

    fn yields(&self, _: &str) -> Yield {
        self.keys.read.yields(vec![OK, UNHEALTHY, STOPPED, PAUSED, RESTARTING, FROZEN])
    }

    fn follows_input(&self) -> bool {
        self.keys.container.iter().chain(&self.keys.service).any(Template::has_placeholder)
    }
}
