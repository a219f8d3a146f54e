"""The service under diagnosis (nginx, a backend and Redis), and how each fault is brought about."""

import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from processes import Program, closed_port, free_ports

# How a configuration starts that keeps nginx in the foreground and its files in one directory.
NGINX_START = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {}
http {
  access_log off;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
"""
NGINX = """
  split_clients $request_id $unlucky {{ 33% 1; * 0; }}
  server {{ listen 127.0.0.1:{proxy}; location / {{ {rule} proxy_pass http://127.0.0.1:{backend}; }} }}
}}
"""

# What nginx does before it passes a request on.
RULES = {
    "proxy_forbids": "deny all;",
    "proxy_drops_requests": "return 444;",
    "proxy_redirects_for_ever": "return 302 /;",
    "proxy_limits_rate": "if ($unlucky) { return 429; }",
    "proxy_drops_some": "if ($unlucky) { return 444; }",
    "proxy_fails_some": "if ($unlucky) { return 503; }",
}


class Service:
    def __init__(self, directory: Path, cleanup: ExitStack) -> None:
        self.directory, self.nowhere, self.ports = directory, closed_port(cleanup), free_ports(3)
        proxy, backend, cache = self.ports
        self.target, self.backend, self.cache = (f"127.0.0.1:{port}" for port in (proxy, backend, cache))
        self.moods = directory / "moods"
        self.moods.mkdir(exist_ok=True)
        self.configure_proxy("", backend)
        script = str(Path(__file__).with_name("backend.py"))
        redis = ["redis-server", "--bind", "127.0.0.1", "--port", str(cache), "--save", ""]
        self.programs = {
            "cache": Program(directory, cache, redis),
            "backend": Program(directory, backend, [sys.executable, script, str(backend), str(cache), str(self.moods)]),
            "proxy": Program(directory, proxy, ["nginx", "-e", "stderr", "-p", str(directory), "-c", "nginx.conf"]),
        }
        for program in self.programs.values():
            cleanup.callback(program.stop)
            program.start()

    @property
    def subject(self) -> list[str]:
        """The flags that say what to probe."""
        return ["--target", self.target, "--label", f"backend={self.backend}", "--label", f"cache={self.cache}"]

    @contextmanager
    def suffering(self, *faults: str) -> Iterator[None]:
        with ExitStack() as stack:
            for fault in faults:
                stack.enter_context(self.fault(fault))
            yield

    def fault(self, name: str) -> AbstractContextManager[object]:
        part, _, how = name.partition("_")
        if how == "down":
            return stopped(self.programs[part])
        if how == "stalled":
            return frozen(self.programs[part])
        if part == "proxy":
            is_misrouted = name == "proxy_has_wrong_upstream"
            return self.proxy_with("", self.nowhere) if is_misrouted else self.proxy_with(RULES[name], self.ports[1])
        if part == "cache":
            settings = {"wants_password": "requirepass secret", "out_of_connections": "maxclients 1"}
            return redis_with(self.programs["cache"], settings[how])
        return self.backend_in(how) if part == "backend" else ExitStack()

    def configure_proxy(self, rule: str, backend: int) -> None:
        own = NGINX.format(proxy=self.ports[0], backend=backend, rule=rule)
        (self.directory / "nginx.conf").write_text(NGINX_START + own)

    @contextmanager
    def proxy_with(self, rule: str, backend: int) -> Iterator[None]:
        with stopped(self.programs["proxy"]):
            self.configure_proxy(rule, backend)
        yield
        with stopped(self.programs["proxy"]):
            self.configure_proxy("", self.ports[1])

    @contextmanager
    def backend_in(self, mood: str) -> Iterator[None]:
        (self.moods / mood).touch()
        yield
        (self.moods / mood).unlink()


@contextmanager
def stopped(program: Program) -> Iterator[None]:
    program.stop()
    yield
    program.start()


@contextmanager
def frozen(program: Program) -> Iterator[None]:
    program.send(signal.SIGSTOP)
    yield
    program.send(signal.SIGCONT)


@contextmanager
def redis_with(redis: Program, setting: str) -> Iterator[None]:
    with socket.create_connection(("127.0.0.1", redis.port or 0)) as held:
        held.sendall(f"CONFIG SET {setting}\r\n".encode())
        if not (reply := held.recv(256)).startswith(b"+OK"):
            raise RuntimeError(f"Redis refused `{setting}`: {reply!r}")
        yield
    redis.stop()
    redis.start()
