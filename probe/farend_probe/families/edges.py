"""The edges family: strips along the four sides of a picture as it was decoded."""

import numpy as np
from numpy.typing import NDArray

from farend_probe.families import prng
from farend_probe.families.extractor import Extractor, PairedSecond, Selection, Setup
from farend_probe.kernel import kernel
from farend_probe.picture import Picture, Plane, Planes, flat
from farend_shared.families.edges import EDGES, Edge, Side, strip_depth

Strips = NDArray[np.float32]
"""By side: the mean Y, Cb and Cr of each strip from the outermost, then the luma at points of
each, and at the same points of a strip further in."""

_STRIPS = 3
_POINTS = 48
_SPREAD_PARTS, _RELIEF_PARTS = 8, 16
"""Means over parts of a strip outlast scaling and coding, as single points do not."""
_RELIEF_STEPS = 16
_MEANS = 3 * _STRIPS
_UNMEASURED: Strips = np.empty(0, np.float32)


class EdgeExtractor(Extractor[Strips]):
    family = EDGES

    def __init__(self, setup: Setup) -> None:
        sides = setup.video.width, setup.video.height
        self._depths = [strip_depth(side) / side for side in sides]
        self._selection = Selection(setup, [0.5], frames=2.1)
        self._at_input = setup.at_input
        # Uneven, so that no regular pattern can fall between the points.
        self._points = (np.arange(_POINTS) + prng.uniform(_POINTS, "edges")) / _POINTS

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
        _read(*flat(y), *flat(cb), *flat(cr), width, height, *depths, self._points, strips)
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
        sides = np.column_stack([outermost, play[:, 0], play[:, 1:].max(1), spread, relief])
        return b"", b"".join(Edge(*side).pack() for side in sides.tolist())


def _parts(points: Strips, count: int) -> Strips:
    means: Strips = points.reshape(*points.shape[:-1], count, -1).mean(-1)
    return means


@kernel
def _read(
    y: Plane, y_stride: int, cb: Plane, cb_stride: int, cr: Plane, cr_stride: int,
    width: int, height: int, columns: int, lines: int,
    points: NDArray[np.float64], strips: Strips,
) -> None:  # fmt: skip
    """A strip is `columns` deep at the left and right, and `lines` deep at the top and bottom."""
    alongs = np.empty(_POINTS, np.int64)
    for side in range(len(strips)):
        upright, found = side % 2 == 0, strips[side]
        length, extent, depth = (height, width, columns) if upright else (width, height, lines)
        outermost, inwards = (0, 1) if side < 2 else (extent - 1, -1)
        for point in range(_POINTS):
            alongs[point] = points[point] * length
        for strip in range(_STRIPS + 1):
            first = strip * depth if strip < _STRIPS else extent // _RELIEF_STEPS
            lumas = found[_MEANS + strip * _POINTS :][:_POINTS]
            for step in range(first, first + depth):
                place = outermost + inwards * step
                start, pitch = (place, y_stride) if upright else (place * y_stride, 1)
                for point in range(_POINTS):
                    lumas[point] += y[np.uint64(start + alongs[point] * pitch)]
            total = np.float32(0)
            for point in range(_POINTS):
                lumas[point] /= depth
                total += lumas[point]
            if strip == _STRIPS:
                continue
            place, blue, red = (outermost + inwards * (first + (depth - 1) // 2)) >> 1, 0, 0
            for along in alongs:
                row, column = (along >> 1, place) if upright else (place, along >> 1)
                blue += cb[np.uint64(row * cb_stride + column)]
                red += cr[np.uint64(row * cr_stride + column)]
            found[3 * strip] = total / _POINTS
            found[3 * strip + 1], found[3 * strip + 2] = blue / _POINTS, red / _POINTS
