"""An output frame as calibration keeps it, and what calibration concludes about it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import NamedTuple

import numpy as np

from farend_probe.alignment.history import SourceSpan
from farend_probe.alignment.viterbi import Frames
from farend_probe.fingerprint.coding import ReferenceSecond, Times
from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.reduction import Floats, ReducedPicture, reduce_picture
from farend_probe.picture import Levels, Picture
from farend_shared.video import VideoFormat

_DARKEST_LIT = 20
_BLACK_SPREAD = 4
_LOGO_SHARE = 0.04
_CODING_CHANGE = 0.3
"""How much, in grey levels, a cells changes while an encoder refines a held picture."""


@dataclass(slots=True, eq=False)
class OutputPicture:
    number: int
    time_s: float
    clock_s: float
    format: VideoFormat
    reduced: ReducedPicture
    blank: bool
    change: float
    shed_before: int = 0


def reduce_output(number: int, picture: Picture, previous: OutputPicture | None) -> OutputPicture:
    seen = reduce_picture(picture.y)
    darkest = seen.cells.min()
    blank = darkest < _DARKEST_LIT and np.count_nonzero(
        seen.cells > max(darkest, 0) + _BLACK_SPREAD
    ) < (_LOGO_SHARE * seen.cells.size)
    change = 1.0
    if previous is not None:
        difference = (seen.cells - previous.reduced.cells).ravel()
        power = float(difference @ difference) / difference.size / _CODING_CHANGE**2
        change = min(math.log(max(power, 1), 16), 1)
    return OutputPicture(
        number,
        picture.time_s,
        picture.clock_s,
        picture.format,
        seen,
        bool(blank),
        change,
        picture.shed_before,
    )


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
        blank = np.array([one.blank for one in pictures])
        change = np.array([one.change for one in pictures], np.float32)
        times_s, period_s = self.of_output(pictures), 1 / pictures[0].format.frame_rate
        return Frames(np.ascontiguousarray(signatures), times_s, blank, change, period_s)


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
    """The frame before again, too briefly to be a freeze."""
    FREEZE = auto()
    BLACK = auto()
    UNMATCHED = auto()
    UNKNOWN = auto()


class SourcePicture(NamedTuple):
    """A source frame."""

    second: ReferenceSecond
    position: int

    @property
    def number(self) -> int:
        return self.second.first_frame + self.position

    @property
    def time_s(self) -> float:
        return float(self.second.times_s[self.position])

    @property
    def signature(self) -> Floats:
        return np.asarray(self.second.signatures[self.position])


class Match(NamedTuple):
    picture: OutputPicture
    state: MatchState
    original: SourcePicture | None = None
    """The source frame that is shown or, in a fault, that should have been."""
    registration: Registration | None = None
    distinct: bool = False
    """Whether the motion is plain enough to tell the frame from its neighbours."""


def source_pictures(source: SourceSpan) -> list[SourcePicture]:
    return [SourcePicture(second, n) for second in source.seconds for n in range(second.frames)]
