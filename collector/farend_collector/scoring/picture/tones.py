"""The tone curve of a chain: a change of luma that is the same all over the picture.

Candidate curves are tried on pairs of mean luma, with a cost that is bounded for each pair, so a
damaged part of the picture is outvoted (Torr and Zisserman's MSAC).
"""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from farend_shared.families.quantisers import Values

_BLACK, _SPAN = 16, 219
_MOST_GAIN_ERROR, _MOST_OFFSET = 0.12, 12.0
"""The `level` alarm's default limits, 0.1 and 10, and the error that calibration may make."""
_LEAST_PAIRS = 8
"""Fewer can only bear out the line that calibration found."""
_LEAST_AGREEMENT = 0.65
_TOLERANCE, _TOLERATED_SHARE = 2.5, 0.15
"""In levels, and of the change: a curve does not take a cell's mean exactly to the new mean."""
_AS_GOOD, _PLAINLY_BETTER = 0.08, 0.25
"""Differences in cost, which runs from 0 for a perfect fit to 1."""
_GAINS = 0.3, 2.5
"""Beyond these, it is hardly the same picture."""
_LINES = 24


class Curve(NamedTuple):
    """A power between black and white, and then a gain and an offset."""

    gain: float = 1.0
    offset: float = 0.0
    power: float = 1.0

    def __call__(self, luma: Values) -> Values:
        curved: Values = _apply(np.array([self]), np.ravel(luma)).reshape(np.shape(luma))
        return curved

    @property
    def is_mild(self) -> bool:
        """Whether it is a line within the limits."""
        within = abs(self.gain - 1) <= _MOST_GAIN_ERROR and abs(self.offset) <= _MOST_OFFSET
        return within and self.power == 1


class ToneFault(StrEnum):
    WASHED_OUT = "washed_out"
    CRUSHED = "crushed"
    DARK_GAMMA = "dark_gamma"
    LIGHT_GAMMA = "light_gamma"
    LEVELS = "levels"


class Tones(NamedTuple):
    curve: Curve = Curve()
    fault: ToneFault | None = None


_RANGES = {
    ToneFault.WASHED_OUT: Curve(_SPAN / 255, _BLACK),
    ToneFault.CRUSHED: Curve(255 / _SPAN, -_BLACK * 255 / _SPAN),
}
_GAMMAS = [Curve(power=float(power)) for power in np.geomspace(0.35, 1 / 0.35, 70)]


def find_tones(
    source: Values, output: Values, calibrated: Curve, *, noise: float, misplaced: float
) -> Tones | None:
    """The curve from these luma values to those, if one fits.

    `noise` is how far coding moves a cell's mean, and `misplaced` how much further the cells are
    from the calibrated line, both in levels.
    """
    tolerance = _tolerance(source, output, noise)
    if calibrated.is_mild and np.median(np.abs(output - calibrated(source)) / tolerance) < 0.25:
        return Tones(calibrated)
    curves = [calibrated, Curve(), *_RANGES.values()]
    if len(source) >= _LEAST_PAIRS:
        curves += _GAMMAS + _lines(source, output)
    predicted = _apply(np.array(curves), source)
    errors = np.abs(predicted - output) / tolerance
    each = np.minimum(errors**2, 1).mean(1)
    if (errors[each.argmin()] < 1).mean() < _LEAST_AGREEMENT:
        return None
    costs = dict(zip(curves, each.tolist(), strict=True))
    best = min(costs, key=costs.__getitem__)
    slight = np.abs(predicted - source).max(1) <= _MOST_OFFSET
    harmless = [one for one, small in zip(curves, slight, strict=True) if small]
    harmless += [calibrated] * calibrated.is_mild
    # Lasting damage changes a picture's contrast, which calibration can take for a gain.
    explains = misplaced < max(np.abs(predicted[0] - source).mean() / 2, 1)
    borne_out = (
        not calibrated.is_mild
        and (explains or _near_range(calibrated) is not None)
        and costs[calibrated] < min(costs[best] + _PLAINLY_BETTER, costs[Curve()] + _AS_GOOD)
    )
    if not borne_out:
        if len(source) < _LEAST_PAIRS:
            return None
        if min(costs[one] for one in harmless) < costs[best] + _PLAINLY_BETTER:
            return Tones(calibrated if costs[calibrated] < costs[best] + _AS_GOOD else best)
    return _named(costs, best, calibrated if borne_out else best)


def plain_curve(source: Values, output: Values) -> Curve:
    """For one frame's cells: a curve that moves most of them and fits nearly all, or else none."""
    curves = [Curve(), *_GAMMAS, *_lines(source, output)]
    errors = np.abs(_apply(np.array(curves), source) - output) / _tolerance(source, output, 0)
    agreement = (errors < 1).mean(1)
    best = int(np.minimum(errors**2, 1).sum(1).argmin())
    return curves[best] if agreement[best] > 0.85 and agreement[0] < 0.55 else Curve()


def _named(costs: dict[Curve, float], best: Curve, line: Curve) -> Tones:
    """The simplest fault that fits about as well as the best curve."""
    if (near := _near_range(line)) and costs[_RANGES[near]] < costs[best] + _PLAINLY_BETTER:
        return Tones(_RANGES[near], near)
    named = {curve: fault for fault, curve in _RANGES.items()}
    for curve in costs.keys() & _GAMMAS:
        named[curve] = ToneFault.DARK_GAMMA if curve.power > 1 else ToneFault.LIGHT_GAMMA
    curve = min(named, key=lambda one: (costs[one], one))
    if costs[curve] < costs[best] + _AS_GOOD:
        return Tones(curve, named[curve])
    return Tones(best, ToneFault.LEVELS)


def _near_range(line: Curve) -> ToneFault | None:
    for fault, curve in _RANGES.items():
        if abs(line.gain - curve.gain) < 0.035 and abs(line.offset - curve.offset) < 5:
            return fault
    return None


def _tolerance(source: Values, output: Values, noise: float) -> Values:
    return _TOLERANCE + noise + _TOLERATED_SHARE * np.abs(output - source)


def _lines(source: Values, output: Values) -> list[Curve]:
    """Through pairs of points half the order apart, and level ones through single points."""
    order, half = source.argsort(kind="stable"), len(source) // 2
    ranks = np.unique(np.arange(_LINES) * half // _LINES)
    low, high = order[ranks], order[ranks + half]
    gains = (output[high] - output[low]) / np.maximum(source[high] - source[low], 1e-3)
    gains = np.append(gains[(_GAINS[0] <= gains) & (gains <= _GAINS[1])], 1)
    offsets = np.median(output - gains[:, None] * source, axis=1)
    return list(map(Curve, gains.tolist(), offsets.tolist()))


def _apply(curves: Values, luma: Values) -> Values:
    """Curve by value."""
    gain, offset, power = curves.T[..., None]
    share = ((luma - _BLACK) / _SPAN).clip(0, 1)
    curved: Values = (gain * (luma + _SPAN * (share**power - share)) + offset).clip(0, 255)
    return curved
