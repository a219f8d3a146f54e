//! The kinds that log in, each against its real server: healthy, stopped, frozen, and unwell in its own ways.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::targets::{Step::*, play, tls};
use super::{attempt, expect_checks, try_checks};
use crate::support::certificates::Authority;
use crate::support::postgres::Postgres;
use crate::support::*;

const RIGHT: &str = "user = 'app', password_file = 'right'";
const WRONG: &str = "user = 'app', password_file = 'wrong'";
const PASSWORD: &str = "s3cret";
/// Room for a whole reply in one read.
const REPLY_BYTES: usize = 16 << 10;

/// A server with all its workers, and the directory of its checks.
struct Server {
    process: Process,
    directory: TempDir,
    address: String,
    /// The keys that all its checks have.
    keys: String,
}

/// Holds two passwords, a certificate `good`, and its authority `ca`.
fn directory() -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    write(&directory, "right", PASSWORD);
    write(&directory, "wrong", "guess");
    Authority::new(directory.path(), "ca").issue(directory.path(), "good", "127.0.0.1");
    directory
}

impl Server {
    async fn start(kind: &str, port: u16, command: &mut Command, directory: TempDir) -> Self {
        let process = Process::start(command.current_dir(&directory).process_group(0), directory.path().join("log"));
        let address = format!("127.0.0.1:{port}");
        until(kind, async || TcpStream::connect(&address).await.is_ok()).await;
        Self { process, directory, keys: format!("kind = '{kind}', address = '{address}'"), address }
    }

    async fn expect(&self, table: &[(&str, &str)]) {
        expect_checks(self.directory.path(), &self.keys, table).await;
    }

    /// Waits until a check with `keys` says `words`.
    async fn comes_to(&self, keys: &str, words: &str) {
        let keys = [format!("{}, {keys}, slow = '30s'", self.keys)];
        until(words, async || try_checks(self.directory.path(), &keys).await[0].contains(words)).await;
    }

    /// For a protocol that begins with TLS, which a relay can add.
    async fn works_under_tls(&self, keys: &str) {
        let front = play(vec![Relay(self.address.clone())], tls(self.directory.path(), "good", false)).await;
        let common = format!("{}, {keys}", self.keys.replace(&self.address, &front));
        let table = [("ca_file = 'ca.pem'", "passed"), ("tls = true", "failed: authority"), ("", "error: speaks TLS")];
        expect_checks(self.directory.path(), &common, &table).await;
    }

    async fn freeze_and_stop(mut self, keys: &str) {
        self.signal(Signal::STOP);
        self.expect(&[(keys, "timed_out")]).await;
        self.signal(Signal::KILL);
        self.process.stop(Signal::KILL).await;
        self.comes_to(keys, "failed: connection refused").await;
    }

    fn signal(&self, signal: Signal) {
        let _ = rustix::process::kill_process_group(self.process.pid(), signal);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.signal(Signal::KILL);
    }
}

/// Says something in a protocol of text, and keeps the connection.
async fn say(address: &str, lines: &str) -> (TcpStream, String) {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(lines.as_bytes()).await.unwrap();
    let mut reply = Vec::with_capacity(REPLY_BYTES);
    stream.read_buf(&mut reply).await.unwrap();
    (stream, String::from_utf8_lossy(&reply).into())
}

