pub mod agent;
pub mod certificates;
pub mod daemon;
pub mod docker;
pub mod load;
pub mod postgres;
pub mod receiver;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

pub use agent::Agent;
pub use daemon::Daemon;
pub use protocol::*;
pub use rustix::process::Signal;
pub use serde_json::{Value as Json, json};
pub use tonic::Code;

#[allow(clippy::all)]
mod protocol {
    use tonic_prost::ProstCodec as Codec;

    tonic::include_proto!("probewise.v1");
}

pub const BINARY: &str = env!("CARGO_BIN_EXE_probewise");

/// One reading of `ping` decides: 0 for `up`, 9 for `down`.
pub const MODEL: &str = "
name = 'm'
delta = 0.001
hypotheses = [{ name = 'up' }, { name = 'down', description = 'It is down.', runbook = 'https://wiki.example.org/down' }]
[[probes]]
name = 'ping'
cost = 0.25
timeout = '100s'
family = 'normal'
when = { up = { mean = 0, sd = 1 }, down = { mean = 9, sd = 1 } }
";

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

pub fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(path).unwrap()
}

pub fn write(directory: impl AsRef<Path>, name: &str, contents: impl AsRef<[u8]>) -> String {
    let path = directory.as_ref().join(name);
    std::fs::write(&path, contents).unwrap();
    path.to_str().unwrap().to_owned()
}

pub fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// Polls until `attempt` gives something.
pub async fn found<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = attempt().await {
            return value;
        }
        assert!(started.elapsed().as_secs() < 120, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    found(what, async || holds().await.then_some(())).await;
}

/// Fails a test that would otherwise hang.
pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), future).await.expect("gave up waiting")
}

pub fn http_builder() -> reqwest::ClientBuilder {
    #[expect(deprecated)]
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(120))
}

pub fn http() -> reqwest::Client {
    http_builder().tls_certs_only([]).build().unwrap()
}

/// What a finished program said.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn json(self) -> Json {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn fails_with(self, message: &str) {
        assert!(matches!(self.code, Some(1 | 2)) && self.err.contains(message), "expected {message:?} in {self:?}");
    }
}

pub async fn run(command: &mut Command) -> Ran {
    let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let child = child.unwrap_or_else(|error| panic!("{command:?}: {error}; `make test` installs the tools"));
    let Output { status, stdout, stderr } =
        tokio::task::spawn_blocking(|| child.wait_with_output()).await.unwrap().unwrap();
    Ran {
        code: status.code(),
        out: String::from_utf8_lossy(&stdout).into(),
        err: String::from_utf8_lossy(&stderr).into(),
    }
}

pub async fn probewise(arguments: &[impl AsRef<OsStr>]) -> Ran {
    run(Command::new(BINARY).args(arguments)).await
}

/// A running program, killed when dropped.
pub struct Process(pub Child);

impl Process {
    /// Its output goes to `log`.
    pub fn start(command: &mut Command, log: impl AsRef<Path>) -> Self {
        let log = std::fs::File::create(log).unwrap();
        let child = command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log).spawn();
        Self(child.unwrap_or_else(|error| panic!("{command:?}: {error}; `make test` installs the tools")))
    }

    pub fn pid(&self) -> rustix::process::Pid {
        rustix::process::Pid::from_child(&self.0)
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(self.pid(), signal).unwrap();
    }

    /// Signals it, and returns its exit code.
    pub async fn stop(&mut self, signal: Signal) -> Option<i32> {
        self.signal(signal);
        found("an exit", async || self.0.try_wait().unwrap()).await.code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// What `--try` printed, without how long it took.
pub fn without_time(said: &str) -> String {
    let (reading, rest) = said.trim().split_once(" (took ").expect(said);
    format!("{reading}{}", rest.split_once(')').expect(said).1)
}
