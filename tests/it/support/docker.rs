//! A Docker engine of the test's own, with its own network, and one image made of BusyBox. It needs root.

use std::path::PathBuf;
use std::process::Command;

use super::*;

pub const IMAGE: &str = "busybox:local";

/// The engine is the first process of its namespaces, so all its containers end with it.
const START: &str = r#"
mount -t tmpfs none /run
ip link set lo up
exec dockerd --host "unix://$PWD/docker.sock" --data-root "$PWD/data" --exec-root /run/docker --pidfile "$PWD/pid" \
  --cgroup-parent "/probewise-test-$0" --storage-driver vfs --iptables=false --ip6tables=false --config-file "$PWD/empty.json"
"#;

pub struct Docker {
    process: Process,
    pub directory: tempfile::TempDir,
}

impl Docker {
    pub async fn start() -> Self {
        assert!(rustix::process::geteuid().is_root(), "a private Docker engine needs root");
        let directory = tempfile::tempdir().unwrap();
        write(&directory, "empty.json", "{}");
        let mut command = Command::new("unshare");
        command.args(["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-ec", START]);
        command.arg(std::process::id().to_string()).current_dir(&directory);
        let docker = Self { process: Process::start(&mut command, directory.path().join("log")), directory };
        until("the Docker engine", async || run(docker.command().arg("info")).await.code == Some(0)).await;

        let import = "mkdir -p root/bin root/tmp && cp /bin/busybox root/bin && chroot root /bin/busybox --install -s /bin \
                      && tar -C root -c . | docker import - \"$0\"";
        let mut command = Command::new("sh");
        run(command.args(["-c", import, IMAGE]).current_dir(&docker.directory).env("DOCKER_HOST", docker.host()))
            .await
            .ok();
        docker
    }

    pub fn socket(&self) -> PathBuf {
        self.directory.path().join("docker.sock")
    }

    pub fn host(&self) -> String {
        format!("unix://{}", self.socket().display())
    }

    /// The same command, in the network of the engine's host and with the engine's address.
    pub fn on_its_host(&self, command: &Command) -> Command {
        let mut entered = Command::new("nsenter");
        entered.arg(format!("--net=/proc/{}/ns/net", self.process.pid().as_raw_nonzero()));
        entered.arg(command.get_program()).args(command.get_args()).env("DOCKER_HOST", self.host());
        entered
    }

    /// Runs the `docker` command, which must succeed.
    pub async fn run(&self, arguments: &[&str]) -> String {
        run(self.command().args(arguments)).await.ok()
    }

    fn command(&self) -> Command {
        let mut command = Command::new("docker");
        command.env("DOCKER_HOST", self.host());
        command
    }
}
