"""Scores the lab's endings against what was injected."""

from collections import Counter
from dataclasses import dataclass
from math import comb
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

# The share of endings that may be amiss in the long run, where that is more than the model's δ. A flaky second cause
# is sometimes missed. A model promises nothing of a partial fault that it lacks, which is often taken for a listed one.
AMISS = {"pairs": 0.05, "partial": 0.38}
# A group that keeps to its share fails the lab by chance at most this often.
BAD_LUCK = 0.001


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


def allowance(endings: int, share: float) -> int:
    """The most that may be amiss among so many endings, by the binomial distribution."""
    chance_of_no_more = 0.0
    for count in range(endings):
        chance_of_no_more += comb(endings, count) * share**count * (1 - share) ** (endings - count)
        if chance_of_no_more >= 1 - BAD_LUCK:
            return count
    return endings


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
    if marks["steady"]:
        print(f"All-clears over a steady fault: {cleared}.")
    # A stricter δ costs more.
    is_good = cleared == 0 and (paid["listed"] <= 3 * sweep or model["delta"] < 0.01)
    for group in (group for group in ("listed", "pairs", "steady", "partial") if marks[group]):
        counts = marks[group]
        # For a fault that the model lacks, no verdict is the right ending.
        amiss = counts.total() - counts["right"] if group in ("listed", "pairs") else counts["wrong"]
        allowed = allowance(counts.total(), AMISS.get(group, model["delta"]))
        print(f"{TITLES[group] + ':':<19}{amiss} amiss, where chance allows {allowed}.")
        is_good &= amiss <= allowed
    return bool(is_good)
