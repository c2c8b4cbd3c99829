"""An output frame as calibration keeps it, and what calibration concludes about it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import NamedTuple

import numpy as np

from farend_probe.calibration.cues import SourceSecond, Times
from farend_probe.calibration.geometry import Geometry
from farend_probe.calibration.history import Stretch
from farend_probe.calibration.levels import Levels
from farend_probe.calibration.path import Frames
from farend_probe.calibration.survey import Floats, Survey, survey
from farend_probe.picture import Picture
from farend_shared.video import VideoFormat

_DARKEST_LIT = 20
_BLACK_SPREAD = 4
_LOGO_SHARE = 0.04
_CODING_CHANGE = 0.3
"""How much, in grey levels, a thumbnail changes while an encoder refines a held picture."""


@dataclass(slots=True, eq=False)
class Sighting:
    number: int
    time_s: float
    clock_s: float
    format: VideoFormat
    survey: Survey
    blank: bool
    change: float
    shed_before: int = 0


def sight(number: int, picture: Picture, previous: Sighting | None) -> Sighting:
    seen = survey(picture.y)
    darkest = seen.thumbnail.min()
    blank = darkest < _DARKEST_LIT and np.count_nonzero(
        seen.thumbnail > max(darkest, 0) + _BLACK_SPREAD
    ) < (_LOGO_SHARE * seen.thumbnail.size)
    change = 1.0
    if previous is not None:
        difference = (seen.thumbnail - previous.survey.thumbnail).ravel()
        power = float(difference @ difference) / difference.size / _CODING_CHANGE**2
        change = min(math.log(max(power, 1), 16), 1)
    return Sighting(
        number,
        picture.time_s,
        picture.clock_s,
        picture.format,
        seen,
        bool(blank),
        change,
        picture.shed_before,
    )


def span_s(sightings: Sequence[Sighting]) -> float:
    return sightings[-1].time_s - sightings[0].time_s if sightings else 0.0


class Clock(NamedTuple):
    """How frames are spaced: by their timestamps, or evenly, for a chain that retimes them."""

    period_s: float
    by_count: bool = False

    def of_output(self, sightings: Sequence[Sighting]) -> Times:
        if self.by_count:
            return np.array([one.number * self.period_s for one in sightings])
        return np.array([one.time_s for one in sightings])

    def of_source(self, source: Stretch) -> Times:
        return source.numbers * np.float64(self.period_s) if self.by_count else source.times_s

    def frames(self, sightings: Sequence[Sighting], signatures: Floats) -> Frames:
        blank = np.array([one.blank for one in sightings])
        change = np.array([one.change for one in sightings], np.float32)
        times_s, period_s = self.of_output(sightings), 1 / sightings[0].format.frame_rate
        return Frames(np.ascontiguousarray(signatures), times_s, blank, change, period_s)


def clocks(sightings: Sequence[Sighting], source: Stretch, period_s: float) -> list[Clock]:
    """The clocks worth trying: the second only where it differs and the rates are near."""
    timed, counted = Clock(period_s), Clock(period_s, by_count=True)
    output_s = timed.of_output(sightings)
    drift_s = np.ptp(output_s - counted.of_output(sightings))
    drift_s += np.ptp(source.times_s - counted.of_source(source))
    ratio = float(np.median(np.diff(output_s))) / period_s if len(sightings) > 1 else 1
    same_rate = abs(sightings[0].format.frame_rate * period_s - 1) < 1e-5
    even = drift_s < 0.3 * period_s and same_rate
    return [timed, counted] if not even and 0.55 < ratio < 1.8 else [timed]


class Certainty(IntEnum):
    STILL = 0
    """The pictures match, but nothing moves: the delay is a guess."""
    AMBIGUOUS = 1
    """The motion matches, at more than one delay."""
    ASSUMED = 2
    SURE = 3


class Fit(NamedTuple):
    """All that is known of the chain besides its delay."""

    certainty: Certainty
    geometry: Geometry
    levels: Levels


class Showing(Enum):
    SOURCE = auto()
    REPEAT = auto()
    """The frame before again, too briefly to be a freeze."""
    FREEZE = auto()
    BLACK = auto()
    FOREIGN = auto()
    UNKNOWN = auto()


class Place(NamedTuple):
    """A source frame."""

    second: SourceSecond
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


class Verdict(NamedTuple):
    sighting: Sighting
    showing: Showing
    place: Place | None = None
    """The source frame that is shown or, in a fault, that should have been."""
    fit: Fit | None = None
    distinct: bool = False
    """Whether the motion is plain enough to tell the frame from its neighbours."""


def places(source: Stretch) -> list[Place]:
    return [Place(second, n) for second in source.seconds for n in range(second.frames)]
