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

from faults import LISTED, Trial, trials
from monitoring import Monitoring
from score import Result, row, summarise
from service import Service

CONFIG = Path(__file__).resolve().parents[2] / "config"
AGENT, STARTER = CONFIG / "agents/web-service.toml", CONFIG / "models/web-service.toml"
SLOW_FAULTS = ("backend_slow", "cache_stalled")


def learn(binary: str, service: Service, directory: Path) -> Path:
    """Holds a drill for each listed fault, and fits a model to what the probes read."""
    history, costs, model = (directory / name for name in ("history.csv", "costs.csv", "web-service.toml"))
    for fault in LISTED:
        # Slow faults are drilled many at a time, and left out of the costs, which they would swamp.
        pace = ["--parallel", "20"] if fault in SLOW_FAULTS else ["--costs", str(costs)]
        size = ["--incidents", "80", "--readings", "16", "--timeout", "400ms", *pace]
        with service.suffering(fault):
            collect = ["collect", "--config", str(AGENT), "--cause", fault, "--output", str(history)]
            subprocess.run([binary, *collect, *service.subject, *size], check=True)
    fit = ["fit", str(history), "--costs", str(costs), "--delta", "0.01", "--output", str(model)]
    subprocess.run([binary, *fit], check=True)
    return model


def diagnose(binary: str, trial: Trial, rounds: int, service: Service, monitoring: Monitoring) -> list[Result]:
    """The first incident comes from the alert and ends at the webhook. The others are opened by hand."""
    monitoring.settle()
    with service.suffering(*trial.faults), monitoring.visitor.complaining():
        endings = [monitoring.next_ending(from_alert=True)]
        for _ in range(rounds - 1):
            command = [binary, "open", "web-service", *service.subject, "--server", monitoring.grpc]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            endings.append(monitoring.next_ending(from_alert=False))
    return [Result(trial, ending) for ending in endings]


def examine(binary: str, file: Path, rounds: int, service: Service, directory: Path) -> bool:
    model = tomllib.loads(file.read_text())
    directory.mkdir()
    with ExitStack() as cleanup:
        monitoring = Monitoring(directory, cleanup, service, [binary, str(file), str(AGENT)])
        print(f"\nWith the {directory.name} model. The incidents appear at {monitoring.daemon}/\n")
        print(f"{'FAULT':<32}{'PROBES':>6}{'SECONDS':>9}  ENDINGS", flush=True)
        results, planned = [], trials(model.get("unlisted", 0) > 0)
        for trial in random.sample(planned, len(planned)):
            results += diagnose(binary, trial, rounds, service, monitoring)
            print(row(results[-rounds:]), flush=True)
        return summarise(results, model)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the probewise binary")
    parser.add_argument("--model", type=Path, help="try only this model, and not the starter and a fitted one")
    parser.add_argument("--rounds", type=int, default=10, help="how often each fault is diagnosed")
    parser.add_argument("--keep", type=Path, help="keep logs, history and model in this new directory")
    args = parser.parse_args()
    binary = str(args.binary.resolve())
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    with ExitStack() as cleanup:
        if args.keep:
            args.keep.mkdir()
        directory = Path(args.keep or cleanup.enter_context(tempfile.TemporaryDirectory())).resolve()
        service = Service(directory, cleanup)
        if args.model:
            return 0 if examine(binary, args.model.resolve(), args.rounds, service, directory / "given") else 1
        starter = examine(binary, STARTER, args.rounds, service, directory / "starter")
        fitted = examine(binary, learn(binary, service, directory), args.rounds, service, directory / "fitted")
        return 0 if starter and fitted else 1


if __name__ == "__main__":
    sys.exit(main())
