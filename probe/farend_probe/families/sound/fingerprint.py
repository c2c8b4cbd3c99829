"""One second of sound in a few numbers, and the bytes in which the source's travel."""

import math
import struct
from collections.abc import Sequence
from enum import IntEnum
from statistics import median
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from farend_probe.families.sound.meter import STEPS, Column, Powers
from farend_shared.families.quantisers import Values
from farend_shared.families.sound import BLOCKS, FINGERPRINT_BYTES

HOP = 5
"""Steps from one bit of the envelope to the next, which makes 64 a second."""
_WINDOW = np.hanning(2 * HOP + 2)[1:-1] / (HOP + 0.5)
"""Smooth enough to hide the pulses of a low voice."""
SLOPE_STEPS = len(_WINDOW) + HOP
BITS = (STEPS - SLOPE_STEPS) // HOP + 1
PANS = 16

SILENCE = 1e-10
"""Added to every power before its logarithm is taken: about the noise of 16 bits."""
AUDIBLE_LUFS = -60.0
_MOVEMENTS_DB = (0.1, 0.4, 0.8)
"""The median slopes between the kinds of `Movement`. Chosen."""
_CEILING = 10 ** (-1.5 / 10)
"""A lossy codec roughens the flat tops of clipped sound by about this much."""

_BASE = struct.Struct("<H5s8s2sbbBBBB")
_FINE = struct.Struct("<5sB3s")
_LEVEL_STEP, _QUIETEST_DB, _BLOCK_STEP, _SHARE_STEP, _CHANNEL_STEP = 0.025, -90, 3 / 16, 0.5, 3
_LAYOUTS = (1, 2, 6, 0)


class Movement(IntEnum):
    """How much the envelope moves."""

    STEADY = 0
    """Silence or a tone, which cannot be timed."""
    SMOOTH = 1
    """Held notes. A codec can change so little movement, so a poor fit proves nothing."""
    LIVELY = 2
    ROUGH = 3
    """Most speech."""


def decibels(power: Values | float) -> Values:
    return np.asarray(10 * np.log10(power + SILENCE))


def lufs(power: Values | float) -> Values:
    """ITU-R BS.1770-4, equation 2."""
    return decibels(power) - 0.691


def loud_powers(powers: Powers) -> Values:
    return np.asarray(powers[:, Column.EACH :].sum(1, dtype=float))


def slopes(powers: Powers) -> Values:
    """How far the envelope rises over a hop, in decibels, from each step that has room for it."""
    levels = decibels(np.convolve(powers[:, Column.MIDDLE], _WINDOW, "valid"))
    return levels[HOP:] - levels[:-HOP]


