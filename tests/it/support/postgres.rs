//! A real PostgreSQL in a temporary directory. The store's unit tests use this file too.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

pub struct Postgres {
    pub directory: tempfile::TempDir,
    pub port: u16,
}

impl Postgres {
    pub fn start() -> Self {
        Self::with_encoding("UTF8")
    }

    pub fn with_encoding(encoding: &str) -> Self {
        let server = Self::without_data();
        server
            .run("initdb", &["--no-sync", "--auth=trust", "--username=postgres", "--encoding", encoding, "--locale=C"]);
        server.control("start");
        server
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    /// `start`, `promote`, or `stop` without a goodbye to clients.
    pub fn control(&self, action: &str) {
        let options = format!("-p {} -c listen_addresses=127.0.0.1 -c unix_socket_directories=", self.port);
        self.run("pg_ctl", &[action, "--wait", "--mode=immediate", "--log=log", "-o", &options]);
    }

    #[allow(dead_code, reason = "the unit tests have no use for it")]
    pub fn sql(&self, statement: &str) -> String {
        self.run("psql", &["--no-align", "--tuples-only", &self.url(), "--command", statement])
    }

    /// A standby of this server.
    #[allow(dead_code, reason = "the unit tests have no use for it")]
    pub fn standby(&self) -> Self {
        let standby = Self::without_data();
        standby.run(
            "pg_basebackup",
            &["--dbname", &self.url(), "--pgdata=data", "--write-recovery-conf", "--checkpoint=fast"],
        );
        standby.control("start");
        standby
    }

    fn without_data() -> Self {
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let server = Self { directory: tempfile::tempdir().unwrap(), port };
        server.hand_over(server.directory.path());
        server
    }

    /// Makes a file the server's own.
    pub fn hand_over(&self, path: &Path) {
        std::os::unix::fs::chown(path, unprivileged_user(), None).unwrap();
    }

    fn run(&self, program: &str, arguments: &[&str]) -> String {
        let output = self.command(program).args(arguments).output().expect("PostgreSQL is needed: run `make test`");
        assert!(output.status.success(), "{program}: {output:?}");
        String::from_utf8_lossy(&output.stdout).trim().to_owned()
    }

    fn command(&self, program: &str) -> Command {
        let installed = Path::new("/usr/lib/postgresql").read_dir().into_iter().flatten().flatten();
        let newest =
            installed.map(|version| version.path().join("bin").join(program)).filter(|path| path.exists()).max();
        let mut command = Command::new(newest.unwrap_or(PathBuf::from(program)));
        command.current_dir(self.directory.path()).env("PGDATA", "data");
        unprivileged_user().map(|user| command.uid(user));
        command
    }
}

/// PostgreSQL refuses to run as root, so root runs it as `nobody`.
fn unprivileged_user() -> Option<u32> {
    rustix::process::geteuid().is_root().then_some(65_534)
}

impl Drop for Postgres {
    fn drop(&mut self) {
        let _ = self.command("pg_ctl").args(["stop", "--mode=immediate"]).output();
    }
}
