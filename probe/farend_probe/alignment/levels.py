"""Luma gain and offset.

They belong to the chain, so they are believed only while they hold steady and are moderate. A fade
or a darkened picture is neither, and is left to be scored as damage. Between HDR and SDR
the curve is steep and its slope depends on the scene, so there the latest line is always taken.
"""

from statistics import median
from typing import NamedTuple

import numpy as np

from farend_probe.fingerprint.reduction import BLACK_LEVEL
from farend_probe.picture import Levels

_GAINS = (0.7, 1.4)
"""The range that the docs promise. Both mistakes of full and limited range lie within it."""
_LARGEST_OFFSET = 48
"""In grey levels, likewise: three times the 16 between the two ranges' blacks."""
_TONE_MAPPED_GAINS, _TONE_MAPPED_OFFSET = (0.2, 4.0), 255
"""Within what a `Calibration` can carry."""
_STEADY_SECONDS = 4
"""All but one of so many seconds must agree, which no fade does."""
_KEPT_SECONDS = 12
"""Enough to span several key frames."""
_STEADY_LEVEL = 3.0
"""Grey levels within which seconds agree. In trials, coding moved mean luma by less."""
_MOST_CODING_ERROR, _OVERLAY_CONTRAST, _OVERLAY_LUMA = 0.15, 6.0, 12.0
"""A lasting error beyond coding's is an overlay's. In trials, logos, tickers and subtitles moved
contrast and mean luma by less than so many times the excess."""
_LEAST_CONTRAST = 2.0
"""In grey levels. A flatter picture gives no gain."""


class LevelSample(NamedTuple):
    """One second at both ends. Luma is above black."""

    source_contrast: float
    output_contrast: float
    source_luma: float
    output_luma: float


class LevelMeter:
    def __init__(self) -> None:
        self.levels = Levels()
        self._samples: dict[int, LevelSample] = {}

    def add(
        self, samples: dict[int, LevelSample], coding_error: float, *, tone_mapped: bool = False
    ) -> None:
        """Take a sample for each of some seconds of the source.

        `coding_error` is a signature component's: 0.02 for a good encode and 0.13 for a poor one.
        Coding by itself moves contrast and luma, and what it can explain is left as damage.
        """
        useful = {at: one for at, one in samples.items() if one.source_contrast > _LEAST_CONTRAST}
        if not useful:
            return
        self._samples = dict(sorted((self._samples | useful).items())[-_KEPT_SECONDS:])
        contrast, output_contrast, luma, output_luma = np.array(list(self._samples.values())).T
        gain_noise = min(0.004 + 0.22 * coding_error, 0.035)
        gains = output_contrast / contrast
        if tone_mapped:
            gain = round(float(np.clip(median(gains[-_STEADY_SECONDS:]), *_TONE_MAPPED_GAINS)), 3)
            lift = median((output_luma - gain * luma)[-_STEADY_SECONDS:]) + BLACK_LEVEL * (1 - gain)
            offset = float(np.clip(lift, -_TONE_MAPPED_OFFSET, _TONE_MAPPED_OFFSET))
            self.levels = Levels(gain, round(offset, 1))
            return
        gain = median(gains[-_STEADY_SECONDS:])
        lifts = output_luma - gain * luma
        agree = np.abs(gains - gain) < 0.015 + gain_noise
        agree &= np.abs(lifts - median(lifts[-_STEADY_SECONDS:])) < _STEADY_LEVEL
        if agree[-_STEADY_SECONDS:].sum() < min(len(agree), _STEADY_SECONDS - 1):
            return
        gain = round(float(median(gains[agree])), 3)
        overlaid = max(coding_error - _MOST_CODING_ERROR, 0)
        gain_noise += _OVERLAY_CONTRAST * overlaid / median(contrast)
        gain = 1.0 if abs(gain - 1) < gain_noise else gain
        # Motion compensation rounds up, so luma creeps higher from one key frame to the next.
        lifts = np.sort((output_luma - gain * luma)[agree])
        offset = round(float(lifts[len(lifts) // 8]) + BLACK_LEVEL * (1 - gain), 1)
        if gain == 1 and abs(offset) < min(0.6 + 15 * coding_error, 2.5) + _OVERLAY_LUMA * overlaid:
            offset = 0.0
        if _GAINS[0] <= gain <= _GAINS[1] and abs(offset) <= _LARGEST_OFFSET:
            self.levels = Levels(gain, offset)