#[tokio::test]
async fn postgres() {
    let server = Postgres::start();
    let directory = directory();
    let data = server.directory.path().join("data");
    for (from, to) in [("good.pem", "server.crt"), ("good.key", "server.key")] {
        std::fs::copy(directory.path().join(from), data.join(to)).unwrap();
        std::fs::set_permissions(data.join(to), std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        server.hand_over(&data.join(to));
    }
    let rules = "host all,replication postgres all trust\nhostssl all strict all trust\nhost all strict all reject\n\
                 host all old all md5\nhost all all all scram-sha-256\n";
    write(&data, "pg_hba.conf", rules.replace("host all strict all reject", "hostnossl all strict all reject"));
    server.sql(&format!("CREATE ROLE app LOGIN PASSWORD '{PASSWORD}'; CREATE ROLE strict LOGIN"));
    server.sql(&format!("SET password_encryption = md5; CREATE ROLE old LOGIN PASSWORD '{PASSWORD}'"));
    server.sql("CREATE ROLE spaced LOGIN PASSWORD ' both ends '");
    write(&directory, "spaced", " both ends \n");
    server.sql("ALTER SYSTEM SET ssl = on");
    server.control("restart");
    let expect = async |server: &Postgres, table: &[(&str, &str)]| {
        expect_checks(directory.path(), &format!("kind = 'postgres', address = '127.0.0.1:{}'", server.port), table)
            .await;
    };
    let with = |keys: &str| format!("{RIGHT}, {keys}");
    expect(
        &server,
        &[
            ("", "passed: wants credentials"),
            (&with("writable = true"), "passed"),
            ("user = 'old', password_file = 'right'", "passed"),
            (WRONG, "failed: password authentication failed"),
            (&with("database = 'gone'"), "failed: does not exist"),
            (&with("query = 'SELECT 7', below = 5"), "failed: 7 is not below 5"),
            (&with("query = 'SELECT NULL', below = 5"), "error: no value"),
            (&with("query = 'SELECT * FROM gone'"), "failed: \"gone\" does not exist"),
            (&with("query = 'SELECT pg_sleep(600)'"), "timed_out"),
            (&with("ca_file = 'ca.pem'"), "passed"),
            (&with("tls = true"), "failed: authority"),
            ("user = 'strict'", "error: may want TLS"),
            ("read = 'certificate_days', above = 1", "passed"),
            (&format!("{WRONG}, read = 'seconds'"), "failed: password authentication failed"),
            (&with("query = 'SELECT false', above = 0"), "failed: 0 is not above 0"),
            ("user = 'spaced', password_file = 'spaced'", "passed"),
        ],
    )
    .await;
    let sleepers = "SELECT count(*) FROM pg_stat_activity WHERE usename = 'app'";
    until("the server to end the query that was given up on", async || server.sql(sleepers) == "0").await;

    let standby = server.standby();
    expect(&standby, &[(RIGHT, "passed"), (&with("writable = true"), "failed: read-only")]).await;
    standby.sql("ALTER SYSTEM SET hot_standby = off");
    standby.control("restart");
    expect(&standby, &[("", "failed: the database system is")]).await;
    server.sql("ALTER ROLE app CONNECTION LIMIT 0");
    expect(&server, &[(RIGHT, "failed: too many connections")]).await;

    let main = read(data.join("postmaster.pid")).lines().next().unwrap().parse().unwrap();
    let signal = |signal| rustix::process::kill_process(rustix::process::Pid::from_raw(main).unwrap(), signal).unwrap();
    signal(Signal::STOP);
    expect(&server, &[("", "timed_out")]).await;
    signal(Signal::CONT);
    server.control("stop");
    expect(&server, &[("", "failed: connection refused")]).await;
}

#[tokio::test]
async fn mysql() {
    let directory = directory();
    let port = free_port();
    let at = |name: &str| directory.path().join(name).display().to_string();
    let common =
        ["--no-defaults".to_owned(), format!("--datadir={}", at("data")), "--innodb-log-file-size=4M".to_owned()];
    run(Command::new("mariadb-install-db")
        .args(&common)
        .args(["--skip-test-db", "--auth-root-authentication-method=normal"]))
    .await
    .ok();
    let accounts = format!(
        "INSTALL SONAME 'auth_ed25519';\nCREATE USER app IDENTIFIED BY '{PASSWORD}';\n\
         CREATE USER curved IDENTIFIED VIA ed25519 USING PASSWORD('{PASSWORD}');\n"
    );
    let mut command = Command::new("/usr/sbin/mariadbd");
    command.args(&common).args(["--user=root", "--bind-address=127.0.0.1", &format!("--port={port}")]);
    command.args([
        format!("--socket={}", at("socket")),
        format!("--init-file={}", write(&directory, "init.sql", accounts)),
    ]);
    command.args([format!("--ssl-cert={}", at("good.pem")), format!("--ssl-key={}", at("good.key"))]);
    let socket = at("socket");
    let server = Server::start("mysql", port, &mut command, directory).await;
    let sql = async |statement: &str| {
        run(Command::new("mariadb").args(["--no-defaults", "-uroot", "-S", &socket, "-e", statement])).await.ok()
    };
    let with = |keys: &str| format!("{RIGHT}, {keys}");
    server.comes_to(RIGHT, "passed").await;
    server
        .expect(&[
            ("", "passed: wants credentials"),
            (&with("writable = true"), "passed"),
            ("user = 'curved', password_file = 'right'", "passed"),
            (WRONG, "failed: Access denied"),
            (&with("database = 'gone'"), "failed: 'gone'"),
            (&with("query = 'SELECT 7', below = 5"), "failed: 7 is not below 5"),
            (&with("query = 'SELEKT'"), "failed: error in your SQL"),
            (&with("ca_file = 'ca.pem', database = 'information_schema'"), "passed"),
            (&with("tls = true"), "failed: authority"),
        ])
        .await;
    expect_checks(server.directory.path(), "kind = 'mysql', unix_socket = 'socket'", &[(RIGHT, "passed")]).await;
    sql("CREATE DATABASE shop; CREATE PROCEDURE shop.health() SELECT 7; GRANT EXECUTE ON shop.* TO app").await;
    server.expect(&[(&with("query = 'CALL shop.health()', above = 5"), "passed")]).await;
    sql("SET GLOBAL read_only = ON").await;
    server.expect(&[(RIGHT, "passed"), (&with("writable = true"), "failed: read_only is on")]).await;

    sql("SET GLOBAL max_connections = 10, connect_timeout = 600").await;
    let idle = futures_util::future::join_all((0..12).map(|_| say(&server.address, ""))).await;
    server.expect(&[("", "failed: Too many connections")]).await;
    drop(idle);
    server.freeze_and_stop(RIGHT).await;
}

async fn redis_in(directory: TempDir, options: &[&str]) -> Server {
    let port = free_port();
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]).args(options);
    Server::start("redis", port, &mut command, directory).await
}

