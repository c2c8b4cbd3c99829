"""Turns the filters' sums into the bytes of S-T regions."""

import numpy as np
from numpy.typing import NDArray

from farend_probe.features.activity import Sum
from farend_probe.features.frame import Levels
from farend_probe.kernel import kernel
from farend_shared.features import ACTIVITY, CELL_ERROR_STEP, CellByte
from farend_shared.quantisers import Codes, Values, encode_level, encode_wrapped


@kernel
def add_coarsened(sums: NDArray[np.int32] | NDArray[np.int64], totals: Values) -> None:
    """Add sums to a grid whose cells are whole numbers of their cells."""
    tall, wide = sums.shape[1] // totals.shape[1], sums.shape[2] // totals.shape[2]
    for kind in range(sums.shape[0]):
        for row in range(sums.shape[1]):
            line, target = sums[kind, row], totals[kind, row // tall]
            for part in range(wide):
                for column in range(len(target)):
                    target[column] += line[np.uint64(column * wide + part)]


def grid_codes(
    totals: Values, unit: Values, spans: Values, levels: Levels, dither: Values
) -> Codes:
    """Record by `CellByte` by row by column, from record by `Sum` by row by column.

    Record r sums `spans[r]` frames. `unit` holds the sums of one picture of ones.
    """
    frames = spans[:, None, None]
    samples = unit[Sum.LUMA] * frames
    luma = totals[:, Sum.LUMA] / samples - levels.offset
    signed = totals[:, Sum.SIGNED] - levels.offset * frames * unit[Sum.SIGNED]
    scales = np.array([1 / levels.gain, 1 / levels.gain, 2])[:, None, None]
    activity = totals[:, [Sum.SPATIAL, Sum.TEMPORAL, Sum.CHROMA]] * scales / samples[:, None]
    codes = np.empty((len(totals), len(CellByte), *unit.shape[1:]), np.uint8)
    codes[:, CellByte.LUMA] = encode_level(luma / levels.gain)
    codes[:, CellByte.ERROR] = encode_wrapped(
        signed / (levels.gain * CELL_ERROR_STEP * np.sqrt(samples))
    )
    codes[:, CellByte.SPATIAL :] = ACTIVITY.encode(activity, dither[:, None, None, None])
    return codes
