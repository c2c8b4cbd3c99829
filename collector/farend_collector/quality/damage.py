"""Where in the picture the damage is."""

from typing import NamedTuple

import numpy as np

from farend_collector.quality.measurement import DamageMap, WorstRegion
from farend_collector.quality.pairing import Grid
from farend_shared import geometry
from farend_shared.features import ACTIVITY, CELL_ERROR_STEP, CellByte
from farend_shared.quantisers import MISSING, Values, wrapped_difference
from farend_shared.video import VideoFormat

_MAP_COLUMNS, _MAP_ROWS = 16, 8
_DAMAGED_FROM = 0.5


class Damage(NamedTuple):
    worst: WorstRegion
    map: DamageMap
    plain: bool
    """Whether the worst region stands out from the rest, as lost packets do and coding does not."""


def distances(grid: Grid) -> Values:
    """Time by row by column: how far each region is from the source, 1 being plainly wrong."""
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
    return np.sqrt(squares) * grid.visible


def damage(video: VideoFormat, grid: Grid) -> Damage:
    distance = distances(grid)
    cells = -np.expm1(-(distance.max(0) ** 2))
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
    return Damage(worst, _map(cells), worst.damage >= _DAMAGED_FROM)


def _map(cells: Values) -> DamageMap:
    for axis, most in enumerate((_MAP_ROWS, _MAP_COLUMNS)):
        if cells.shape[axis] > most:
            cells = np.maximum.reduceat(cells, geometry.edges(cells.shape[axis], most)[:-1], axis)
    levels = np.rint(100 * cells).astype(int).ravel().tolist()
    return DamageMap(columns=cells.shape[1], rows=cells.shape[0], cells=levels)
