"""The detectors family: what an output probe finds in a second without the reference."""

import math
import struct
from typing import NamedTuple, Self

from farend_shared.families.family import Family

_LAYER = struct.Struct("<dd")
_LARGEST = 1e12
"""Far past any real value, and small enough to add up over years."""


class Detection(NamedTuple):
    """Means over the second's pictures. Null is unavailable, and travels as NaN."""

    flats: float | None = None
    mcea: float | None = None

    def pack(self) -> bytes:
        return _LAYER.pack(*(math.nan if value is None else value for value in self))

    @classmethod
    def unpack(cls, layer: bytes) -> Self:
        values = _LAYER.unpack(layer) if len(layer) == _LAYER.size else ()
        return cls(*(value if abs(value) <= _LARGEST else None for value in values))


class _DetectorsFamily(Family):
    name, tag, version = "detectors", 2, 1


DETECTORS = _DetectorsFamily()
