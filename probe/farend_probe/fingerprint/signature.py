"""A frame's signature: its mean luma, and signed sums of its lowest spatial frequencies.

Signatures are taken in the source's coordinates under a window that fades out before the
border, so an output can recompute its own from its cells for any geometry that it wants to try.
"""

import hashlib
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.fingerprint.geometry import Axis, Geometry
from farend_probe.fingerprint.reduction import Floats, ReducedPicture, cell_edges
from farend_probe.kernel import kernel
from farend_shared.families.fingerprint import FINGERPRINT_LAYERS
from farend_shared.video import VideoFormat

COMPONENTS = sum(layer.components for layer in FINGERPRINT_LAYERS)
LUMA_WEIGHT = 0.125
"""The first component is mean luma times this, which makes it as noisy as the others."""
_ORDERS = 13
"""Cosines of up to 12 half cycles: higher ones would not survive a coarse guess of the shift."""
GREY_LEVELS = _ORDERS
"""A change of 1 in every component is one of so many grey levels over the picture (RMS)."""
_CONTRAST_ORDERS = 7
"""So low that blur leaves them alone, and is not taken for a loss of gain."""
_TAPER = 0.12
"""Of a side: the window fades over this, so that a shift moves no hard edge."""

Nibbles = NDArray[np.uint8]
_NIBBLES = np.array([divmod(octet, 16) for octet in range(256)], np.uint8)
_FIRST_STEP = 1 / 256
"""16 bits then span every component."""
_FINEST_STEP = 1 / 2048
"""Far below the noise of any encode."""


class Spectra(NamedTuple):
    """The low frequencies of some frames, in grey levels: frames by rows by columns."""

    values: Floats

    @property
    def signatures(self) -> Floats:
        """Frames by `COMPONENTS`."""
        return self.values.reshape(len(self.values), -1) @ _mixing()

    def contrast(self, frame: int) -> float:
        low = self.values[frame, :_CONTRAST_ORDERS, :_CONTRAST_ORDERS]
        return float(np.linalg.norm(low.ravel()[1:]))


def cells_of(reductions: Sequence[ReducedPicture]) -> Floats:
    return np.array([one.cells for one in reductions])


def spectra(
    cells: Floats, size: tuple[int, int], geometry: Geometry, video: VideoFormat
) -> Spectra:
    """Of the cells of pictures of this size, laid into the source's frame by the geometry."""
    area = video.measured_area
    across = _cosines(geometry.x, size[0], area.left, area.right)
    down = _cosines(geometry.y, size[1], area.top, area.bottom)
    partial = cells.reshape(-1, len(across)) @ across
    return Spectra(down.T @ partial.reshape(len(cells), -1, _ORDERS))


def cells_with(
    low: Spectra, size: tuple[int, int], geometry: Geometry, video: VideoFormat
) -> Floats:
    """The faintest cells that have these spectra under this geometry."""
    area = video.measured_area
    across = _inverse(geometry.x, size[0], area.left, area.right)
    return _inverse(geometry.y, size[1], area.top, area.bottom).T @ low.values @ across


@lru_cache(maxsize=8)
def _inverse(axis: Axis, side: int, low: int, high: int) -> Floats:
    return np.linalg.pinv(_cosines(axis, side, low, high)).astype(np.float32)


@lru_cache(maxsize=256)
def _cosines(axis: Axis, side: int, low: int, high: int) -> Floats:
    """Cells by orders: the integral over each cell of each windowed cosine."""
    fine = np.linspace(0, 1, 1025)
    middles = (fine[1:] + fine[:-1]) / 2
    window = np.sin(np.pi / 2 * np.clip(np.minimum(middles, 1 - middles) / _TAPER, 0, 1)) ** 2
    window /= window.sum()
    waves = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(_ORDERS), middles))
    waves -= (waves @ window)[:, None]
    waves[0] = 1
    integrals = np.pad(np.cumsum(waves * window, axis=1), ((0, 0), (1, 0)))
    edges = axis.to_source(np.clip(cell_edges(side), axis.start, axis.stop))
    if axis.cut:
        edges[[0, -1]] = low, high
    at_edges = [np.interp((edges - low) / (high - low), fine, row) for row in integrals]
    return np.ascontiguousarray(np.diff(at_edges).T, np.float32)


@cache
def _mixing() -> Floats:
    """The signs come from a hash, not a random generator, so that no release can change them."""
    count = _ORDERS**2
    octets = hashlib.shake_128(b"farend signature").digest(count * COMPONENTS)
    signs = 1.0 - 2 * (np.frombuffer(octets, np.uint8).reshape(count, COMPONENTS) & 1)
    mixing = signs / _ORDERS
    mixing[0, :] = mixing[:, 0] = 0
    mixing[0, 0] = LUMA_WEIGHT
    return mixing.astype(np.float32)


def pack_nibbles(nibbles: Nibbles) -> bytes:
    values = nibbles.ravel()
    return (values[0::2] << 4 | values[1::2]).tobytes()


def unpack_nibbles(data: bytes) -> Nibbles:
    octets = np.frombuffer(data, np.uint8)
    return _NIBBLES.take(octets, 0).ravel()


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
