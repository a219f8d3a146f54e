"""The lab's web application. It reads Redis, and misbehaves as the files in a directory tell it to."""

import random
import socket
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

PORT, CACHE_PORT, MOODS = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])


def cache_answers() -> bool:
    try:
        with socket.create_connection(("127.0.0.1", CACHE_PORT), timeout=0.15) as cache:
            cache.sendall(b"GET page\r\n")
            return bool(cache.recv(64))
    except OSError:
        return False


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        moods, is_unlucky = {file.name for file in MOODS.iterdir()}, random.random() < 1 / 3
        if "resets_some" in moods and is_unlucky:
            return
        body = b"from the cache" if cache_answers() else b"without the cache"
        if "serves_wrong_page" in moods:
            body = b"someone else's page"
        if "slow" in moods or ("slow_for_some" in moods and is_unlucky):
            time.sleep(random.uniform(0.13, 0.2))
        statuses = {"always_fails": 500, "lost_its_pages": 404}
        if is_unlucky:
            statuses |= {"flaky": 500, "rejects_some": 401}
        self.send_response(next((statuses[mood] for mood in moods if mood in statuses), 200))
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 256


if __name__ == "__main__":
    Server(("127.0.0.1", PORT), Handler).serve_forever()
