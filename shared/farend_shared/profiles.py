"""The nested profiles, and the bytes that each profile leaves for features."""

import math
from typing import NamedTuple

from farend_shared.errors import UsageError
from farend_shared.families.fingerprint import fingerprint_bytes
from farend_shared.units import format_rate, parse_rate
from farend_shared.video import VideoFormat

WINDOW_S = 10.0
"""The budget holds over any span this long."""
STEADY_SHARE = 0.8
"""Of the budget, what steady traffic may use. The rest is for catching up after an outage."""
EXCHANGE_BYTES = 190
"""A request's HTTP head with a token, and a batch's envelope with ordinary names."""
_SECOND_BYTES = 22
_LAYER_BYTES = 5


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
    return max(1, sum(profile.budget_bps <= rate_bps for profile in PROFILES))


def interval_s(budget_bps: int) -> float:
    """The time between the requests of a probe with this budget."""
    return PROFILES[profiles_within(budget_bps) - 1].interval_s


def overhead_bytes(video: VideoFormat, layers: int, interval: float) -> int:
    """What the input probe sends in a second besides features: HTTP, envelopes and fingerprints."""
    frames = math.ceil(video.frame_rate)
    fingerprints = sum(fingerprint_bytes(layer, frames) + _LAYER_BYTES for layer in range(layers))
    return math.ceil(EXCHANGE_BYTES / interval) + _SECOND_BYTES + fingerprints


def feature_allowance(video: VideoFormat, layers: int) -> int:
    """The bytes that a second's first `layers` feature layers may take together."""
    profile = PROFILES[layers - 1]
    steady = int(profile.budget_bps / 8 * STEADY_SHARE)
    return steady - overhead_bytes(video, layers, profile.interval_s)
