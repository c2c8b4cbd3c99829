"""Black bars around a picture."""

from collections.abc import Sequence

import numpy as np

from farend_probe.calibration.survey import Floats, Survey
from farend_shared.video import Rect

_BRIGHTEST_BAR = 16
"""Above black: a chain's offset lifts its bars too."""
_FLATNESS = 2.5
_LEAST_STEP = 6
_RINGING = 5
"""Pixels on either side of an edge that coding and scaling disturb."""
_WIDEST = 0.4


def active_area(surveys: Sequence[Survey]) -> Rect:
    """The part of the frame that is lit in any of these pictures. Only sharp edges count."""
    some = surveys[:: max(1, len(surveys) // 4)]
    columns, rows = (np.max([one.profile(axis) for one in some], axis=0) for axis in (0, 1))
    return Rect(
        _bar(columns), _bar(rows), len(columns) - _bar(columns[::-1]), len(rows) - _bar(rows[::-1])
    )


def _bar(profile: Floats) -> int:
    level = profile[0]
    if level > _BRIGHTEST_BAR:
        return 0
    lift = profile[: int(len(profile) * _WIDEST) + _RINGING] - level
    first = int(np.argmax(lift > _FLATNESS))
    near = lift[first : first + _RINGING]
    if first == 0 or near.max() < _LEAST_STEP:
        return 0
    edge = first + int(np.argmax(near > near.max() / 4))
    inside = lift[edge : edge + 2].max()
    return first + int(np.argmax(near >= inside / 2))
