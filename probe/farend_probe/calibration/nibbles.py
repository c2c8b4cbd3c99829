"""Signatures as bytes: a slice's first frame exactly, then each frame's change in 4 bits."""

import numpy as np
from numpy.typing import NDArray

from farend_probe.calibration.survey import Floats
from farend_probe.kernel import kernel

Nibbles = NDArray[np.uint8]
_FIRST_STEP = 1 / 256
_FINEST_STEP = 1 / 2048


def pack_nibbles(nibbles: Nibbles) -> bytes:
    values = nibbles.ravel()
    return (values[0::2] << 4 | values[1::2]).tobytes()


def unpack_nibbles(data: bytes) -> Nibbles:
    octets = np.frombuffer(data, np.uint8)
    return np.stack([octets >> 4, octets & 15], axis=1).ravel()


def pack_series(series: Floats) -> bytes:
    """Frames by an odd number of components. Each later frame is a scale and a nibble apiece."""
    first = np.round(series[0] / _FIRST_STEP).clip(-32767, 32767).astype(">i2")
    nibbles = np.empty((len(series) - 1, series.shape[1] + 1), np.uint8)
    _follow(np.ascontiguousarray(series), (first * _FIRST_STEP).astype(np.float32), nibbles)
    return bytes(first.tobytes()) + pack_nibbles(nibbles)


def unpack_series(data: bytes, components: int) -> Floats:
    first = np.frombuffer(data, ">i2", components) * _FIRST_STEP
    nibbles = unpack_nibbles(data[2 * components :]).reshape(-1, components + 1).astype(float)
    changes = (nibbles[:, 1:] - 8) * _FINEST_STEP * 2 ** nibbles[:, :1]
    return np.cumsum(np.vstack([first, changes]), axis=0).astype(np.float32)


@kernel
def _follow(series: Floats, known: Floats, nibbles: Nibbles) -> None:
    """Code each change from what the reader will know, so that rounding never adds up."""
    for frame in range(1, len(series)):
        largest = 0.0
        for k in range(len(known)):
            largest = max(largest, abs(series[frame, k] - known[k]))
        scale, step = 0, _FINEST_STEP
        while scale < 15 and largest > 7.5 * step:
            scale, step = scale + 1, 2 * step
        nibbles[frame - 1, 0] = scale
        for k in range(len(known)):
            level = min(max(round((series[frame, k] - known[k]) / step), -7), 7)
            nibbles[frame - 1, k + 1] = level + 8
            known[k] += level * step
