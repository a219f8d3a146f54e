"""Scores what was said of the shop's faults, and judges the totals."""

from dataclasses import dataclass
from statistics import median
from typing import Any

from shop_faults import Fault

# The least shares of exact verdicts and of those that hold the truth, and the largest that names an innocent.
TARGETS = {"draft": (0.65, 0.95, 0.03), "careful": (0.92, 0.95, 0.01)}
# A steady fault may take so many probes for each check, and so many seconds.
PROBES_PER_CHECK, STEADY_SECONDS = 3, 1.5
# Where checks hang: two of the maps' timeouts, and a second.
HANGING_SECONDS = 2 * 2 + 1


@dataclass(frozen=True)
class Answer:
    fault: Fault
    causes: frozenset[str]
    suspects: frozenset[str]
    probes: int
    seconds: float = 0
    # The worst that any check read: "failed", "slow" or "hung".
    worst: str = "failed"

    @property
    def is_exact(self) -> bool:
        return self.causes == self.fault.culprits

    @property
    def names_innocent(self) -> bool:
        return not self.causes <= self.fault.culprits

    @property
    def holds_truth(self) -> bool:
        return self.fault.culprits <= self.causes | self.suspects

    @property
    def words(self) -> str:
        causes = " + ".join(sorted(self.causes)) or "no cause"
        suspects = f", {len(self.suspects)} suspects" if self.suspects else ""
        return causes + suspects + " INNOCENT" * self.names_innocent + " MISSED" * (not self.holds_truth)


def from_ending(fault: Fault, ending: dict[str, Any]) -> Answer:
    readings = ending["readings"]
    is_slow = any(reading.get("category", "").startswith("slow") for reading in readings)
    has_hung = any(reading.get("timed_out") for reading in readings)
    return Answer(
        fault,
        causes=frozenset(ending["causes"]) - {"all_clear"},
        suspects=frozenset(suspect["component"] for suspect in ending["suspects"]),
        probes=ending["probes_sent"],
        seconds=ending["latency_seconds"],
        worst="hung" if has_hung else "slow" if is_slow else "failed",
    )


def from_one_sweep(fault: Fault, components: list[dict[str, Any]], tried: list[dict[str, Any]]) -> Answer:
    """The rule to beat: run each check once, and name each failure that has none beneath it."""
    failing = {check["check"].removeprefix("shop/") for check in tried if check["result"] != "passed"}
    links = {it["name"]: it.get("needs", []) + it.get("uses", []) + it.get("replicas", []) for it in components}

    def has_failure_beneath(name: str) -> bool:
        return any(other in failing or has_failure_beneath(other) for other in links[name])

    lowest = frozenset(name for name in failing if not has_failure_beneath(name))
    return Answer(fault, causes=lowest, suspects=frozenset(), probes=len(tried))


def summary(answers: list[Answer]) -> str:
    counts = {
        "exact": sum(answer.is_exact for answer in answers),
        "hold the truth": sum(answer.holds_truth for answer in answers),
        "name an innocent": sum(answer.names_innocent for answer in answers),
    }
    shares = ", ".join(f"{count} {what} ({count / len(answers):.1%})" for what, count in counts.items())
    return f"of {len(answers)}: {shares}; median {median(answer.probes for answer in answers):g} probes"


def shortcomings(kind: str, answers: list[Answer], checks: int, judges_times: bool) -> list[str]:
    """Prints what the faults took, and returns the targets that were missed.

    A partial fault may be misjudged by chance, at most once in 1/δ = 100. So the worst answer to one is left out.
    With the four such faults of one round, two go wrong in fewer than one run in 1,000.
    """
    partial = [answer for answer in answers if answer.fault.is_partial]
    excused = max(partial, key=lambda answer: (answer.names_innocent, not answer.holds_truth), default=None)
    judged = [answer for answer in answers if answer is not excused]
    steady = [answer for answer in answers if answer.worst == "failed" and not answer.fault.is_partial]
    steady = [answer for answer in steady if answer.is_exact]
    most_probes = max((answer.probes for answer in steady), default=0)
    steady_seconds = max((answer.seconds for answer in steady), default=0)
    hanging_seconds = max((answer.seconds for answer in answers if answer.worst == "hung"), default=0)
    print(f"  a steady fault was named within {most_probes} probes of {checks} checks, and {steady_seconds:.2f} s")
    print(f"  where checks hung, it took at most {hanging_seconds:.2f} s")

    exact, held, innocent = TARGETS[kind]
    is_met = {
        "exact verdicts": sum(answer.is_exact for answer in judged) >= exact * len(judged),
        "holding the truth": sum(answer.holds_truth for answer in judged) >= held * len(judged),
        "sparing the innocent": sum(answer.names_innocent for answer in judged) <= innocent * len(judged),
        "probes for a steady fault": most_probes <= PROBES_PER_CHECK * checks,
        "time for a steady fault": steady_seconds < STEADY_SECONDS or not judges_times,
        "time where checks hang": hanging_seconds <= HANGING_SECONDS or not judges_times,
    }
    return [f"{kind}: {target}" for target, met in is_met.items() if not met]
