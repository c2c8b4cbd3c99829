"""Melcher & Wolf's tiling features: the Sobel edge energy on the axes, and off them.

"Objective Measures for Detecting Digital Tiling", T1A1.5/95-104, with the constants of its Table 1.
The radius is the Euclidean one of the paper's histogram, and the wedges' limits are exact angles.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.kernel import plane_kernel
from farend_probe.picture import Plane
from farend_probe.simd import convert, load_pixels, store
from farend_shared.video import Rect

_MIN_RADIUS_SQUARED = np.float32(10**2)
_AXIS_TAN = np.float32(math.tan(math.radians(5)))
_OBLIQUE_FROM_TAN = np.float32(math.tan(math.radians(6)))
_OBLIQUE_TO_TAN = np.float32(math.tan(math.radians(40)))
_BLOCK_LINES = 8
_LEAST_LINES = 16
_STRIP = 32
"""Lanes of 16 bits."""


class EdgeEnergy(NamedTuple):
    """Gradient radius summed over a wedge of angles, per pixel examined, in 8-bit Sobel units."""

    g_hv: float
    """Within 5° of horizontal or vertical."""
    g_hv_prime: float
    """From 6° to 40° off the nearer axis."""


def edge_energy(
    luma: Plane, area: Rect | None = None, *, gain: float = 1.0, pixels: int | None = 30_000
) -> EdgeEnergy:
    """The two features of one frame, over the pixels of `area` that have eight neighbours in it.

    About `pixels` of them are examined (null: all), in 16 or more evenly spaced lines. Their places
    depend on nothing but the area, so both ends examine the same content, and their spacing is odd,
    so they meet every line of a codec's blocks in turn. `gain` is the luma gain to take out.
    """
    if area is not None:
        luma = luma[max(area.top, 0) : area.bottom, max(area.left, 0) : area.right]
    height, width = luma.shape
    if height < 3 or width < 3:
        return EdgeEnergy(0.0, 0.0)
    lines = _top_lines(height, width, pixels)
    on_axes, oblique = _sum_wedges(luma, lines.start, lines.stop, lines.step, float(gain**2))
    divisor = len(lines) * (width - 2) * gain
    return EdgeEnergy(on_axes / divisor, oblique / divisor)


def edge_lines(area: Rect, pixels: int) -> NDArray[np.int64]:
    """Every line of the picture that `edge_energy` reads."""
    tops = np.array(_top_lines(area.height, area.width, pixels))
    return np.concatenate([area.top + tops + down for down in range(3)])


@lru_cache(maxsize=16)
def _top_lines(height: int, width: int, pixels: int | None) -> range:
    """Of each three, at the odd spacing nearest to a whole number of rounds of a block's lines."""
    step = 1
    if pixels is not None:
        lines = max(round(pixels / (width * _BLOCK_LINES)) * _BLOCK_LINES, _LEAST_LINES)
        step = (height - 2) // lines | 1
    return range((height - 3) % step // 2, height - 2, step)


def gradient_histogram(luma: Plane, *, reach: int = 128) -> NDArray[np.int64]:
    """The paper's SIH: bin [reach + v, reach + h] counts the pixels whose gradient is (h, v)."""
    samples = luma.astype(np.int32)
    down = samples[:-2] + 2 * samples[1:-1] + samples[2:]
    along = samples[:, :-2] + 2 * samples[:, 1:-1] + samples[:, 2:]
    h, v = down[:, 2:] - down[:, :-2], along[2:] - along[:-2]
    inside = (np.abs(h) <= reach) & (np.abs(v) <= reach)
    side = 2 * reach + 1
    bins = (v[inside] + reach) * side + h[inside] + reach
    return np.bincount(bins, minlength=side * side).astype(np.int64).reshape(side, side)


@plane_kernel
def _sum_wedges(
    luma: Plane, first: int, stop: int, step: int, gain_squared: float
) -> tuple[float, float]:
    zero = np.float32(0)
    threshold = np.float32(_MIN_RADIUS_SQUARED * gain_squared)
    width = luma.shape[1]
    smoothed, differenced = np.empty(width + _STRIP, np.int16), np.empty(width + _STRIP, np.int16)
    on_axes = oblique = 0.0
    for line in range(first, stop, step):
        for x in range(0, width, _STRIP):
            above = convert(load_pixels(luma, line, x, _STRIP), np.int16)
            middle = convert(load_pixels(luma, line + 1, x, _STRIP), np.int16)
            below = convert(load_pixels(luma, line + 2, x, _STRIP), np.int16)
            store(smoothed, x, above + middle * 2 + below)
            store(differenced, x, below - above)
        line_on_axes = line_oblique = zero
        for x in range(width - 2):
            h = abs(np.float32(np.int16(smoothed[x + 2] - smoothed[x])))
            v = abs(
                np.float32(np.int16(differenced[x] + 2 * differenced[x + 1] + differenced[x + 2]))
            )
            squared = h * h + v * v
            radius = np.sqrt(squared) if squared >= threshold else zero
            small, large = min(h, v), max(h, v)
            line_on_axes += radius if small <= _AXIS_TAN * large else zero
            in_wedge = (small >= _OBLIQUE_FROM_TAN * large) & (small <= _OBLIQUE_TO_TAN * large)
            line_oblique += radius if in_wedge else zero
        on_axes += float(line_on_axes)
        oblique += float(line_oblique)
    return on_axes, oblique
