"""The edges family: strips along the four sides of a picture as it was decoded."""

import numpy as np
from numpy.typing import NDArray

from farend_probe.families import prng
from farend_probe.families.extractor import Extractor, PairedSecond, Setup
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


class EdgeExtractor(Extractor[Strips]):
    family = EDGES

    def __init__(self, setup: Setup) -> None:
        sides = setup.video.width, setup.video.height
        self._depths = [strip_depth(side) / side for side in sides]
        # Uneven, so that no regular pattern can fall between the points.
        self._points = (np.arange(_POINTS) + prng.uniform(_POINTS, "edges")) / _POINTS

    @classmethod
    def applies(cls, setup: Setup) -> bool:
        return any(row[0] for row in setup.rows_of(EDGES))

    def measure(self, planes: Planes, picture: Picture | None = None) -> Strips:
        y, cb, cr = (picture.y, picture.cb, picture.cr) if picture else planes
        height, width = y.shape
        across, down = self._depths
        depths = max(1, round(across * width)), max(1, round(down * height))
        strips = np.zeros((len(Side), _MEANS + (_STRIPS + 1) * _POINTS), np.float32)
        _read(*flat(y), *flat(cb), *flat(cr), width, height, *depths, self._points, strips)
        return strips

    def pack(self, second: PairedSecond[Strips]) -> tuple[bytes, ...]:
        """An output that lacks the middle frame gives one beside it, which the play allows for."""
        distances = ((abs(one.position - second.frames // 2), one) for one in second.shown)
        near = sorted((each for each in distances if each[0] <= 1), key=lambda each: each[0])
        if not near:
            return ()
        frames = np.array([one.features for _, one in near])
        colours = frames[..., :_MEANS].reshape(len(near), len(Side), _STRIPS, 3)
        outermost = colours[0, :, 0]
        outer, second_strip, third_strip, inner = np.split(frames[..., _MEANS:], _STRIPS + 1, -1)
        play = np.abs(colours - outermost[:, None]).max((0, 2))
        spread = _parts(outer, _SPREAD_PARTS).std(-1).min(0)
        steps = np.array([outer - inner, second_strip - third_strip])
        far, grain = np.abs(_parts(steps, _RELIEF_PARTS)).mean(-1)
        relief = np.sqrt(np.maximum(far**2 - grain**2, 0)).min(0)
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
    for side in range(len(strips)):
        upright, found = side % 2 == 0, strips[side]
        length, extent, depth = (height, width, columns) if upright else (width, height, lines)
        outermost, inwards = (0, 1) if side < 2 else (extent - 1, -1)
        for point in range(_POINTS):
            along = int(points[point] * length)
            for strip in range(_STRIPS):
                luma = blue = red = 0
                for step in range(strip * depth, (strip + 1) * depth):
                    place = outermost + inwards * step
                    row, column = (along, place) if upright else (place, along)
                    luma += y[np.uint64(row * y_stride + column)]
                    blue += cb[np.uint64((row >> 1) * cb_stride + (column >> 1))]
                    red += cr[np.uint64((row >> 1) * cr_stride + (column >> 1))]
                found[3 * strip] += luma
                found[3 * strip + 1] += blue
                found[3 * strip + 2] += red
                found[_MEANS + strip * _POINTS + point] = luma / depth
            luma = 0
            for step in range(depth):
                place = outermost + inwards * (extent // _RELIEF_STEPS + step)
                row, column = (along, place) if upright else (place, along)
                luma += y[np.uint64(row * y_stride + column)]
            found[_MEANS + _STRIPS * _POINTS + point] = luma / depth
        for mean in range(_MEANS):
            found[mean] /= _POINTS * depth