class ReducedSound(NamedTuple):
    """Levels in decibels are shares of the whole second's power."""

    channels: int
    """0 if their number changes within the second."""
    blocks: Values
    """The power behind the loudness of each 100 ms."""
    movement: Movement
    rises: NDArray[np.bool_]
    pans: Values
    """How far each part of the second leans left, against the usual. Only the sign is sent."""
    balance_db: float
    correlation: float
    high_db: float
    top_db: float
    crest_db: float
    at_ceiling: float
    """The share of the steps whose peak is near the highest."""
    low_db: float | None = None
    channels_db: Values | None = None

    @property
    def is_audible(self) -> bool:
        return bool(lufs(self.blocks.mean()) > AUDIBLE_LUFS)

    @property
    def can_be_timed(self) -> bool:
        return self.movement is not Movement.STEADY

    @classmethod
    def of(cls, powers: Powers) -> Self:
        """From the `STEPS` of one second."""
        mean = powers.mean(0, dtype=float)
        left, right = mean[Column.LEFT], mean[Column.RIGHT]
        shares = decibels(mean.clip(0)) - decibels(left + right)
        blocks = loud_powers(powers).reshape(BLOCKS, -1).mean(1)
        rises = slopes(powers)[::HOP]
        sides = decibels(powers[:, : Column.CROSS].reshape(PANS, -1, 2).mean(1, dtype=float))
        pans = sides[:, 0] - sides[:, 1]
        peaks = powers[:, Column.PEAK]
        ceiling = float(np.partition(peaks, -STEPS // 20)[-STEPS // 20])
        counts = set(powers[:, Column.CHANNELS].tolist()) - {0}
        slope_db = median(np.abs(rises).tolist()) * (lufs(blocks.mean()) > AUDIBLE_LUFS)
        return cls(
            int(counts.pop()) if len(counts) == 1 else 0,
            blocks,
            Movement(int(np.searchsorted(_MOVEMENTS_DB, slope_db))),
            rises > 0,
            pans - median(pans.tolist()),
            shares[Column.LEFT] - shares[Column.RIGHT],
            mean[Column.CROSS] / (math.sqrt(left * right) + SILENCE),
            shares[Column.HIGH],
            shares[Column.TOP],
            float(decibels(ceiling) - decibels(mean[Column.LARGEST])),
            float(np.mean(peaks > _CEILING * ceiling)),
            shares[Column.LOW],
            decibels(mean[Column.EACH :]) - decibels(blocks.mean()),
        )

    def pack(self) -> tuple[bytes, bytes]:
        assert self.low_db is not None and self.channels_db is not None
        level = _code(decibels(self.blocks.mean()) - _QUIETEST_DB, _LEVEL_STEP, 0, 4095)
        below = decibels(self.blocks.max()) - decibels(self.blocks)
        codes = np.array([_code(one, _BLOCK_STEP) for one in below.tolist()])
        base = _BASE.pack(
            level | _LAYOUTS.index(self.channels) << 12 | self.movement << 14,
            _nibbles(codes >> 4),
            np.packbits(self.rises).tobytes(),
            np.packbits(self.pans > 0).tobytes(),
            _code(self.balance_db, _SHARE_STEP, -127, 127),
            _code(self.correlation, 1 / 127, -127, 127),
            _code(-self.high_db, _SHARE_STEP),
            _code(-self.top_db, _SHARE_STEP),
            _code(self.crest_db, _SHARE_STEP / 2, -64, 191) + 64,
            _code(self.at_ceiling, 1 / 255),
        )
        each = np.array([_code(-one, _CHANNEL_STEP, 0, 15) for one in self.channels_db])
        return base, _FINE.pack(
            _nibbles(codes & 15), _code(-self.low_db, _SHARE_STEP), _nibbles(each)
        )

    @classmethod
    def unpack(cls, layers: Sequence[bytes]) -> Self | None:
        if not layers or tuple(map(len, layers)) != FINGERPRINT_BYTES[: len(layers)]:
            return None
        head, coarse, rises, pans, balance, alike, high, top, crest, ceiling = _BASE.unpack(
            layers[0]
        )
        fine, low, each = _FINE.unpack(layers[1]) if layers[1:] else (None, None, None)
        codes = 16 * _from_nibbles(coarse) + (7.5 if fine is None else _from_nibbles(fine))
        shares = 10 ** (-codes * _BLOCK_STEP / 10)
        power = 10 ** (((head & 4095) * _LEVEL_STEP + _QUIETEST_DB) / 10)
        # A block at the end of the scale may be far quieter still, and must not pass for sound.
        shares[codes >= (240 if fine is None else 255)] = 0
        return cls(
            _LAYOUTS[head >> 12 & 3],
            shares * power / (shares.mean() + SILENCE),
            Movement(head >> 14),
            _from_bits(rises)[:BITS],
            2.0 * _from_bits(pans) - 1,
            balance * _SHARE_STEP,
            alike / 127,
            -high * _SHARE_STEP,
            -top * _SHARE_STEP,
            (crest - 64) * _SHARE_STEP / 2,
            ceiling / 255,
            None if low is None else -low * _SHARE_STEP,
            None if each is None else -_from_nibbles(each) * _CHANNEL_STEP,
        )


def _code(value: Values | float, step: float, least: int = 0, most: int = 255) -> int:
    return min(max(round(float(value) / step), least), most)


def _nibbles(codes: NDArray[np.int64]) -> bytes:
    return bytes((codes[::2] << 4 | codes[1::2]).tolist())


def _from_nibbles(data: bytes) -> Values:
    return np.array([divmod(byte, 16) for byte in data], float).ravel()


def _from_bits(data: bytes) -> NDArray[np.bool_]:
    return np.unpackbits(np.frombuffer(data, np.uint8)).astype(bool)
