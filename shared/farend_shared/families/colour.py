"""The colour family: the mean Y, Cb and Cr of a few cells of the picture's base grid.

A wrong range, gamma or matrix changes every cell by one rule, and local damage does not, so a few
cells that move from second to second are enough to tell which it is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_shared.families.family import Family, Priority, Row
from farend_shared.families.regions import Shape
from farend_shared.video import VideoFormat

SAMPLE_BYTES = 3

_COUNTS = ((0, 0), (0, 0), (6, 12), (0, 16), (0, 24))
"""The fewest and the most samples that each profile adds."""
_TURN = 1 << 16
_ACROSS, _DOWN = 49_472, 37_345
"""The plastic number's inverse powers, in 65,536ths: any run of their multiples is well spread."""
_LAYER_TURNS = 32


class Places(NamedTuple):
    """For each sample: its frame in the second, and its cell."""

    frames: NDArray[np.int64]
    rows: NDArray[np.int64]
    columns: NDArray[np.int64]


def places(counts: Sequence[int], index: int, frames: int, shape: Shape) -> Places:
    """Where the samples of second `index` are taken, for layers of these counts in turn."""
    turns: list[int] = []
    times: list[int] = []
    for layer, count in enumerate(counts):
        first = (index * len(_COUNTS) + layer) * _LAYER_TURNS
        turns += range(first, first + count)
        times += [(2 * n + 1) * frames // (2 * count) for n in range(count)]
    turn = np.array(turns, np.int64) % _TURN
    return Places(
        np.array(times, np.int64),
        turn * _DOWN % _TURN * shape.rows // _TURN,
        turn * _ACROSS % _TURN * shape.columns // _TURN,
    )


class _ColourFamily(Family):
    """A layer's row is its number of samples."""

    name, tag, version = "colour", 4, 1
    priority = Priority.SPARE

    def offers(self, video: VideoFormat) -> Sequence[Sequence[Row]]:
        return [[(count,) for count in range(most, fewest - 1, -1)] for fewest, most in _COUNTS]

    def layer_bytes(self, row: Row, frames: int) -> int:
        return row[0] * SAMPLE_BYTES if frames else 0


COLOUR = _ColourFamily()
