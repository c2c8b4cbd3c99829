"""The edges family: the outermost lines of each side, which the picture family leaves out.

Each end describes the edges of its own frame, so rows that an output adds are seen as well.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, Self

from farend_shared.families.family import Family, Row
from farend_shared.video import VideoFormat

EDGE_BYTES = 4
IGNORED_EDGE = b"\xff" * EDGE_BYTES
"""Stands for a side that lies under an ignored area. No strip has such figures."""
_FIELDS = ((6, 4, 1), (6, 4, 1), (6, 4, 1), (4, 1, 2), (3, 2, 2), (3, 1, 2), (4, 0.25, 2))
"""For each of `Edge`'s fields: its bits, and the scale and power that make levels of its code."""
_LEVELS = [
    (
        sum(one[0] for one in _FIELDS[n + 1 :]),
        [float(scale * code**power) for code in range(1 << bits)],
    )
    for n, (bits, scale, power) in enumerate(_FIELDS)
]
"""For each: the bits that follow it, and what each code stands for."""
_STRIPS_A_SIDE = 180
"""A strip is two lines of 360, or six of 1080."""


class Side(IntEnum):
    """In the order of a `Rect`."""

    LEFT = 0
    TOP = 1
    RIGHT = 2
    BOTTOM = 3


class Edge(NamedTuple):
    """The outermost strip of one side, in the middle frame of a second. All are in levels."""

    y: float
    cb: float
    cr: float
    luma_play: float
    """How far the strips just inside it, and the frames before and after, differ from it."""
    chroma_play: float
    spread: float
    """The standard deviation of luma between eighths of the strip."""
    relief: float
    """The mean difference in luma from a strip a sixteenth of the way across the picture. An input
    takes off what grain and fine texture give between any two strips, which coding may remove."""

    def pack(self) -> bytes:
        number = 0
        for value, (bits, scale, power) in zip(self, _FIELDS, strict=True):
            number = number << bits | min(round((value / scale) ** (1 / power)), (1 << bits) - 1)
        return number.to_bytes(EDGE_BYTES, "big")

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        number = int.from_bytes(packed, "big")
        return cls._make([levels[(number >> shift) % len(levels)] for shift, levels in _LEVELS])


def strip_depth(side: int) -> int:
    """In a source that has so many lines, or columns."""
    return max(2, round(side / _STRIPS_A_SIDE))


class _EdgesFamily(Family):
    """A layer's row is its number of edges. The coarsest profile has no room for any."""

    name, tag, version = "edges", 5, 1

    def offers(self, video: VideoFormat) -> Sequence[Sequence[Row]]:
        return [[(0,)], [(len(Side),)]]

    def layer_bytes(self, row: Row, frames: int) -> int:
        return row[0] * EDGE_BYTES if frames else 0


EDGES = _EdgesFamily()
