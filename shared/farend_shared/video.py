"""The description of a video that both ends share."""

from enum import IntEnum
from typing import Annotated, NamedTuple

from pydantic import Field

from farend_shared.wire import Message

MIN_SIDE = 48
MAX_SIDE = 8192
MAX_PIXELS = 8192 * 4352
MAX_FRAME_RATE = 240
MAX_SHIFT = 20
"""The largest shift that calibration corrects, in source pixels."""

_HD = 1280, 720

Side = Annotated[int, Field(ge=MIN_SIDE, le=MAX_SIDE)]


class Rect(NamedTuple):
    """Columns `left` up to `right` of rows `top` up to `bottom`."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def width(self) -> int:
        return self.right - self.left

    @property
    def height(self) -> int:
        return self.bottom - self.top


class Scan(IntEnum):
    PROGRESSIVE = 0
    TOP_FIRST = 1
    BOTTOM_FIRST = 2


class Matrix(IntEnum):
    UNTAGGED = 0
    BT601 = 1
    BT709 = 2
    BT2020 = 3


class Transfer(IntEnum):
    SDR = 0
    PQ = 1
    HLG = 2


class VideoFormat(Message):
    """A video as it is measured: upright, 8-bit, 4:2:0 and limited range."""

    width: Side
    height: Side
    frames_per_1000_s: Annotated[int, Field(ge=100, le=MAX_FRAME_RATE * 1000)]
    """The nominal frame rate; the typical one where the rate varies."""
    scan: Scan = Scan.PROGRESSIVE
    matrix: Matrix = Matrix.UNTAGGED
    transfer: Transfer = Transfer.SDR
    pixel_aspect: Annotated[float, Field(ge=0.05, le=20)] = 1.0

    @property
    def frame_rate(self) -> float:
        return self.frames_per_1000_s / 1000

    @property
    def shown_matrix(self) -> Matrix:
        """Untagged HD is BT.709 by convention. Smaller untagged pictures are met with either."""
        is_hd = max(self.width, self.height) >= _HD[0] or min(self.width, self.height) >= _HD[1]
        return Matrix.BT709 if self.matrix is Matrix.UNTAGGED and is_hd else self.matrix

    @property
    def whole(self) -> Rect:
        return Rect(0, 0, self.width, self.height)

    @property
    def measured_area(self) -> Rect:
        """The picture less the border that a shift can push out of the frame."""
        x, y = (min(MAX_SHIFT, side // 24 * 2) for side in (self.width, self.height))
        return Rect(x, y, self.width - x, self.height - y)

    @property
    def motion_lag(self) -> int:
        """Frames between the two pictures of a temporal difference.

        Two at high frame rates, so that an output at half the rate can measure the same step.
        """
        return max(1, round(self.frame_rate / 28))


class Region(Message):
    """An S-T region size chosen by hand, in pixels, lines and frames."""

    width: Annotated[int, Field(ge=2, le=MAX_SIDE)]
    height: Annotated[int, Field(ge=2, le=MAX_SIDE)]
    frames: Annotated[int, Field(ge=1, le=MAX_FRAME_RATE)]

    def __str__(self) -> str:
        return f"{self.width}x{self.height}x{self.frames}"
