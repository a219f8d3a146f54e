//! No check gets its host locked out of MariaDB. The server exempts 127.0.0.1, so this runs in a network of its own.

use std::process::Command;

use crate::support::certificates::Authority;
use crate::support::*;

/// Tries each map that it is given, and after each the application's login. It ends with its namespaces.
const SCRIPT: &str = r#"
set -eu
ip link set lo up
ip route add local 127.0.0.2 dev lo src 127.0.0.2 table local
mount --bind hosts /etc/hosts
common="--no-defaults --datadir=$PWD/data --innodb-log-file-size=4M"
mariadb-install-db $common --skip-test-db >install.log 2>&1
/usr/sbin/mariadbd $common --user=root --socket="$PWD/socket" --bind-address=127.0.0.2 --init-file="$PWD/init.sql" \
  --ssl-cert="$PWD/good.pem" --ssl-key="$PWD/good.key" --back-log=1000 --max-connections=1000 2>server.log &
server=$!
login() { mariadb --no-defaults -h 127.0.0.2 -u app -ps3cret -Ne "SELECT 'open'" 2>&1; }
until login >/dev/null; do kill -0 $server; sleep 0.1; done
for map in "$@"; do
  if [ "$map" = frozen ]; then kill -STOP $server; fi
  "$0" try "$map" >"$map.out" 2>&1 || true
  kill -CONT $server
  # A login would reset the server's count, so first let it get through its queue.
  until [ "$(ss -Hltn 'sport = 3306' | awk '{ print $2 }')" = 0 ] && [ -z "$(ss -Htn 'sport = 3306')" ]; do sleep 0.1; done
  echo "$map: $(login)"
done
"#;

#[test]
fn no_check_gets_its_host_locked_out_of_mariadb() {
    let directory = tempfile::tempdir().unwrap();
    Authority::new(directory.path(), "ca").issue(directory.path(), "good", "127.0.0.2");
    write(&directory, "hosts", "127.0.0.1 localhost\n127.0.0.2 app.example\n");
    write(&directory, "init.sql", "CREATE USER app IDENTIFIED BY 's3cret';\n");
    write(&directory, "right", "s3cret");
    write(&directory, "wrong", "guess");
    let maps = [
        ("stranger", 1_000, "kind = 'mysql'", "passed"),
        ("member", 1_000, "kind = 'mysql', user = 'app', password_file = 'right'", "passed"),
        ("guesser", 150, "kind = 'mysql', user = 'app', password_file = 'wrong'", "Access denied"),
        ("distrustful", 150, "kind = 'mysql', user = 'app', password_file = 'right', tls = true", "authority"),
        ("connecting", 150, "kind = 'tcp'", "passed"),
        ("listening", 150, "kind = 'tcp', expect = 'MariaDB|^.'", "passed"),
        ("frozen", 150, "kind = 'mysql', timeout = '200ms'", "timed out"),
    ];
    for (name, runs, keys, _) in maps {
        let limit = if keys.contains("timeout") { "" } else { ", slow = '30s'" };
        let checks = format!("{{ address = '127.0.0.2:3306', {keys}{limit} }},\n").repeat(runs);
        write(&directory, name, format!("name = 'm'\ncomponents = [{{ name = 'db', checks = [{checks}] }}]"));
    }
    let mut command = Command::new("unshare");
    command.args([
        "--map-root-user",
        "--net",
        "--mount",
        "--pid",
        "--fork",
        "--kill-child",
        "sh",
        "-c",
        SCRIPT,
        BINARY,
    ]);
    let output = command.args(maps.map(|map| map.0)).current_dir(&directory).output().unwrap();
    let expected = String::from_iter(maps.map(|(name, ..)| format!("{name}: open\n")));
    assert_eq!(String::from_utf8_lossy(&output.stdout), expected, "{}", String::from_utf8_lossy(&output.stderr));
    for (name, runs, _, words) in maps {
        let said = read(directory.path().join(format!("{name}.out")));
        // A busy machine may use up a short timeout by itself.
        assert!(said.matches(words).count() >= runs * 9 / 10, "{said}");
    }
}

#[tokio::test]
async fn check_warns_of_any_other_kind_on_mysqls_port() {
    let directory = tempfile::tempdir().unwrap();
    for keys in [
        "kind = 'tcp', address = 'db:3306', expect = 'MariaDB'",
        "kind = 'tcp', address = 'db:3306', send = 'a', expect = 'b'",
        "kind = 'http', url = 'http://db:3306/'",
    ] {
        let map = write(
            &directory,
            "m.toml",
            format!("name = 'm'\ncomponents = [{{ name = 'db', checks = [{{ {keys} }}] }}]"),
        );
        let ran = probewise(&["check", &map]).await;
        assert!((ran.out + &ran.err).contains("use the kind `mysql`"), "{keys}");
    }
}
