"""Injects real faults into a shop, and scores what `probewise diagnose` makes of a first-draft and a careful map."""

import argparse
import json
import os
import re
import signal
import subprocess
import sys
import tomllib
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from map_score import TARGETS, Answer, from_ending, from_one_sweep, shortcomings, summary
from processes import Program, wait_until
from shop import PORTS, Shop
from shop_faults import Fault, all_faults


class Lab:
    def __init__(self, binary: Path, cleanup: ExitStack) -> None:
        self.binary, self.shop = binary.resolve(), Shop(cleanup)
        self.maps = {kind: self.write_map(kind) for kind in TARGETS}
        self.wait_for_health()
        for kind in self.maps:
            self.run("baseline", kind)

    def write_map(self, kind: str) -> Path:
        text = (Path(__file__).with_name("maps") / f"{kind}.toml").read_text()
        text = text.replace("/etc/probewise/pgpass", str(self.shop.directory / "pgpass"))
        ports = {str(port): self.shop.ports[name] for name, port in PORTS.items()}
        file = self.shop.directory / f"{kind}.toml"
        file.write_text(re.sub(r"127\.0\.0\.1:(\d+)", lambda found: f"127.0.0.1:{ports[found[1]]}", text))
        return file

    def run(self, command: str, kind: str, *arguments: str) -> dict[str, Any]:
        words = [str(self.binary), command, str(self.maps[kind]), "--json", *arguments]
        ran = subprocess.run(words, check=False, capture_output=True, text=True)
        if not ran.stdout:
            raise SystemExit(ran.stderr)
        return dict(json.loads(ran.stdout))

    def wait_for_health(self) -> None:
        """The draft's check of the front page also fills the cache, as a visitor would."""

        def is_well(kind: str) -> bool:
            return all(check["result"] == "passed" for check in self.run("try", kind)["checks"])

        wait_until("the shop to be well", lambda: is_well("careful") and is_well("draft"))

    def examine(self, fault: Fault, rounds: int) -> dict[str, list[Answer]]:
        """The answers by map, and those of the plain rule. The alert is about what visitors see."""
        answers: dict[str, list[Answer]] = {}
        with fault.injected():
            for kind, file in self.maps.items():
                components = tomllib.loads(file.read_text())["components"]
                endings = [self.run("diagnose", kind, "--component", "edge") for _ in range(rounds)]
                answers[kind] = [from_ending(fault, ending) for ending in endings]
                answers[f"{kind}, each check once"] = [
                    from_one_sweep(fault, components, self.run("try", kind)["checks"])
                ]
                print_row(kind, answers[kind])
        self.wait_for_health()
        return answers

    def false_alarms(self, count: int) -> list[str]:
        """Diagnoses the healthy shop while every core is kept busy, and returns what was named or suspected."""
        with ExitStack() as cleanup:
            for _ in range(os.cpu_count() or 1):
                hog = Program(self.shop.directory, None, [sys.executable, "-c", "while True: pass"])
                cleanup.callback(hog.stop)
                hog.start()
            endings = [self.run("diagnose", "careful") for _ in range(count)]
        said = [ending["detail"] or str(ending["advice"]) for ending in endings if not ending["all_clear"]]
        print(f"With every core busy, {len(said)} of {count} diagnoses of the healthy shop gave no all-clear.")
        return said


def print_row(kind: str, answers: list[Answer]) -> None:
    counts = Counter(answer.words for answer in answers)
    endings = "; ".join(f"{count} × {words}" if len(answers) > 1 else words for words, count in counts.items())
    probes, seconds = max(answer.probes for answer in answers), max(answer.seconds for answer in answers)
    print(f"{answers[0].fault.name:<40}{kind:<8}{probes:>5}{seconds:>7.2f} s  {endings}", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the probewise binary")
    parser.add_argument("--rounds", type=int, default=3, help="how often each fault is diagnosed")
    parser.add_argument("--busy", type=int, default=100, help="how often the healthy shop is, on a busy host")
    parser.add_argument("--only", default="", help="inject only the faults whose names match this pattern")
    parser.add_argument("--untimed", action="store_true", help="report the times, but do not judge them")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    answers: dict[str, list[Answer]] = defaultdict(list)
    with ExitStack() as cleanup:
        lab = Lab(args.binary, cleanup)
        for fault in all_faults(lab.shop):
            if re.search(args.only, fault.name):
                for kind, new in lab.examine(fault, args.rounds).items():
                    answers[kind] += new
        print()
        missed = lab.false_alarms(args.busy)
    for kind, given in answers.items():
        print(f"{kind}, {summary(given)}")
        if kind in TARGETS:
            missed += shortcomings(kind, given, len(PORTS), judges_times=not args.untimed)
    for target in missed:
        print(f"MISSED: {target}")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
