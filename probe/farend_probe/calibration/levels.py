"""Luma gain and offset.

They belong to the chain, so they are believed only while they hold steady and are moderate. A fade
or a darkened picture is neither, and is left to be scored as damage.
"""

from typing import NamedTuple

import numpy as np

from farend_probe.calibration.survey import BLACK_LEVEL

_GAINS = (0.7, 1.4)
_LARGEST_OFFSET = 48
_STEADY_SECONDS = 4
_KEPT_SECONDS = 12
_STEADY_GAIN = 0.05
_STEADY_LEVEL = 5.0
_LEAST_CONTRAST = 2.0
_NO_GAIN = 0.008
_NO_OFFSET = 0.75
"""Smaller departures are the encoder's rounding, and are part of the damage."""


class Levels(NamedTuple):
    """Output luma is `gain × source + offset`."""

    gain: float = 1.0
    offset: float = 0.0


class Sample(NamedTuple):
    """One frame at both ends. Luma is above black."""

    source_contrast: float
    output_contrast: float
    source_luma: float
    output_luma: float


class LevelMeter:
    def __init__(self) -> None:
        self.levels = Levels()
        self._samples: dict[int, Sample] = {}

    def add(self, samples: dict[int, Sample]) -> None:
        """Take a sample for each of some seconds of the source."""
        useful = {at: one for at, one in samples.items() if one.source_contrast > _LEAST_CONTRAST}
        if not useful:
            return
        self._samples = dict(sorted((self._samples | useful).items())[-_KEPT_SECONDS:])
        contrast, output_contrast, luma, output_luma = np.array(list(self._samples.values())).T
        gains = output_contrast / contrast
        gain = np.median(gains[-_STEADY_SECONDS:])
        lifts = output_luma - gain * luma
        agree = (np.abs(gains - gain) < _STEADY_GAIN / 2) & (
            np.abs(lifts - np.median(lifts[-_STEADY_SECONDS:])) < _STEADY_LEVEL / 2
        )
        if not agree[-_STEADY_SECONDS:].all():
            return
        # Between key frames, heavy coding wears contrast down and rounds luma up.
        gain = round(float(np.quantile(gains[agree], 0.65)), 3)
        gain = 1.0 if abs(gain - 1) < max(_NO_GAIN, 1.5 * gains[agree].std()) else gain
        lift = float(np.quantile((output_luma - gain * luma)[agree], 0.1))
        offset = lift + BLACK_LEVEL * (1 - gain)
        offset = 0.0 if gain == 1 and abs(offset) < _NO_OFFSET else round(offset, 1)
        if _GAINS[0] <= gain <= _GAINS[1] and abs(offset) <= _LARGEST_OFFSET:
            self.levels = Levels(gain, offset)
