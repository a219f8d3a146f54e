"""Starting, awaiting and stopping the lab's programs, all on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

DIRECT = build_opener(ProxyHandler({}))


def fetch(url: str) -> str:
    with DIRECT.open(url, timeout=2) as reply:
        return str(reply.read().decode())


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def closed_port(cleanup: ExitStack) -> int:
    """A port that refuses connections. It stays bound, or a server that starts later could be given it."""
    held = cleanup.enter_context(socket.socket())
    held.bind(("127.0.0.1", 0))
    return int(held.getsockname()[1])


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        with suppress(OSError):
            if condition():
                return
        time.sleep(0.02)
    raise TimeoutError(f"gave up waiting for {what}")


def children(parent: int) -> list[int]:
    found = []
    for status in Path("/proc").glob("[0-9]*/status"):
        with suppress(OSError):
            if f"\nPPid:\t{parent}\n" in status.read_text(errors="replace"):
                found.append(int(status.parent.name))
    return found


class Program:
    """A server that can be stopped and started again. Its output goes to `directory`."""

    def __init__(
        self,
        directory: Path,
        port: int | None,
        command: list[str],
        user: int | None = None,
        kill: signal.Signals = signal.SIGKILL,
    ) -> None:
        self.user, self.kill = user, kill
        found = shutil.which(command[0], path=os.environ["PATH"] + ":/usr/sbin")
        if found is None:
            raise SystemExit(f"{command[0]} is not installed; `make lab` installs it")
        self.directory, self.port, self.command = directory, port, [found, *command[1:]]
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        with (self.directory / f"{Path(self.command[0]).name}.log").open("a") as log:
            self.process = subprocess.Popen(self.command, cwd=self.directory, user=self.user, stdout=log, stderr=log)
        if self.port is not None:
            wait_until(self.command[0], self.is_listening)

    def is_listening(self) -> bool:
        with socket.create_connection(("127.0.0.1", self.port or 0), timeout=1):
            return True

    def send(self, number: signal.Signals) -> None:
        """Signals the server and its workers."""
        if self.process is None or self.process.poll() is not None:
            return
        for process in [self.process.pid, *children(self.process.pid)]:
            with suppress(ProcessLookupError):
                os.kill(process, number)

    def stop(self) -> None:
        if self.process is not None:
            self.send(signal.SIGCONT)
            self.send(self.kill)
            self.process.wait()
