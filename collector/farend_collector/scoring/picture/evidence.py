"""What one second's features show, as named numbers that a model can weigh.

Apart from the five parameters of the finest grid, each number estimates a property of the whole
picture. A higher profile measures it more surely, but measures the same thing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import compress
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_collector.results import Parameters, Tiling
from farend_collector.scoring.picture.alike import by_likeness
from farend_collector.scoring.picture.layers import Grid, Paired, end_to_end
from farend_collector.scoring.picture.parameters import activities, parameters, tiling_parameters
from farend_shared.families.picture import SKETCH_STEPS, SKETCHES, SUMMARIES, CellByte
from farend_shared.families.quantisers import MISSING, Values, unrounded_power, wrapped_difference
from farend_shared.families.regions import BASE_SHAPE
from farend_shared.video import VideoFormat

_STEPS = np.array(list(SKETCH_STEPS.values()))
_FAMILIES = np.array([[name == family for family in SKETCH_STEPS] for name in SKETCHES], float)
_PIXELS = list(SKETCH_STEPS).index("pixels")
_SQUARES = np.array([quantiser.values**2 for quantiser in SUMMARIES.values()])


class MeanActivity(NamedTuple):
    """Of the whole picture, in levels."""

    spatial: Sequence[float]
    """The source's and the output's, as is `chroma`."""
    chroma: Sequence[float]
    temporal: float | None
    """The source's, where both ends measured it."""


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
    activity: MeanActivity | None = None
    like_grain: dict[str, float] = field(default_factory=dict)
    """The part of some errors' mean squares that is only other grain in place of the source's."""
    transformed: bool = False
    """Regrading, or any handling of fields, may have moved edges and means as damage does."""


def gather(video: VideoFormat, paired: Paired) -> Evidence:
    return gather_all([(video, paired)])[0]


def gather_all(seconds: Sequence[tuple[VideoFormat, Paired]]) -> list[Evidence]:
    return by_likeness(seconds, _shape, _gather_alike)


def _shape(second: tuple[VideoFormat, Paired]) -> tuple[int, object]:
    _, paired = second
    size = paired.sketches.size + (paired.grids[-1].codes.size if paired.grids else 0)
    return size, (
        paired.sketches.shape,
        paired.summaries.shape,
        *[one.form for one in paired.grids],
    )


def _gather_alike(alike: list[tuple[VideoFormat, Paired]]) -> Iterator[Evidence]:
    count, each = len(alike), [paired for _, paired in alike]
    near, far = np.array([one.sketches for one in each]).swapaxes(0, 1)
    measured = np.maximum(near, far) != MISSING
    differences = wrapped_difference(near, far) * measured
    # These sums are of whole numbers, and so are exact in any order.
    counts = measured.sum(1) @ _FAMILIES
    squares = np.einsum("srk,srk->sk", differences, differences) @ _FAMILIES
    power = unrounded_power(squares / np.maximum(counts, 1))
    errors = (np.sqrt(np.maximum(power, 0)) * _STEPS).tolist()
    summaries = np.array([one.summaries for one in each]).swapaxes(2, 3)
    squares = _SQUARES.take(summaries + _SQUARES.shape[1] * np.arange(len(SUMMARIES))[:, None])
    amplitudes = np.sqrt(squares.mean(-1)).tolist()
    grids = [end_to_end(sized) for sized in zip(*(one.grids for one in each), strict=True)]
    decoded = [activities(grid, count) for grid in grids]
    finest = parameters(*decoded[-1]) if grids else [None] * count
    overall, activity = _overall(grids, decoded, count)
    brightening = _brightening(grids, count)
    for n, (video, paired) in enumerate(alike):
        error, pixels = dict(zip(SKETCH_STEPS, errors[n], strict=True)), _measured_pixels(video)
        border = (1 - pixels / (video.width * video.height)) * paired.has_border
        yield Evidence(
            profile=paired.profile,
            cells=grids[-1].visible.size if grids else 1,
            mean_square_error=(1 - border) * error["pixels"] ** 2 + border * error["border"] ** 2,
            pixel_sketches=int(counts[n, _PIXELS]),
            errors=error,
            source=dict(zip(SUMMARIES, amplitudes[n][0], strict=True)),
            output=dict(zip(SUMMARIES, amplitudes[n][1], strict=True)),
            cell_side=(pixels / BASE_SHAPE.cells) ** 0.5,
            brightening=brightening[n],
            motion=paired.motion,
            restlessness=paired.restlessness,
            parameters=finest[n],
            overall=overall[n],
            activity=activity[n],
            tiling=tiling_parameters(*paired.tiling) if paired.tiling else None,
        )


def _measured_pixels(video: VideoFormat) -> int:
    area = video.measured_area
    return area.width * area.height


def _brightening(grids: list[Grid], seconds: int) -> list[float]:
    """Rounding errors cancel over many cells, so the profiles' finest grid gives it best."""
    grid = next((grid for grid in reversed(grids) if not grid.by_hand), None)
    if grid is None:
        return [0.0] * seconds
    luma = grid.codes[:, CellByte.LUMA].reshape(2, seconds, -1, grid.visible.size)
    source, output = luma.compress(grid.visible.ravel(), -1).mean((2, 3))
    return list((output - source).tolist())


def _overall(
    grids: list[Grid], decoded: list[tuple[Values, NDArray[np.bool_]]], seconds: int
) -> tuple[Sequence[Parameters | None], Sequence[MeanActivity | None]]:
    kept = [pair for grid, pair in zip(grids, decoded, strict=True) if not grid.by_hand]
    if not kept:
        return [None] * seconds, [None] * seconds
    activity = np.concatenate([cells.mean(-1, keepdims=True) for cells, _ in kept], -2)
    moving = np.concatenate([moving for _, moving in kept], -1)
    ends = activity[..., 0].mean(-1).T.tolist()
    changes = map(compress, activity[0, 1, ..., 0].tolist(), moving.tolist())
    means = [
        # The median, so that a cut is not motion.
        MeanActivity(spatial, chroma, median(known) if known else None)
        for (spatial, _, chroma), known in zip(ends, map(list, changes), strict=True)
    ]
    return parameters(activity, moving), means
