"""Which samples of a picture lie in ignored areas."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from farend_shared.areas import Area
from farend_shared.video import Rect

Mask = NDArray[np.bool_]

_SPILL = 2
"""Pixels around an area, which scaling and 4:2:0 chroma mix with it."""


def in_pixels(areas: Iterable[Area], width: int, height: int, line_spacing: int = 1) -> list[Rect]:
    """In a picture of this size, or in one of its fields."""
    return [
        Rect(
            rect.left - _SPILL,
            rect.top // line_spacing - _SPILL,
            rect.right + _SPILL,
            -(-rect.bottom // line_spacing) + _SPILL,
        )
        for rect in (area.pixels(width, height) for area in areas)
    ]


def touched(
    rects: Iterable[Rect], left: ArrayLike, top: ArrayLike, right: ArrayLike, bottom: ArrayLike
) -> Mask:
    """Which of some boxes share a pixel with any of `rects`. Their edges are broadcast."""
    found = np.zeros(np.broadcast(left, top, right, bottom).shape, np.bool_)
    for rect in rects:
        across = np.less(left, rect.right) & np.greater(right, rect.left)
        found |= across & np.less(top, rect.bottom) & np.greater(bottom, rect.top)
    return found


def touched_blocks(areas: Iterable[Area], width: int, height: int, side: int) -> Mask:
    """Row by column, for the whole blocks of a picture."""
    left, top = side * np.arange(width // side), side * np.arange(height // side)[:, None]
    return touched(in_pixels(areas, width, height), left, top, left + side, top + side)


def largest_clear(whole: Rect, rects: list[Rect]) -> Rect:
    """The largest rectangle within `whole` that none of `rects` touches."""
    clear = {whole}
    for rect in rects:
        beside = {part for one in clear for part in _beside(one, rect)}
        clear = {part for part in beside if part.width > 0 and part.height > 0}
    return max(sorted(clear), key=lambda one: one.width * one.height, default=Rect(0, 0, 0, 0))


def _beside(one: Rect, rect: Rect) -> list[Rect]:
    if not touched([rect], *one):
        return [one]
    return [
        one._replace(right=rect.left),
        one._replace(bottom=rect.top),
        one._replace(left=rect.right),
        one._replace(top=rect.bottom),
    ]
