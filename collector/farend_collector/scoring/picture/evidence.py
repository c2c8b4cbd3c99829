"""What one second's features show, as named numbers that a model can weigh.

Apart from the five parameters of the finest grid, each number estimates a property of the whole
picture. A higher profile measures it more surely, but measures the same thing.
"""

from dataclasses import dataclass, field

import numpy as np

from farend_collector.results import Parameters, Tiling
from farend_collector.scoring.picture.layers import Grid, Paired
from farend_collector.scoring.picture.parameters import (
    activities,
    changes,
    parameters,
    tiling_parameters,
)
from farend_shared.families.picture import SKETCH_STEPS, SKETCHES, SUMMARIES, CellByte
from farend_shared.families.quantisers import MISSING, Values, unrounded_power, wrapped_difference
from farend_shared.families.regions import BASE_SHAPE
from farend_shared.video import VideoFormat

_STEPS = np.array(list(SKETCH_STEPS.values()))
_FAMILIES = np.array([[name == family for family in SKETCH_STEPS] for name in SKETCHES], float)
_SQUARES = np.array([quantiser.values**2 for quantiser in SUMMARIES.values()])


@dataclass(frozen=True, slots=True)
class Evidence:
    profile: int
    cells: int
    """In the finest grid."""
    mean_square_error: float
    """Of the luma."""
    pixel_sketches: int
    errors: dict[str, float]
    """The root mean square error of each family of sketches."""
    source: dict[str, float]
    """The root mean square of each of the source's summaries."""
    output: dict[str, float]
    cell_side: float
    """Of the cells whose means are sketched, in pixels."""
    brightening: float
    """The output's mean luma less the source's."""
    motion: float
    """The source's mean change from one frame to the next, in levels."""
    restlessness: float
    """From 0 to 1: how fast the source's texture changes, which hides errors in it."""
    parameters: Parameters | None
    overall: Parameters | None
    """The five parameters with the whole picture as one region."""
    tiling: Tiling | None
    like_grain: dict[str, float] = field(default_factory=dict)
    """The part of some errors' mean squares that is only other grain in place of the source's."""


def gather(video: VideoFormat, paired: Paired) -> Evidence:
    measured = paired.sketches.max(0) != MISSING
    differences = wrapped_difference(*paired.sketches) * measured
    counts = measured.sum(0) @ _FAMILIES
    power = unrounded_power((differences * differences).sum(0) @ _FAMILIES / np.maximum(counts, 1))
    errors = dict(zip(SKETCH_STEPS, (np.sqrt(np.maximum(power, 0)) * _STEPS).tolist(), strict=True))
    area = video.measured_area
    border = (1 - area.width * area.height / (video.width * video.height)) * paired.has_border
    squares = _SQUARES[np.arange(len(SUMMARIES)), paired.summaries]
    source, output = np.sqrt(squares.sum(1) / squares.shape[1]).tolist()
    decoded = [activities(grid) for grid in paired.grids]
    return Evidence(
        profile=paired.profile,
        cells=paired.grids[-1].visible.size if paired.grids else 1,
        mean_square_error=(1 - border) * errors["pixels"] ** 2 + border * errors["border"] ** 2,
        pixel_sketches=int(counts[list(SKETCH_STEPS).index("pixels")]),
        errors=errors,
        source=dict(zip(SUMMARIES, source, strict=True)),
        output=dict(zip(SUMMARIES, output, strict=True)),
        cell_side=(area.width * area.height / BASE_SHAPE.cells) ** 0.5,
        brightening=_brightening(paired.grids),
        motion=paired.motion,
        restlessness=paired.restlessness,
        parameters=parameters(changes(*decoded[-1])) if decoded else None,
        overall=_overall(paired.grids, decoded),
        tiling=tiling_parameters(*paired.tiling) if paired.tiling else None,
    )


def _brightening(grids: list[Grid]) -> float:
    """Rounding errors cancel over many cells, so the profiles' finest grid gives it best."""
    grid = next((grid for grid in reversed(grids) if not grid.by_hand), None)
    if grid is None:
        return 0.0
    source, output = grid.codes[:, CellByte.LUMA][..., grid.visible].mean((1, 2))
    return float(output - source)


def _overall(grids: list[Grid], decoded: list[tuple[Values, Values]]) -> Parameters | None:
    kept = [pair for grid, pair in zip(grids, decoded, strict=True) if not grid.by_hand]
    if not kept:
        return None
    activity = np.concatenate([cells.mean(-1, keepdims=True) for cells, _ in kept], 2)
    return parameters(changes(activity, np.concatenate([moving for _, moving in kept])))
