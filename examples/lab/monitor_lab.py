"""Injects the shop's steady faults under `probewise monitor`, and counts and times the messages that it sends."""

import argparse
import json
import os
import re
import signal
import sys
import threading
import time
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from map_lab import Lab
from processes import Program, free_ports, wait_until
from shop_faults import Fault, all_faults

NO_WAITS = 'interval = "1s"\nnotify_after = "0s"\nrecover_after = "0s"\nflap_window = "0s"\n'
# The seconds within which a verdict must arrive. A check that hangs gets two timeouts more.
PROMPT, TIMEOUT = 4.0, 2.0
# For this many seconds after each message, the lab listens for one too many.
LISTENING = 3.0


class Inbox(ThreadingHTTPServer):
    """Keeps each message with the time when it came."""

    def __init__(self) -> None:
        self.messages: list[tuple[float, dict[str, Any]]] = []
        inbox = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                body = self.rfile.read(int(self.headers["Content-Length"]))
                inbox.messages.append((time.monotonic(), json.loads(body)))
                self.send_response(204)
                self.end_headers()

            def log_message(self, *_: object) -> None:
                """The lab prints its own."""

        super().__init__(("127.0.0.1", 0), Handler)
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def take(self, event: str) -> list[tuple[float, dict[str, Any]]]:
        """Waits for a message of `event`, and returns all that came with it."""
        wait_until(f"a message of {event}", lambda: any(body["event"] == event for _, body in self.messages))
        time.sleep(LISTENING)
        taken, self.messages = self.messages, []
        return taken


def start_monitor(lab: Lab, inbox: Inbox, cleanup: ExitStack) -> None:
    file, directory = lab.maps["careful"], lab.shop.directory
    file.write_text(NO_WAITS + file.read_text())
    grpc, http = free_ports(2)
    (directory / "monitor.toml").write_text(
        f'listen = "127.0.0.1:{grpc}"\nhttp_listen = "127.0.0.1:{http}"\n[[notify]]\nkind = "webhook"\n'
        f'url = "http://127.0.0.1:{inbox.server_port}/"\nstates = ["decided", "inconclusive", "recovered"]\n'
    )
    monitor = Program(directory, http, [str(lab.binary), "monitor", str(file), "--config", "monitor.toml"])
    cleanup.callback(monitor.stop)
    monitor.start()


def examine(lab: Lab, inbox: Inbox, fault: Fault, judges_times: bool) -> list[str]:
    """What was amiss. The time counts from when the whole fault is in place."""
    with fault.injected():
        started = time.monotonic()
        verdicts = inbox.take("ended")
    lab.wait_for_health()
    recoveries = inbox.take("recovered")
    seconds = verdicts[0][0] - started
    named = [" + ".join(sorted(body["causes"])) or "no cause" for _, body in verdicts]
    print(f"{fault.name:<40}{seconds:>6.1f} s  {'; then '.join(named)}; {len(recoveries)} after the fix", flush=True)
    allowed = PROMPT + (2 * TIMEOUT if "frozen" in fault.name else 0)
    amiss = {
        "the verdict": named != [" + ".join(sorted(fault.culprits))],
        "the recovery": len(recoveries) != 1,
        "the time": judges_times and seconds > allowed,
    }
    return [f"{fault.name}: {what}" for what, is_amiss in amiss.items() if is_amiss]


def stay_quiet(lab: Lab, inbox: Inbox, seconds: float) -> list[str]:
    """Leaves the shop healthy, with every core busy for the second half of the time."""
    time.sleep(seconds / 2)
    with ExitStack() as cleanup:
        for _ in range(os.cpu_count() or 1):
            hog = Program(lab.shop.directory, None, [sys.executable, "-c", "while True: pass"])
            cleanup.callback(hog.stop)
            hog.start()
        time.sleep(seconds / 2)
    print(f"{len(inbox.messages)} messages in {seconds:.0f} healthy seconds.")
    return [f"a message in health: {body['advice'] or body['detail']}" for _, body in inbox.messages]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the probewise binary")
    parser.add_argument("--quiet", type=float, default=600, help="the seconds for which the shop is left healthy")
    parser.add_argument("--only", default="", help="inject only the faults whose names match this pattern")
    parser.add_argument("--untimed", action="store_true", help="report the times, but do not judge them")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    missed = []
    with ExitStack() as cleanup:
        lab, inbox = Lab(args.binary, cleanup), Inbox()
        start_monitor(lab, inbox, cleanup)
        for fault in all_faults(lab.shop):
            if re.search(args.only, fault.name) and not fault.is_partial:
                missed += examine(lab, inbox, fault, judges_times=not args.untimed)
        missed += stay_quiet(lab, inbox, args.quiet)
    for target in missed:
        print(f"MISSED: {target}")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
