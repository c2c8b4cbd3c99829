"""An output's frames as alignment keeps them, their clocks, and what it concludes about each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from statistics import median_low
from typing import NamedTuple

import numpy as np

from farend_probe.alignment.history import SourceSpan, distance
from farend_probe.alignment.viterbi import Frames
from farend_probe.fingerprint.coding import ReferenceSecond, Times
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.reduction import (
    CELLS,
    Floats,
    ReducedPicture,
    reduce_picture,
)
from farend_probe.kernel import kernel
from farend_probe.media.fields import scan_shown
from farend_probe.picture import Levels, Picture, Plane
from farend_probe.simd import lane, load, zeros
from farend_shared.families.transport import TransportHealth
from farend_shared.video import Scan, VideoFormat

_DARKEST_LIT = 20
"""Above black, in grey levels: a chain's offset lifts its black too."""
_FLAT_SPREAD = 4
"""In grey levels: what coding and noise leave in the cells of a flat picture."""
_LOGO_SHARE = 0.04
"""So much of a flat picture may hold a logo or a message."""
_TINTED = 16
"""How far chroma must be from neutral for a dark picture to be a colour, as unwritten memory is."""
_CODING_CHANGE = 0.3
"""How much, in grey levels, the cells change while an encoder refines a held picture."""
_BOX = 4
"""Cells are taken so many at a time, which leaves about the frequencies that signatures have."""
_SAMPLED_EVERY = 11
"""The level of a flat picture is the median of five cells by five."""
_COMB_EVERY = 5
"""Frames between looks at an interlaced output's fields."""


@dataclass(slots=True, eq=False)
class OutputPicture:
    number: int
    time_s: float
    clock_s: float
    format: VideoFormat
    reduced: ReducedPicture
    flat: bool
    """It is one colour, but for a logo."""
    black: bool
    change: float
    """From the frame before: 0 for a repeat, and 1 for plain motion."""
    step: float
    """Likewise, in grey levels at the low frequencies of signatures, where coding changes least."""
    shed_before: int = 0
    combed: bool = False
    orphan_fields: int = 0
    transport: TransportHealth | None = None
    repeats_before: Sequence["OutputPicture"] = ()
    """The frames just before it that only showed the last picture again."""


def reduce_output(
    number: int,
    picture: Picture,
    previous: OutputPicture | None,
    before: Plane | None = None,
    fill: Callable[[ReducedPicture], ReducedPicture] = lambda reduced: reduced,
) -> OutputPicture:
    """`before` is the luma of the frame before, without which fields are not compared."""
    reduced = fill(reduce_picture(picture.y))
    flat, black = flatness(picture, reduced)
    combed = picture.format.scan is not Scan.PROGRESSIVE and number % _COMB_EVERY == 0
    if before is None or before.shape != picture.y.shape:
        combed = False
    elif combed:
        combed = scan_shown(picture.y, before) is not Scan.PROGRESSIVE
    change, step = 1.0, math.inf
    if previous is not None:
        power, step = _differences(reduced.cells, previous.reduced.cells)
        change = min(math.log(max(power / _CODING_CHANGE**2, 1), 16), 1)
    return OutputPicture(
        number,
        picture.time_s,
        picture.clock_s,
        picture.format,
        reduced,
        flat,
        black,
        change,
        step,
        picture.shed_before,
        combed,
        picture.orphan_fields,
        picture.transport,
    )


def flatness(picture: Picture, reduced: ReducedPicture) -> tuple[bool, bool]:
    """Whether the picture is one flat colour, and whether that is black."""
    level, outliers = _level_and_outliers(reduced.cells)
    if outliers >= _LOGO_SHARE * CELLS**2:
        return False, False
    tint = max(abs(float(plane[::16, ::16].mean()) - 128) for plane in (picture.cb, picture.cr))
    return True, level < _DARKEST_LIT and tint < _TINTED


@kernel
def _level_and_outliers(cells: Floats) -> tuple[float, int]:
    some, level = cells[::_SAMPLED_EVERY, ::_SAMPLED_EVERY].copy().ravel(), np.float32(np.inf)
    for value in some:
        no_greater = 0
        for n in range(len(some)):
            no_greater += int(some[n] <= value)
        level = min(level, value) if no_greater > len(some) // 2 else level
    outliers = 0
    for value in cells.ravel():
        outliers += int(abs(value - level) > _FLAT_SPREAD)
    return float(level), outliers


def coarse_distance(first: ReducedPicture, second: ReducedPicture) -> float:
    """The RMS of the difference between two pictures' cells, at low frequencies."""
    return _differences(*(np.ascontiguousarray(one.cells) for one in (first, second)))[1]


@kernel
def _differences(first: Floats, second: Floats) -> tuple[float, float]:
    """The mean square of the cells' differences, and the RMS of their boxes'."""
    fine, coarse = zeros(np.float32, CELLS), 0.0
    for top in range(0, CELLS, _BOX):
        columns = zeros(np.float32, CELLS)
        for row in range(top, top + _BOX):
            change = load(first, row * CELLS, CELLS) - load(second, row * CELLS, CELLS)
            fine += change * change
            columns += change
        for left in range(0, CELLS, _BOX):
            box = 0.0
            for x in range(left, left + _BOX):
                box += lane(columns, x)
            coarse += box * box
    power = 0.0
    for x in range(CELLS):
        power += lane(fine, x)
    return power / CELLS**2, np.sqrt(coarse) / (_BOX * CELLS)


