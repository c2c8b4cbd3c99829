"""Wolf & Pinson's programmable filters: one pass over a picture, summed over a grid of any size.

Spatial activity is the mean of |horizontal difference| + |vertical difference|, temporal activity
the mean |difference from an earlier frame|, and chroma activity the mean of |Cb| + |Cr|. The
spatial-temporal feature is the product of the first two, which the collector forms.
"""

from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.families import prng
from farend_probe.kernel import plane_kernel, subkernel
from farend_probe.picture import Plane
from farend_probe.simd import (
    Vector,
    convert,
    cumulative,
    distance,
    lane,
    load,
    load_pixels,
    prefetch,
    store,
    zeros,
)

Indices = NDArray[np.int64]

BORDER = 2
IGNORED = 3
"""These two follow the `Zone`s."""
_BORDER_SIGNS = 16_384  # Past any run that the grid reads, from the same start.
_FOLDED_COLUMNS = 256
_NEUTRAL = 128
_LINES_PER_FLUSH = 64  # So many lines of the largest term still fit the 16-bit column sums.
_STRIP, _WORDS = 32, 16
"""Lanes of 16 and of 32 bits."""
_FETCHED_AHEAD = 2048


class Sum(IntEnum):
    """What is summed over each cell. Chroma sums have half as many samples as luma sums."""

    LUMA = 0
    SIGNED = 1
    """Luma times a fixed random sign: the two ends' difference is a sample of the error."""
    SPATIAL = 2
    TEMPORAL = 3
    CB = 4
    CR = 5
    CHROMA = 6


class Cells(NamedTuple):
    """A grid over some of a picture's lines."""

    lines: Indices
    """The lines that are read. Each has another below it."""
    line_edges: Indices
    """Row r of the grid holds `lines[line_edges[r] : line_edges[r + 1]]`."""
    column_edges: Indices
    """Even. The last has a column to its right."""
    zones: NDArray[np.uint8]
    """For each cell, its `Zone`, or `IGNORED`."""
    border_lines: Indices
    """Lines above and below the grid, which are read for their signed sums alone."""
    picture_width: int


class Activity(NamedTuple):
    sums: NDArray[np.int32] | NDArray[np.int64]
    """`Sum` by row by column."""
    signed_columns: NDArray[np.int32]
    """Core, rim and border by column of pixels, the columns folded onto a few hundred."""


class ActivityFilter:
    """Measures successive pictures, and remembers the lines that temporal activity needs."""

    def __init__(self, cells: Cells, motion_lag: int) -> None:
        self.cells = cells
        left, right = cells.column_edges[[0, -1]].tolist()
        padded = _in_strips(right - left)
        self._earlier = list(np.zeros((motion_lag, len(cells.lines) * padded), np.uint8))
        lines = np.concatenate([cells.lines, cells.border_lines])
        zones = np.full((len(cells.zones), padded), IGNORED)
        zones[:, : right - left] = cells.zones.repeat(np.diff(cells.column_edges), 1)
        in_zone = (zones[:, None] == np.arange(BORDER)[:, None]).astype(np.uint8)
        x = np.arange(_in_strips(cells.picture_width))
        in_border = np.array([(x < left) | (right <= x), x >= 0]) & (x < cells.picture_width)
        self._constants = (
            *(lines, cells.line_edges, cells.column_edges, in_zone, in_border.astype(np.uint8)),
            *(_short_signs(), prng.sign_starts(len(lines), "lines")),
        )
        self._ignored = np.flatnonzero(cells.zones == IGNORED)
        self._sums_shape = (len(Sum), *cells.zones.shape)
        self._turn = 0
        largest_cell = np.diff(cells.line_edges).max() * np.diff(cells.column_edges).max()
        self._sum_type = np.int32 if largest_cell * 510 < 2**31 else np.int64
        ones = np.broadcast_to(np.ones(len(x), np.uint8), (lines.max() + 2, len(x)))
        self.unit = self.measure(ones, ones, ones)
        """The sums of a picture of ones: what one level of offset adds, and the sample counts."""

    def measure(self, y: Plane, cb: Plane, cr: Plane) -> Activity:
        earlier = self._earlier[self._turn]
        self._turn = (self._turn + 1) % len(self._earlier)
        sums = np.zeros(self._sums_shape, self._sum_type)
        columns = np.zeros((BORDER + 1, _FOLDED_COLUMNS), np.int32)
        _sum_cells(y, cb, cr, *self._constants, earlier, sums, columns)
        if len(self._ignored):
            sums.reshape(len(Sum), -1)[:, self._ignored] = 0
        return Activity(sums, columns)


@cache
def _short_signs() -> NDArray[np.int8]:
    return prng.signs().astype(np.int8)


