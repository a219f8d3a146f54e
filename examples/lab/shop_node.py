"""One replica of the shop's application. It reads what to call, and how to misbehave, from a file."""

import json
import random
import socket
import struct
import sys
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from processes import DIRECT, fetch

PORT, SETTINGS = int(sys.argv[1]), Path(sys.argv[2])
INSERT = b"INSERT INTO visits DEFAULT VALUES\0"


def record_visit(port: int) -> None:
    """Speaks just enough of PostgreSQL's protocol to log in and insert a row."""

    def framed(body: bytes) -> bytes:
        return struct.pack("!I", len(body) + 4) + body

    with socket.create_connection(("127.0.0.1", port), timeout=5) as link, link.makefile("rb") as replies:
        link.sendall(framed(struct.pack("!I", 3 << 16) + b"user\0shop\0database\0postgres\0\0"))
        for awaited, answer in [(b"R", b"p" + framed(b"secret\0")), (b"Z", b"Q" + framed(INSERT)), (b"Z", b"")]:
            kind = b""
            while kind != awaited:
                kind, length = replies.read(1), int.from_bytes(replies.read(4))
                body = replies.read(max(length - 4, 0))
                if kind in (b"E", b""):
                    raise OSError(body)
            link.sendall(answer)


def exchange(port: int, request: bytes, timeout: float) -> bytes:
    with socket.create_connection(("127.0.0.1", port), timeout=timeout) as link:
        link.sendall(request)
        return link.recv(256)


def read_settings(ports: list[int]) -> None:
    """Any member of etcd will do, but it answers only while the cluster has its quorum."""
    for port in ports:
        with suppress(OSError), DIRECT.open(f"http://127.0.0.1:{port}/v3/kv/range", b'{"key": "eA=="}', timeout=3):
            return
    raise OSError("no member of etcd answers")


def check_out() -> int:
    settings = json.loads(SETTINGS.read_text())
    time.sleep(settings.get("delay", 0))
    with suppress(OSError):
        exchange(settings["cache"], b"get page\r\n", timeout=0.1)
    if not exchange(settings["sessions"], b"SET session 1\r\n", timeout=5).startswith(b"+OK"):
        return 502
    read_settings(settings["settings"])
    fetch(f"http://127.0.0.1:{settings['gateway']}/charge")
    record_visit(settings["pooler"])
    return 500 if random.random() < settings.get("failures", 0) else 200


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        try:
            status = 200 if self.path == "/health" else check_out()
        except OSError:
            status = 502
        with suppress(OSError):
            self.send_response(status)
            self.send_header("Cache-Control", "max-age=86400" if self.path == "/" and status == 200 else "no-store")
            self.send_header("Content-Length", "0")
            self.end_headers()

    def log_message(self, format: str, *args: object) -> None:
        pass


if __name__ == "__main__":
    ThreadingHTTPServer(("127.0.0.1", PORT), Handler).serve_forever()
