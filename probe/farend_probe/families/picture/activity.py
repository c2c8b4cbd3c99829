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
from farend_probe.kernel import kernel, subkernel
from farend_probe.picture import Plane

Indices = NDArray[np.int64]

BORDER = 2
IGNORED = 3
"""These two follow the `Zone`s."""
_BORDER_SIGNS = 16_384  # Past any run that the grid reads, from the same start.
_FOLDED_COLUMNS = 256
_NEUTRAL = 128
_LINES_PER_FLUSH = 64  # So many lines of the largest term still fit the 16-bit column sums.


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


class FlatPlanes(NamedTuple):
    """A picture as `flat` gives it, for the kernels."""

    y: Plane
    y_stride: int
    cb: Plane
    cb_stride: int
    cr: Plane
    cr_stride: int


class Activity(NamedTuple):
    sums: NDArray[np.int32] | NDArray[np.int64]
    """`Sum` by row by column."""
    signed_columns: NDArray[np.int32]
    """Core, rim and border by column of pixels, the columns folded onto a few hundred."""


class ActivityFilter:
    """Measures successive pictures, and remembers the lines that temporal activity needs."""

    def __init__(self, cells: Cells, motion_lag: int) -> None:
        self.cells = cells
        width = int(cells.column_edges[-1] - cells.column_edges[0])
        self._earlier = np.zeros((motion_lag, len(cells.lines), width), np.uint8)
        self._sign_starts = prng.sign_starts(len(cells.lines) + len(cells.border_lines), "lines")
        self._columns = np.empty((len(Sum), width), np.int16)
        self._signed_columns = np.empty((IGNORED + 1, cells.picture_width), np.int32)
        self._ignored = np.flatnonzero(cells.zones == IGNORED)
        self._sums_shape = (len(Sum), *cells.zones.shape)
        self._turn = 0
        largest_cell = np.diff(cells.line_edges).max() * np.diff(cells.column_edges).max()
        self._sum_type = np.int32 if largest_cell * 510 < 2**31 else np.int64
        ones = np.ones(cells.picture_width, np.uint8)
        ones.flags.writeable = False  # As pictures are, so that the kernel is compiled once.
        self.unit = self.measure(FlatPlanes(ones, 0, ones, 0, ones, 0))
        """The sums of a picture of ones: what one level of offset adds, and the sample counts."""

    def measure(self, planes: FlatPlanes) -> Activity:
        earlier = self._earlier[self._turn]
        self._turn = (self._turn + 1) % len(self._earlier)
        sums = np.zeros(self._sums_shape, self._sum_type)
        columns = np.zeros((BORDER + 1, _FOLDED_COLUMNS), np.int32)
        self._signed_columns.fill(0)
        _sum_cells(
            *planes, *self.cells, earlier, _short_signs(), self._sign_starts,
            self._columns, self._signed_columns, sums, columns,
        )  # fmt: skip
        if len(self._ignored):
            sums.reshape(len(Sum), -1)[:, self._ignored] = 0
        return Activity(sums, columns)


@cache
def _short_signs() -> NDArray[np.int8]:
    return prng.signs().astype(np.int8)


