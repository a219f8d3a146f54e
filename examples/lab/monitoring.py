"""What watches the service: a visitor, Prometheus, Alertmanager, Probewise and a webhook.

There is one alert for all faults, so nothing here can tell Probewise which is on.
"""

import json
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from queue import Queue
from typing import Any

from processes import Program, fetch, free_ports, wait_until
from service import Service


class Visitor:
    """Stands for the site's users, who complain for as long as a trial lasts and never say why."""

    def __init__(self) -> None:
        self.is_complaining, self.since = False, datetime.now(UTC)

    @contextmanager
    def complaining(self) -> Iterator[None]:
        self.is_complaining, self.since = True, datetime.now(UTC)
        yield
        self.is_complaining = False


class Monitoring:
    def __init__(self, directory: Path, cleanup: ExitStack, service: Service, probewise: list[str]) -> None:
        """`probewise` is the binary, a model file and an agent file."""
        binary, model, agent = probewise
        self.visitor = Visitor()
        self.verdicts: Queue[dict[str, Any]] = Queue()
        own = self.serve()
        grpc, http, alertmanager, prometheus = free_ports(4)
        self.daemon, self.prometheus = f"http://127.0.0.1:{http}", f"http://127.0.0.1:{prometheus}"
        self.grpc = f"127.0.0.1:{grpc}"

        (directory / "probewise.toml").write_text(
            f'models = {json.dumps(model)}\nlisten = "127.0.0.1:{grpc}"\nhttp_listen = "127.0.0.1:{http}"\n'
            '[[routes]]\nmatch = { alertname = "SiteFailing" }\nmodel = "web-service"\nlabels = ["backend", "cache"]\n'
            f'[[notify]]\nkind = "webhook"\nurl = "http://{own}/"\nstates = ["decided", "inconclusive", "cancelled"]\n'
        )
        labels = {"instance": service.target, "backend": service.backend, "cache": service.cache}
        # A scrape that is late must not resolve the alert.
        failing = "last_over_time(site_complaints[1m]) > 0"
        rule = {"alert": "SiteFailing", "expr": failing, "annotations": {"summary": "Users complain."}}
        route = {"receiver": "probewise", "group_wait": "0s", "group_interval": "300ms"}
        receiver = {"name": "probewise", "webhook_configs": [{"url": f"{self.daemon}/v1/alertmanager"}]}
        files: dict[str, object] = {
            "rules.yml": {"groups": [{"name": "lab", "rules": [rule]}]},
            "alertmanager.yml": {"route": route, "receivers": [receiver]},
            "prometheus.yml": {
                "global": {"scrape_interval": "200ms", "evaluation_interval": "200ms"},
                "rule_files": ["rules.yml"],
                "scrape_configs": [{"job_name": "site", "static_configs": [{"targets": [own], "labels": labels}]}],
                "alerting": {"alertmanagers": [{"static_configs": [{"targets": [f"127.0.0.1:{alertmanager}"]}]}]},
            },
        }
        for name, content in files.items():
            (directory / name).write_text(json.dumps(content))

        on = "--web.listen-address=127.0.0.1:"
        alone = ["--storage.path=alerts", "--cluster.listen-address=", "--config.file=alertmanager.yml"]
        stored = ["--storage.tsdb.path=samples", "--config.file=prometheus.yml"]
        for port, command in [
            (http, [binary, "serve", "--config", "probewise.toml", "--store", "incidents.db"]),
            (None, [binary, "agent", "--config", agent, "--server", f"127.0.0.1:{grpc}"]),
            (alertmanager, ["prometheus-alertmanager", f"{on}{alertmanager}", *alone]),
            (prometheus, ["prometheus", f"{on}{prometheus}", *stored]),
        ]:
            program = Program(directory, port, command)
            cleanup.callback(program.stop)
            program.start()
        wait_until("the agent", lambda: "probewise_agents 1" in fetch(f"{self.daemon}/metrics"))
        wait_until("a scrape", lambda: '"value"' in fetch(f"{self.prometheus}/api/v1/query?query=site_complaints"))
        wait_until("Alertmanager", lambda: str(alertmanager) in fetch(f"{self.prometheus}/api/v1/alertmanagers"))

    def serve(self) -> str:
        """Serves the visitor's metric and receives verdicts. Returns the address."""
        visitor, verdicts = self.visitor, self.verdicts

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                self.reply(f"site_complaints {int(visitor.is_complaining)}\n")

            def do_POST(self) -> None:
                verdicts.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
                self.reply("")

            def reply(self, text: str) -> None:
                self.send_response(200)
                self.send_header("Content-Type", "text/plain; version=0.0.4")
                self.end_headers()
                self.wfile.write(text.encode())

            def log_message(self, format: str, *args: object) -> None:
                pass

        server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        return f"127.0.0.1:{server.server_port}"

    def settle(self) -> None:
        """Waits until every alert has been resolved, so that the next fault makes a new one."""

        def is_quiet() -> bool:
            lines = [line.split() for line in fetch(f"{self.daemon}/metrics").splitlines()]
            counts = {line[0]: line[1] for line in lines if line}
            opened, resolved = (int(counts[f'probewise_alerts_total{{outcome="{o}"}}']) for o in ("opened", "resolved"))
            return resolved >= opened

        wait_until("the alert to be resolved", is_quiet)

    def next_ending(self, from_alert: bool) -> dict[str, Any]:
        ending = self.verdicts.get(timeout=300)
        is_stale = datetime.fromisoformat(ending["opened_at"]) < self.visitor.since
        if is_stale or (ending["alert"] is not None) != from_alert:
            raise RuntimeError(f"an ending came out of turn: {ending}")
        return ending
