"""What a video chain does to a picture besides coding it."""

import numpy as np

from farend.lab.scene import Planes
from farend_probe.picture import Plane

_BLACK = (16, 128, 128)


def blacked(picture: Planes) -> Planes:
    return Planes(*(np.full_like(p, level) for p, level in zip(picture, _BLACK, strict=True)))


def levelled(picture: Planes, gain: float, offset: float) -> Planes:
    """Luma becomes `gain × luma + offset`."""
    if (gain, offset) == (1, 0):
        return picture
    table = (np.arange(256) * gain + offset).round().clip(0, 255).astype(np.uint8)
    return picture._replace(y=table[picture.y])


def framed(picture: Planes, left: int, top: int, right: int, bottom: int) -> Planes:
    """Black added at each side; a negative amount crops. Opposite sides must sum to even."""
    half = (left // 2, top // 2, (left + right) // 2 - left // 2, (top + bottom) // 2 - top // 2)
    sides = ((left, top, right, bottom), half, half)
    return Planes(*map(_frame, picture, sides, _BLACK))


def shifted(picture: Planes, right: int, down: int) -> Planes:
    """The picture moved within its frame, leaving black behind."""
    return framed(picture, right, down, -right, -down) if right or down else picture


def _frame(plane: Plane, sides: tuple[int, int, int, int], black: int) -> Plane:
    left, top, right, bottom = sides
    rows, columns = plane.shape
    kept = plane[max(-top, 0) : rows + min(bottom, 0), max(-left, 0) : columns + min(right, 0)]
    margins = np.maximum([(top, bottom), (left, right)], 0)
    return np.pad(kept, margins, constant_values=black)
