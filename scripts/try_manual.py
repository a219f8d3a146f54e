"""Runs the commands of a page of the manual, and fails unless they print what the page shows.

In a `console` block, a line that starts with "$ " is a command, and the lines after it are its output. Times, ports and
ids may differ, "…" stands for any text, and a line of only "…" for any lines. A block that follows the words
"Save this as `NAME`" is written to that file. All commands run in one shell, with free ports in place of the page's.
"""

import argparse
import contextlib
import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

# The longest wait on a page is for a message of `monitor`: a round, and then `notify_after`.
PATIENCE_SECONDS = 90
POLL_SECONDS = 0.05
# The ports that the pages' own servers use.
PAGE_PORTS = ("8098", "8099")
END_OF_COMMAND = "\x1e\n"
# Ids, timestamps, ports, measured times, and how often a check was run.
VARYING = re.compile(
    r"[0-9a-f]{8}-[0-9a-f-]{27}|[\d-]{10}T[\d:]{8}Z|(:|port )\d{4,5}|\d+\.\d+|least \d+ s|×\d+|\d+ times of \d+"
)


@dataclass
class Command:
    text: str
    expected: list[str]


@dataclass
class File:
    name: str
    text: str


def steps_of(page: str) -> Iterator[Command | File]:
    pieces = re.split(r"^```(\w*)\n(.*?)^```\n", page, flags=re.MULTILINE | re.DOTALL)
    for prose, language, block in zip(pieces[::3], pieces[1::3], pieces[2::3], strict=False):
        if language == "console":
            for part in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
                command, *expected = part.splitlines()
                yield Command(command, expected)
        elif saved := re.search(r"Save this as `([^`]+)`", prose):
            yield File(saved[1], block)


def comparable(lines: list[str]) -> list[str]:
    """Without what differs from run to run, and without blank lines or the padding of columns."""
    return [" ".join(VARYING.sub("0", line).split()) for line in lines if line.strip()]


def matches(expected: list[str], printed: str) -> bool:
    pattern = ""
    for line in comparable(expected):
        pattern += r"(.*\n)*" if line == "…" else ".*".join(map(re.escape, line.split("…"))) + r"\n"
    return re.fullmatch(pattern, "".join(line + "\n" for line in comparable(printed.splitlines()))) is not None


def free_ports(count: int) -> list[str]:
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [str(listener.getsockname()[1]) for listener in listeners]


class Shell:
    """One shell with all that it starts. Its output goes to a file, so that a job in the background can add to it."""

    def __init__(self, binary: Path, directory: Path, log: Path) -> None:
        grpc, http, *ports = free_ports(2 + len(PAGE_PORTS))
        self.ports = dict(zip(PAGE_PORTS, ports, strict=True))
        self.log = log
        self.compared = 0
        variables = os.environ | {
            "PATH": f"{binary.parent}:{os.environ['PATH']}",
            "PROBEWISE_LISTEN": f"127.0.0.1:{grpc}",
            "PROBEWISE_SERVER": f"127.0.0.1:{grpc}",
            "PROBEWISE_HTTP_LISTEN": f"127.0.0.1:{http}",
        }
        with log.open("ab") as output:
            self.process = subprocess.Popen(
                ["bash"],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                cwd=directory,
                env=variables,
                start_new_session=True,
            )

    def with_free_ports(self, text: str) -> str:
        return re.sub("|".join(self.ports), lambda found: self.ports[found[0]], text)

    def run(self, command: Command) -> None:
        assert self.process.stdin is not None
        self.process.stdin.write(f"{self.with_free_ports(command.text)}\nprintf '{END_OF_COMMAND}'\n".encode())
        self.process.stdin.flush()
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            fresh = self.log.read_bytes()[self.compared :]
            printed = fresh.decode(errors="replace")
            if END_OF_COMMAND in printed and matches(command.expected, printed.replace(END_OF_COMMAND, "")):
                self.compared += len(fresh)
                return
            if time.monotonic() > deadline:
                shown = "\n".join(command.expected)
                sys.exit(f"$ {command.text}\n--- The page shows:\n{shown}\n--- It printed:\n{printed}")
            time.sleep(POLL_SECONDS)

    def close(self) -> None:
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path)
    parser.add_argument("binary", type=Path, help="a program called probewise")
    parser.add_argument("--until", metavar="COMMAND", help="stop after the first command that starts so")
    parser.add_argument("--directory", type=Path, help="where the commands run [default: an empty one]")
    arguments = parser.parse_args()

    steps = list(steps_of(arguments.page.read_text()))
    if not any(isinstance(step, Command) and step.text.startswith(arguments.until or "") for step in steps):
        sys.exit(f"{arguments.page} has no such command")
    with tempfile.TemporaryDirectory() as scratch:
        directory = arguments.directory or Path(scratch, "work")
        directory.mkdir(exist_ok=True)
        with contextlib.closing(Shell(arguments.binary.absolute(), directory, Path(scratch, "log"))) as shell:
            for step in steps:
                if isinstance(step, File):
                    (directory / step.name).write_text(shell.with_free_ports(step.text))
                    continue
                shell.run(step)
                if arguments.until and step.text.startswith(arguments.until):
                    break


if __name__ == "__main__":
    main()
