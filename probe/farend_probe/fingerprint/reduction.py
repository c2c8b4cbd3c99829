"""The one pass over a picture that alignment works from, and the black bars that it shows."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.kernel import kernel, subkernel
from farend_probe.picture import Plane, flat
from farend_shared.video import Rect

Floats = NDArray[np.float32]
Sums = NDArray[np.uint16]
Indices = NDArray[np.int64]
CELLS = 48
"""Along each side: the smallest picture's pixels, and several to each cycle of a signature."""
BLACK_LEVEL = 16
"""Of limited range, by ITU-R BT.601."""
_HALVES = 2 * CELLS
_PIXELS_IN_16_BITS = 256

_BRIGHTEST_BAR = 16
"""Above black: a chain's offset lifts its bars too."""
_FLATNESS = 2.5
"""Grey levels by which coding ripples a bar."""
_LEAST_STEP = 6
"""Grey levels. A softer edge is a dark part of the picture."""
_RINGING = 5
"""Pixels on either side of an edge that coding and scaling disturb."""
_WIDEST = 0.4
"""Of a side: more than the bars of an upright phone picture in 16:9."""


class ReducedPicture(NamedTuple):
    """Mean luma above black, at the picture's own size. It holds whatever geometry is found."""

    cells: Floats
    """`CELLS` by `CELLS`, placed as `cell_edges` says."""
    columns: Floats
    rows: Floats

    @property
    def size(self) -> tuple[int, int]:
        return len(self.columns), len(self.rows)

    def projection(self, axis: int) -> Floats:
        """Along x for axis 0, along y for axis 1."""
        return self.rows if axis else self.columns


def cell_edges(side: int) -> NDArray[np.float64]:
    """Where cells would meet if they had the weight that they have, but did not overlap."""
    halves = _half_edges(side)
    inner = (halves[1:-2:2] + 2 * halves[2:-1:2] + halves[3::2]) / 4
    return np.concatenate([[0], inner, [side]])


def reduce_picture(luma: Plane) -> ReducedPicture:
    height, width = luma.shape
    result = ReducedPicture(
        np.empty((CELLS, CELLS), np.float32),
        np.zeros(width, np.float32),
        np.empty(height, np.float32),
    )
    bands, running = np.empty((4, width), np.uint16), np.zeros(width + 1, np.uint32)
    _reduce(*flat(luma), _half_edges(width), _half_edges(height), bands, running, *result)
    return result


@lru_cache(maxsize=16)
def _half_edges(side: int) -> Indices:
    return np.arange(_HALVES + 1) * side // _HALVES


@kernel
def _reduce(
    memory: Plane, stride: int, x_edges: Indices, y_edges: Indices,
    bands: Sums, running: NDArray[np.uint32],
    cells: Floats, columns: Floats, rows: Floats,
) -> None:  # fmt: skip
    """Each cell takes its own two halves and the half beyond each, weighted 1, 3, 3, 1.

    Plain boxes let fine stripes alias, and differently at the two ends of a shifted chain.
    `bands` holds the column sums of the last four halves.
    """
    width, height = len(columns), len(rows)
    for half in range(_HALVES + 1):
        if half < _HALVES:
            band = bands[half % 4]
            for x in range(width):
                band[x] = 0
            for y in range(y_edges[half], y_edges[half + 1]):
                rows[y] = _add_line(memory, y * stride, band) / width - BLACK_LEVEL
        if half == 0 or half % 2:
            continue
        cell_y = half // 2 - 1
        first, last = max(half - 3, 0), min(half, _HALVES - 1)
        above, upper = bands[first % 4], bands[(half - 2) % 4]
        lower, below = bands[(half - 1) % 4], bands[last % 4]
        for x in range(width):
            own = np.uint32(upper[x] + lower[x])
            columns[x] += np.float32(np.int32(own))
            running[x + 1] = 3 * own + above[x] + below[x]
        total = np.uint32(0)
        for x in range(width + 1):
            running[x] = total = np.uint32(total + running[x])
        tall = 3 * (y_edges[half] - y_edges[half - 2])
        tall += y_edges[first + 1] - y_edges[first] + y_edges[last + 1] - y_edges[last]
        _fill_cells(running, x_edges, tall, cells[cell_y])
    for x in range(width):
        columns[x] = columns[x] / height - BLACK_LEVEL


@subkernel
def _add_line(memory: Plane, start: int, band: Sums) -> int:
    """Add a line to the band, and return its sum. 16-bit sums fill a vector twice as well."""
    total = 0
    for left in range(0, len(band), _PIXELS_IN_16_BITS):
        part = np.uint16(0)
        for x in range(np.uint64(left), np.uint64(min(left + _PIXELS_IN_16_BITS, len(band)))):
            value = memory[np.uint64(start) + x]
            band[x] += value
            part = np.uint16(part + value)
        total += int(part)
    return total


@subkernel
def _fill_cells(running: NDArray[np.uint32], edges: Indices, tall: int, cells: Floats) -> None:
    """One row of the cells, from running totals along x of sums that weigh `tall` lines."""
    for cell in range(CELLS):
        total = wide = 0
        for turn in range(4):
            half = min(max(2 * cell + turn - 1, 0), _HALVES - 1)
            weight, left, right = 3 if 0 < turn < 3 else 1, edges[half], edges[half + 1]
            total += weight * int(np.uint32(running[right] - running[left]))
            wide += weight * (right - left)
        cells[cell] = total / (tall * wide) - BLACK_LEVEL


def active_area(reductions: Sequence[ReducedPicture]) -> Rect:
    """The part of the frame that is lit in any of these pictures. Only sharp edges count."""
    some = reductions[:: max(1, len(reductions) // 4)]
    columns, rows = (np.max([one.projection(axis) for one in some], axis=0) for axis in (0, 1))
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
