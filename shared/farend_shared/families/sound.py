"""The two families of sound: the source's fingerprint, and what an output heard beside it.

Sound has a delay of its own, so only an output probe can tell which of its samples belong to a
second of the source. The input's section therefore travels once, in the fingerprint, and an output
sends the figures of both ends. See `docs/reference/sound.md`.
"""

import math
import struct
from collections.abc import Sequence
from enum import IntEnum, IntFlag, auto
from typing import NamedTuple, Self

from farend_shared.families.family import Family, Row
from farend_shared.video import VideoFormat

BLOCKS = 10
"""In a second. ITU-R BS.1770 takes a 400 ms measurement every 100 ms."""
ABSOLUTE_GATE_LUFS = -70.0
FINGERPRINT_BYTES = (23, 9)
"""Of each layer. The first fits in what the picture can give up at 2.4k."""

_HEAD = struct.Struct("<BHHhb")
_LOUDNESS = struct.Struct(f"<HH{BLOCKS}s")
_LEVEL_STEP, _BELOW_STEP, _CHANGE_STEP, _SYNC_STEP_MS = 0.01, 0.2, 0.25, 0.25
_GATED, _UNKNOWN = 254, 255
_SPECIAL = {_GATED: -math.inf, _UNKNOWN: math.nan}
_NO_LEVEL, _NO_SYNC, _NO_CHANGE = 0xFFFF, -(2**15), -128


class SoundState(IntEnum):
    SEARCHING = 0
    LOCKED = 1
    STEADY = 2
    """The source is silent or a steady tone, so there is nothing to time."""
    MISMATCH = 3
    LOST = 4


class Symptom(IntFlag):
    """What is wrong with an output's sound, and not with the source's."""

    NO_TRACK = auto()
    DEAD = auto()
    SWAPPED = auto()
    INVERTED = auto()
    MISPLACED = auto()
    MUFFLED = auto()
    CLIPPED = auto()
    NOISY = auto()
    DOWNMIXED = auto()
    """A fact, and no fault."""


class Loudness(NamedTuple):
    """One end's, in LUFS. Under the absolute gate is minus infinity, and unknown is NaN."""

    momentary: Sequence[float]
    """Over the 400 ms up to the end of each block."""
    short_term: float
    """Over the 3 s up to the end of the second."""

    def pack(self) -> bytes:
        top = _level_code(max((one for one in self.momentary if one == one), default=math.nan))
        below = bytes(_below_code(_level(top), one) for one in self.momentary)
        return _LOUDNESS.pack(top, _level_code(self.short_term), below)

    @classmethod
    def unpack(cls, data: bytes) -> Self:
        top, short_term, below = _LOUDNESS.unpack(data)
        loudest = _level(top)
        momentary = [_SPECIAL.get(code, loudest - code * _BELOW_STEP) for code in below]
        return cls(momentary, _level(short_term))


class SoundSecond(NamedTuple):
    """What an output made of one second of the source's sound."""

    state: SoundState
    source: Loudness
    output: Loudness
    symptoms: Symptom = Symptom(0)
    lost: int = 0
    """A bit for each block that only the source has, the first in the lowest bit."""
    sync_ms: float | None = None
    """Positive when the sound is early."""
    change_lu: float | None = None
    """The recent change of loudness, less what a downmix accounts for."""

    def pack(self) -> bytes:
        sync = _signed_code(self.sync_ms, _SYNC_STEP_MS, _NO_SYNC)
        change = _signed_code(self.change_lu, _CHANGE_STEP, _NO_CHANGE)
        head = _HEAD.pack(self.state, self.symptoms, self.lost, sync, change)
        return head + self.source.pack() + self.output.pack()

    @classmethod
    def unpack(cls, layer: bytes) -> Self | None:
        if len(layer) != _HEAD.size + 2 * _LOUDNESS.size or layer[0] >= len(SoundState):
            return None
        state, symptoms, lost, sync, change = _HEAD.unpack_from(layer)
        return cls(
            SoundState(state),
            Loudness.unpack(layer[_HEAD.size : -_LOUDNESS.size]),
            Loudness.unpack(layer[-_LOUDNESS.size :]),
            Symptom(symptoms),
            lost,
            None if sync == _NO_SYNC else sync * _SYNC_STEP_MS,
            None if change == _NO_CHANGE else change * _CHANGE_STEP,
        )


def _level_code(lufs: float) -> int:
    if math.isnan(lufs):
        return _NO_LEVEL
    return math.ceil(max(lufs - ABSOLUTE_GATE_LUFS, 0) / _LEVEL_STEP)


def _level(code: int) -> float:
    special = {0: -math.inf, _NO_LEVEL: math.nan}
    return special.get(code, ABSOLUTE_GATE_LUFS + code * _LEVEL_STEP)


def _below_code(top: float, lufs: float) -> int:
    if not lufs > ABSOLUTE_GATE_LUFS:
        return _UNKNOWN if math.isnan(lufs) else _GATED
    return min(round((top - lufs) / _BELOW_STEP), _GATED - 1)


def _signed_code(value: float | None, step: float, absent: int) -> int:
    return absent if value is None else min(max(round(value / step), absent + 1), -absent - 1)


class _SoundFingerprintFamily(Family):
    """A layer's row is its size."""

    name, tag, version = "sound_fingerprint", 16, 1
    optional = True

    def offers(self, video: VideoFormat) -> Sequence[Sequence[Row]]:
        return [[(size,)] for size in FINGERPRINT_BYTES]

    def layer_bytes(self, row: Row, frames: int) -> int:
        return row[0]


class _SoundFamily(Family):
    name, tag, version = "sound", 17, 1


SOUND_FINGERPRINT = _SoundFingerprintFamily()
SOUND = _SoundFamily()
