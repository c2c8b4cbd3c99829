"""How a feature becomes one byte, and how the two ends' bytes become a difference.

Code 255 always means "not measured", so a frame that either end missed simply drops out.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

Codes = NDArray[np.uint8]
Values = NDArray[np.float64]

MISSING = 255
_LEVELS = 255
_HALF = _LEVELS // 2
_WRAPPED: Values = (np.arange(-_LEVELS, _LEVELS + 1.0) + _HALF) % _LEVELS - _HALF


@dataclass(frozen=True)
class Logarithmic:
    """Steps of constant ratio above `knee`, for magnitudes that are compared by ratio.

    A `dither` from 0 to 1 that both ends share makes the mean of many differences exact, however
    small it is beside a step.
    """

    knee: float
    top: float

    @cached_property
    def _step(self) -> float:
        return math.log1p(self.top / self.knee) / (_LEVELS - 1)

    def encode(self, values: ArrayLike, dither: Values | float = 0.5) -> Codes:
        steps = np.log1p(np.maximum(values, 0) / self.knee) / self._step
        codes: Codes = np.minimum(steps + dither, _LEVELS - 1).astype(np.uint8)
        return codes

    @cached_property
    def values(self) -> Values:
        """The magnitude that each code stands for."""
        values: Values = self.knee * np.expm1(np.arange(_LEVELS + 1) * self._step)
        return values

    def decode(self, codes: Codes) -> Values:
        return self.values.take(codes)


def encode_level(values: ArrayLike) -> Codes:
    """A pixel value to the nearest whole level."""
    codes: Codes = np.clip(np.rint(values), 0, _LEVELS - 1).astype(np.uint8)
    return codes


def encode_wrapped(steps: ArrayLike) -> Codes:
    """Only the low end of a number. The two ends' numbers are large; their difference is not."""
    codes: Codes = (np.rint(steps).astype(np.int64) % _LEVELS).astype(np.uint8)
    return codes


def wrapped_difference(source: Codes, output: Codes) -> Values:
    """Output less source in steps; right while it is within 127 steps."""
    return _WRAPPED.take(output.astype(np.intp) - source + _LEVELS)


def _rounded_power(spread: float) -> float:
    errors = np.linspace(-6, 6, 1201)
    density = np.exp(-(errors**2) / 2)
    fraction = errors * spread % 1
    return spread**2 + float(np.average(fraction * (1 - fraction), weights=density))


_SPREADS = np.linspace(0, 1, 41)
_ROUNDING_POWERS = np.array([_rounded_power(spread) for spread in _SPREADS])


def unrounded_power(power: Values) -> Values:
    """The mean square of Gaussian differences, from that of the differences of their roundings.

    Rounding at both ends adds a sixth of a step squared to large differences and none to zero.
    """
    rounding: Values = np.interp(power, _ROUNDING_POWERS, _ROUNDING_POWERS - _SPREADS**2)
    return power - rounding