def _in_strips(columns: int) -> int:
    return -(-columns // _STRIP) * _STRIP


@plane_kernel
def _sum_cells(
    y: Plane, cb: Plane, cr: Plane,
    lines: Indices, line_edges: Indices, column_edges: Indices, in_zone: Plane, in_border: Plane,
    signs: NDArray[np.int8], sign_starts: Indices,
    earlier: Plane, sums: NDArray[np.int32], folded: NDArray[np.int32],
) -> None:  # fmt: skip
    """A strip of columns at a time, down the lines of a row of cells.

    `lines` has the grid's and then the border's. `in_zone` is row by zone by column, and
    `in_border` is by column, for the grid's lines and for the others. Both hold 0 or 1.
    """
    left, padded = column_edges[0], in_zone.shape[2]
    columns = np.empty(len(sums) * padded, np.int16)
    running = np.empty(padded + 1, np.int32)
    running[0] = kept = 0
    for row in range(len(line_edges) - 1):
        for first in range(line_edges[row], line_edges[row + 1], _LINES_PER_FLUSH):
            stop = min(first + _LINES_PER_FLUSH, line_edges[row + 1])
            for x in range(0, padded, _STRIP):
                luma = signed = spatial = temporal = zeros(np.int16, _STRIP)
                for number in range(first, stop):
                    line = lines[np.uint64(number)]
                    # A processor does not foresee strips, and a decoder leaves the cache cold.
                    ahead = np.uint64(min(number + stop - first, len(lines) - 1))
                    prefetch(y, lines[ahead] * y.strides[0] + left + x)
                    prefetch(y, (lines[ahead] + 1) * y.strides[0] + left + x)
                    prefetch(cb, (line >> 1) * cb.strides[0] + (left + x >> 1))
                    prefetch(cr, (line >> 1) * cr.strides[0] + (left + x >> 1))
                    prefetch(signs, sign_starts[ahead] + x)
                    prefetch(earlier, kept + _FETCHED_AHEAD)
                    here = load_pixels(y, line, left + x, _STRIP)
                    sign = load(signs, sign_starts[np.uint64(number)] + x, _STRIP)
                    luma += _wide(here)
                    signed += _wide(here) * _wide(sign)
                    spatial += _wide(distance(here, load_pixels(y, line, left + x + 1, _STRIP)))
                    spatial += _wide(distance(here, load_pixels(y, line + 1, left + x, _STRIP)))
                    temporal += _wide(distance(here, load(earlier, kept, _STRIP)))
                    store(earlier, kept, here)
                    kept += _STRIP
                store(columns, x, luma)
                store(columns, padded + x, signed)
                store(columns, 2 * padded + x, spatial)
                store(columns, 3 * padded + x, temporal)
                for zone in range(BORDER):
                    inside = _wide(load(in_zone, (row * BORDER + zone) * padded + x, _STRIP))
                    _fold(folded, zone, x, convert(signed * inside, np.int32))
            for x in range(0, padded // 2, _STRIP):
                blue = red = chroma = zeros(np.int16, _STRIP)
                for number in range(first, stop):
                    b = load_pixels(cb, lines[np.uint64(number)] >> 1, left // 2 + x, _STRIP)
                    r = load_pixels(cr, lines[np.uint64(number)] >> 1, left // 2 + x, _STRIP)
                    blue += _wide(b)
                    red += _wide(r)
                    chroma += _wide(distance(b, _NEUTRAL)) + _wide(distance(r, _NEUTRAL))
                store(columns, 4 * padded + x, blue)
                store(columns, 5 * padded + x, red)
                store(columns, 6 * padded + x, chroma)
            _flush(columns, column_edges, running, sums, row)
    grid_lines, across = line_edges[-1], in_border.shape[1]
    for x in range(0, across, _STRIP):
        beside = x < left or x + _STRIP > column_edges[-1]
        border = zeros(np.int32, _STRIP)
        for number in range(0 if beside else grid_lines, len(lines)):
            inside = _wide(load(in_border, (number >= grid_lines) * across + x, _STRIP))
            sign = _wide(load(signs, sign_starts[number] + _BORDER_SIGNS + x, _STRIP)) * inside
            border += convert(_wide(load_pixels(y, lines[number], x, _STRIP)) * sign, np.int32)
        _fold(folded, BORDER, x, border)


@subkernel
def _wide(values: Vector) -> Vector:
    return convert(values, np.int16)


@subkernel
def _fold(folded: NDArray[np.int32], zone: int, x: int, values: Vector) -> None:
    at = zone * _FOLDED_COLUMNS + x % _FOLDED_COLUMNS
    store(folded, at, load(folded, at, _STRIP) + values)


@subkernel
def _flush(
    columns: NDArray[np.int16], column_edges: Indices, running: NDArray[np.int32],
    sums: NDArray[np.int32], row: int,
) -> None:  # fmt: skip
    """Add the columns' sums to a row of cells, as differences of their running totals."""
    padded = len(running) - 1
    for kind in range(len(sums)):
        halved, total = int(kind >= Sum.CB), np.int32(0)
        for x in range(0, padded >> halved, _WORDS):
            part = cumulative(convert(load(columns, kind * padded + x, _WORDS), np.int32))
            store(running, x + 1, part + total)
            total = np.int32(total + lane(part, _WORDS - 1))
        before = np.int32(0)
        for cell in range(len(column_edges) - 1):
            # Unsigned indices spare the check for negative ones.
            after = running[np.uint64((column_edges[cell + 1] - column_edges[0]) >> halved)]
            sums[kind, row, cell] += after - before
            before = after
