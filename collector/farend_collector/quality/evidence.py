"""What one second's features show, as named numbers that a model can weigh.

Apart from the five parameters of the finest grid, each number estimates a property of the whole
picture. A higher rung measures it more surely, but measures the same thing.
"""

from dataclasses import dataclass

import numpy as np

from farend_collector.quality import parameters as five
from farend_collector.quality.measurement import Parameters, Tiling
from farend_collector.quality.pairing import Grid, Paired
from farend_collector.quality.tiling import tiling_parameters
from farend_shared.features import ACTIVITY, AMPLITUDE, SKETCH_STEPS
from farend_shared.quantisers import Values, unrounded_power, wrapped_difference
from farend_shared.video import VideoFormat

_STEPS = np.array(list(SKETCH_STEPS.values()))
_USUAL_MOTION = 3.0


@dataclass(frozen=True, slots=True)
class Evidence:
    rung: int
    cells: int
    """In the finest grid."""
    errors: dict[str, float]
    """The root mean square error of each family of sketches."""
    sketches: int
    source: Values
    """The source's `SUMMARIES`, as natural logs."""
    change: Values
    """The output's less the source's."""
    motion: float
    """The source's mean absolute change from one frame to the next."""
    parameters: Parameters | None
    overall: Parameters | None
    """The five parameters with the whole picture as one region."""
    tiling: Tiling | None


def gather(video: VideoFormat, paired: Paired) -> Evidence:
    power = unrounded_power((wrapped_difference(*paired.sketches) ** 2).mean(0))
    errors = np.sqrt(np.maximum(power, 0)) * _STEPS
    source, output = np.log(AMPLITUDE.decode(paired.summaries) + AMPLITUDE.knee).mean(1)
    motion = _USUAL_MOTION
    if paired.source_temporal.size:
        motion = float(ACTIVITY.decode(paired.source_temporal).mean()) / video.motion_lag
    activities = [five.activities(grid) for grid in paired.grids]
    return Evidence(
        rung=paired.rung,
        cells=paired.grids[-1].visible.size if paired.grids else 1,
        errors=dict(zip(SKETCH_STEPS, errors.tolist(), strict=True)),
        sketches=paired.sketches.shape[1],
        source=source,
        change=output - source,
        motion=motion,
        parameters=five.parameters(five.changes(*activities[-1])) if activities else None,
        overall=_overall(paired.grids, activities),
        tiling=tiling_parameters(*paired.tiling) if paired.tiling else None,
    )


def _overall(grids: list[Grid], activities: list[tuple[Values, Values]]) -> Parameters | None:
    kept = [pair for grid, pair in zip(grids, activities, strict=True) if not grid.by_hand]
    if not kept:
        return None
    activity = np.concatenate([cells.mean(-1, keepdims=True) for cells, _ in kept], 2)
    return five.parameters(five.changes(activity, np.concatenate([moving for _, moving in kept])))
