"""Turns the filters' sums into the bytes of S-T regions."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from farend_probe.features.activity import Activity, Sum
from farend_probe.features.frame import Levels
from farend_shared.features import ACTIVITY, CELL_ERROR_STEP, CellByte
from farend_shared.geometry import Shape
from farend_shared.quantisers import MISSING, Codes, Values, encode_level, encode_wrapped


def coarsened(sums: NDArray[np.integer], shape: Shape) -> Values:
    """Sums over a grid whose cells are whole numbers of the cells of `sums`."""
    *lead, rows, columns = sums.shape
    by_rows = sums.reshape(*lead, shape.rows, rows // shape.rows, columns).sum(-2, np.float64)
    cells: Values = by_rows.reshape(*lead, shape.rows, shape.columns, -1).sum(-1)
    return cells


def grid_codes(
    frames: Sequence[Activity], unit: Values, levels: Levels, *, has_motion: bool, dither: float
) -> Codes:
    """`CellByte` by row by column, for regions that span `frames`.

    `unit` holds the sums of a picture of ones, on the grid that is wanted.
    """
    shape = Shape(unit.shape[2], unit.shape[1])
    sums = sum(coarsened(frame.sums, shape) for frame in frames) + np.zeros(1)
    samples = unit[Sum.LUMA] * len(frames)
    signed = sums[Sum.SIGNED] - levels.offset * len(frames) * unit[Sum.SIGNED]
    codes = np.empty((len(CellByte), shape.rows, shape.columns), np.uint8)
    codes[CellByte.LUMA] = encode_level((sums[Sum.LUMA] / samples - levels.offset) / levels.gain)
    codes[CellByte.ERROR] = encode_wrapped(signed / (levels.gain * CELL_ERROR_STEP * samples**0.5))
    scales = np.array([1 / levels.gain, 1 / levels.gain, 2])[:, None, None]
    activity = sums[[Sum.SPATIAL, Sum.TEMPORAL, Sum.CHROMA]] * scales / samples
    codes[CellByte.SPATIAL :] = ACTIVITY.encode(activity, dither)
    if not has_motion:
        codes[CellByte.TEMPORAL] = MISSING
    return codes
