"""One of the shop's web services. Each request calls what a file names, and misbehaves as it says."""

import json
import random
import socket
import struct
import sys
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from processes import fetch

PORT, SETTINGS = int(sys.argv[1]), Path(sys.argv[2])
INSERT = b"INSERT INTO visits DEFAULT VALUES\0"


def record_visit(port: int, database: str) -> None:
    """Speaks just enough of PostgreSQL's protocol to log in and insert a row."""

    def framed(body: bytes) -> bytes:
        return struct.pack("!I", len(body) + 4) + body

    with socket.create_connection(("127.0.0.1", port), timeout=5) as link, link.makefile("rb") as replies:
        link.sendall(framed(struct.pack("!I", 3 << 16) + f"user\0shop\0database\0{database}\0\0".encode()))
        for awaited, answer in [(b"R", b"p" + framed(b"secret\0")), (b"Z", b"Q" + framed(INSERT)), (b"Z", b"")]:
            kind = b""
            while kind != awaited:
                kind, length = replies.read(1), int.from_bytes(replies.read(4))
                body = replies.read(max(length - 4, 0))
                if kind in (b"E", b""):
                    raise OSError(body)
            link.sendall(answer)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        try:
            status = self.work()
        except OSError:
            status = 502
        with suppress(OSError):
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

    def work(self) -> int:
        settings = json.loads(SETTINGS.read_text())
        time.sleep(settings.get("delay", 0))
        if "cache" in settings:
            with suppress(OSError), socket.create_connection(("127.0.0.1", settings["cache"]), timeout=0.1) as cache:
                cache.sendall(b"GET page\r\n")
                cache.recv(64)
        for port in settings.get("calls", []):
            fetch(f"http://127.0.0.1:{port}/")
        if "postgres" in settings:
            record_visit(settings["postgres"], settings["database"])
        return 500 if random.random() < settings.get("failures", 0) else 200

    def log_message(self, format: str, *args: object) -> None:
        pass


if __name__ == "__main__":
    ThreadingHTTPServer(("127.0.0.1", PORT), Handler).serve_forever()
