"""The motion family: the rate at which an output really showed a second's pictures."""

import struct
from typing import NamedTuple, Self

from farend_shared.families.family import Family

_STEP_FPS = 1 / 250
"""The finest that fits 240 frames a second in 16 bits."""
_LAYERS = {form.size: form for form in (struct.Struct("<H"), struct.Struct("<3H"))}


class Motion(NamedTuple):
    shown_fps: float
    """Source frames a second that reached the screen, new or rightly repeated."""
    kept_fps: float = 0.0
    source_fps: float = 0.0
    """Where pictures were left out steadily: the rate that was kept, and the source's rate of new
    pictures. One that hardly differs from the last counts in part. Otherwise these are not sent."""

    def pack(self) -> bytes:
        rates = self if self.source_fps > self.kept_fps else self[:1]
        codes = [min(round(rate / _STEP_FPS), 0xFFFF) for rate in rates]
        return _LAYERS[2 * len(codes)].pack(*codes)

    @classmethod
    def unpack(cls, layer: bytes) -> Self | None:
        if (form := _LAYERS.get(len(layer))) is None:
            return None
        return cls(*(code * _STEP_FPS for code in form.unpack(layer)))


class _MotionFamily(Family):
    name, tag, version = "motion", 3, 1


MOTION = _MotionFamily()
