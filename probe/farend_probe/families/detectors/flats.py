"""Flats: blocks that quantisation has levelled, and that stand out from their neighbours.

Fenimore, Field & Van Degrift, "Test patterns and quality metrics for digital video compression",
SPIE 3016, section 4. Blocks lie on the 8×8 grid from the picture's top left corner, and each has
one kind at most: a flat is not counted again as a ruled flat.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.families.detectors.coding import BLOCK
from farend_probe.kernel import kernel
from farend_probe.picture import Plane, flat

DEFAULT_THRESHOLD = 10


class Block(IntEnum):
    ORDINARY = 0
    FLAT = 1
    HORIZONTALLY_RULED = 2
    VERTICALLY_RULED = 3


class FlatCounts(NamedTuple):
    level: int
    horizontally_ruled: int
    vertically_ruled: int

    @property
    def total(self) -> int:
        return sum(self)


def find_flats(luma: Plane, *, threshold: int = DEFAULT_THRESHOLD) -> NDArray[np.uint8]:
    """The `Block` kind of each whole block. A neighbour must differ by more than `threshold`."""
    height, width = luma.shape
    kinds = np.zeros((height // BLOCK, width // BLOCK), np.uint8)
    _classify(*flat(luma), height, width, threshold, kinds)
    return kinds


def count_flats(kinds: NDArray[np.uint8]) -> FlatCounts:
    return FlatCounts(*(int(np.count_nonzero(kinds == kind.value)) for kind in list(Block)[1:]))


def reduce_contrast(luma: Plane, contrast: float) -> Plane:
    """Section 4.2's blend, from a plain picture of the same mean (0) to the picture itself (1)."""
    levels = contrast * np.arange(256) + (1 - contrast) * luma.mean()
    return np.asarray(levels.round().astype(np.uint8)[luma])


@kernel
def _classify(
    memory: Plane, stride: int, height: int, width: int, threshold: int, kinds: NDArray[np.uint8]
) -> None:
    for row in range(kinds.shape[0]):
        for column in range(kinds.shape[1]):
            top, left = row * BLOCK, column * BLOCK
            corner = top * stride + left
            horizontal = _lines_are_level(memory, corner, 1, stride)
            vertical = _lines_are_level(memory, corner, stride, 1)
            stands_out = horizontal and _step(memory, corner, 1, stride, left, width) > threshold
            if vertical and not stands_out:
                stands_out = _step(memory, corner, stride, 1, top, height) > threshold
            if stands_out and horizontal and vertical:
                kinds[row, column] = Block.FLAT
            elif stands_out:
                kinds[row, column] = (
                    Block.HORIZONTALLY_RULED if horizontal else Block.VERTICALLY_RULED
                )


@kernel
def _lines_are_level(memory: Plane, corner: int, along: int, across: int) -> bool:
    """Whether each of a block's lines is constant; `along` and `across` are distances in bytes."""
    for line in range(BLOCK):
        start = corner + line * across
        differing = 0
        for pixel in range(1, BLOCK):
            differing |= memory[np.uint64(start + pixel * along)] ^ memory[np.uint64(start)]
        if differing:
            return False
    return True


@kernel
def _step(memory: Plane, corner: int, along: int, across: int, place: int, size: int) -> int:
    """The largest step from a level line to the pixel past either end, within the picture."""
    before = -along if place > 0 else 0
    after = BLOCK * along if place + BLOCK < size else 0
    largest = 0
    for line in range(BLOCK):
        start = corner + line * across
        for beyond in (before, after):
            step = np.int64(memory[start + beyond]) - np.int64(memory[start])
            largest = max(largest, abs(int(step)))
    return largest
