"""The papers' parameters: Wolf & Pinson's five of gain and loss, and Melcher & Wolf's tiling.

The paper names them and prints no formulas. These follow NTIA's later models: a feature is raised
to a threshold of perceptibility, compared by ratio so that the source's own activity masks the
change, pooled over the worst regions and then over time, and put through a non-linear map.
"""

import numpy as np
from numpy.typing import NDArray

from farend_collector.results import Parameters, Tiling
from farend_collector.scoring.picture.layers import Grid
from farend_shared.families.picture import ACTIVITY, CellByte
from farend_shared.families.quantisers import MISSING, Values

_THRESHOLDS = np.array([3.0, 1.5, 6.0])[:, None, None, None]
"""Spatial, temporal and chroma."""
_RANKED = ("spatial_loss", "chroma_loss", "chroma_gain", "spatial_temporal_gain", "temporal_gain")
_WORST_SHARE = 0.05
_DEAD_ZONE = 0.01
_CRUSH_FROM = 1.0

_EPSILON = 0.5


def activities(grid: Grid, seconds: int = 1) -> tuple[Values, NDArray[np.bool_]]:
    """End by (spatial, temporal, chroma) by second by time by visible cell, of seconds that lie
    end to end; and second by time, whether both ends measured motion."""
    codes = grid.codes[:, CellByte.SPATIAL :].reshape(2, 3, seconds, -1, grid.visible.size)
    if not grid.visible.all():
        codes = codes.compress(grid.visible.ravel(), -1)
    return ACTIVITY.decode(codes), codes[:, 1, ..., 0].max(0) != MISSING


def parameters(activity: Values, moving: NDArray[np.bool_]) -> list[Parameters]:
    """For each second: the mean over time of the worst regions' harm, with a dead zone below and a
    crush above."""
    source, output = np.maximum(activity, _THRESHOLDS)
    spatial, temporal, chroma = output / source
    # The harm of each grows with these, so only the worst regions' need be worked out.
    ranked = np.array([-spatial, -chroma, chroma, spatial * temporal, temporal])
    ranked.sort()
    worst = ranked[..., -max(1, round(ranked.shape[-1] * _WORST_SHARE)) :].copy()
    worst[:2] += 1
    worst[2:] = np.log(worst[2:])
    harm = np.maximum(worst, 0).mean(-1)
    counted = np.ones(harm.shape)
    counted[3:] = moving
    means = (harm * counted).sum(-1) / np.maximum(counted.sum(-1), 1)
    value = np.maximum(means - _DEAD_ZONE, 0)
    crushed = np.where(value <= _CRUSH_FROM, value, 2 * _CRUSH_FROM * value / (_CRUSH_FROM + value))
    return [Parameters(**dict(zip(_RANKED, one, strict=True))) for one in crushed.T.tolist()]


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