#[tokio::test]
async fn redis() {
    let server = redis_in(directory(), &["--requirepass", PASSWORD]).await;
    let login = "password_file = 'right'";
    let (mut admin, _) = say(&server.address, &format!("AUTH {PASSWORD}\r\n")).await;
    let mut order = async |command: &str| {
        admin.write_all(format!("{command}\r\n").as_bytes()).await.unwrap();
        let mut reply = Vec::with_capacity(REPLY_BYTES);
        admin.read_buf(&mut reply).await.unwrap();
        String::from_utf8(reply).unwrap()
    };
    order("RPUSH jobs a b c").await;
    order(&format!("ACL SETUSER app on >{PASSWORD} +@all -@write ~*")).await;
    order(&format!("ACL SETUSER narrow on >{PASSWORD} +@read +@write +ping -@dangerous ~app:*")).await;
    let with = |keys: &str| format!("{login}, {keys}");
    let writes = with("writable = true");
    server
        .expect(&[
            ("", "passed: wants credentials"),
            ("command = 'LLEN jobs'", "failed: NOAUTH"),
            ("password_file = 'wrong'", "failed: WRONGPASS"),
            (&writes, "passed"),
            (&format!("{RIGHT}, writable = true"), "passed"),
            (&format!("{writes}, user = 'narrow'"), "error: needs `+info`"),
            (&with("command = 'LLEN jobs', below = 3"), "failed: 3 is not below 3"),
            (&with("command = ['LRANGE', 'jobs', '0', '-1']"), "passed"),
            (&with("command = 'LLEN jobs', database = 1, below = 1"), "passed"),
            (&with("command = 'GET jobs'"), "failed: WRONGTYPE"),
        ])
        .await;
    assert!(order("INFO persistence").await.contains("rdb_changes_since_last_save:3"), "no check has written");
    server.works_under_tls(login).await;
    for (change, expected, undo) in [
        ("CONFIG SET maxmemory 1", "failed: OOM", "CONFIG SET maxmemory 0"),
        (&format!("REPLICAOF 127.0.0.1 {}", free_port()), "failed: READONLY", "REPLICAOF NO ONE"),
        ("CONFIG SET min-replicas-to-write 1", "failed: NOREPLICAS", "CONFIG SET min-replicas-to-write 0"),
        ("CONFIG SET maxclients 1", "failed: max number of clients", "CONFIG SET maxclients 99"),
    ] {
        order(change).await;
        // The second account may not write, and has to go by what the server reports.
        server.expect(&[(&writes, expected), (&format!("{RIGHT}, writable = true"), expected)]).await;
        order(undo).await;
    }

    order("EVAL \"for i = 1, 3000 do redis.call('SET', i, i) end\" 0").await;
    order("SAVE").await;
    let copy = directory();
    std::fs::copy(server.directory.path().join("dump.rdb"), copy.path().join("dump.rdb")).unwrap();
    let starting =
        redis_in(copy, &["--key-load-delay", "5000", "--loading-process-events-interval-bytes", "1024"]).await;
    starting.expect(&[("", "failed: LOADING")]).await;
    server.freeze_and_stop(login).await;
}