def usual_period_s(pictures: Sequence[OutputPicture]) -> float:
    """From one picture to the next: the stream's own period, unless it repeats pictures."""
    nominal_s = 1 / pictures[0].format.frame_rate
    return nominal_s * (1 + median_low(len(one.repeats_before) for one in pictures))


def span_s(pictures: Sequence[OutputPicture]) -> float:
    return pictures[-1].time_s - pictures[0].time_s if pictures else 0.0


class Clock(NamedTuple):
    """How frames are spaced: by their timestamps, or evenly, for a chain that retimes them."""

    period_s: float
    by_count: bool = False

    def of_output(self, pictures: Sequence[OutputPicture]) -> Times:
        if self.by_count:
            return np.array([one.number * self.period_s for one in pictures])
        return np.array([one.time_s for one in pictures])

    def of_source(self, source: SourceSpan) -> Times:
        return source.numbers * np.float64(self.period_s) if self.by_count else source.times_s

    def frames(self, pictures: Sequence[OutputPicture], signatures: Floats) -> Frames:
        flat = np.array([one.flat for one in pictures])
        change = np.array([one.change for one in pictures], np.float32)
        times_s, period_s = self.of_output(pictures), usual_period_s(pictures)
        black = np.array([one.black for one in pictures])
        folded = np.array([bool(one.repeats_before) for one in pictures])
        signatures = np.ascontiguousarray(signatures)
        return Frames(signatures, times_s, flat, change, folded, period_s, black)


def clocks(pictures: Sequence[OutputPicture], source: SourceSpan, period_s: float) -> list[Clock]:
    """The clocks worth trying: the second only where it differs and the rates are near."""
    timed, counted = Clock(period_s), Clock(period_s, by_count=True)
    output_s = timed.of_output(pictures)
    drift_s = np.ptp(output_s - counted.of_output(pictures))
    drift_s += np.ptp(source.times_s - counted.of_source(source))
    ratio = float(np.median(np.diff(output_s))) / period_s if len(pictures) > 1 else 1
    same_rate = abs(pictures[0].format.frame_rate * period_s - 1) < 1e-5
    even = drift_s < 0.3 * period_s and same_rate
    return [timed, counted] if not even and 0.55 < ratio < 1.8 else [timed]


class Certainty(IntEnum):
    STILL = 0
    """The pictures match, but nothing moves: the delay is a guess."""
    AMBIGUOUS = 1
    """The motion matches, at more than one delay."""
    ASSUMED = 2
    SURE = 3


class Registration(NamedTuple):
    """All that is known of the chain besides its delay."""

    certainty: Certainty
    geometry: Geometry
    levels: Levels


class MatchState(Enum):
    SOURCE = auto()
    REPEAT = auto()
    """The last picture again. What that costs is known once the next one comes."""
    FREEZE = auto()
    BLACK = auto()
    BLANK = auto()
    UNMATCHED = auto()
    UNKNOWN = auto()


class SourcePicture(NamedTuple):
    """A source frame."""

    second: ReferenceSecond
    position: int
    held_s: float = 0.0
    """How far into a long frame."""

    @property
    def number(self) -> int:
        return self.second.first_frame + self.position

    @property
    def time_s(self) -> float:
        return float(self.second.times_s[self.position]) + self.held_s

    @property
    def signature(self) -> Floats:
        return np.asarray(self.second.signatures[self.position])

    @property
    def step(self) -> float:
        return float(self.second.steps[self.position])

    def distance(self, other: "SourcePicture") -> float:
        return distance(self.signature, other.signature)


class Match(NamedTuple):
    picture: OutputPicture
    state: MatchState
    original: SourcePicture | None = None
    """The source frame that is shown or, in a fault, that should have been."""
    registration: Registration | None = None
    distinct: bool = False
    """Whether the motion is plain enough to tell the frame from its neighbours."""
    coding_error: float = 0.0
    """In grey levels: how far the pictures around it usually are from the source's."""
    displacement: int = 0
    """For a picture out of its turn: how many frames after `original` is the one that it shows."""
    blended: bool = False
    """It was made between `original` and a neighbour, so neither is a reference for it."""
    blurred: bool = False
    """It is a repeat that coding has moved a little, so that only the pairing shows it."""

    @property
    def number(self) -> int | None:
        """Of `original`."""
        return None if self.original is None else self.original.number


def source_pictures(source: SourceSpan) -> list[SourcePicture]:
    frames = [SourcePicture(second, n) for second in source.seconds for n in range(second.frames)]
    if source.rows is None:
        return frames
    rows = zip(source.rows.tolist(), source.times_s.tolist(), strict=True)
    return [frames[row]._replace(held_s=time_s - frames[row].time_s) for row, time_s in rows]
