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
    """`CELLS` by `CELLS`, placed as `cell_edges` says."""
    columns: Floats
    rows: Floats

    @property
    def size(self) -> tuple[int, int]:
        return len(self.columns), len(self.rows)

    def profile(self, axis: int) -> Floats:
        """Along x for axis 0, along y for axis 1."""
        return self.rows if axis else self.columns


def cell_edges(side: int) -> NDArray[np.float64]:
    """Where cells would meet if they had the weight that they have, but did not overlap."""
    halves = np.arange(2 * CELLS + 1) * side // (2 * CELLS)
    inner = (halves[1:-2:2] + 2 * halves[2:-1:2] + halves[3::2]) / 4
    return np.concatenate([[0], inner, [side]])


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
    """Each cell takes its own two halves and the half beyond each, weighted 1, 3, 3, 1.

    Plain boxes let fine stripes alias, and differently at the two ends of a shifted chain.
    """
    width, height, halves = len(columns), len(rows), 2 * CELLS
    bands = np.zeros((4, width), np.uint16)
    mixed, running = np.empty(width, np.uint32), np.zeros(halves + 1, np.int64)
    x_edges = np.arange(halves + 1) * width // halves
    y_edges = np.arange(halves + 1) * height // halves
    columns[:] = 0
    for half in range(halves + 1):
        if half < halves:
            band = bands[half % 4]
            band[:] = 0
            for y in range(y_edges[half], y_edges[half + 1]):
                line, total = memory[y * stride : y * stride + width], np.uint32(0)
                for x in range(width):
                    band[x] += line[x]
                    total = np.uint32(total + line[x])
                rows[y] = total / width - BLACK_LEVEL
        if half == 0 or half % 2:
            continue
        cell_y = half // 2 - 1
        above, upper = bands[max(half - 3, 0) % 4], bands[(half - 2) % 4]
        lower, below = bands[(half - 1) % 4], bands[min(half, halves - 1) % 4]
        for x in range(width):
            own = np.uint32(upper[x] + lower[x])
            columns[x] += np.float32(own)
            mixed[x] = np.uint32(np.uint32(3 * own) + np.uint32(above[x] + below[x]))
        for n in range(halves):
            total = np.uint32(0)
            for x in range(np.uint64(x_edges[n]), np.uint64(x_edges[n + 1])):
                total = np.uint32(total + mixed[x])
            running[n + 1] = running[n] + total
        weight = _cell(y_edges, cell_y)
        for cell_x in range(CELLS):
            total_weight = weight * _cell(x_edges, cell_x)
            thumbnail[cell_y, cell_x] = _cell(running, cell_x) / total_weight - BLACK_LEVEL
    for x in range(width):
        columns[x] = columns[x] / height - BLACK_LEVEL


@kernel
def _cell(running: NDArray[np.int64], cell: int) -> int:
    """One cell's weighted sum, from the running totals at the edges of the halves."""
    first, last = 2 * cell, 2 * cell + 2
    before = running[max(first, 1)] - running[max(first, 1) - 1]
    after = running[min(last + 1, 2 * CELLS)] - running[min(last + 1, 2 * CELLS) - 1]
    return int(3 * (running[last] - running[first]) + before + after)
