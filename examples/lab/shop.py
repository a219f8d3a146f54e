"""The system that `maps/` describes: twelve servers of other people's software, around five replicas of our own."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from processes import Program, closed_port, free_ports, wait_until
from service import NGINX_START

APPS = [f"app{number}" for number in range(1, 6)]
MEMBERS = [f"settings{number}" for number in range(1, 4)]
# The ports that the maps spell out. The lab puts free ones in their place.
PORTS = {
    "edge": 6081,
    "balancer": 8080,
    **{name: 8081 + place for place, name in enumerate(APPS)},
    "pooler": 6432,
    "database": 5432,
    "sessions": 6379,
    "cache": 11211,
    "gateway": 8090,
    "payments": 8091,
    "names": 5353,
    **{name: 2371 + place for place, name in enumerate(MEMBERS)},
}
NOBODY = 65534

# Each file's placeholders are the ports, and the settings that `Shop.configure` takes.
FILES = {
    "edge": 'vcl 4.1; backend default {{ .host = "127.0.0.1"; .port = "{balancer}"; }}\n',
    "balancer": """
defaults
  mode http
  timeout connect 1s
  timeout client 10s
  timeout server 10s
  option redispatch 1
listen shop
  bind 127.0.0.1:{balancer}
  monitor-uri /health
  balance roundrobin
"""
    + "".join(f"  server {name} 127.0.0.1:{{{name}}}\n" for name in APPS),
    "gateway": NGINX_START.replace("{", "{{").replace("}", "}}")
    + """
  split_clients $request_id $unlucky {{ 30% 1; * 0; }}
  resolver 127.0.0.1:{names} valid=1s ipv6=off;
  server {{
    listen 127.0.0.1:{gateway};
    location /health {{ return 200; }}
    location / {{ set $host_name payments.shop.test; {rule} proxy_pass http://$host_name:{payments}; }}
  }}
}}
""",
    "payments": """
server.bind = "127.0.0.1"
server.port = {payments}
server.document-root = "{directory}/pages"
server.stat-cache-engine = "disable"
""",
    "pooler": """
[databases]
postgres = host=127.0.0.1 port={database}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {pooler}
unix_socket_dir =
auth_type = plain
auth_file = {directory}/users.txt
server_login_retry = 1
""",
}


class Shop:
    def __init__(self, cleanup: ExitStack) -> None:
        # PostgreSQL and PgBouncer refuse to run as root.
        self.user = NOBODY if os.geteuid() == 0 else None
        self.directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        os.chown(self.directory, self.user or -1, -1)
        self.nowhere = closed_port(cleanup)
        ports = free_ports(len(PORTS) + len(MEMBERS))
        self.ports = dict(zip(PORTS, ports, strict=False))
        self.peer_ports = dict(zip(MEMBERS, ports[len(PORTS) :], strict=True))
        self.write_files()
        self.programs = {name: self.program(name) for name in reversed(PORTS)}
        for program in self.programs.values():
            cleanup.callback(program.stop)
            program.start()
        self.sql("CREATE ROLE shop LOGIN PASSWORD 'secret'; CREATE TABLE visits (); GRANT ALL ON visits TO shop")

    def write_files(self) -> None:
        (self.directory / "pages").mkdir()
        (self.directory / "pages/charge").write_text("paid")
        (self.directory / "users.txt").write_text('"shop" "secret"\n')
        (self.directory / "password").write_text("secret")
        (self.directory / "pgpass").touch(0o600)
        (self.directory / "pgpass").write_text("*:*:*:shop:secret\n")
        initdb = [postgres_program("initdb"), "--no-sync", "--auth=trust", "--username=postgres", "data"]
        subprocess.run(initdb, cwd=self.directory, user=self.user, check=True, capture_output=True)
        (self.directory / "data/pg_hba.conf").write_text("host all postgres all trust\nhost all shop all password\n")
        for name in [*FILES, *APPS]:
            self.configure(name)

    def configure(self, name: str, **changes: object) -> None:
        """Writes a component's file, with `changes` to its ports or settings. The application needs no restart."""
        values = self.ports | {"directory": str(self.directory), "rule": ""} | changes
        if name in APPS:
            text = json.dumps(values | {"settings": [self.ports[member] for member in MEMBERS]})
        else:
            text = FILES[name].format(**values)
        draft = self.directory / f"{name}.new"
        draft.write_text(text)
        draft.replace(self.directory / f"{name}.conf")

    def program(self, name: str) -> Program:
        port, file = self.ports[name], str(self.directory / f"{name}.conf")
        if name == "database":
            command = [postgres_program("postgres"), "-D", "data", "-p", str(port), "-h", "127.0.0.1", "-k", "", "-F"]
            return Program(self.directory, port, command, user=self.user, kill=signal.SIGQUIT)
        if name == "pooler":
            return Program(self.directory, port, ["pgbouncer", "-q", file], user=self.user)
        if name in APPS:
            node = str(Path(__file__).with_name("shop_node.py"))
            return Program(self.directory, port, [sys.executable, "-B", node, str(port), file])
        if name in MEMBERS:
            return Program(self.directory, port, self.etcd(name))
        state = str(self.directory / "varnish")
        commands = {
            "edge": ["varnishd", "-F", "-j", "none", "-T", "none", "-n", state, "-f", file, "-a", f"127.0.0.1:{port}"],
            "balancer": ["haproxy", "-db", "-f", file],
            "sessions": ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""],
            "cache": ["memcached", "-u", "nobody", "-l", "127.0.0.1", "-p", str(port)],
            "gateway": ["nginx", "-e", "stderr", "-p", str(self.directory), "-c", file],
            "payments": ["lighttpd", "-D", "-f", file],
            "names": [
                *("dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--bind-interfaces"),
                *("--listen-address=127.0.0.1", f"--port={port}", "--host-record=payments.shop.test,127.0.0.1"),
            ],
        }
        return Program(self.directory, port, commands[name])

    def etcd(self, name: str) -> list[str]:
        client = f"http://127.0.0.1:{self.ports[name]}"
        peers = {member: f"http://127.0.0.1:{port}" for member, port in self.peer_ports.items()}
        cluster = ",".join(f"{member}={url}" for member, url in peers.items())
        return [
            *("etcd", "--name", name, "--unsafe-no-fsync", "--pre-vote", "--initial-cluster", cluster),
            *("--listen-client-urls", client, "--advertise-client-urls", client),
            *("--listen-peer-urls", peers[name], "--initial-advertise-peer-urls", peers[name]),
        ]

    def sql(self, statement: str) -> None:
        url = f"postgres://postgres@127.0.0.1:{self.ports['database']}/postgres"
        wait_until("PostgreSQL", lambda: subprocess.run(["pg_isready", "-qd", url], check=False).returncode == 0)
        subprocess.run(["psql", "-q", url, "-c", statement], check=True, capture_output=True)


def postgres_program(name: str) -> str:
    return str(max(Path("/usr/lib/postgresql").iterdir()) / "bin" / name)
