"""Scores the lab's endings against what was injected."""

from collections import Counter
from dataclasses import dataclass
from statistics import mean
from typing import Any

from faults import Trial

TITLES = {
    "listed": "Listed faults",
    "pairs": "Pairs",
    "steady": "Unlisted, steady",
    "partial": "Unlisted, partial",
    "alike": "Like a listed one",
}


@dataclass(frozen=True)
class Result:
    trial: Trial
    ending: dict[str, Any]

    @property
    def mark(self) -> str:
        if not self.ending["causes"]:
            return "no verdict"
        return "right" if set(self.ending["causes"]) == self.trial.expected else "wrong"

    @property
    def words(self) -> str:
        return " + ".join(self.ending["causes"]) or f"({self.ending['reason'] or self.ending['state']})"


def row(results: list[Result]) -> str:
    """One trial's endings, the commonest first."""
    endings = Counter(result.words + " WRONG" * (result.mark == "wrong") for result in results)
    probes, seconds = (mean(r.ending[key] for r in results) for key in ("probes_sent", "latency_seconds"))
    listed = ", ".join(f"{count} {words}" for words, count in endings.most_common())
    return f"{' + '.join(results[0].trial.faults):<32}{probes:>6.1f}{seconds:>9.3f}  {listed}"


def summarise(results: list[Result], model: dict[str, Any]) -> bool:
    """Prints each group's figures, and returns whether they are good enough."""
    sweep = sum(probe["cost"] for probe in model["probes"])
    marks = {group: Counter(r.mark for r in results if r.trial.group == group) for group in TITLES}
    paid = {g: mean(r.ending["paid_cost"] for r in results if r.trial.group == g) for g in TITLES if marks[g]}
    print(f"\nA sweep, which is each probe once, costs {sweep:.4f} s.")
    for group, cost in paid.items():
        counts = marks[group]
        print(
            f"{TITLES[group] + ':':<19}{counts['right']} of {counts.total()} right, {counts['wrong']} wrong, "
            f"{counts['no verdict']} without a verdict, for {cost / sweep:.2f} sweeps."
        )
    cleared = sum(r.ending["all_clear"] for r in results if r.trial.group == "steady")
    unlisted = marks["steady"] + marks["partial"]
    if unlisted:
        print(f"All-clears over a steady fault: {cleared}.")
    return (
        marks["listed"]["right"] >= 0.95 * marks["listed"].total()
        and marks["pairs"]["right"] >= 0.8 * marks["pairs"].total()
        and unlisted["wrong"] <= 0.12 * unlisted.total()
        and cleared == 0
        # A stricter δ costs more.
        and (paid["listed"] <= 3 * sweep or model["delta"] < 0.01)
    )
