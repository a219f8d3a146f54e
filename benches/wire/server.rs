//! A server in a process of its own, and what it uses.

use std::fs;
use std::process::{Child, Command};
use std::time::Duration;

use tonic::transport::Channel;

pub const PAPER: &str = include_str!("../../tests/data/models/paper.toml");

/// This commit's, unless `BENCH_BINARY` names another to compare it with.
pub fn probewise() -> Command {
    Command::new(std::env::var_os("BENCH_BINARY").unwrap_or(env!("CARGO_BIN_EXE_probewise").into()))
}

pub struct Server {
    child: Child,
    pub address: String,
    pub directory: tempfile::TempDir,
}

impl Server {
    /// A daemon with default settings but for `config`. It logs as usual, to a file.
    pub async fn daemon(models: &[&str], config: &str) -> Self {
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        fs::create_dir(directory.path().join("models")).unwrap();
        for (number, model) in models.iter().enumerate() {
            fs::write(directory.path().join(format!("models/{number}.toml")), model).unwrap();
        }
        fs::write(
            directory.path().join("config.toml"),
            format!("models = 'models'\nhttp_listen = '127.0.0.1:0'\n{config}"),
        )
        .unwrap();
        Self::start(probewise().args(["serve", "--config", "config.toml"]), directory).await
    }

    /// `probewise monitor`, on SQLite.
    pub async fn monitor(map: &str, interval: &str) -> Self {
        let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        fs::write(directory.path().join("map.toml"), map).unwrap();
        let arguments = ["monitor", "map.toml", "--interval", interval, "--http-listen", "127.0.0.1:0"];
        Self::start(probewise().args(arguments), directory).await
    }

    pub async fn echo() -> Self {
        Self::start(
            Command::new(std::env::current_exe().unwrap()).arg(crate::echo::ARGUMENT),
            tempfile::tempdir().unwrap(),
        )
        .await
    }

    async fn start(command: &mut Command, directory: tempfile::TempDir) -> Self {
        let address = free_address();
        Self::start_at(address.clone(), command.env("PROBEWISE_LISTEN", address), directory).await
    }

    /// Runs `command` in `directory`, and waits until something listens at `address`.
    pub async fn start_at(address: String, command: &mut Command, directory: tempfile::TempDir) -> Self {
        let log = directory.path().join("log");
        command.current_dir(&directory).stderr(fs::File::create(&log).unwrap());
        let mut server = Self { child: command.spawn().unwrap(), address, directory };
        while std::net::TcpStream::connect(&server.address).is_err() {
            assert!(server.child.try_wait().unwrap().is_none(), "{}", fs::read_to_string(&log).unwrap());
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        server
    }

    /// A new connection.
    pub async fn connect(&self) -> Channel {
        self.connect_from(0).await
    }

    /// From one of many loopback addresses, since one has too few ports for a large fleet.
    pub async fn connect_from(&self, address: usize) -> Channel {
        let endpoint = Channel::from_shared(format!("http://{}", self.address)).unwrap();
        endpoint.local_address(Some([127, 0, 0, 1 + address as u8].into())).connect().await.unwrap()
    }

    pub fn cpu_seconds(&self) -> f64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id())).unwrap();
        // User and system time, in hundredths of a second.
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / 100.0
    }

    /// `VmRSS` for now, or `VmHWM` for the peak.
    pub fn mebibytes(&self, field: &str) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status.split(field).nth(1).unwrap().split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
    }
}

pub fn free_address() -> String {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
