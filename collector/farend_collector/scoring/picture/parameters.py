"""The papers' parameters: Wolf & Pinson's five of gain and loss, and Melcher & Wolf's tiling.

The paper names them and prints no formulas. These follow NTIA's later models: a feature is raised
to a threshold of perceptibility, compared by ratio so that the source's own activity masks the
change, pooled over the worst regions and then over time, and put through a non-linear map.
"""

from typing import NamedTuple

import numpy as np

from farend_collector.results import Parameters, Tiling
from farend_collector.scoring.picture.layers import Grid
from farend_shared.families.picture import ACTIVITY, CellByte
from farend_shared.families.quantisers import MISSING, Values

_SPATIAL_THRESHOLD = 3.0
_TEMPORAL_THRESHOLD = 1.5
_CHROMA_THRESHOLD = 6.0
_WORST_SHARE = 0.05
_DEAD_ZONE = 0.01
_CRUSH_FROM = 1.0

_EPSILON = 0.5


class Changes(NamedTuple):
    """The natural log of output over source in each region: time by cell."""

    spatial: Values
    chroma: Values
    temporal: Values
    """Only the times at which both ends measured motion."""
    spatial_temporal: Values


def activities(grid: Grid) -> tuple[Values, Values]:
    """End by (spatial, temporal, chroma) by time by visible cell; and which times have motion."""
    codes = grid.codes[:, CellByte.SPATIAL :][..., grid.visible]
    return ACTIVITY.decode(codes), codes[:, 1, :, 0].max(0) != MISSING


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


def axis_ratio(g_hv: float, g_hv_prime: float) -> float:
    """The paper's R: edge energy on the axes over edge energy off them."""
    return (g_hv + _EPSILON) / (g_hv_prime + _EPSILON)


def tiling_parameters(source: tuple[float, float], output: tuple[float, float]) -> Tiling:
    """Compare two (g_hv, g_hv′) pairs, each of one frame or the mean of the same frames.

    The paper divides by the source's features, which are 0 for a plain picture. Here its ε is
    also the least divisor, which changes nothing for a picture with edges.
    """
    source_ratio = axis_ratio(*source)
    p_hv2, p_hv2_prime = ((s - d) / max(s, _EPSILON) for s, d in zip(source, output, strict=True))
    return Tiling(
        p_hv1=(source_ratio - axis_ratio(*output)) / source_ratio,
        p_hv2=p_hv2,
        p_hv2_prime=p_hv2_prime,
        p_hv4=p_hv2_prime - p_hv2,
    )
