"""Injects real faults into the shop, and scores what `probewise diagnose` makes of its map."""

import argparse
import json
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from shop import PORTS, Shop

MAP = Path(__file__).resolve().parents[2] / "config/maps/shop.toml"
PAIRS = (
    ("cache is dead", "database is dead"),
    ("cache is dead", "proxy is misrouted"),
    ("orders is dead", "users is dead"),
    ("app_a is dead", "app_b is dead"),
    ("app_a is dead", "orders is slow"),
    ("cache wants a password", "users fails 20%"),
)


def write_maps(shop: Shop, binary: str) -> dict[str, Path]:
    """The map as it is shipped, and the same with no check marked deep."""
    deep = MAP.read_text().replace("/etc/probewise/pgpass", str(shop.directory / ".pgpass"))
    ports = {str(port): shop.ports[name] for name, port in PORTS.items()}
    deep = re.sub(r"127\.0\.0\.1:(\d+)", lambda found: f"127.0.0.1:{ports[found[1]]}", deep)
    texts = {"deep": deep, "shallow": deep.replace("deep = true", "deep = false")}
    maps = {kind: shop.directory / f"{kind}.toml" for kind in texts}
    for kind, text in texts.items():
        maps[kind].write_text(text)
        subprocess.run([binary, "baseline", str(maps[kind])], check=True, stdout=subprocess.DEVNULL)
    return maps


def diagnose(binary: str, file: Path, expected: set[str]) -> tuple[str, str, float]:
    """Returns a mark, the ending in words, and the seconds from the command's start to its exit."""
    started = time.monotonic()
    ran = subprocess.run([binary, "diagnose", str(file), "--json"], check=False, stdout=subprocess.PIPE)
    ending = json.loads(ran.stdout)
    seconds = time.monotonic() - started
    if not ending["causes"]:
        return "no verdict", f"({ending['reason']})", seconds
    words = " + ".join(f"{advice['cause']} {advice['how'] or ''}".strip() for advice in ending["advice"])
    return ("right", words, seconds) if set(ending["causes"]) == expected else ("wrong", f"{words} WRONG", seconds)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the probewise binary")
    parser.add_argument("--rounds", type=int, default=3, help="how often each fault is diagnosed")
    args = parser.parse_args()
    binary = str(args.binary.resolve())
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))

    with ExitStack() as cleanup:
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        (directory / ".pgpass").touch(0o600)
        (directory / ".pgpass").write_text("*:*:*:shop:secret\n")
        shop = Shop(directory, cleanup)
        maps, faults = write_maps(shop, binary), shop.faults()
        results: dict[str, list[tuple[str, str, float]]] = {kind: [] for kind in maps}
        for trial in [(), *((fault,) for fault in faults), *PAIRS]:
            with ExitStack() as suffering:
                for fault in trial:
                    suffering.enter_context(faults[fault]())
                for kind, file in maps.items():
                    expected = {fault.split()[0] for fault in trial} or {"all_clear"}
                    ends = [diagnose(binary, file, expected) for _ in range(args.rounds)]
                    results[kind] += ends
                    endings = ", ".join(f"{count} {words}" for words, count in Counter(e[1] for e in ends).items())
                    seconds = median(end[2] for end in ends)
                    print(f"{', '.join(trial) or 'nothing':<42}{kind:<8}{seconds:>6.2f} s  {endings}", flush=True)
            shop.sql("SELECT")

    marks = {kind: Counter(end[0] for end in ends) for kind, ends in results.items()}
    times = {kind: median(end[2] for end in ends) for kind, ends in results.items()}
    print()
    for kind, counts in marks.items():
        figures = f"{counts['right']} of {counts.total()} right, {counts['wrong']} wrong"
        print(f"{kind}: {figures}, {counts['no verdict']} without a verdict; median {times[kind]:.2f} s.")
    is_sound = all(counts["wrong"] <= counts.total() / 40 for counts in marks.values())
    return 0 if is_sound and marks["deep"]["right"] >= 0.9 * marks["deep"].total() and times["deep"] < 3 else 1


if __name__ == "__main__":
    sys.exit(main())
