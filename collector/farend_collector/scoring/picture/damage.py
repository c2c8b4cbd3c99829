"""Where in the picture the damage is."""

from typing import NamedTuple

import numpy as np

from farend_collector.results import DamageMap, WorstRegion
from farend_collector.scoring.picture.layers import Grid
from farend_shared.families import regions
from farend_shared.families.picture import ACTIVITY, CELL_ERROR_STEP, CellByte
from farend_shared.families.quantisers import MISSING, Values, wrapped_difference
from farend_shared.families.regions import BASE_SHAPE
from farend_shared.video import VideoFormat

_MAP_COLUMNS, _MAP_ROWS = 16, 8
_LEAST_PLAIN = 0.6
_TIMES_USUAL = 6.0
_MARGIN, _MARGIN_OF_FINEST = 0.15, 0.7


class Damage(NamedTuple):
    worst: WorstRegion
    map: DamageMap
    plain: bool
    """Whether the worst region stands out from the rest, as lost packets do and coding does not."""


def damage(video: VideoFormat, grid: Grid) -> Damage:
    squares = _squared_distances(grid)
    for axis, most in ((1, BASE_SHAPE.rows), (2, BASE_SHAPE.columns)):
        if squares.shape[axis] > most:  # Among thousands of tiny regions, some are always far off.
            bounds = regions.edges(squares.shape[axis], most)
            sizes = np.expand_dims(np.diff(bounds), [other for other in range(3) if other != axis])
            squares = np.add.reduceat(squares, bounds[:-1], axis) / sizes
    cells = squares.max(0)
    cells /= 1 + cells
    rows, columns = cells.shape
    row, column = divmod(int(cells.argmax()), columns)
    area = grid.area
    worst = WorstRegion(
        left=round((area.left + area.width * column / columns) / video.width, 4),
        top=round((area.top + area.height * row / rows) / video.height, 4),
        right=round((area.left + area.width * (column + 1) / columns) / video.width, 4),
        bottom=round((area.top + area.height * (row + 1) / rows) / video.height, 4),
        damage=float(cells[row, column]),
    )
    return Damage(worst, _map(cells), _stands_out(squares))


def _squared_distances(grid: Grid) -> Values:
    """Time by row by column: how far each region is from the source, 1 being plainly wrong.

    Each change is divided by the source's own activity, which masks it.
    """
    source, output = grid.codes
    activity = ACTIVITY.decode(grid.codes[:, CellByte.SPATIAL :])
    spatial, temporal, chroma = activity[0]
    spatial_change, temporal_change, chroma_change = activity[1] - activity[0]
    temporal_change[grid.codes[:, CellByte.TEMPORAL].max(0) == MISSING] = 0
    error = wrapped_difference(source[CellByte.ERROR], output[CellByte.ERROR]) * CELL_ERROR_STEP
    squares: Values = (
        (np.subtract(output[CellByte.LUMA], source[CellByte.LUMA], dtype=float) / 12) ** 2
        + (error / (30 + 1.5 * spatial)) ** 2
        + (np.maximum(spatial_change, -spatial_change / 2) / (5 + spatial)) ** 2
        + (np.maximum(temporal_change, 0) / (8 + temporal)) ** 2
        + (chroma_change / (10 + chroma / 2)) ** 2
    )
    return squares * grid.visible


def _stands_out(squares: Values) -> bool:
    ordered = np.sqrt(np.sort(squares, axis=None))
    usual, worst = ordered[len(ordered) * 3 // 4], ordered[-1]
    # The finer the grid, the further its worst cell strays by chance.
    margin = _MARGIN + squares[0].size / BASE_SHAPE.cells * _MARGIN_OF_FINEST
    return bool(worst > max(_LEAST_PLAIN, _TIMES_USUAL * usual + margin))


def _map(cells: Values) -> DamageMap:
    for axis, most in enumerate((_MAP_ROWS, _MAP_COLUMNS)):
        if cells.shape[axis] > most:
            cells = np.maximum.reduceat(cells, regions.edges(cells.shape[axis], most)[:-1], axis)
    levels = np.rint(100 * cells).astype(int).ravel().tolist()
    return DamageMap(columns=cells.shape[1], rows=cells.shape[0], cells=levels)
