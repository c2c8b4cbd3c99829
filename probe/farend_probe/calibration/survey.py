"""The one pass over a picture that all of calibration works from."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_probe.kernel import kernel
from farend_probe.picture import Plane, flat

Floats = NDArray[np.float32]
CELLS = 48
BLACK_LEVEL = 16


class Survey(NamedTuple):
    """Mean luma above black, at the picture's own size. It holds whatever geometry is found."""

    thumbnail: Floats
    """`CELLS` by `CELLS`, cut at `cell_edges`."""
    columns: Floats
    rows: Floats

    @property
    def size(self) -> tuple[int, int]:
        return len(self.columns), len(self.rows)

    def profile(self, axis: int) -> Floats:
        """Along x for axis 0, along y for axis 1."""
        return self.rows if axis else self.columns


def cell_edges(side: int) -> NDArray[np.int64]:
    return np.arange(CELLS + 1) * side // CELLS


def survey(luma: Plane) -> Survey:
    height, width = luma.shape
    result = Survey(
        np.empty((CELLS, CELLS), np.float32),
        np.empty(width, np.float32),
        np.empty(height, np.float32),
    )
    _survey(*flat(luma), *result)
    return result


@kernel
def _survey(memory: Plane, stride: int, thumbnail: Floats, columns: Floats, rows: Floats) -> None:
    width, height = len(columns), len(rows)
    band = np.empty(width, np.uint16)
    columns[:] = 0
    for cell_y in range(CELLS):
        top, bottom = cell_y * height // CELLS, (cell_y + 1) * height // CELLS
        band[:] = 0
        for y in range(top, bottom):
            line = memory[y * stride : y * stride + width]
            total = np.uint32(0)
            for x in range(width):
                band[x] += line[x]
                total = np.uint32(total + line[x])
            rows[y] = total / width - BLACK_LEVEL
        for x in range(width):
            columns[x] += band[x]
        for cell_x in range(CELLS):
            cell = band[cell_x * width // CELLS : (cell_x + 1) * width // CELLS]
            total = np.uint32(0)
            for x in range(len(cell)):
                total = np.uint32(total + cell[x])
            thumbnail[cell_y, cell_x] = total / (len(cell) * (bottom - top)) - BLACK_LEVEL
    for x in range(width):
        columns[x] = columns[x] / height - BLACK_LEVEL