@kernel
def _sum_cells(
    y: Plane, y_stride: int, cb: Plane, cb_stride: int, cr: Plane, cr_stride: int,
    lines: Indices, line_edges: Indices, column_edges: Indices, zones: NDArray[np.uint8],
    border_lines: Indices, picture_width: int,
    earlier: Plane, signs: NDArray[np.int8], sign_starts: Indices,
    columns: NDArray[np.int16], signed_columns: NDArray[np.int32],
    sums: NDArray[np.int32], folded: NDArray[np.int32],
) -> None:  # fmt: skip
    left, width = column_edges[0], earlier.shape[1]
    for row in range(len(line_edges) - 1):
        for first in range(line_edges[row], line_edges[row + 1], _LINES_PER_FLUSH):
            for kind in range(len(columns)):
                for x in range(width):
                    columns[kind, x] = 0
            for number in range(first, min(first + _LINES_PER_FLUSH, line_edges[row + 1])):
                line = lines[number]
                here = y[line * y_stride + left :]
                _add_luma(
                    here, here[y_stride:], earlier[number], signs[sign_starts[number] :], columns
                )
                _add_chroma(
                    cb[line // 2 * cb_stride + left // 2 :],
                    cr[line // 2 * cr_stride + left // 2 :],
                    columns,
                )
            _flush(columns, column_edges, zones[row], sums, row, signed_columns)
    border = signed_columns[BORDER]
    for number in range(len(sign_starts)):
        beside = number < len(lines)
        start = (lines[number] if beside else border_lines[number - len(lines)]) * y_stride
        sign = sign_starts[number] + _BORDER_SIGNS
        _add_signed(y, start, signs, sign, border, 0, left if beside else left + width)
        _add_signed(y, start, signs, sign, border, left + width, picture_width)
    for zone in range(len(folded)):
        for start in range(0, picture_width, _FOLDED_COLUMNS):
            for x in range(np.uint64(min(_FOLDED_COLUMNS, picture_width - start))):
                folded[zone, x] += signed_columns[zone, np.uint64(start) + x]


@subkernel
def _add_signed(
    y: Plane, line_start: int, signs: NDArray[np.int8], sign_start: int,
    sums: NDArray[np.int32], left: int, right: int,
) -> None:  # fmt: skip
    for x in range(np.uint64(left), np.uint64(right)):
        sums[x] += y[np.uint64(line_start) + x] * signs[np.uint64(sign_start) + x]


@subkernel
def _add_luma(
    here: Plane, below: Plane, earlier: Plane, signs: NDArray[np.int8], columns: NDArray[np.int16]
) -> None:
    luma, signed, spatial, temporal = columns[0], columns[1], columns[2], columns[3]
    right = here[1:]
    for x in range(len(earlier)):
        value = here[x]
        luma[x] += value
        signed[x] += value * signs[x]
    for x in range(len(earlier)):
        value, beside, under, before = here[x], right[x], below[x], earlier[x]
        across = np.uint8(max(value, beside) - min(value, beside))
        down = np.uint8(max(value, under) - min(value, under))
        spatial[x] += across + down
        temporal[x] += np.uint8(max(value, before) - min(value, before))
        earlier[x] = value


@subkernel
def _add_chroma(cb: Plane, cr: Plane, columns: NDArray[np.int16]) -> None:
    blue, red, chroma = columns[4], columns[5], columns[6]
    neutral = np.uint8(_NEUTRAL)
    for x in range(columns.shape[1] // 2):
        b, r = cb[x], cr[x]
        blue[x] += b
        red[x] += r
        chroma[x] += np.uint8(max(b, neutral) - min(b, neutral)) + np.uint8(
            max(r, neutral) - min(r, neutral)
        )


@subkernel
def _flush(
    columns: NDArray[np.int16], column_edges: Indices, zones: NDArray[np.uint8],
    sums: NDArray[np.int32], row: int, signed_columns: NDArray[np.int32],
) -> None:  # fmt: skip
    one = np.uint64(1)  # Unsigned indices spare the check for negative ones, which stops vectors.
    for cell in range(len(zones)):
        start = np.uint64(column_edges[cell] - column_edges[0])
        stop = np.uint64(column_edges[cell + 1] - column_edges[0])
        zone = zones[cell]
        luma = signed = spatial = temporal = blue = red = chroma = np.int32(0)
        for x in range(start, stop):
            luma = np.int32(luma + columns[0, x])
            signed = np.int32(signed + columns[1, x])
            spatial = np.int32(spatial + columns[2, x])
            temporal = np.int32(temporal + columns[3, x])
            signed_columns[zone, x] += columns[1, x]
        for x in range(start >> one, stop >> one):
            blue = np.int32(blue + columns[4, x])
            red = np.int32(red + columns[5, x])
            chroma = np.int32(chroma + columns[6, x])
        for kind, total in enumerate((luma, signed, spatial, temporal, blue, red, chroma)):
            sums[kind, row, cell] += total