#[tokio::test]
async fn memcached() {
    let start = async |options: &[&str]| {
        let directory = directory();
        let port = free_port();
        write(&directory, "users", format!("app:{PASSWORD}\n"));
        let mut command = Command::new("memcached");
        command.args(["-u", "root", "-t", "1", "-l", "127.0.0.1", "-p", &port.to_string()]).args(options);
        Server::start("memcached", port, &mut command, directory).await
    };
    let guarded = start(&["-Y", "users"]).await;
    guarded.expect(&[("", "passed: wants credentials"), (RIGHT, "passed"), (WRONG, "failed: authentication")]).await;

    let server = start(&["-c", "40"]).await;
    server.expect(&[("", "passed"), (RIGHT, "passed")]).await;
    assert!(say(&server.address, "stats\r\n").await.1.contains("STAT cmd_set 0"), "the password is not stored");
    server.works_under_tls("read = 'outcome'").await;
    let mut idle = Vec::new();
    for _ in 0..40 {
        idle.push(TcpStream::connect(&server.address).await.unwrap());
    }
    server.expect(&[("", "failed: Too many open connections")]).await;
    drop(idle);
    server.freeze_and_stop("read = 'outcome'").await;
}

#[tokio::test]
async fn amqp() {
    let directory = directory();
    let port = free_port();
    let user = json!({ "name": "app", "password": PASSWORD, "tags": "" });
    let grant = |vhost: &str| json!({ "user": "app", "vhost": vhost, "configure": "", "write": "", "read": "" });
    let vhosts = json!([{ "name": "/" }, { "name": "full", "limits": { "max-connections": 0 } }]);
    let limit =
        json!({ "component": "vhost-limits", "vhost": "full", "name": "limits", "value": { "max-connections": 0 } });
    let definitions =
        json!({ "users": [user], "vhosts": vhosts, "permissions": [grant("/"), grant("full")], "parameters": [limit] });
    let definitions = write(&directory, "definitions.json", definitions.to_string());
    let settings = format!("listeners.tcp.1 = 127.0.0.1:{port}\nload_definitions = {definitions}\n");
    let mapper_port = free_port().to_string();
    let at = directory.path();
    let mut mapper = Command::new("epmd");
    let _mapper = Process::start(mapper.args(["-address", "127.0.0.1", "-port", &mapper_port]), at.join("epmd.log"));
    let mut command = Command::new("/usr/lib/rabbitmq/bin/rabbitmq-server");
    command
        .env("HOME", at)
        .env("RABBITMQ_MNESIA_BASE", at)
        .env("RABBITMQ_LOG_BASE", at)
        .env("ERL_EPMD_PORT", &mapper_port);
    command
        .env("RABBITMQ_CONFIG_FILE", write(at, "rabbitmq.conf", settings))
        .env("RABBITMQ_NODENAME", "test@localhost");
    command.env("RABBITMQ_ENABLED_PLUGINS_FILE", at.join("plugins")).env("RABBITMQ_DIST_PORT", free_port().to_string());
    command.env("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", "+S 1 -kernel inet_dist_use_interface {127,0,0,1}");
    // Otherwise it leaves its process group.
    command.env("RABBITMQ_ALLOW_INPUT", "true").env("RABBITMQ_SERVER_START_ARGS", "-noinput");
    let server = Server::start("amqp", port, &mut command, directory).await;
    server.comes_to(RIGHT, "passed").await;
    server
        .expect(&[
            ("", "passed: wants credentials"),
            (WRONG, "failed: ACCESS_REFUSED"),
            (&format!("{RIGHT}, vhost = 'gone'"), "failed: not found"),
            (&format!("{RIGHT}, vhost = 'full'"), "failed: connection limit"),
        ])
        .await;
    server.works_under_tls(RIGHT).await;
    server.freeze_and_stop(RIGHT).await;
}

