"""The edges family: strips along the four sides of a picture as it was decoded."""

import numpy as np
from numpy.typing import NDArray

from farend_probe.families import prng
from farend_probe.families.extractor import Extractor, PairedSecond, Selection, Setup
from farend_probe.families.ignored import Mask, in_pixels, touched
from farend_probe.kernel import plane_kernel
from farend_probe.picture import Picture, Plane, Planes
from farend_shared.areas import Area
from farend_shared.families.edges import EDGES, IGNORED_EDGE, Edge, Side, strip_depth
from farend_shared.video import VideoFormat

Points = NDArray[np.float64]
"""Places along a side, as fractions of it."""
Strips = NDArray[np.float32]
"""By side: the mean Y, Cb and Cr of each strip from the outermost, then the luma at points of
each, and at the same points of a strip further in."""

_STRIPS = 3
_POINTS = 48
_SPREAD_PARTS, _RELIEF_PARTS = 8, 16
"""Means over parts of a strip outlast scaling and coding, as single points do not."""
_RELIEF_STEPS = 16
_MEANS = 3 * _STRIPS
_LEAST_CLEAR = _POINTS // 4
"""A side with fewer points outside the ignored areas is not judged."""
_UNMEASURED: Strips = np.empty(0, np.float32)


class EdgeExtractor(Extractor[Strips]):
    family = EDGES

    def __init__(self, setup: Setup) -> None:
        sides = setup.video.width, setup.video.height
        self._depths = [strip_depth(side) / side for side in sides]
        self._selection = Selection(setup, [0.5], frames=2.1)
        self._at_input = setup.at_input
        # Uneven, so that no regular pattern can fall between the points.
        points = (np.arange(_POINTS) + prng.uniform(_POINTS, "edges")) / _POINTS
        (outer, inner), (outer_here, inner_here) = (
            _under(areas, points, setup.video) for areas in (setup.ignored, setup.ignored_here)
        )
        self._points = np.array([_stretched(points[~side], points) for side in outer])
        self._ignored = ((~outer).sum(1) < _LEAST_CLEAR) | (outer_here & ~outer).any(1)
        self._lacks_relief = ((inner | inner_here) & ~outer).any(1)

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return any(row[0] for row in setup.rows_of(EDGES))

    def measure(self, planes: Planes, picture: Picture | None = None) -> Strips:
        if not self._selection.wants(picture):
            return _UNMEASURED
        y, cb, cr = (picture.y, picture.cb, picture.cr) if picture else planes
        height, width = y.shape
        across, down = self._depths
        depths = max(1, round(across * width)), max(1, round(down * height))
        strips = np.zeros((len(Side), _MEANS + (_STRIPS + 1) * _POINTS), np.float32)
        _read(y, cb, cr, *depths, self._points, strips)
        return strips

    def pack(self, second: PairedSecond[Strips]) -> tuple[bytes, ...]:
        """An output that lacks the middle frame gives one beside it, which the play allows for."""
        middle, shown = second.frames // 2, {one.position: one.features for one in second.shown}
        near = [shown[n] for n in (middle, middle - 1, middle + 1) if len(shown.get(n, ()))]
        if not near:
            return ()
        frames = np.array(near)
        colours = frames[..., :_MEANS].reshape(len(near), len(Side), _STRIPS, 3)
        outermost = colours[0, :, 0]
        points = frames[..., _MEANS:].reshape(len(near), len(Side), _STRIPS + 1, _POINTS)
        outer, second_strip, third_strip, inner = points.transpose(2, 0, 1, 3)
        play = np.abs(colours - outermost[:, None]).max((0, 2))
        spread = _parts(outer, _SPREAD_PARTS).std(-1).min(0)
        steps = np.array([outer - inner, second_strip - third_strip])
        far, grain = np.abs(_parts(steps, _RELIEF_PARTS)).mean(-1)
        relief = np.sqrt(np.maximum(far**2 - self._at_input * grain**2, 0)).min(0)
        # No strip seems dragged with no relief at the input, or with the most at the output.
        relief[self._lacks_relief] = 0 if self._at_input else 255
        sides = np.column_stack([outermost, play[:, 0], play[:, 1:].max(1), spread, relief])
        edges = zip(sides.tolist(), self._ignored, strict=True)
        return b"", b"".join(IGNORED_EDGE if hidden else Edge(*one).pack() for one, hidden in edges)


def _under(areas: tuple[Area, ...], points: Points, video: VideoFormat) -> tuple[Mask, Mask]:
    """Side by point: where the areas touch the outer strips, and where the one further in."""
    rects, sizes = in_pixels(areas, video.width, video.height), (video.width, video.height)
    found = np.zeros((2, len(Side), _POINTS), np.bool_)
    for side in Side:
        extent, along = sizes[side % 2], (points * sizes[1 - side % 2]).astype(int)
        depth, further = strip_depth(extent), extent // _RELIEF_STEPS
        for strips, (low, high) in enumerate(((0, _STRIPS * depth), (further, further + depth))):
            low, high = (low, high) if side < Side.RIGHT else (extent - high, extent - low)
            box = (along, low, along + 1, high) if side % 2 else (low, along, high, along + 1)
            found[strips, side] = touched(rects, *box)
    return found[0], found[1]


def _stretched(clear: Points, every: Points) -> Points:
    """As many points as usual, in order, from those that are clear."""
    return clear[np.arange(_POINTS) * len(clear) // _POINTS] if len(clear) else every


def _parts(points: Strips, count: int) -> Strips:
    means: Strips = points.reshape(*points.shape[:-1], count, -1).mean(-1)
    return means


@plane_kernel
def _read(
    y: Plane, cb: Plane, cr: Plane, columns: int, lines: int, points: Points, strips: Strips
) -> None:
    """A strip is `columns` deep at the left and right, and `lines` deep at the top and bottom."""
    alongs, (height, width) = np.empty(_POINTS, np.uint64), y.shape
    for side in range(len(strips)):
        upright, found = side % 2 == 0, strips[side]
        length, extent, depth = (height, width, columns) if upright else (width, height, lines)
        outermost, inwards = (0, 1) if side < 2 else (extent - 1, -1)
        for point in range(_POINTS):
            alongs[point] = points[side, point] * length
        for strip in range(_STRIPS + 1):
            first = strip * depth if strip < _STRIPS else extent // _RELIEF_STEPS
            lumas = found[_MEANS + strip * _POINTS :][:_POINTS]
            for step in range(first, first + depth):
                place = np.uint64(outermost + inwards * step)
                for point in range(_POINTS):
                    lumas[point] += y[alongs[point], place] if upright else y[place, alongs[point]]
            total = np.float32(0)
            for point in range(_POINTS):
                lumas[point] /= depth
                total += lumas[point]
            if strip == _STRIPS:
                continue
            place = np.uint64((outermost + inwards * (first + (depth - 1) // 2)) >> 1)
            blue = red = np.int64(0)
            for point in range(_POINTS):
                along = alongs[point] >> np.uint64(1)
                row, column = (along, place) if upright else (place, along)
                blue += np.int64(cb[row, column])
                red += np.int64(cr[row, column])
            found[3 * strip] = total / _POINTS
            found[3 * strip + 1], found[3 * strip + 2] = blue / _POINTS, red / _POINTS
