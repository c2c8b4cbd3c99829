"""The ladder of nested profiles, and the bytes that each rung leaves for features."""

import math
from typing import NamedTuple

from farend_shared.cue_layout import cue_bytes
from farend_shared.errors import UsageError
from farend_shared.units import format_rate, parse_rate
from farend_shared.video import VideoFormat

WINDOW_S = 10.0
"""The budget holds over any span this long."""
STEADY_SHARE = 0.8
"""Of the budget, what steady traffic may use. The rest is for catching up after an outage."""
EXCHANGE_BYTES = 190
"""A request's HTTP head with a token, and a batch's envelope with ordinary names."""
_SLICE_BYTES = 22
_LAYER_BYTES = 5


class Rung(NamedTuple):
    name: str
    budget_bps: int
    interval_s: float
    """The time between a probe's requests."""


RUNGS = (
    Rung("2.4k", 2_400, 5.0),
    Rung("4.8k", 4_800, 3.0),
    Rung("10k", 10_000, 2.0),
    Rung("24k", 24_000, 1.0),
    Rung("64k", 64_000, 0.5),
    Rung("256k", 256_000, 0.5),
    Rung("1M", 1_000_000, 0.5),
    Rung("4M", 4_000_000, 0.5),
    Rung("10M", 10_000_000, 0.5),
)


def parse_budget(text: str | int) -> int:
    """A `--bandwidth` value in bit/s."""
    budget = parse_rate(text)
    if not RUNGS[0].budget_bps <= budget <= RUNGS[-1].budget_bps:
        raise UsageError(
            f"the bandwidth must be from {RUNGS[0].name} to {RUNGS[-1].name},"
            f" not {format_rate(budget)}"
        )
    return budget


def rungs_within(rate_bps: float) -> int:
    """How many rungs, and so how many layers, a rate affords: always at least one."""
    return max(1, sum(rung.budget_bps <= rate_bps for rung in RUNGS))


def interval_s(budget_bps: int) -> float:
    """The time between the requests of a probe with this budget."""
    return RUNGS[rungs_within(budget_bps) - 1].interval_s


def overhead_bytes(video: VideoFormat, layers: int, interval: float) -> int:
    """What the input probe sends in a second besides features: HTTP, envelopes and cues."""
    frames = math.ceil(video.frame_rate)
    cues = sum(cue_bytes(layer, frames) + _LAYER_BYTES for layer in range(layers))
    return math.ceil(EXCHANGE_BYTES / interval) + _SLICE_BYTES + cues


def feature_allowance(video: VideoFormat, layers: int) -> int:
    """The bytes that a slice's first `layers` feature layers may take together."""
    rung = RUNGS[layers - 1]
    steady = int(rung.budget_bps / 8 * STEADY_SHARE)
    return steady - overhead_bytes(video, layers, rung.interval_s)
