"""The nested profiles. Each adds a layer to the one below, so cutting layers steps down."""

from bisect import bisect_right
from typing import NamedTuple

from farend_shared.errors import UsageError
from farend_shared.units import format_rate, parse_rate


class Profile(NamedTuple):
    name: str
    budget_bps: int
    interval_s: float
    """The time between a probe's requests."""


PROFILES = (
    Profile("2.4k", 2_400, 5.0),
    Profile("4.8k", 4_800, 3.0),
    Profile("10k", 10_000, 2.0),
    Profile("24k", 24_000, 1.0),
    Profile("64k", 64_000, 0.5),
    Profile("256k", 256_000, 0.5),
    Profile("1M", 1_000_000, 0.5),
    Profile("4M", 4_000_000, 0.5),
    Profile("10M", 10_000_000, 0.5),
)
_BUDGETS_BPS = [profile.budget_bps for profile in PROFILES]


def parse_budget(text: str | int) -> int:
    """A `--bandwidth` value in bit/s."""
    budget = parse_rate(text)
    if not PROFILES[0].budget_bps <= budget <= PROFILES[-1].budget_bps:
        raise UsageError(
            f"the bandwidth must be from {PROFILES[0].name} to {PROFILES[-1].name},"
            f" not {format_rate(budget)}"
        )
    return budget


def profiles_within(rate_bps: float) -> int:
    """How many profiles, and so how many layers, a rate affords: always at least one."""
    return max(1, bisect_right(_BUDGETS_BPS, rate_bps))


def interval_s(budget_bps: int) -> float:
    """The time between the requests of a probe with this budget."""
    return PROFILES[profiles_within(budget_bps) - 1].interval_s
