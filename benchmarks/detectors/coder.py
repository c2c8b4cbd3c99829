"""A small H.263 coder of luma that tells what FFmpeg's decoders keep to themselves.

It has one vector for each macroblock, in half pixels, H.263's quantiser and, if asked, the loop
filter of its Annex J. It writes no bits, and codes no macroblock of a P-picture as intra.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from farend_probe.families.detectors.coding import BLOCK, MotionField
from farend_probe.picture import Plane

Levels = NDArray[np.int32]
Vectors = NDArray[np.int32]

_MACROBLOCK = 16
_REACH = 7
_ZERO_BIAS = 100
"""H.263's test model takes so much off the zero vector's sum of differences."""
_STRENGTHS = (1, 1, 2, 2, 3, 3, 4, 4, 4, 5, 5, 6, 6, 7, 7, 7)
_STRENGTHS_FROM_17 = (8, 8, 8, 9, 9, 9, 10, 10, 10, 11, 11, 11, 12, 12, 12)
"""Of the loop filter, for each quantiser: H.263's Table J.2."""


class CodedPicture(NamedTuple):
    luma: Plane
    motion: MotionField | None
    residual: Levels
    """As transmitted: before the sum is clipped, and before the loop filter."""


def search_motion(lumas: Sequence[Plane]) -> list[Vectors]:
    """For each frame after the first, the best whole-pixel vectors into the source before it."""
    shifts = np.array(list(product(range(-_REACH, _REACH + 1), repeat=2)), np.int32)
    found = []
    for before, now in pairwise(lumas):
        height, width = now.shape
        padded = np.pad(before, _REACH, "edge").astype(np.int16)
        costs = [_costs(padded[y : y + height, x : x + width] - now) for x, y in shifts + _REACH]
        found.append(2 * shifts[np.argmin(costs, axis=0)])
    return found


def code(
    lumas: Sequence[Plane], guesses: Sequence[Vectors], quantiser: int, *, loop_filter: bool = False
) -> Iterator[CodedPicture]:
    """An I-picture, then P-pictures. The guesses are `search_motion`'s; quantiser 0 is lossless."""
    decoded = lumas[0]
    for number, luma in enumerate(lumas):
        prediction, motion = np.zeros(luma.shape, np.int32), None
        if number:
            vectors = _refined(luma, decoded, guesses[number - 1])
            prediction = _predicted(decoded, vectors)
            each_block = vectors.repeat(2, axis=0).repeat(2, axis=1)
            motion = MotionField(np.ones(each_block.shape[:2], bool), each_block, 2)
        residual = _quantised(luma - prediction, quantiser, intra=motion is None)
        levels = (prediction + residual).clip(0, 255)
        if loop_filter:
            is_coded = _costs(residual) > 0
            is_coded |= vectors.any(axis=2) if number else True
            levels = _filtered(_filtered(levels, is_coded, quantiser).T, is_coded.T, quantiser).T
        decoded = np.ascontiguousarray(levels, np.uint8)
        yield CodedPicture(decoded, motion, residual)


def _costs(differences: NDArray[np.integer]) -> Levels:
    rows, width = len(differences) // _MACROBLOCK, differences.shape[1]
    down = np.abs(differences).reshape(rows, _MACROBLOCK, width).sum(axis=1, dtype=np.int32)
    return np.asarray(down.reshape(rows, -1, _MACROBLOCK).sum(axis=2), np.int32)


def _refined(luma: Plane, before: Plane, guess: Vectors) -> Vectors:
    nearby = (guess + np.array(step, np.int32) for step in product((0, -1, 1), repeat=2))
    trials = np.stack([np.zeros_like(guess), *nearby])
    costs = np.stack([_costs(luma - _predicted(before, trial)) for trial in trials])
    costs[0] -= _ZERO_BIAS
    best = costs.argmin(axis=0)[None, ..., None]
    return np.asarray(np.take_along_axis(trials, best, axis=0)[0], np.int32)


def _predicted(before: Plane, vectors: Vectors) -> Levels:
    margin = _REACH + 1
    padded = np.pad(before, margin, "edge").astype(np.int16)
    blocks = np.lib.stride_tricks.sliding_window_view(padded, (_MACROBLOCK, _MACROBLOCK))
    rows, columns = 2 * (_MACROBLOCK * np.indices(vectors.shape[:2]) + margin)
    x, y = columns + vectors[..., 0], rows + vectors[..., 1]
    total = sum(blocks[(y + down) // 2, (x + right) // 2] for down, right in np.ndindex(2, 2))
    return np.asarray((np.asarray(total) + 2) // 4, np.int32).swapaxes(1, 2).reshape(before.shape)


def _quantised(difference: Levels, quantiser: int, *, intra: bool) -> Levels:
    if not quantiser:
        return difference
    blocks = difference.reshape(-1, BLOCK, difference.shape[1] // BLOCK, BLOCK)
    exact = fft.dctn(blocks.astype(np.float32), axes=(1, 3), norm="ortho")
    steps = np.maximum(np.abs(exact) - (0 if intra else quantiser / 2), 0) // (2 * quantiser)
    sent = np.sign(exact) * (steps > 0) * (quantiser * (2 * steps + 1) - (quantiser % 2 == 0))
    if intra:
        sent[:, 0, :, 0] = 8 * np.rint(exact[:, 0, :, 0] / 8)
    restored = np.rint(fft.idctn(sent, axes=(1, 3), norm="ortho"))
    return np.asarray(restored, np.int32).reshape(difference.shape)


def _filtered(levels: Levels, is_coded: NDArray[np.bool_], quantiser: int) -> Levels:
    """Smooth each horizontal block edge that touches a coded macroblock."""
    edges = np.arange(BLOCK, len(levels), BLOCK)
    coded = is_coded.repeat(_MACROBLOCK, axis=0).repeat(_MACROBLOCK, axis=1)
    strength = (_STRENGTHS + _STRENGTHS_FROM_17)[quantiser - 1] * (coded[edges - 1] | coded[edges])
    a, b, c, d = (levels[edges + offset] for offset in range(-2, 2))
    step = np.trunc((a - 4 * b + 4 * c - d) / 8)
    inner = np.sign(step) * np.maximum(abs(step) - np.maximum(2 * (abs(step) - strength), 0), 0)
    outer = np.trunc((a - d) / 4).clip(-(abs(inner) // 2), abs(inner) // 2)
    result = levels.copy()
    for offset, line in enumerate((a - outer, b + inner, c - inner, d + outer), -2):
        result[edges + offset] = line.clip(0, 255)
    return result
