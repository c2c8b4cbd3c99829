"""Damage that stays in one place, as a logo, a ticker or subtitles do and lost packets do not."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from farend_shared.areas import MAX_AREAS, Area, as_options, covered_share
from farend_shared.families.quantisers import Values
from farend_shared.video import VideoFormat

NOTE_START = "Damage stays in one place"
LEAST_SECONDS = 3

# All are chosen, and `benchmarks/overlays.py` tries them. The first three are shares of the time.
_PERMANENT, _RECURRING, _FRINGE = 0.8, 0.4, 0.04
_TALLEST_RECURRING = 0.3
"""Of the picture. Three lines of subtitles take less."""
_MOST_AREA = 0.5
_MOST_ELSEWHERE = 0.25
"""Damage outside the areas, as a share of that inside them."""
_FINE_COLUMNS = 16
_INSET = 0.02
"""Of a side: more than the cells' true edges are from their nominal ones."""


class Box(NamedTuple):
    """Some rows and columns of a grid."""

    rows: slice
    columns: slice


def lasting_boxes(plain: Values, faint: Values, reach: int = 1) -> list[Box]:
    """Around each overlay, from the share of the time for which each cell was wrong.

    `plain` counts damage that is beyond doubt, and `faint` any. Cells within `reach` are joined.
    """
    rows, columns = plain.shape
    boxes, elsewhere = [], plain.copy()
    for box in _components(faint > _FRINGE, reach):
        height, width = plain[box].shape
        # A lost slice runs from edge to edge, and a caption does not.
        like_caption = height <= max(1, _TALLEST_RECURRING * rows) and width < columns
        if plain[box].max() >= (_RECURRING if like_caption else _PERMANENT):
            boxes.append(box)
            elsewhere[box] = 0
    is_alone = elsewhere.sum() <= _MOST_ELSEWHERE * (plain.sum() - elsewhere.sum())
    return boxes if is_alone else []


def overlay_notes(areas: Sequence[Area], advice: str = "") -> list[str]:
    areas = [one for one in areas if not any(one != other and other.holds(one) for other in areas)]
    if not 0 < len(areas) <= MAX_AREAS or covered_share(areas) > _MOST_AREA:
        return []
    return [
        f"{NOTE_START}, as a logo, a ticker or subtitles do. If the chain is meant to add that,"
        f" leave it out with {as_options(areas)}{advice}"
    ]


def grid_notes(
    counts: Mapping[tuple[int, int], Mapping[int, int]], video: VideoFormat | None, seconds: int
) -> list[str]:
    """From the columns and rows of each damage map, to the seconds in which each cell stood out."""
    if not (counts and video) or seconds < LEAST_SECONDS:
        return []
    (columns, rows), cells = max(counts.items(), key=lambda each: sum(each[1].values()))
    shares = np.zeros((rows, columns))
    shares.put(list(cells), np.array(list(cells.values())) / seconds)
    inner = video.measured_area
    x = np.linspace(inner.left, inner.right, columns + 1) / video.width
    y = np.linspace(inner.top, inner.bottom, rows + 1) / video.height
    # An overlay may reach a little way into the next fine cell. Of coarse cells none can be spared.
    grown = (np.diff(edges)[0] / 4 if columns >= _FINE_COLUMNS else -_INSET for edges in (x, y))
    across, down = grown
    x[[0, -1]] = y[[0, -1]] = -1, 2
    areas = [
        Area.around(
            x[box.columns.start] - across,
            y[box.rows.start] - down,
            x[box.columns.stop] + across,
            y[box.rows.stop] + down,
        )
        for box in lasting_boxes(shares, shares)
    ]
    return overlay_notes(areas, " on the channel's input probe")


def _components(marked: NDArray[np.bool_], reach: int) -> Iterator[Box]:
    left = {(row, column) for row, column in np.argwhere(marked).tolist()}
    steps = range(-reach, reach + 1)
    while left:
        joined = [min(left)]
        left -= {*joined}
        for row, column in joined:  # It grows as it is read.
            near = left & {(row + down, column + across) for down in steps for across in steps}
            left -= near
            joined += near
        yield Box(*(slice(min(places), max(places) + 1) for places in zip(*joined, strict=True)))
