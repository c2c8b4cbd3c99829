"""The one pass over a picture that alignment works from, and the black bars that it shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.kernel import plane_kernel, subkernel
from farend_probe.picture import Plane
from farend_probe.simd import (
    Vector,
    convert,
    cumulative,
    lane,
    load,
    load_pixels,
    prefetch,
    store,
    zeros,
)
from farend_shared.video import Rect

Floats = NDArray[np.float32]
Sums = NDArray[np.uint16]
Indices = NDArray[np.int64]
CELLS = 48
"""Along each side: the smallest picture's pixels, and several to each cycle of a signature."""
BLACK_LEVEL = 16
"""Of limited range, by ITU-R BT.601."""
_HALVES = 2 * CELLS
_LINES_AHEAD = 3
_STRIP, _WORDS = 64, 16
"""Lanes of 16 and of 32 bits. The widest picture has 128 strips, whose sums still fit 16 bits."""
_FIRST_LANES = np.repeat(np.array([1, 0], np.uint16), _STRIP)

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
    cells = np.empty((CELLS, CELLS), np.float32)
    columns, rows = np.empty(width, np.float32), np.empty(height, np.float32)
    _reduce(luma, cells, columns, rows)
    return ReducedPicture(cells, columns, rows)


def _half_edges(side: int) -> Indices:
    return np.arange(_HALVES + 1) * side // _HALVES


@plane_kernel
def _reduce(luma: Plane, cells: Floats, columns: Floats, rows: Floats) -> None:
    """Each cell takes its own two halves and the half beyond each, weighted 1, 3, 3, 1.

    Plain boxes let fine stripes alias, and differently at the two ends of a shifted chain.
    `bands` holds the column sums of the last four halves.
    """
    height, width = luma.shape
    padded = (width + _STRIP - 1) // _STRIP * _STRIP
    bands, totals = np.empty(4 * padded, np.uint16), np.empty(padded, np.int32)
    running = np.empty(padded + 1, np.int32)
    for x in range(padded):
        totals[x] = 0
    running[0], x_edges = 0, np.empty(_HALVES + 1, np.uint64)
    for half in range(_HALVES + 1):
        x_edges[half] = _edge(half, width)
    for half in range(_HALVES + 1):
        if half < _HALVES:
            top, bottom = _edge(half, height), _edge(half + 1, height)
            _sum_band(luma, top, bottom, bands, half % 4 * padded, rows)
        if half == 0 or half % 2:
            continue
        first, last = max(half - 3, 0), min(half, _HALVES - 1)
        total = np.int32(0)
        for x in range(0, width, _WORDS):
            above = convert(load(bands, first % 4 * padded + x, _WORDS), np.int32)
            upper = convert(load(bands, (half - 2) % 4 * padded + x, _WORDS), np.int32)
            lower = convert(load(bands, (half - 1) % 4 * padded + x, _WORDS), np.int32)
            below = convert(load(bands, last % 4 * padded + x, _WORDS), np.int32)
            store(totals, x, load(totals, x, _WORDS) + upper + lower)
            sums = cumulative((upper + lower) * 3 + above + below)
            store(running, x + 1, sums + total)
            total = np.int32(total + lane(sums, _WORDS - 1))
        tall = 3 * (_edge(half, height) - _edge(half - 2, height))
        tall += _edge(first + 1, height) - _edge(first, height)
        tall += _edge(last + 1, height) - _edge(last, height)
        _fill_cells(running, x_edges, tall, cells, half // 2 - 1)
    for x in range(width):
        columns[x] = totals[x] / height - BLACK_LEVEL


@subkernel
def _edge(half: int, side: int) -> int:
    return half * side // _HALVES


@subkernel
def _sum_band(luma: Plane, top: int, bottom: int, bands: Sums, start: int, rows: Floats) -> None:
    """The sums of these lines' columns, and each line's mean."""
    width, stride = luma.shape[1], luma.strides[0]
    whole = width // _STRIP * _STRIP
    inside = load(_FIRST_LANES, _STRIP - (width - whole), _STRIP)
    for x in range(0, width, _STRIP):
        store(bands, start + x, zeros(np.uint16, _STRIP))
    for line in range(top, bottom):
        sums = zeros(np.uint16, _STRIP)
        for x in range(0, whole, _STRIP):
            prefetch(luma, (line + _LINES_AHEAD) * stride + x)
            sums += _added(convert(load_pixels(luma, line, x, _STRIP), np.uint16), bands, start + x)
        if whole < width:
            rest = convert(load_pixels(luma, line, whole, _STRIP), np.uint16) * inside
            sums += _added(rest, bands, start + whole)
        rows[line] = lane(cumulative(convert(sums, np.int32)), _STRIP - 1) / width - BLACK_LEVEL


@subkernel
def _added(pixels: Vector, bands: Sums, at: int) -> Vector:
    store(bands, at, load(bands, at, _STRIP) + pixels)
    return pixels


@subkernel
def _fill_cells(
    running: NDArray[np.int32], edges: NDArray[np.uint64], tall: int, cells: Floats, row: int
) -> None:
    """One row of the cells, from running totals along x of sums that weigh `tall` lines."""
    for cell in range(CELLS):
        start, stop = edges[2 * cell], edges[2 * cell + 2]
        before, after = max(2 * cell - 1, 0), min(2 * cell + 2, _HALVES - 1)
        a, b, c, d = edges[before], edges[before + 1], edges[after], edges[after + 1]
        total = 3 * (running[stop] - running[start])
        total += running[b] - running[a] + running[d] - running[c]
        wide = 3 * np.int64(stop - start) + np.int64(b - a + d - c)
        cells[row, cell] = total / (tall * wide) - BLACK_LEVEL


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
