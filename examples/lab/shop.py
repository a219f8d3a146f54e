"""The system that `config/maps/shop.toml` describes, and the real faults that it can be given."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from processes import Program, closed_port, free_ports, wait_until
from service import NGINX_START, frozen, redis_with, stopped

# The ports that the map spells out.
PORTS = {"proxy": 8080, "app_a": 8081, "app_b": 8082, "orders": 8083, "users": 8084, "database": 5432, "cache": 6379}

NGINX = """
  split_clients $request_id $unlucky {{ 30% 1; * 0; }}
  upstream app {{ server 127.0.0.1:{app_a} max_fails=0; server 127.0.0.1:{app_b} max_fails=0; }}
  server {{ listen 127.0.0.1:{proxy}; location / {{ {rule} }} }}
}}
"""
PASS = "proxy_pass http://app;"
NOBODY = 65534

Fault = Callable[[], AbstractContextManager[object]]


class Shop:
    def __init__(self, directory: Path, cleanup: ExitStack) -> None:
        self.nowhere, ports = closed_port(cleanup), free_ports(len(PORTS))
        self.directory, self.ports = directory, dict(zip(PORTS, ports, strict=True))
        port, node = self.ports, str(Path(__file__).with_name("shop_node.py"))
        app = {"calls": [port["orders"], port["users"]], "cache": port["cache"]}
        service = {"postgres": port["database"], "database": "postgres"}
        self.settings: dict[str, dict[str, object]] = {}
        self.programs = {"database": self.postgres(cleanup)}
        for name, settings in {"orders": service, "users": service, "app_a": app, "app_b": app}.items():
            self.settings[name] = dict(settings)
            self.configure(name, {})
            self.programs[name] = Program(directory, port[name], [sys.executable, "-B", node, str(port[name]), name])
        redis = ["redis-server", "--bind", "127.0.0.1", "--port", str(port["cache"]), "--save", ""]
        nginx = ["nginx", "-e", "stderr", "-p", str(directory), "-c", "nginx.conf"]
        self.configure_proxy(PASS)
        self.programs["cache"] = Program(directory, port["cache"], redis)
        self.programs["proxy"] = Program(directory, port["proxy"], nginx)
        for program in self.programs.values():
            cleanup.callback(program.stop)
            program.start()
        self.sql("CREATE ROLE shop LOGIN PASSWORD 'secret'; CREATE TABLE visits (); GRANT ALL ON visits TO shop")

    def faults(self) -> dict[str, Fault]:
        """Each is called after the component that a verdict should name."""
        faults: dict[str, Fault] = {f"{name} is dead": self.dead(name) for name in self.programs}
        shop, setting = "ALTER ROLE shop", "default_transaction_read_only"
        return faults | {
            "app_a is slow": lambda: self.node_with("app_a", delay=0.4),
            "orders is slow": lambda: self.node_with("orders", delay=0.25),
            "database is slow": lambda: self.trigger("PERFORM pg_sleep(0.2);"),
            "users is frozen": lambda: frozen(self.programs["users"]),
            "cache is frozen": lambda: frozen(self.programs["cache"]),
            "proxy fails 30%": lambda: self.proxy_with(f"if ($unlucky) {{ return 503; }} {PASS}"),
            "app_b fails 40%": lambda: self.node_with("app_b", failures=0.4),
            "users fails 20%": lambda: self.node_with("users", failures=0.2),
            "database fails 25%": lambda: self.trigger("IF random() < 0.25 THEN RAISE 'deadlock'; END IF;"),
            "database refuses the password": lambda: self.altered(f"{shop} PASSWORD 'x'", f"{shop} PASSWORD 'secret'"),
            "database is read-only": lambda: self.altered(f"{shop} SET {setting} = on", f"{shop} RESET {setting}"),
            "database is full": lambda: self.altered(f"{shop} CONNECTION LIMIT 0", f"{shop} CONNECTION LIMIT -1"),
            "cache wants a password": lambda: redis_with(self.programs["cache"], "requirepass secret"),
            "proxy is misrouted": lambda: self.proxy_with(f"proxy_pass http://127.0.0.1:{self.nowhere};"),
            "app_b is misrouted": lambda: self.node_with("app_b", calls=[self.nowhere]),
            "orders is misrouted": lambda: self.node_with("orders", database="gone"),
        }

    def postgres(self, cleanup: ExitStack) -> Program:
        binaries = max(Path("/usr/lib/postgresql").iterdir()) / "bin"
        home, user = Path(cleanup.enter_context(tempfile.TemporaryDirectory())), NOBODY if os.geteuid() == 0 else None
        os.chown(home, user or -1, -1)
        initdb = [str(binaries / "initdb"), "--no-sync", "--auth=trust", "--username=postgres", "data"]
        subprocess.run(initdb, cwd=home, user=user, check=True, capture_output=True)
        (home / "data/pg_hba.conf").write_text("host all postgres all trust\nhost all shop all password\n")
        options = ["-p", str(self.ports["database"]), "-h", "127.0.0.1", "-k", "", "-F"]
        command = [str(binaries / "postgres"), "-D", "data", *options]
        return Program(home, self.ports["database"], command, user=user, kill=signal.SIGQUIT)

    def sql(self, statement: str) -> None:
        url = f"postgres://postgres@127.0.0.1:{self.ports['database']}/postgres"
        wait_until("PostgreSQL", lambda: subprocess.run(["pg_isready", "-qd", url], check=False).returncode == 0)
        subprocess.run(["psql", "-q", url, "-c", statement], check=True, capture_output=True)

    def configure(self, name: str, changes: dict[str, object]) -> None:
        draft = self.directory / f"{name}.new"
        draft.write_text(json.dumps(self.settings[name] | changes))
        draft.replace(self.directory / name)

    def configure_proxy(self, rule: str) -> None:
        (self.directory / "nginx.conf").write_text(NGINX_START + NGINX.format(rule=rule, **self.ports))

    def dead(self, name: str) -> Fault:
        return lambda: stopped(self.programs[name])

    @contextmanager
    def node_with(self, name: str, **changes: object) -> Iterator[None]:
        self.configure(name, changes)
        yield
        self.configure(name, {})

    @contextmanager
    def proxy_with(self, rule: str) -> Iterator[None]:
        with stopped(self.programs["proxy"]):
            self.configure_proxy(rule)
        yield
        with stopped(self.programs["proxy"]):
            self.configure_proxy(PASS)

    @contextmanager
    def altered(self, change: str, undo: str) -> Iterator[None]:
        self.sql(change)
        yield
        self.sql(undo)

    def trigger(self, body: str) -> AbstractContextManager[object]:
        function = f"CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {body} RETURN NEW; END $$"
        trigger = "CREATE TRIGGER t BEFORE INSERT ON visits FOR EACH ROW EXECUTE FUNCTION f()"
        return self.altered(f"{function}; {trigger}", "DROP FUNCTION f CASCADE")
