"""Ignored areas of a reduced picture, filled in from the cells around them.

An overlay then adds no motion and no contrast to a signature. The weights of each filled cell add
up to 1, so a chain's gain and offset still hold for it.
"""

from functools import lru_cache

import numpy as np

from farend_probe.fingerprint.geometry import Geometry
from farend_probe.fingerprint.reduction import Floats, Indices, ReducedPicture, cell_edges
from farend_shared.areas import Area
from farend_shared.video import VideoFormat

_REACH = 0.5
"""Of a cell: how far past its edges it takes in pixels."""


def filled(
    reduced: ReducedPicture, areas: tuple[Area, ...], geometry: Geometry, video: VideoFormat
) -> ReducedPicture:
    """The same picture, changed in place. `geometry` lays it into the source's frame."""
    if areas:
        hidden, around, weights = _weights(reduced.size, areas, geometry, video)
        reduced.cells.put(hidden, weights @ reduced.cells.take(around))
    return reduced


@lru_cache(maxsize=8)
def _weights(
    size: tuple[int, int], areas: tuple[Area, ...], geometry: Geometry, video: VideoFormat
) -> tuple[Indices, Indices, Floats]:
    """The cells to fill, those that border on them, and Shepard's weights between the two."""
    x, y = (
        axis.to_source(cell_edges(side)) for axis, side in zip(geometry.axes, size, strict=True)
    )
    hidden = np.zeros((len(y) - 1, len(x) - 1), np.bool_)
    for rect in (area.pixels(video.width, video.height) for area in areas):
        rows, columns = (
            (edges[:-1] - reach < high) & (edges[1:] + reach > low)
            for edges, low, high in ((y, rect.top, rect.bottom), (x, rect.left, rect.right))
            for reach in [_REACH * np.diff(edges)]
        )
        hidden |= np.outer(rows, columns)
    hidden &= ~hidden.all()
    padded = np.pad(hidden, 1)
    around = ~hidden & (padded[:-2, 1:-1] | padded[2:, 1:-1] | padded[1:-1, :-2] | padded[1:-1, 2:])
    steps = np.argwhere(hidden)[:, None] - np.argwhere(around)
    weights = (steps**2).sum(-1, dtype=np.float32) ** -2
    return np.flatnonzero(hidden), np.flatnonzero(around), weights / weights.sum(1, keepdims=True)
