"""Where in the picture features are measured: the grids' cells, and the two zones."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_shared.video import Rect, Region, Scan, VideoFormat

PATCH_SIDE = 16
PATCHES_PER_ZONE = 96
_LEAST_CELL_SIDE = 4


class Shape(NamedTuple):
    columns: int
    rows: int

    @property
    def cells(self) -> int:
        return self.columns * self.rows


BASE_SHAPE = Shape(32, 16)
"""Every frame is measured on this grid. Coarser grids are sums of its cells."""


class Zone(IntEnum):
    """Halves of the measured area. The core is still scored if an output blanks its edges."""

    CORE = 0
    RIM = 1


def core(video: VideoFormat) -> Rect:
    """The middle half of the measured area, on the lines of the base grid."""
    area = video.measured_area
    x, y = area.width * 5 // 32, area.height // 8
    return Rect(area.left + x, area.top + y, area.right - x, area.bottom - y)


def line_spacing(video: VideoFormat) -> int:
    """Frame lines between measured lines: only one field of an interlaced source is measured."""
    return 1 if video.scan is Scan.PROGRESSIVE else 2


def fitted(shape: Shape, video: VideoFormat) -> Shape:
    """The shape, halved on each axis until its cells are no smaller than a few pixels."""
    area = video.measured_area
    limits = area.width, area.height // line_spacing(video)
    columns, rows = (1 << (limit // _LEAST_CELL_SIDE).bit_length() - 1 for limit in limits)
    return Shape(min(shape.columns, columns), min(shape.rows, rows))


def region_grid(video: VideoFormat, region: Region) -> tuple[Shape, Rect]:
    """As many whole regions as fit, in the middle of the measured area."""
    area = video.measured_area
    width, height = min(region.width, area.width), min(region.height, area.height)
    shape = Shape(area.width // width, area.height // height)
    left = area.left + area.width % width // 4 * 2
    top = area.top + area.height % height // 4 * 2
    return shape, Rect(left, top, left + shape.columns * width, top + shape.rows * height)


def edges(length: int, parts: int) -> NDArray[np.int64]:
    """Cut a length into nearly equal parts. Half as many parts have every second edge."""
    return np.arange(parts + 1) * length // parts
