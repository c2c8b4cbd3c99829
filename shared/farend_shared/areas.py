"""Areas of the source's picture, as `--ignore` names them."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise, product
from typing import Annotated, Self

from pydantic import Field, model_validator

from farend_shared.errors import UsageError
from farend_shared.video import Rect
from farend_shared.wire import Message

MAX_AREAS = 8
MOST_IGNORED = 0.6
"""Of the picture. With more left out, what remains may hold no whole patch."""
_STEPS = 10_000
"""To a side, so that a step is less than a pixel of the largest picture."""
_OVERHANG = 0.011
"""Fractions that were each rounded to two places may add up to this much over 1."""

AreaText = str | Sequence[float]
_Edge = Annotated[int, Field(ge=0, le=_STEPS)]


class Area(Message):
    """Its edges are in ten-thousandths of the picture's width and height."""

    left: _Edge
    top: _Edge
    right: _Edge
    bottom: _Edge

    @model_validator(mode="after")
    def _is_not_empty(self) -> Self:
        if self.left >= self.right or self.top >= self.bottom:
            raise ValueError("an area must have a width and a height")
        return self

    @classmethod
    def around(cls, left: float, top: float, right: float, bottom: float) -> Self:
        """From edges as fractions, moved outwards to whole hundredths."""
        low = (max(math.floor(100 * edge + 1e-6), 0) for edge in (left, top))
        high = (min(math.ceil(100 * edge - 1e-6), 100) for edge in (right, bottom))
        return cls.model_validate([edge * _STEPS // 100 for edge in (*low, *high)])

    def pixels(self, width: int, height: int) -> Rect:
        """Every pixel that it touches in a picture of this size."""
        return Rect(
            self.left * width // _STEPS,
            self.top * height // _STEPS,
            -(-self.right * width // _STEPS),
            -(-self.bottom * height // _STEPS),
        )

    def holds(self, other: "Area") -> bool:
        across = self.left <= other.left and other.right <= self.right
        return across and self.top <= other.top and other.bottom <= self.bottom

    def __str__(self) -> str:
        numbers = self.left, self.top, self.right - self.left, self.bottom - self.top
        return ",".join(f"{number / _STEPS:g}" for number in numbers)


def as_options(areas: Iterable[Area]) -> str:
    """As they are typed on the command line."""
    return " ".join(f"--ignore {area}" for area in areas)


def parse_areas(given: Iterable[AreaText] | None) -> tuple[Area, ...]:
    """Each is `X,Y,W,H` as text or as four numbers."""
    if isinstance(given, str):
        given = [given]
    if not isinstance(given, Iterable | None):
        raise UsageError(f"ignore takes a list of areas, each X,Y,W,H, not {given!r}")
    areas = tuple(dict.fromkeys(map(_parse, () if given is None else given)))
    if len(areas) > MAX_AREAS:
        raise UsageError(f"at most {MAX_AREAS} areas can be ignored, not {len(areas)}")
    if (share := covered_share(areas)) > MOST_IGNORED:
        raise UsageError(
            f"at most {MOST_IGNORED:.0%} of the picture can be ignored, not {share:.0%}"
        )
    return areas


def covered_share(areas: Sequence[Area]) -> float:
    """How much of the picture lies in any of them."""
    columns = sorted({edge for area in areas for edge in (area.left, area.right)})
    rows = sorted({edge for area in areas for edge in (area.top, area.bottom)})
    covered = sum(
        (right - left) * (bottom - top)
        for (left, right), (top, bottom) in product(pairwise(columns), pairwise(rows))
        if any(one.left <= left < one.right and one.top <= top < one.bottom for one in areas)
    )
    return covered / _STEPS**2


def _parse(given: AreaText) -> Area:
    try:
        x, y, width, height = map(float, given.split(",") if isinstance(given, str) else given)
    except (TypeError, ValueError, OverflowError):
        x = y = width = height = math.nan
    sides = (x, width), (y, height)
    if not all(0 <= at < 1 and size > 0 and at + size <= 1 + _OVERHANG for at, size in sides):
        raise UsageError(
            f"{str(given)[:60]!r} is not an area to ignore: write X,Y,W,H as fractions of the"
            " picture that stay inside it, like 0.83,0.04,0.15,0.14"
        )
    low = [min(round(at * _STEPS), _STEPS - 1) for at, _ in sides]
    high = [min(round((at + size) * _STEPS), _STEPS) for at, size in sides]
    return Area.model_validate([*low, *(max(b, a + 1) for a, b in zip(low, high, strict=True))])
