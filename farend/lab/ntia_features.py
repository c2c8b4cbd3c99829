"""The four features of NTIA's General Model, gathered over one end's frames."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from farend_probe.kernel import kernel
from farend_probe.picture import Plane, flat
from farend_shared.video import Rect

Planes = tuple[Plane, Plane, Plane]
"""Y, Cb and Cr. Chroma may be 4:2:0, 4:2:2 or 4:4:4."""
Floats = NDArray[np.float64]

BLOCK = 8
FILTER_REACH = 6
_MOTION_BLOCK = 4
_FLOOR = 3.0
_MIN_EDGE = np.float32(20)
_AXIS_TAN = np.float32(np.tan(0.225))


def _edge_taps() -> NDArray[np.float32]:
    """The positive half of the 13-tap edge filter, scaled to answer a step as Sobel does."""
    x = np.arange(1, FILTER_REACH + 1) / (FILTER_REACH / 3)
    shape = x * np.exp(-x * x / 2)
    return np.asarray(4 * shape / ((2 * FILTER_REACH + 1) * shape.sum()), np.float32)


_TAPS = _edge_taps()


@dataclass(frozen=True, slots=True)
class TimeBlockFeatures:
    """One value for each S-T region of a second."""

    spatial: Floats
    axis_ratio: Floats
    contrast_motion: Floats


class FeatureStream:
    """Sums over `area`, which is whole blocks and at least `FILTER_REACH` inside the picture."""

    def __init__(self, area: Rect) -> None:
        self._area = area
        self._edges = np.zeros((4, area.height // BLOCK, area.width // BLOCK))
        self._motion = np.zeros((4, area.height // _MOTION_BLOCK, area.width // _MOTION_BLOCK))
        self._previous: Plane | None = None
        self._frames = self._differences = 0

    def add(self, planes: Planes, gain: float = 1.0) -> Floats:
        """Take a frame, and return its blocks' mean Cb and Cr, shaped (2, rows, columns)."""
        luma, (left, top, right, bottom), reach = planes[0], self._area, FILTER_REACH
        bordered = luma[top - reach : bottom + reach, left - reach : right + reach]
        _add_edges(*flat(bordered), _TAPS / np.float32(gain), self._edges)
        current = luma[top:bottom, left:right].copy()
        previous = current if self._previous is None else self._previous
        _add_motion(current, previous, 1 / gain, self._motion)
        self._frames += 1
        self._differences += self._previous is not None
        self._previous = current
        colour = np.empty((2, *self._edges.shape[1:]))
        for chroma, means in zip(planes[1:], colour, strict=True):
            halved_y, halved_x = (int(c < y) for c, y in zip(chroma.shape, luma.shape, strict=True))
            _block_means(*flat(chroma), left, top, halved_x, halved_y, means)
        return colour

    def features(self) -> TimeBlockFeatures:
        """The features of the frames since the second began."""
        radius, radius_squared, on_axes, oblique = self._edges / (self._frames * BLOCK**2)
        luma, luma_squared = self._motion[:2] / (self._frames * _MOTION_BLOCK**2)
        change, change_squared = self._motion[2:] / (max(self._differences, 1) * _MOTION_BLOCK**2)
        contrast = np.maximum(_deviation(luma, luma_squared), _FLOOR)
        return TimeBlockFeatures(
            spatial=_deviation(radius, radius_squared),
            axis_ratio=np.maximum(on_axes, _FLOOR) / np.maximum(oblique, _FLOOR),
            contrast_motion=contrast * np.maximum(_deviation(change, change_squared), _FLOOR),
        )

    def begin_second(self) -> None:
        self._edges[:] = self._motion[:] = 0
        self._frames = self._differences = 0


def _deviation(mean: Floats, mean_square: Floats) -> Floats:
    return np.sqrt(np.maximum(mean_square - mean * mean, 0))


