"""The faults that the lab injects. They are written from what goes wrong in such a service, and the
model is not edited to suit them."""

from dataclasses import dataclass

LISTED = ("false_alarm", "proxy_down", "backend_down", "backend_slow", "backend_flaky", "cache_down", "cache_stalled")

# Faults that the starter model lacks, and that spoil every request to some part.
STEADY = (
    ("cache_wants_password",),
    ("cache_out_of_connections",),
    ("proxy_forbids",),
    ("proxy_has_wrong_upstream",),
    ("proxy_drops_requests",),
    ("proxy_redirects_for_ever",),
    ("proxy_stalled",),
    ("backend_lost_its_pages",),
    ("backend_always_fails",),
    ("backend_stalled",),
    ("cache_down", "proxy_forbids"),
)

# The same, for about one request in three.
PARTIAL = (
    ("proxy_limits_rate",),
    ("proxy_drops_some",),
    ("backend_rejects_some",),
    ("backend_resets_some",),
    ("backend_slow_for_some",),
)

PAIRS = (
    ("cache_down", "backend_down"),
    ("cache_down", "proxy_down"),
    ("cache_down", "backend_flaky"),
    ("cache_stalled", "backend_flaky"),
    ("backend_slow", "backend_flaky"),
    ("proxy_down", "backend_down"),
)

# On every probe, these read exactly like the listed cause beside them.
ALIKE = {"proxy_fails_some": "backend_flaky", "backend_serves_wrong_page": "false_alarm"}


@dataclass(frozen=True)
class Trial:
    group: str
    faults: tuple[str, ...]

    @property
    def expected(self) -> set[str]:
        """The causes that a verdict should name. For a fault that the model lacks, no verdict is right."""
        if self.group == "alike":
            return {ALIKE[self.faults[0]]}
        return set(self.faults) if self.group in ("listed", "pairs") else set()


def trials(is_open: bool) -> list[Trial]:
    """A model without `unlisted` promises nothing beyond the listed faults, so it meets only those."""
    groups: dict[str, tuple[tuple[str, ...], ...]] = {"listed": tuple((fault,) for fault in LISTED)}
    if is_open:
        groups |= {"pairs": PAIRS, "steady": STEADY, "partial": PARTIAL, "alike": tuple((fault,) for fault in ALIKE)}
    return [Trial(group, faults) for group, members in groups.items() for faults in members]
