"""The prediction that a decoder formed, rebuilt from its vectors and the picture before.

The DCT is orthonormal, so the energy of a block's AC coefficients is the sum of its pixels' squared
deviations from their mean. No transform is needed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.families.detectors.coding import BLOCK, MotionField
from farend_probe.kernel import kernel
from farend_probe.picture import Plane, flat

Energies = NDArray[np.float64]
"""A value for each whole 8×8 block."""
Samples = NDArray[np.float32]

_MOST_TAPS = 6
_WINDOW = 16
"""Room for a block and the reach of the longest filter."""
_WHOLE, _NEXT = np.eye(_MOST_TAPS)[2:4]
_HALF = np.array([1, -5, 20, 20, -5, 1]) / 32
# A row of taps for each fraction of a pixel: bilinear for half pixels, H.264's for quarters.
_FILTERS = {
    2: np.array([[1, 0], [0.5, 0.5]], np.float32),
    4: np.array([_WHOLE, (_WHOLE + _HALF) / 2, _HALF, (_HALF + _NEXT) / 2], np.float32),
}
# H.263+ and MPEG-4 round halves up in some pictures and down in others, and do not export which.
_ROUNDINGS = {2: np.array([0.5, 0.25], np.float32), 4: np.array([0.5], np.float32)}


class Split(NamedTuple):
    """The AC energy of each block's prediction p, and of its residual c = m − p."""

    prediction: Energies
    residual: Energies


def block_energies(luma: Plane) -> Energies:
    """The AC energy of each whole block."""
    energies = np.empty((luma.shape[0] // BLOCK, luma.shape[1] // BLOCK))
    _measure_blocks(*flat(luma), energies)
    return energies


def split_energies(luma: Plane, previous: Plane, motion: MotionField) -> Split | None:
    """Split a picture by the rounding that leaves the least residual. Null for unknown vectors.

    Both pictures should be contiguous and writable, or the kernel is compiled once more.
    """
    if motion.steps_per_pixel not in _FILTERS:
        return None
    taps, roundings = _FILTERS[motion.steps_per_pixel], _ROUNDINGS[motion.steps_per_pixel]
    energies = np.zeros((len(roundings), 2, *motion.predicted.shape))
    _split_blocks(luma, previous, motion.predicted, motion.vectors, taps, roundings, energies)
    # The root keeps heavily coded blocks from drowning those that were predicted exactly.
    best = np.sqrt(energies[:, 1]).sum(axis=(1, 2)).argmin()
    return Split(*energies[best])


@kernel
def _measure_blocks(memory: Plane, stride: int, energies: Energies) -> None:
    width = energies.shape[1] * BLOCK
    sums, squares = np.empty(width, np.float32), np.empty(width, np.float32)
    for row in range(energies.shape[0]):
        sums.fill(0)
        squares.fill(0)
        for line in range(BLOCK):
            samples = memory[(row * BLOCK + line) * stride :]
            for x in range(width):
                sums[x] += np.float32(samples[x])
                squares[x] += np.float32(samples[x]) * np.float32(samples[x])
        for column in range(energies.shape[1]):
            total = total_square = 0.0
            for x in range(BLOCK):
                total += sums[column * BLOCK + x]
                total_square += squares[column * BLOCK + x]
            energies[row, column] = total_square - total * total / BLOCK**2


@kernel
def _split_blocks(
    luma: Plane,
    previous: Plane,
    predicted: NDArray[np.bool_],
    vectors: NDArray[np.int32],
    taps: Samples,
    roundings: Samples,
    energies: Energies,
) -> None:
    steps, length = taps.shape
    window = np.zeros(_WINDOW * (_WINDOW + 1), np.float32)
    filtered = np.zeros(_WINDOW * BLOCK, np.float32)
    exact, decoded = np.empty(BLOCK**2, np.float32), np.empty(BLOCK**2, np.float32)
    for row in range(predicted.shape[0]):
        for column in range(predicted.shape[1]):
            if not predicted[row, column]:
                continue
            right, across = divmod(vectors[row, column, 0], steps)
            down, below = divmod(vectors[row, column, 1], steps)
            top, left, lead = row * BLOCK, column * BLOCK, length // 2 - 1
            _fetch(previous, top + down - lead, left + right - lead, BLOCK + length - 1, window)
            _interpolate(window, taps, across, below, filtered, exact)
            for y in range(BLOCK):
                for x in range(BLOCK):
                    decoded[y * BLOCK + x] = luma[top + y, left + x]
            for mode in range(len(roundings)):
                prediction, residual = _split_block(decoded, exact, roundings[mode])
                energies[mode, 0, row, column] = prediction
                energies[mode, 1, row, column] = residual


@kernel
def _fetch(luma: Plane, top: int, left: int, lines: int, window: Samples) -> None:
    """Copy lines of `_WINDOW` pixels. Past the picture's edge, the edge repeats."""
    height, width = luma.shape
    for y in range(lines):
        line = np.uint64(min(max(top + y, 0), height - 1))
        if 0 <= left <= width - _WINDOW:
            for x in range(_WINDOW):
                window[y * _WINDOW + x] = luma[line, np.uint64(left + x)]
        else:
            for x in range(_WINDOW):
                window[y * _WINDOW + x] = luma[line, min(max(left + x, 0), width - 1)]


@kernel
def _interpolate(
    window: Samples, taps: Samples, across: int, below: int, filtered: Samples, block: Samples
) -> None:
    """Filter the window down and then along, by the taps of the two fractions."""
    filtered.fill(0)
    block.fill(0)
    for k in range(taps.shape[1]):
        tap = taps[below, k]
        if tap:
            for i in range(_WINDOW * BLOCK):
                filtered[i] += tap * window[k * _WINDOW + i]
    for k in range(taps.shape[1]):
        tap = taps[across, k]
        if tap:
            for y in range(BLOCK):
                for x in range(BLOCK):
                    block[y * BLOCK + x] += tap * filtered[y * _WINDOW + x + k]


@kernel
def _split_block(decoded: Samples, exact: Samples, rounding: np.float32) -> tuple[float, float]:
    # These sums are whole numbers below 2²⁴, so single precision holds them exactly.
    p_sum = p_square = c_sum = c_square = np.float32(0)
    for i in range(len(exact)):
        p = min(max(np.floor(exact[i] + rounding), np.float32(0)), np.float32(255))
        c = decoded[i] - p
        p_sum += p
        p_square += p * p
        c_sum += c
        c_square += c * c
    p_total, c_total = np.float64(p_sum), np.float64(c_sum)
    return float(p_square - p_total**2 / BLOCK**2), float(c_square - c_total**2 / BLOCK**2)
