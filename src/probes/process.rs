//! Runs a program for a probe: no shell, a process group of its own, and capped output.

use std::collections::BTreeMap;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::Command;

use super::job::Job;
use super::{escape, reaper};
use crate::common::template::Template;
use crate::common::text;

/// Output kept from each stream. The rest is read and thrown away.
const MAX_OUTPUT: u64 = 64 << 10;
const INTERPRETERS: [&str; 11] = ["sh", "bash", "dash", "zsh", "ksh", "ash", "fish", "python", "perl", "ruby", "node"];

pub struct Program {
    command: Vec<Template>,
    env: BTreeMap<String, Template>,
}

pub struct Finished {
    pub code: i32,
    pub stdout: String,
    stderr: String,
    pub seconds: f64,
}

impl Program {
    pub fn new(command: Vec<Template>, env: BTreeMap<String, Template>) -> Result<Self> {
        ensure!(
            command.first().and_then(Template::literal).is_some(),
            "the program cannot be missing or hold a placeholder"
        );
        let is_interpreter = |word: &Template| {
            let name = word.literal().and_then(|path| path.rsplit('/').next()).unwrap_or("");
            INTERPRETERS.contains(&name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.'))
        };
        // An interpreter's first argument that is not an option is its script, inline or as a file.
        let mut arguments = command.iter().skip_while(|word| !is_interpreter(word)).skip(1);
        let script =
            arguments.find(|word| word.literal().is_none_or(|text| !text.starts_with('-') && text != "pipefail"));
        ensure!(
            script.is_none_or(|script| script.literal().is_some()),
            "a placeholder in a script would be run as code; pass it as a later argument and use \"$1\""
        );
        Ok(Self { command, env })
    }

    pub fn follows_input(&self) -> bool {
        self.command.iter().chain(self.env.values()).any(Template::has_placeholder)
    }

    /// When this ends or is dropped, the program and all that it started are killed.
    pub async fn run(&self, job: &Job<'_>) -> Result<Finished, String> {
        let words: Vec<String> =
            self.command.iter().map(|word| escape::argument(word, job)).collect::<Result<_, _>>()?;
        let mut command = Command::new(&words[0]);
        // The agent's own environment may hold credentials, and a locale may bring decimal commas.
        let inherited = ["PATH", "HOME", "TZ"].into_iter().filter_map(|name| Some((name, std::env::var_os(name)?)));
        command.args(&words[1..]).env_clear().envs(inherited).env("LC_ALL", "C");
        for (name, value) in &self.env {
            command.env(name, escape::line(value, job)?);
        }
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());

        let started = Instant::now();
        let (mut child, group) =
            reaper::spawn(&mut command).map_err(|error| format!("cannot run `{}`: {error}", words[0]))?;
        job.reach_target();
        let mut stdout = Vec::new();
        let mut stderr = Vec::new();
        let out = child.stdout.take();
        let err = child.stderr.take();
        let mut reading = Box::pin(async { tokio::join!(collect(out, &mut stdout), collect(err, &mut stderr)) });
        let (status, is_read) = tokio::select! {
            status = child.wait() => (status, false),
            _ = &mut reading => (child.wait().await, true),
        };
        let seconds = started.elapsed().as_secs_f64();
        // Whatever it left running may hold the pipes open.
        drop(group);
        if !is_read {
            let _ = tokio::time::timeout(Duration::from_millis(100), &mut reading).await;
        }
        drop(reading);

        let status = status.map_err(|error| format!("cannot wait for `{}`: {error}", words[0]))?;
        let code = status.code().ok_or_else(|| format!("`{}` ended by {status}", words[0]))?;
        if stdout.len() as u64 == MAX_OUTPUT {
            // Half a number is another number.
            stdout.truncate(stdout.iter().rposition(|&byte| byte == b'\n').unwrap_or(0));
        }
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Ok(Finished { code, stdout, stderr, seconds })
    }
}

impl Finished {
    /// The exit code with the program's own words, as an error.
    pub fn complaint(&self) -> String {
        let mut lines = self.stderr.lines().chain(self.stdout.lines()).filter(|line| !line.trim().is_empty());
        // Python gives the cause last.
        let line = if self.stderr.starts_with("Traceback") { self.stderr.lines().last() } else { lines.next() };
        format!("exit code {}: {}", self.code, text::clip(line.unwrap_or("no output"), 200))
    }
}

async fn collect(pipe: Option<impl AsyncRead + Unpin>, kept: &mut Vec<u8>) {
    let Some(mut pipe) = pipe else { return };
    let _ = (&mut pipe).take(MAX_OUTPUT).read_to_end(kept).await;
    let _ = tokio::io::copy(&mut pipe, &mut tokio::io::sink()).await;
}
