"""The signalling family: how a stream says that its pictures are to be shown.

An end sends it only for seconds in which that differs from the format of the input's run, so it
costs an input nothing until the source changes.
"""

import struct
from enum import IntEnum
from typing import NamedTuple, Self

from farend_shared.families.family import Family
from farend_shared.video import Matrix, VideoFormat

_LAYER = struct.Struct("<HHHBBB")


class Gamut(IntEnum):
    BT709 = 0
    BT601 = 1
    """Of 525 or of 625 lines. Both are close to BT.709's."""
    P3 = 2
    BT2020 = 3


_USUAL_GAMUTS = {Matrix.BT601: Gamut.BT601, Matrix.BT2020: Gamut.BT2020}


class Signalling(NamedTuple):
    width: int
    height: int
    pixel_aspect_per_1000: int
    """0 where the stream states none, or changed it within the second."""
    matrix: int
    """A `Matrix`."""
    transfer: int
    """A `Transfer`."""
    gamut: int
    """A `Gamut`. A stream that states none is given the one that goes with the source's matrix."""

    @classmethod
    def of(cls, video: VideoFormat) -> Self:
        aspect = round(1000 * video.pixel_aspect)
        gamut = _USUAL_GAMUTS.get(video.matrix, Gamut.BT709)
        return cls(video.width, video.height, aspect, video.matrix, video.transfer, gamut)

    def pack(self) -> bytes:
        return _LAYER.pack(*self)

    @classmethod
    def unpack(cls, layers: tuple[bytes, ...], source: VideoFormat) -> Self:
        """From a section's layers, which may be none."""
        if layers and len(layers[0]) == _LAYER.size:
            return cls(*_LAYER.unpack(layers[0]))
        return cls.of(source)


class _SignallingFamily(Family):
    name, tag, version = "signalling", 7, 1


SIGNALLING = _SignallingFamily()