@kernel
def _add_edges(memory: Plane, stride: int, taps: NDArray[np.float32], sums: Floats) -> None:
    """Add each block's R, R², R on the axes and R off them."""
    width = sums.shape[2] * BLOCK
    lines = np.empty((2, width + 2 * FILTER_REACH), np.float32)
    summed, filtered = lines[0], lines[1]
    h, v = np.empty(width, np.float32), np.empty(width, np.float32)
    columns = np.zeros((4, width), np.float32)
    for line in range(sums.shape[1] * BLOCK):
        _filter_down(memory[line * stride :], stride, taps, summed, filtered)
        _filter_along(summed, filtered, taps, h, v)
        _add_radii(h, v, columns)
        if line % BLOCK == BLOCK - 1:
            for term in range(4):
                for block in range(sums.shape[2]):
                    total = 0.0
                    for x in range(BLOCK):
                        total += columns[term, block * BLOCK + x]
                    sums[term, line // BLOCK, block] += total
            columns[:] = 0


@kernel
def _filter_down(
    memory: Plane,
    stride: int,
    taps: NDArray[np.float32],
    summed: NDArray[np.float32],
    filtered: NDArray[np.float32],
) -> None:
    """Down each column of 13 lines: the plain sum, and the edge filter."""
    centre = memory[FILTER_REACH * stride :]
    for x in range(len(summed)):
        summed[x] = centre[x]
        filtered[x] = 0
    for k in range(1, FILTER_REACH + 1):
        above, below = memory[(FILTER_REACH - k) * stride :], centre[k * stride :]
        tap = taps[k - 1]
        for x in range(len(summed)):
            upper, lower = np.float32(above[x]), np.float32(below[x])
            summed[x] += lower + upper
            filtered[x] += tap * (lower - upper)


@kernel
def _filter_along(
    summed: NDArray[np.float32],
    filtered: NDArray[np.float32],
    taps: NDArray[np.float32],
    h: NDArray[np.float32],
    v: NDArray[np.float32],
) -> None:
    """Along the line: the edge filter of the sums, and the sum of the filtered."""
    for x in range(len(h)):
        total = np.float32(0)
        for k in range(FILTER_REACH):
            total += taps[k] * (summed[x + FILTER_REACH + 1 + k] - summed[x + FILTER_REACH - 1 - k])
        h[x] = total
    for x in range(len(v)):
        total = np.float32(0)
        for k in range(2 * FILTER_REACH + 1):
            total += filtered[x + k]
        v[x] = total


@kernel
def _add_radii(
    h: NDArray[np.float32], v: NDArray[np.float32], columns: NDArray[np.float32]
) -> None:
    zero = np.float32(0)
    for x in range(len(h)):
        squared = h[x] * h[x] + v[x] * v[x]
        radius = np.sqrt(squared)
        strong = radius if radius > _MIN_EDGE else zero
        on_axis = min(abs(h[x]), abs(v[x])) < _AXIS_TAN * max(abs(h[x]), abs(v[x]))
        columns[0, x] += radius
        columns[1, x] += squared
        columns[2, x] += strong if on_axis else zero
        columns[3, x] += zero if on_axis else strong


@kernel
def _add_motion(current: Plane, previous: Plane, scale: float, sums: Floats) -> None:
    """Add each small block's Y, Y², |ΔY| and ΔY²."""
    width = current.shape[1]
    columns = np.empty((4, width), np.float32)
    for row in range(sums.shape[1]):
        columns[:] = 0
        for line in range(row * _MOTION_BLOCK, (row + 1) * _MOTION_BLOCK):
            now, before = current[line], previous[line]
            for x in range(width):
                luma = np.float32(now[x])
                change = abs(luma - np.float32(before[x]))
                columns[0, x] += luma
                columns[1, x] += luma * luma
                columns[2, x] += change
                columns[3, x] += change * change
        for term in range(4):
            factor = scale * scale if term % 2 else scale
            column, blocks = columns[term], sums[term, row]
            for block in range(len(blocks)):
                x = block * _MOTION_BLOCK
                blocks[block] += factor * (
                    column[x] + column[x + 1] + column[x + 2] + column[x + 3]
                )


@kernel
def _block_means(
    memory: Plane, stride: int, left: int, top: int, halved_x: int, halved_y: int, means: Floats
) -> None:
    """Block means of a chroma plane as if it were repeated up to luma size."""
    columns = np.empty(((left + means.shape[1] * BLOCK - 1) >> halved_x) + 1, np.uint16)
    for row in range(means.shape[0]):
        columns[:] = 0
        for line in range(top + row * BLOCK, top + (row + 1) * BLOCK):
            samples = memory[(line >> halved_y) * stride :]
            for x in range(len(columns)):
                columns[x] += samples[x]
        for block in range(means.shape[1]):
            total = 0
            for x in range(BLOCK):
                total += columns[(left + block * BLOCK + x) >> halved_x]
            means[row, block] = total / BLOCK**2
