"""The picture family: its features in the order of their bytes, and what each layer holds.

See `docs/how-it-works/features.md`. Everything here is frozen as the family's version 1. The first
release's probes state no layout but work out `full_layers` for themselves, and pair with any that
has them.
"""

import math
import re
import struct
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_shared.errors import UsageError
from farend_shared.families import regions
from farend_shared.families.family import Family, Priority, Row, Rows
from farend_shared.families.fingerprint import FINGERPRINT_LAYERS
from farend_shared.families.quantisers import MISSING, Logarithmic
from farend_shared.families.regions import Shape, Zone
from farend_shared.profiles import PROFILES
from farend_shared.video import MAX_FRAME_RATE, MAX_SIDE, Region, VideoFormat

REGION_LAYER = 1
_LAYERS_WITH_REGION = 4
_ALLOWANCES = (175, 384, 868, 2168, 5973, 25168, 99563, 399558, 999553)
"""Each profile's bytes a second for features and fingerprints together, in the first release."""
_MOST_RECORDS = 1024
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
NO_TILING = 0xFFFF
"""For both energies, from an output that ignores an area which its input measured."""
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
    columns: int
    rows: int
    grids: int = 0
    summaries: int = 0
    sketches: int = 0
    first: int = False
    """The first layer with any bytes has the header, and too few records to split by zone."""
    omitted: int = 0
    """So many records of sketches make way for other families. The rest keep their frames."""
    region_frames: int = 0
    """For a region chosen by hand, which has a grid for every so many frames."""

    @property
    def shape(self) -> Shape:
        return Shape(self.columns, self.rows)

    @property
    def by_hand(self) -> bool:
        return self.number < 0

    def lasting(self, frames: int) -> "PictureLayer":
        """The layer as it is in a second of so many frames."""
        return self._replace(grids=math.ceil(frames / self.region_frames)) if self.by_hand else self

    def zones(self, records: int, index: int) -> NDArray[np.int64]:
        """The `Zone` of each summary or sketch of second `index`; one past the last means both."""
        if self.first:
            return np.full(records, len(Zone))
        return (np.arange(records) // 2 + index) % len(Zone)

    @property
    def part_sizes(self) -> tuple[int, int, int, int]:
        """With no record omitted, as is `size`."""
        return (
            HEADER.size * self.first,
            self.grids * self.columns * self.rows * len(CellByte),
            self.summaries * len(SUMMARIES),
            self.sketches * len(SKETCHES),
        )

    @property
    def size(self) -> int:
        return _size(self)

    def shortened(self, whole: bytes, index: int) -> bytes:
        """The layer as it is sent. Which records are omitted moves on from second to second."""
        start = self._omitted_from(index)
        return whole[:start] + whole[start + self.omitted * len(SKETCHES) :]

    def restored(self, sent: bytes, index: int) -> bytes:
        """The whole layer, with omitted records as unmeasured. A whole one is left as it is."""
        if len(sent) != self.size - self.omitted * len(SKETCHES):
            return sent
        start = self._omitted_from(index)
        return sent[:start] + bytes([MISSING]) * (self.size - len(sent)) + sent[start:]

    def _omitted_from(self, index: int) -> int:
        places = self.sketches - self.omitted + 1
        return self.size - (self.sketches - index % places) * len(SKETCHES)


@lru_cache(maxsize=1024)
def _size(layer: PictureLayer) -> int:
    return sum(layer.part_sizes)


class _PictureFamily(Family):
    name, tag, version = "picture", 1, 1
    priority = Priority.PICTURE

    def offers(self, video: VideoFormat) -> Sequence[Sequence[Row]]:
        """Each layer whole, or with fewer sketches, down to half of them."""
        return [
            [layer._replace(omitted=omitted) for omitted in range(layer.sketches // 2 + 1)]
            for layer in full_layers(video)
        ]

    def layer_bytes(self, row: Row, frames: int) -> int:
        return _sizes(row, frames)[0]

    def fits(self, size: int, row: Row, frames: int) -> bool:
        return size in _sizes(row, frames)

    def is_valid(self, rows: Rows, video: VideoFormat, region: Region | None) -> bool:
        if not rows or any(len(row) != len(PictureLayer._fields) for row in rows):
            return False
        layers = [PictureLayer(*row) for row in rows]
        headers = [one.first for one in layers if one.size and not one.by_hand]
        return (
            headers[:1] != [0]
            and sum(headers) <= 1
            and all(
                one == _by_hand(video, region) if region and one.by_hand else _is_sound(one, video)
                for one in layers
            )
        )


PICTURE = _PictureFamily()


@lru_cache(maxsize=1024)
def _sizes(row: Row, frames: int) -> tuple[int, int]:
    """As it is sent, and whole. A second without frames has empty layers."""
    layer = PictureLayer(*row).lasting(frames)
    return (layer.size - layer.omitted * len(SKETCHES), layer.size) if frames else (0, 0)


def _is_sound(layer: PictureLayer, video: VideoFormat) -> bool:
    finest = regions.fitted(_MOST[-1].shape, video)
    return (
        min(layer) >= 0
        and all(side and most % side == 0 for side, most in zip(layer.shape, finest, strict=True))
        and layer.grids <= _MOST[-1].grids
        and max(layer.summaries, layer.sketches) <= _MOST_RECORDS
        and layer.omitted <= layer.sketches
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


def with_region(rows: Rows, video: VideoFormat, region: Region | None) -> Rows:
    """A region chosen by hand is the second layer, and the profiles' up to 10 kbit/s follow it."""
    if region is None:
        return rows
    later = rows[REGION_LAYER : _LAYERS_WITH_REGION - 1]
    return (*rows[:REGION_LAYER], _by_hand(video, region), *later)


def _by_hand(video: VideoFormat, region: Region) -> PictureLayer:
    return PictureLayer(-1, *regions.region_grid(video, region)[0], region_frames=region.frames)


def profile_name(region: Region | None, layers: int) -> str:
    """A profile's name, such as `64k`, or the region that was chosen by hand."""
    if region is not None and layers > REGION_LAYER:
        return str(region)
    return PROFILES[max(1, min(layers, len(PROFILES))) - 1].name


@lru_cache(maxsize=64)
def full_layers(video: VideoFormat) -> tuple[PictureLayer, ...]:
    """Each profile's layer where no other family needs room."""
    prints = [layer.size(math.ceil(video.frame_rate)) for layer in FINGERPRINT_LAYERS]
    allowances = [total - sum(prints[: n + 1]) for n, total in enumerate(_ALLOWANCES)]
    layers: list[PictureLayer] = []
    for number in range(len(_MOST)):
        used = sum(layer.size for layer in layers)
        # At high frame rates a finer profile's fingerprints can leave it less than a coarser has.
        layers.append(_fill(video, number, min(allowances[number:]) - used, first=not used))
    return tuple(layers)


def _fill(video: VideoFormat, number: int, room: int, *, first: bool) -> PictureLayer:
    most = _MOST[number]
    shape = regions.fitted(most.shape, video)
    if room < _LEAST_BYTES:
        return PictureLayer(number, *shape)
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
    return PictureLayer(number, *shape, grids, summaries, sketches, int(first))
