"""Wolf & Pinson's five parameters: gain and loss in each S-T region, pooled to the worst case.

The paper names them and prints no formulas. These follow NTIA's later models: a feature is raised
to a threshold of perceptibility, compared by ratio so that the source's own activity masks the
change, pooled over the worst regions and then over time, and put through a non-linear map.
"""

from typing import NamedTuple

import numpy as np

from farend_collector.quality.measurement import Parameters
from farend_collector.quality.pairing import Grid
from farend_shared.features import ACTIVITY, CellByte
from farend_shared.quantisers import MISSING, Values

_SPATIAL_THRESHOLD = 3.0
_TEMPORAL_THRESHOLD = 1.5
_CHROMA_THRESHOLD = 6.0
_WORST_SHARE = 0.05
_DEAD_ZONE = 0.01
_CRUSH_FROM = 1.0


class Changes(NamedTuple):
    """The natural log of output over source in each region: time by cell."""

    spatial: Values
    chroma: Values
    temporal: Values
    """Only the times at which both ends measured motion."""
    spatial_temporal: Values


def activities(grid: Grid) -> tuple[Values, Values]:
    """End by (spatial, temporal, chroma) by time by visible cell; and which times have motion."""
    codes = grid.codes[:, CellByte.SPATIAL :]
    return ACTIVITY.decode(codes[..., grid.visible]), codes[:, 1, :, 0, 0].max(0) != MISSING


def changes(activity: Values, moving: Values) -> Changes:
    thresholds = np.array([_SPATIAL_THRESHOLD, _TEMPORAL_THRESHOLD, _CHROMA_THRESHOLD])
    source, output = np.maximum(activity, thresholds[:, None, None])
    spatial, temporal, chroma = np.log(output / source)
    return Changes(spatial, chroma, temporal[moving], (spatial + temporal)[moving])


def parameters(change: Changes) -> Parameters:
    return Parameters(
        spatial_loss=_pooled(-np.expm1(change.spatial)),
        spatial_temporal_gain=_pooled(change.spatial_temporal),
        chroma_gain=_pooled(change.chroma),
        chroma_loss=_pooled(-np.expm1(change.chroma)),
        temporal_gain=_pooled(change.temporal),
    )


def _pooled(harm: Values) -> float:
    """The mean over time of the worst regions' harm, with a dead zone below and a crush above."""
    times, cells = harm.shape
    if not times:
        return 0.0
    worst = max(1, round(cells * _WORST_SHARE))
    if worst == 1:  # On a thin channel's few regions, NumPy's overhead would be all the cost.
        mean = sum(max(0.0, *regions) for regions in harm.tolist()) / times
    else:
        tail = np.partition(harm, cells - worst, axis=1)[:, cells - worst :]
        mean = np.maximum(tail, 0).sum() / tail.size
    value = max(float(mean) - _DEAD_ZONE, 0.0)
    return value if value <= _CRUSH_FROM else 2 * _CRUSH_FROM * value / (_CRUSH_FROM + value)
