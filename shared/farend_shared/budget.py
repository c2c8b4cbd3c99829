"""The one place that shares a channel's bytes between the families.

An input probe sends more than an output does, so the sharing is done for it, and its run states the
result. Every family is granted its least. What remains goes to each in the order of its priority.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

from farend_shared.errors import ProtocolError, UsageError
from farend_shared.families import FAMILIES, known_family
from farend_shared.families.family import Family, Row, Rows
from farend_shared.families.picture import PICTURE, REGION_LAYER, with_region
from farend_shared.profiles import PROFILES, interval_s
from farend_shared.protocol import Layout, Run
from farend_shared.units import format_rate
from farend_shared.video import Region, VideoFormat

WINDOW_S = 10.0
"""The budget holds over any span this long."""
STEADY_SHARE = 0.85
"""Of the budget, the most that steady traffic may use. The rest is for catching up."""
EXCHANGE_BYTES = 192
"""A request's HTTP head with a token, and a batch's envelope with ordinary names."""
# What msgpack adds around a second's two items, around each section, and around each layer.
_SECOND_BYTES, _SECTION_BYTES, _LAYER_BYTES = 22, 4, 2

Extras = tuple[Family, ...]
"""The optional families that a source has."""
_ALWAYS = tuple(family for family in FAMILIES if not family.optional)


def share(video: VideoFormat, families: Sequence[Family] = _ALWAYS) -> dict[Family, Rows]:
    """Each family's layers, for every profile."""
    offers = {family: family.offers(video) for family in families}
    granted = {family: [layers[-1] for layers in offers[family]] for family in families}
    for family in sorted(families, key=lambda family: family.priority):
        for layer, choices in enumerate(offers[family]):
            for granted[family][layer] in choices:
                # A layer is also part of every finer profile, which must still have room.
                if all(_fits(video, granted, n) for n in range(layer, len(PROFILES))):
                    break
    return {family: tuple(rows) for family, rows in granted.items() if rows}


@lru_cache(maxsize=256)
def plan(
    video: VideoFormat, region: Region | None, layers: int, extras: Extras = ()
) -> tuple[Layout, ...]:
    """What an input's run states: the first layers of each family that it sends."""
    return tuple(
        Layout(family=family.tag, version=family.version, rows=rows[:layers])
        for family, rows in _granted(video, region, extras).items()
        if any(family.layer_bytes(row, 1) for row in rows[:layers]) or family is PICTURE
    )


def check_layouts(run: Run) -> None:
    """Refuse an input's run that states what could not be measured. Unknown families pass."""
    for layout in run.layouts:
        family = known_family(layout.family, layout.version)
        if family and not (run.format and family.is_valid(layout.rows, run.format, run.region)):
            raise ProtocolError(f"the run's layout of the {family.name} family is not valid")


def stated_bytes(layouts: Sequence[Layout], layers: int, frames: int) -> int:
    """The bytes in the first layers of all the known families, for a second of so many frames."""
    return sum(
        family.layer_bytes(row, frames)
        for layout in layouts
        if (family := known_family(layout.family, layout.version))
        for row in layout.rows[:layers]
    )


def needed_bps(video: VideoFormat, region: Region | None, layers: int, extras: Extras = ()) -> int:
    """The least budget that carries the first `layers` layers."""
    if region is None or layers <= REGION_LAYER:
        return PROFILES[min(layers, len(PROFILES)) - 1].budget_bps
    budgets = []
    for profile in PROFILES:  # A larger budget sends more often, and so spends more on headers.
        steady = steady_bytes(video, _granted(video, region, extras), layers, profile.interval_s)
        budget = max(profile.budget_bps, _rounded_up(steady * 8 / STEADY_SHARE))
        if interval_s(budget) == profile.interval_s:
            budgets.append(budget)
    return min(budgets)


def choose_layers(
    video: VideoFormat, region: Region | None, budget_bps: int, *, strict: bool, extras: Extras = ()
) -> int:
    """The finest profile that fits, and at least the coarsest.

    If `strict`, a budget too small for the region, or for any score at all, is refused.
    """
    sizes = [PICTURE.layer_bytes(row, 1) for row in _granted(video, region, extras)[PICTURE]]
    counts = range(1, len(sizes) + 1)
    affordable = (n for n in counts if needed_bps(video, region, n, extras) <= budget_bps)
    layers = max(affordable, default=1)
    if strict and region is not None and layers <= REGION_LAYER:
        needed = needed_bps(video, region, REGION_LAYER + 1, extras)
        raise _refusal(f"the region {region} at {video.width}x{video.height}", needed, budget_bps)
    if strict and region is None and not any(sizes[:layers]):
        needed = next(one for one, size in zip(PROFILES, sizes, strict=True) if size).budget_bps
        raise _refusal(f"video at {video.frame_rate:g} frames a second", needed, budget_bps)
    return layers


def steady_bytes(
    video: VideoFormat, granted: Mapping[Family, Sequence[Row]], layers: int, interval: float
) -> int:
    """All that an input probe sends in a second, HTTP included."""
    frames, total = math.ceil(video.frame_rate), math.ceil(EXCHANGE_BYTES / interval)
    for family, rows in granted.items():
        if any(sizes := [family.layer_bytes(row, frames) for row in rows[:layers]]):
            total += _SECTION_BYTES + sum(sizes) + _LAYER_BYTES * len(sizes)
    return total + _SECOND_BYTES


def _fits(video: VideoFormat, granted: Mapping[Family, Sequence[Row]], number: int) -> bool:
    profile = PROFILES[number]
    steady = steady_bytes(video, granted, number + 1, profile.interval_s)
    return steady <= profile.budget_bps / 8 * STEADY_SHARE


@lru_cache(maxsize=64)
def _granted(video: VideoFormat, region: Region | None, extras: Extras) -> dict[Family, Rows]:
    granted = share(video, _ALWAYS + extras)
    return granted | {PICTURE: with_region(granted[PICTURE], video, region)}


def _refusal(what: str, needed: int, budget_bps: int) -> UsageError:
    most = PROFILES[-1].budget_bps
    limit = f"the most is {format_rate(most)}" if needed > most else None
    given = f"the bandwidth is {format_rate(budget_bps)}"
    return UsageError(f"{what} needs {format_rate(needed)}, and {limit or given}")


def _rounded_up(rate_bps: float) -> int:
    """To three figures, so that the rate which a refusal prints is itself enough."""
    unit: int = 10 ** max(0, int(math.log10(rate_bps)) - 2)
    return math.ceil(rate_bps / unit) * unit
