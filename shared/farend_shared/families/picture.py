"""The picture family: its features in the order of their bytes, and what each layer holds.

Stored seconds are read by these tables, so a change to one needs a new protocol version.

The first n layers are the nth profile. With a region chosen by hand, the second layer
holds its grid, and the profiles' layers up to 10 kbit/s follow while they fit.
"""

import math
import re
import struct
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_shared.errors import UsageError
from farend_shared.families import regions
from farend_shared.families.quantisers import Logarithmic
from farend_shared.families.regions import Shape, Zone
from farend_shared.profiles import (
    PROFILES,
    STEADY_SHARE,
    feature_allowance,
    interval_s,
    overhead_bytes,
)
from farend_shared.units import format_rate
from farend_shared.video import MAX_FRAME_RATE, MAX_SIDE, Region, VideoFormat

REGION_LAYER = 1
_LAYERS_WITH_REGION = 4
_GRID_SHARE = 0.85
_THIN_PROFILES, _THIN_GRID_SHARE = 3, 0.43
"""On the thinnest profiles most bytes go to sketches, since the score rests on those."""
_SUMMARY_SHARE = 0.27


class CellByte(IntEnum):
    """What is sent of one S-T region."""

    LUMA = 0
    ERROR = 1
    """A wrapped random projection of the luma."""
    SPATIAL = 2
    TEMPORAL = 3
    CHROMA = 4


ACTIVITY = Logarithmic(knee=1.0, top=255.0)
CELL_ERROR_STEP = 1.5

OCTAVES = 4
"""Of a patch's Haar pyramid. Octave 0 is the coarsest, and compares blocks of 8×8 pixels."""
SKETCHED_OCTAVES = 3
"""The finest counts only towards contrast: its errors improved no fit."""


class Weighting(IntEnum):
    """How much each patch counts."""

    MASKED = 0
    """Contrast masks error, so a busy patch counts for no more than a quiet one."""
    STRONG = 1
    """The strongest edges near the middle count most, as in VMAF's measure of lost detail."""


class Detail(NamedTuple):
    """One octave of the patches, weighted one way."""

    weighting: Weighting
    octave: int


DETAILS = {
    f"{weighting.name.lower()}_{octave}": Detail(weighting, octave)
    for weighting in Weighting
    for octave in range(SKETCHED_OCTAVES)
}
_AMPLITUDES = {
    Weighting.MASKED: Logarithmic(knee=0.02, top=1.0),
    Weighting.STRONG: Logarithmic(knee=1.0, top=800.0),
}
_STEPS = {Weighting.MASKED: 0.008, Weighting.STRONG: 0.75}

_CONTRAST = Logarithmic(knee=1.0, top=128.0)
SUMMARIES = {
    **{name: _AMPLITUDES[detail.weighting] for name, detail in DETAILS.items()},
    "contrast": _CONTRAST,
    "fine_contrast": _CONTRAST,
}
"""Amplitudes averaged over the patches of one frame, a byte each, and their quantisers."""

SKETCH_STEPS = {
    **{name: _STEPS[detail.weighting] for name, detail in DETAILS.items()},
    "pixels": 0.75,
    "border": 0.75,
    "cell_luma": 0.25,
    "cell_chroma": 0.25,
}
"""The families of sketches, and the size of one step of each."""
SKETCHES = (*SKETCH_STEPS, "pixels", "masked_1")
"""Wrapped random projections, a byte each. PSNR and the score each lean on one, which has two."""

HEADER = struct.Struct("<HHBB")
"""The second's means of the two tiling energies, of its motion and of its restlessness."""
TILING_STEP = 1 / 64
MOTION = Logarithmic(knee=1.0, top=128.0)
RESTLESSNESS = Logarithmic(knee=0.1, top=1.0)


_LEAST_BYTES = HEADER.size + len(CellByte) + len(SUMMARIES) + len(SKETCHES)
_REGION = re.compile(r"\s*(\d{1,6})\s*[xX×]\s*(\d{1,6})(?:\s*[xX×]\s*(\d{1,6}))?\s*")


