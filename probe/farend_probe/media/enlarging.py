"""Bicubic enlargement of only those pixels that will be read."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from farend_probe.kernel import kernel
from farend_probe.picture import Plane, Runs, flat
from farend_shared.video import Rect

Shorts = NDArray[np.int16]
Longs = NDArray[np.int32]

TAPS = 4
_SHARPNESS = 0.6
"""Mitchell and Netravali's C in FFmpeg's bicubic filter, whose B is 0."""
_WEIGHT_BITS = 14
_POSITION_BITS = 16
_DOWN_SHIFT = 8  # Leaves a 16-bit sample 6 bits of fraction, and room to overshoot.
_ACROSS_SHIFT = 2 * _WEIGHT_BITS - _DOWN_SHIFT


class Enlarger:
    """Stretches planes of one shape over `area` of a canvas, but paints only the `runs`.

    Those pixels differ from `Scaler`'s only by its coarser rounding. Both sides of the plane must
    be from `TAPS` pixels to the area's. The canvas is the same array each time.
    """

    def __init__(self, shape: Sequence[int], canvas: Plane, area: Rect, runs: Runs) -> None:
        self._canvas = canvas
        rows, spans = runs[:, 0], runs[:, 1:].clip(area.left, area.right)
        inside = (area.top <= rows) & (rows < area.bottom) & (spans[:, 0] < spans[:, 1])
        self._runs = np.column_stack([rows, spans])[inside].astype(np.int32)
        down = _taps(shape[0], area.height, np.arange(canvas.shape[0]) - area.top)
        across = _taps(shape[1], area.width, np.arange(canvas.shape[1]) - area.left)
        tables = *down, across[0], across[1].ravel()
        line, windows = np.zeros(shape[1], np.int16), np.zeros(canvas.shape[1], np.int64)
        # Each sample with the next three as one number, so that one move fetches all four taps.
        fours = np.ndarray(shape[1] - TAPS + 1, np.int64, line, 0, line.strides)
        halves = np.zeros(2 * len(windows), np.int32)
        self._arrays = *tables, line, fours, windows, windows.view(np.int16), halves

    def enlarge(self, plane: Plane) -> Plane:
        memory, stride = flat(plane)
        _enlarge(memory, stride, self._runs, *self._arrays, self._canvas)
        return self._canvas


def _taps(small: int, large: int, places: NDArray[np.int64]) -> tuple[Longs, Shorts]:
    """For each place along the large side: its first tap on the small side, and four weights."""
    step = ((small << _POSITION_BITS) + large // 2) // large / 2**_POSITION_BITS  # As FFmpeg's.
    centres = (places.clip(0, large - 1) + 0.5) * step - 0.5
    taps = np.floor(centres).astype(int)[:, None] + np.arange(-1, TAPS - 1)
    distance = np.abs(taps - centres[:, None])
    near = 1 + distance**2 * ((2 - _SHARPNESS) * distance - 3 + _SHARPNESS)
    far = _SHARPNESS * (1 - distance) * (2 - distance) ** 2
    firsts = taps[:, :1].clip(0, small - TAPS)
    weights = np.zeros(taps.shape)
    slots = np.arange(len(taps))[:, None], taps.clip(0, small - 1) - firsts
    np.add.at(weights, slots, np.where(distance < 1, near, far))
    # Rounding the running totals keeps each sum at exactly one, and so a flat picture flat.
    whole = np.diff(np.round(weights.cumsum(axis=1) * 2**_WEIGHT_BITS), prepend=0)
    return firsts.ravel().astype(np.int32), whole.astype(np.int16)


@kernel
def _enlarge(
    memory: Plane, stride: int, runs: Longs,
    first_rows: Longs, row_weights: Shorts, first_columns: Longs, column_weights: Shorts,
    line: Shorts, fours: NDArray[np.int64], windows: NDArray[np.int64], taps: Shorts,
    halves: Longs, canvas: Plane,
) -> None:  # fmt: skip
    """`fours` is a view of `line`, and `taps` of `windows`. Only the fetch is not vectorised."""
    one, two, down = np.uint64(1), np.uint64(2), np.uint64(stride)
    for run in range(len(runs)):
        row, left, right = runs[run, 0], np.uint64(runs[run, 1]), np.uint64(runs[run, 2])
        top, target = np.uint64(first_rows[row] * stride), canvas[row]
        a, b = row_weights[row, 0], row_weights[row, 1]
        c, d = row_weights[row, 2], row_weights[row, 3]
        for x in range(
            np.uint64(first_columns[left]), np.uint64(first_columns[right - one] + TAPS)
        ):
            upper = a * memory[top + x] + b * memory[top + down + x]
            lower = c * memory[top + two * down + x] + d * memory[top + two * down + down + x]
            line[x] = np.int32(upper + lower + (1 << _DOWN_SHIFT - 1)) >> _DOWN_SHIFT
        for x in range(left, right):
            windows[x] = fours[np.uint64(first_columns[x])]
        for x in range(two * left, two * right):
            even, odd = two * x, two * x + one
            halves[x] = taps[even] * column_weights[even] + taps[odd] * column_weights[odd]
        for x in range(left, right):
            total = np.int32(halves[two * x] + halves[two * x + one] + (1 << _ACROSS_SHIFT - 1))
            target[x] = min(max(np.int32(total >> _ACROSS_SHIFT), np.int32(0)), np.int32(255))
