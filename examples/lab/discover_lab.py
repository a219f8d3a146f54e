"""Runs `probewise discover` on the shop's host, under traffic, and then tries the map that it wrote, unedited."""

import argparse
import json
import os
import re
import signal
import subprocess
import sys
import threading
import tomllib
from contextlib import ExitStack
from pathlib import Path

from processes import wait_until
from service import frozen, stopped
from shop import APPS, Shop
from shop_faults import can_check_out

# Who connects to whom while all is well. A replica asks the other members of etcd only if the first fails.
CALLS = {
    ("edge", "balancer"),
    ("pooler", "database"),
    ("gateway", "payments"),
    ("gateway", "names"),
    *(("balancer", app) for app in APPS),
    *((app, callee) for app in APPS for callee in ("pooler", "sessions", "cache", "gateway", "settings1")),
}
# The least shares of servers and of dependencies that must be found, and of faults that must be located.
SERVERS_FOUND, CALLS_FOUND, FAULTS_LOCATED = 0.9, 0.75, 0.85
MOST_FALSE_CALLS = 1
VISITS_PER_SECOND = 20


def discover(binary: str, shop: Shop, seconds: int) -> str:
    is_over = threading.Event()

    def visit() -> None:
        while not is_over.wait(1 / VISITS_PER_SECOND):
            can_check_out(shop)

    visitor = threading.Thread(target=visit, daemon=True)
    visitor.start()
    # This host's container engine, if it has one, is no part of the shop.
    environment = os.environ | {"DOCKER_HOST": f"unix://{shop.directory}/none"}
    command = [binary, "discover", "--observe", f"{seconds}s"]
    text = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, env=environment).stdout
    is_over.set()
    visitor.join()
    return text


def shop_names(text: str, shop: Shop) -> dict[str, str]:
    """What the shop calls each component of the map, going by the port of its check."""
    by_port = {port: name for name, port in [*shop.ports.items(), *shop.peer_ports.items()]}
    ports = {
        it["name"]: re.findall(r"127\.0\.0\.1:(\d+)", str(it["checks"])) for it in tomllib.loads(text)["components"]
    }
    return {name: by_port.get(int(found[0]), name) if found else name for name, found in ports.items()}


def located_share(binary: str, file: Path, shop: Shop, names: dict[str, str]) -> float:
    """A fault is located if its server is named, or is among the first two suspects."""

    def run(*words: str) -> subprocess.CompletedProcess[bytes]:
        return subprocess.run([binary, *words, file], capture_output=True, check=False)

    located = []
    for name, program in shop.programs.items():
        for fault in (stopped, frozen):
            wait_until("the shop", lambda: run("try").returncode == 0)
            with fault(program):
                ending = json.loads(run("diagnose", "--json").stdout)
            causes = [names.get(cause, cause) for cause in ending["causes"]]
            suspects = [names[suspect["component"]] for suspect in ending["suspects"]]
            located.append(name in causes + suspects[:2])
            print(f"{name:<12}{fault.__name__:<9}named {causes}, suspects {suspects[:4]}", flush=True)
    print(f"Located {sum(located)} of {len(located)} faults.")
    return sum(located) / len(located)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the probewise binary")
    parser.add_argument("--observe", type=int, default=20, help="the seconds for which connections are watched")
    args = parser.parse_args()
    binary = str(args.binary.resolve())
    if os.getpid() != 1:
        # In namespaces of its own, so that nothing else on this machine is found and visited. That takes root.
        unshare = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
        os.execvp("unshare", [*unshare, sys.executable, "-B", *sys.argv])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)

    with ExitStack() as cleanup:
        shop = Shop(cleanup)
        wait_until("the shop", lambda: can_check_out(shop))
        text = discover(binary, shop, args.observe)
        print(text)
        names = shop_names(text, shop)
        components = tomllib.loads(text)["components"]
        calls = {(names[it["name"]], names[callee]) for it in components for callee in it.get("needs", [])}
        servers = set(names.values()) & set(shop.programs)
        print(f"Found {len(servers)} of {len(shop.programs)} servers, and {len(calls & CALLS)} of {len(CALLS)} calls.")
        print(f"Missed: {sorted(CALLS - calls)}. False: {sorted(calls - CALLS)}.")
        file = shop.directory / "discovered.toml"
        file.write_text(text)
        is_good = [
            len(servers) >= SERVERS_FOUND * len(shop.programs),
            len(calls & CALLS) >= CALLS_FOUND * len(CALLS),
            len(calls - CALLS) <= MOST_FALSE_CALLS,
            located_share(binary, file, shop, names) >= FAULTS_LOCATED,
        ]
    return 0 if all(is_good) else 1


if __name__ == "__main__":
    sys.exit(main())