class _Most(NamedTuple):
    """What a profile adds where it has the room."""

    shape: Shape
    grids: int
    summaries: int
    sketches: int


_MOST = (
    _Most(Shape(1, 1), grids=2, summaries=2, sketches=64),
    _Most(Shape(4, 2), grids=2, summaries=4, sketches=64),
    _Most(Shape(4, 2), grids=2, summaries=4, sketches=64),
    _Most(Shape(8, 4), grids=4, summaries=8, sketches=96),
    _Most(Shape(16, 8), grids=4, summaries=8, sketches=96),
    _Most(Shape(32, 16), grids=6, summaries=32, sketches=400),
    _Most(Shape(64, 32), grids=7, summaries=0, sketches=0),
    _Most(Shape(128, 64), grids=6, summaries=0, sketches=0),
    _Most(Shape(128, 64), grids=12, summaries=0, sketches=0),
)


class PictureLayer(NamedTuple):
    """One layer. Its bytes are the header, the grids, the summaries and the sketches."""

    number: int
    """Which profile adds it, from 0; -1 for a region chosen by hand."""
    shape: Shape
    grids: int = 0
    summaries: int = 0
    sketches: int = 0
    first: bool = False
    """The first layer with any bytes has the header, and too few records to split by zone."""

    @property
    def by_hand(self) -> bool:
        return self.number < 0

    def zones(self, records: int, index: int) -> NDArray[np.int64]:
        """The `Zone` of each summary or sketch of second `index`; one past the last means both."""
        if self.first:
            return np.full(records, len(Zone))
        return (np.arange(records) // 2 + index) % len(Zone)

    @property
    def part_sizes(self) -> tuple[int, int, int, int]:
        return _part_sizes(self)

    @property
    def size(self) -> int:
        return sum(_part_sizes(self))


@lru_cache(maxsize=1024)
def _part_sizes(layout: PictureLayer) -> tuple[int, int, int, int]:
    return (
        HEADER.size * layout.first,
        layout.grids * layout.shape.cells * len(CellByte),
        layout.summaries * len(SUMMARIES),
        layout.sketches * len(SKETCHES),
    )


def parse_region(text: str) -> Region:
    """An S-T region size from `8x8x1`: pixels, lines and frames. `8x8` lasts one frame."""
    match = _REGION.fullmatch(text)
    if match is None:
        raise UsageError(f"{text!r} is not a region; write pixels x lines x frames, like 8x8x6")
    width, height, frames = (int(number or 1) for number in match.groups())
    if not (2 <= width <= MAX_SIDE and 2 <= height <= MAX_SIDE and 1 <= frames <= MAX_FRAME_RATE):
        raise UsageError(
            f"a region's sides are from 2 to {MAX_SIDE}, and it lasts from 1 to {MAX_FRAME_RATE}"
            f" frames; {text.strip()} does not"
        )
    return Region(width=width, height=height, frames=frames)


@lru_cache(maxsize=256)
def layouts(video: VideoFormat, region: Region | None, frames: int) -> tuple[PictureLayer, ...]:
    """Every layer that a second of so many frames can have."""
    profiles = _profile_layouts(video)
    if region is None:
        return profiles
    shape, _ = regions.region_grid(video, region)
    by_hand = PictureLayer(-1, shape, grids=math.ceil(frames / region.frames))
    return (*profiles[:REGION_LAYER], by_hand, *profiles[REGION_LAYER : _LAYERS_WITH_REGION - 1])


@lru_cache(maxsize=256)
def layer_sizes(video: VideoFormat, region: Region | None, frames: int) -> tuple[int, ...]:
    """The bytes in each layer of a second of so many frames. An empty second has empty layers."""
    return tuple(layout.size if frames else 0 for layout in layouts(video, region, frames))


def needed_bps(video: VideoFormat, region: Region | None, layers: int) -> int:
    """The least budget that carries the first `layers` layers."""
    if region is None or layers <= REGION_LAYER:
        return PROFILES[min(layers, len(PROFILES)) - 1].budget_bps
    features = sum(layer_sizes(video, region, math.ceil(video.frame_rate))[:layers])
    budgets = []
    for profile in PROFILES:  # A larger budget sends more often, and so spends more on headers.
        steady = features + overhead_bytes(video, layers, profile.interval_s)
        budget = max(profile.budget_bps, _rounded_up(steady * 8 / STEADY_SHARE))
        if interval_s(budget) == profile.interval_s:
            budgets.append(budget)
    return min(budgets)


def choose_layers(
    video: VideoFormat, region: Region | None, budget_bps: int, *, strict: bool
) -> int:
    """The finest profile that fits, and at least the coarsest.

    If `strict`, a budget too small for the region, or for any score at all, is refused.
    """
    counts = range(1, len(layouts(video, region, 1)) + 1)
    layers = max((n for n in counts if needed_bps(video, region, n) <= budget_bps), default=1)
    if strict and region is not None and layers <= REGION_LAYER:
        needed = needed_bps(video, region, REGION_LAYER + 1)
        raise _refusal(f"the region {region} at {video.width}x{video.height}", needed, budget_bps)
    if strict and region is None and not any(layer_sizes(video, None, 1)[:layers]):
        first = next(layout for layout in _profile_layouts(video) if layout.size)
        needed = PROFILES[first.number].budget_bps
        raise _refusal(f"video at {video.frame_rate:g} frames a second", needed, budget_bps)
    return layers


def profile_name(region: Region | None, layers: int) -> str:
    """A profile's name, such as `64k`, or the region that was chosen by hand."""
    if region is not None and layers > REGION_LAYER:
        return str(region)
    return PROFILES[max(1, min(layers, len(PROFILES))) - 1].name


def _refusal(what: str, needed: int, budget_bps: int) -> UsageError:
    most = PROFILES[-1].budget_bps
    limit = f"the most is {format_rate(most)}" if needed > most else None
    given = f"the bandwidth is {format_rate(budget_bps)}"
    return UsageError(f"{what} needs {format_rate(needed)}, and {limit or given}")


def _rounded_up(rate_bps: float) -> int:
    """To three figures, so that the rate which a refusal prints is itself enough."""
    unit: int = 10 ** max(0, int(math.log10(rate_bps)) - 2)
    return math.ceil(rate_bps / unit) * unit


@lru_cache(maxsize=64)
def _profile_layouts(video: VideoFormat) -> tuple[PictureLayer, ...]:
    allowances = [feature_allowance(video, n + 1) for n in range(len(_MOST))]
    profiles: list[PictureLayer] = []
    for number in range(len(_MOST)):
        used = sum(layout.size for layout in profiles)
        # At high frame rates a later profile's fingerprints can leave it less than an earlier profile has.
        profiles.append(_fill(video, number, min(allowances[number:]) - used, first=not used))
    return tuple(profiles)


def _fill(video: VideoFormat, number: int, room: int, *, first: bool) -> PictureLayer:
    most = _MOST[number]
    shape = regions.fitted(most.shape, video)
    if room < _LEAST_BYTES:
        return PictureLayer(number, shape)
    room -= HEADER.size * first
    share = _GRID_SHARE if number >= _THIN_PROFILES else _THIN_GRID_SHARE
    if shape.cells * len(CellByte) > room * share:
        shape = Shape(1, 1)
    grid_bytes = shape.cells * len(CellByte)
    grids = max(1, min(most.grids, int(room * share) // grid_bytes))
    room -= grids * grid_bytes
    pairs = round(room * _SUMMARY_SHARE / len(SUMMARIES) / 2)
    summaries = min(most.summaries, max(1, 2 * pairs))
    sketches = min(most.sketches, (room - summaries * len(SUMMARIES)) // len(SKETCHES))
    return PictureLayer(number, shape, grids, summaries, sketches, first)
