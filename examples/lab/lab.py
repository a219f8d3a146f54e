"""Injects real faults into a real service, and scores the verdicts that its alert leads to."""

import argparse
import random
import signal
import subprocess
import sys
import tempfile
import tomllib
from contextlib import ExitStack
from pathlib import Path
from statistics import mean
from typing import Any

from monitoring import Monitoring
from service import Service

AGENT = Path(__file__).resolve().parents[2] / "config/agents/web-service.toml"
SLOW_FAULTS = ("backend_slow", "cache_stalled")


def learn(binary: str, service: Service, directory: Path) -> Path:
    """Holds a drill for each fault, and fits a model to what the probes read."""
    history, costs, model = (directory / name for name in ("history.csv", "costs.csv", "web-service.toml"))
    subject = ["--target", service.target, "--label", f"backend={service.backend}", "--label", f"cache={service.cache}"]
    for fault in service.faults:
        # Slow faults are drilled many at a time, and left out of the costs, which they would swamp.
        pace = ["--parallel", "20"] if fault in SLOW_FAULTS else ["--costs", str(costs)]
        size = ["--incidents", "80", "--readings", "16", "--timeout", "400ms", *pace]
        with service.suffering(fault):
            collect = ["collect", "--config", str(AGENT), "--cause", fault, "--output", str(history)]
            subprocess.run([binary, *collect, *subject, *size], check=True)
    fit = ["fit", str(history), "--costs", str(costs), "--delta", "0.01", "--output", str(model)]
    subprocess.run([binary, *fit], check=True)
    return model


def diagnose(fault: str, service: Service, monitoring: Monitoring) -> dict[str, Any]:
    monitoring.settle()
    with service.suffering(fault):
        if fault == "false_alarm":
            monitoring.visitor.complain()
        return monitoring.verdicts.get(timeout=60)


def score(results: list[tuple[str, dict[str, Any]]], model: Path) -> bool:
    right = sum(verdict["cause"] == fault for fault, verdict in results)
    wrong = sum(verdict["cause"] not in (fault, None) for fault, verdict in results)
    probes = tomllib.loads(model.read_text())["probes"]
    paid, sent = (mean(verdict[key] for _, verdict in results) for key in ("paid_cost", "probes_sent"))
    print(f"\n{right} of {len(results)} right, {wrong} wrong, {len(results) - right - wrong} without a verdict.")
    print(f"Mean paid cost: {paid:.4f} s for {sent:.1f} probes.")
    print(f"Every probe three times: {3 * sum(probe['cost'] for probe in probes):.4f} s for {3 * len(probes)} probes.")
    return right >= 0.95 * len(results) and wrong <= 2


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the probewise binary")
    parser.add_argument("--model", type=Path, help="use this model instead of fitting one from drills")
    parser.add_argument("--rounds", type=int, default=10, help="how often each fault is injected")
    parser.add_argument("--keep", type=Path, help="keep logs, history and model in this new directory")
    args = parser.parse_args()
    binary = str(args.binary.resolve())
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    with ExitStack() as cleanup:
        if args.keep:
            args.keep.mkdir()
        directory = Path(args.keep or cleanup.enter_context(tempfile.TemporaryDirectory())).resolve()
        service = Service(directory, cleanup)
        model = args.model.resolve() if args.model else learn(binary, service, directory)
        monitoring = Monitoring(directory, cleanup, service, [binary, str(model), str(AGENT)])
        print(f"\nThe incidents appear at {monitoring.daemon}/\n")
        print(f"{'CAUSE':<15}{'VERDICT':<18}{'PROBES':>6}{'PAID':>9}{'SECONDS':>9}", flush=True)
        results = []
        for fault in random.sample(list(service.faults) * args.rounds, len(service.faults) * args.rounds):
            verdict = diagnose(fault, service, monitoring)
            results.append((fault, verdict))
            named = verdict["cause"] or f"({verdict['reason'] or verdict['state']})"
            effort = f"{verdict['probes_sent']:>6}{verdict['paid_cost']:>9.4f}{verdict['latency_seconds']:>9.3f}"
            print(f"{fault:<15}{named:<18}{effort}{'' if named == fault else '  <- missed'}", flush=True)
        return 0 if score(results, model) else 1


if __name__ == "__main__":
    sys.exit(main())