#[tokio::test]
async fn fastcgi() {
    let directory = directory();
    let port = free_port();
    let pool = format!(
        "[global]\nerror_log = /dev/stderr\n[www]\nlisten = 127.0.0.1:{port}\npm = static\npm.max_children = 1\nping.path = /fpm/ping\n"
    );
    let script = |name: &str, code: &str| format!("script = '{}'", write(&directory, name, format!("<?php {code}")));
    let echo = script("echo.php", "echo json_encode($_GET);");
    let broken = script("broken.php", "http_response_code(503);");
    let guarded = script("guarded.php", "header('Location: /login');");
    let stuck = script("stuck.php", "sleep(600);");
    let mut command = Command::new(php_fpm());
    command.args(["-n", "-F", "-R", "-y", &write(&directory, "fpm.conf", pool)]);
    let server = Server::start("fastcgi", port, &mut command, directory).await;
    server
        .expect(&[
            ("script = '/fpm/ping', read = 'match', pattern = 'pong'", "passed"),
            (&format!("{echo}, path = '/?n=7', read = 'json_number', pointer = '/n', below = 5"), "failed: 7 is not"),
            (&broken, "failed: 503"),
            (&format!("{broken}, statuses = [503]"), "passed"),
            (&format!("{guarded}, deep = true"), "failed: login page"),
            ("script = '/gone.php'", "failed: Primary script unknown"),
        ])
        .await;
    server.works_under_tls(&echo).await;
    // Its one worker is taken.
    server.expect(&[(&stuck, "timed_out"), (&echo, "timed_out")]).await;
    server.freeze_and_stop(&echo).await;
}

fn php_fpm() -> std::path::PathBuf {
    let programs = Path::new("/usr/sbin").read_dir().unwrap().map(|entry| entry.unwrap().path());
    programs
        .filter(|path| path.to_string_lossy().contains("php-fpm"))
        .max()
        .expect("php-fpm is needed: run `make test`")
}

#[tokio::test]
async fn a_reply_that_is_malformed_endless_or_foreign_never_passes() {
    let endless = |start: &[u8]| [vec![Say(start.to_vec())], vec![Say(vec![b'1'; 1 << 20]); 64], vec![Hang]].concat();
    let replies = [
        vec![Say(b"SSH-2.0-OpenSSH\r\n".to_vec()), Hang],
        vec![Say(b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec())],
        vec![Say(vec![0; 64])],
        vec![Say(vec![0xff; 64])],
        vec![Say(b"\x05\0\0\0\x0a8.0\0".to_vec())],
        endless(b"R\x7f\xff\xff\xff"),
        endless(b"$99999999999\r\n"),
        endless(b"\x01\0\0\x7f\xff\xff\xff"),
        endless(b"\x01\x06\0\x01"),
    ];
    for (number, reply) in replies.into_iter().enumerate() {
        let address = play(reply, None).await;
        for kind in ["'postgres'", "'mysql'", "'redis'", "'memcached'", "'amqp'", "'fastcgi', script = '/a'"] {
            let said = attempt(&format!("kind = {kind}, address = '{{{{target}}}}'"), &address, "30s").await;
            assert!(said == "refused" || said.starts_with("error: no reading"), "{kind}, reply {number}: {said}");
        }
    }
}

#[tokio::test]
async fn a_placeholder_never_becomes_sql_or_a_command() {
    for keys in [
        "kind = 'postgres', address = 'a', user = 'u', query = 'SELECT {{labels.x}}'",
        "kind = 'mysql', address = 'a', user = 'u', query = 'SELECT {{target}}'",
        "kind = 'redis', address = 'a', command = 'GET {{target}}'",
        "kind = 'fastcgi', address = 'a', script = '/{{target}}'",
        "kind = 'container', container = 'a', run = ['echo', '{{target}}']",
    ] {
        assert!(attempt(keys, "a", "1s").await.contains("cannot hold a placeholder"), "{keys}");
    }
    for keys in [
        "kind = 'container', container = 'x-{{target}}'",
        "kind = 'systemd', unit = 'x-{{target}}'",
        "kind = 'redis', address = 'x-{{target}}'",
    ] {
        assert!(attempt(keys, "a", "1s").await.contains("not among this agent's `targets`"), "{keys}");
    }
}
