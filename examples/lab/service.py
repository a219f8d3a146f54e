"""The service under diagnosis (nginx, a backend and Redis), and the faults that it can be given."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from processes import Program, free_ports

NGINX = """
daemon off; master_process off; pid nginx.pid; error_log stderr;
events {{}}
http {{
  access_log off;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  server {{ listen 127.0.0.1:{proxy}; location / {{ proxy_pass http://127.0.0.1:{backend}; }} }}
}}
"""


class Service:
    def __init__(self, directory: Path, cleanup: ExitStack) -> None:
        ports = free_ports(3)
        self.target, self.backend, self.cache = (f"127.0.0.1:{port}" for port in ports)
        self.mood = directory / "mood"
        self.set_mood("")
        (directory / "nginx.conf").write_text(NGINX.format(proxy=ports[0], backend=ports[1]))
        script = str(Path(__file__).with_name("backend.py"))
        proxy = Program(directory, ports[0], ["nginx", "-e", "stderr", "-p", str(directory), "-c", "nginx.conf"])
        backend = Program(directory, ports[1], [sys.executable, script, str(ports[1]), str(ports[2]), str(self.mood)])
        cache = Program(
            directory, ports[2], ["redis-server", "--bind", "127.0.0.1", "--port", str(ports[2]), "--save", ""]
        )
        for program in (cache, backend, proxy):
            cleanup.callback(program.stop)
            program.start()

        # How each fault begins, and how it is mended.
        self.faults: dict[str, tuple[Callable[[], None], Callable[[], None]]] = {
            "proxy_down": (proxy.stop, proxy.start),
            "backend_down": (backend.stop, backend.start),
            "backend_slow": (lambda: self.set_mood("slow"), lambda: self.set_mood("")),
            "backend_flaky": (lambda: self.set_mood("flaky"), lambda: self.set_mood("")),
            "cache_down": (cache.stop, cache.start),
            "cache_stalled": (lambda: cache.send(signal.SIGSTOP), lambda: cache.send(signal.SIGCONT)),
            "false_alarm": (lambda: None, lambda: None),
        }

    def set_mood(self, mood: str) -> None:
        draft = self.mood.with_suffix(".new")
        draft.write_text(mood)
        draft.replace(self.mood)

    @contextmanager
    def suffering(self, fault: str) -> Iterator[None]:
        begin, mend = self.faults[fault]
        begin()
        yield
        mend()
