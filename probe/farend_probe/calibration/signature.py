"""A frame's signature: its mean luma, and signed sums of its lowest spatial frequencies.

Signatures are taken in the source's coordinates under a window that fades out before the
border, so an output can recompute its own from thumbnails for any geometry that it wants to try.
"""

import hashlib
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from farend_probe.calibration.geometry import Axis, Geometry
from farend_probe.calibration.survey import Floats, Survey, cell_edges
from farend_shared.cue_layout import CUE_LAYERS
from farend_shared.video import VideoFormat

COMPONENTS = sum(layer.components for layer in CUE_LAYERS)
LUMA_WEIGHT = 0.125
"""The first component is mean luma times this, which makes it as noisy as the others."""
_ORDERS = 13
"""Cosines of up to 12 half cycles: higher ones would not survive a coarse guess of the shift."""
_CONTRAST_ORDERS = 7
"""So low that blur leaves them alone, and is not taken for a loss of gain."""
_TAPER = 0.12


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


def thumbnails(surveys: Sequence[Survey]) -> Floats:
    return np.array([one.thumbnail for one in surveys])


def spectra(
    cells: Floats, size: tuple[int, int], geometry: Geometry, video: VideoFormat
) -> Spectra:
    """Of thumbnails from pictures of this size, laid into the source's frame by the geometry."""
    area = video.measured_area
    across = _cosines(geometry.x, size[0], area.left, area.right)
    down = _cosines(geometry.y, size[1], area.top, area.bottom)
    partial = cells.reshape(-1, len(across)) @ across
    return Spectra(down.T @ partial.reshape(len(cells), -1, _ORDERS))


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
