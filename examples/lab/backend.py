"""The lab's web application. It reads Redis, and misbehaves as a file tells it to."""

import random
import socket
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

PORT, CACHE_PORT, MOOD = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])


def cache_answers() -> bool:
    try:
        with socket.create_connection(("127.0.0.1", CACHE_PORT), timeout=0.15) as cache:
            cache.sendall(b"GET page\r\n")
            return bool(cache.recv(64))
    except OSError:
        return False


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        mood = MOOD.read_text()
        body = b"from the cache" if cache_answers() else b"without the cache"
        if mood == "slow":
            time.sleep(random.uniform(0.13, 0.2))
        self.send_response(500 if mood == "flaky" and random.random() < 1 / 3 else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 256


if __name__ == "__main__":
    Server(("127.0.0.1", PORT), Handler).serve_forever()
