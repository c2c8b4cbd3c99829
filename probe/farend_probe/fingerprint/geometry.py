"""Where an output's picture lies in its source's frame."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from farend_probe.fingerprint.reduction import BLACK_LEVEL
from farend_probe.picture import Plane, Planes
from farend_shared.video import MAX_SHIFT, Rect, VideoFormat

Size = tuple[int, int]
_WIDEST_BLANKING = 0.3
"""Of a side. Wider than the bars of a 4:3 picture in 16:9 or of scope in 4:3."""
_SAME_SHAPE = 0.06
"""Nearer than this, a crop is within the zoom that landmarks find."""


@dataclass(frozen=True, slots=True)
class Axis:
    """The output's pixels `start` to `stop` show the source's `first` to `last`, moved `shift`."""

    start: int
    stop: int
    first: int
    last: int
    shift: int = 0
    cut: bool = False
    """What lies beyond was picture, not bars, so signatures take it to be like the edge."""

    def to_source(self, edges: NDArray[np.float64]) -> NDArray[np.float64]:
        scale = (self.last - self.first) / (self.stop - self.start)
        return (edges - self.start) * scale + self.first - self.shift

    def to_output(self, edges: NDArray[np.float64]) -> NDArray[np.float64]:
        scale = (self.stop - self.start) / (self.last - self.first)
        return (edges + self.shift - self.first) * scale + self.start

    def moved(self, at_start: int, at_end: int, side: int) -> "Axis":
        """Corrected for a displacement that runs evenly across the source."""
        if at_start == at_end:
            return replace(self, shift=self.shift + at_start)
        first, last = (
            round(edge - self.shift - at_start - (at_end - at_start) * edge / side)
            for edge in (self.first, self.last)
        )
        return replace(self, first=first, last=last, shift=0)

    def simplest(self, output: int, source: int) -> "Axis":
        """The same mapping as an operator would put it: a shift, or else a crop or bars."""
        if self.cut:
            return replace(
                self, first=self.first - self.shift, last=self.last - self.shift, shift=0
            )
        low, high = self.to_source(np.array([0.0, output])).tolist()
        unscaled = abs(high - low - output) <= 1
        shift = -round((low + high - (output if unscaled else source)) / 2)
        if unscaled and abs(output - source) > 2:
            start, stop = max(shift, 0), min(source + shift, output)
            return Axis(start, stop, start - shift, stop - shift) if start < stop else self
        if unscaled and (self.start, self.stop, self.first, self.last) != (0, output, 0, source):
            return Axis(0, output, 0, output, shift)
        if abs(high - low - source) <= 1.5:
            return Axis(0, output, 0, source, -round((low + high - source) / 2))
        return self


@dataclass(frozen=True, slots=True)
class Geometry:
    x: Axis
    y: Axis
    valid: Rect | None = None
    """The part of the source that the output shows, where that is less than is measured."""

    @classmethod
    def plain(cls, output: Size, source: VideoFormat) -> "Geometry":
        return cls(Axis(0, output[0], 0, source.width), Axis(0, output[1], 0, source.height))

    @property
    def axes(self) -> tuple[Axis, Axis]:
        return self.x, self.y

    @property
    def scales(self) -> tuple[float, float]:
        """Source pixels to one of the output's, across and down."""
        return self.area.width / self.crop.width, self.area.height / self.crop.height

    @property
    def crop(self) -> Rect:
        """The part of the output that is used."""
        return Rect(self.x.start, self.y.start, self.x.stop, self.y.stop)

    @property
    def area(self) -> Rect:
        """The part of the source that the crop covers, before the shift."""
        return Rect(self.x.first, self.y.first, self.x.last, self.y.last)

    def covered(self, video: VideoFormat) -> Rect | None:
        """The part of the source that has a picture at the output; None for all of it."""
        limit, x, y = self.valid or video.whole, self.x, self.y
        low = max(x.first - x.shift, limit.left), max(y.first - y.shift, limit.top)
        high = min(x.last - x.shift, limit.right), min(y.last - y.shift, limit.bottom)
        return None if (*low, *high) == video.whole else Rect(*low, *high)

    def shifted(self, right: int, down: int) -> "Geometry":
        return Geometry(replace(self.x, shift=right), replace(self.y, shift=down))

    def with_valid(
        self, output_active: Rect, source_active: Rect, video: VideoFormat
    ) -> "Geometry":
        """The same geometry, noting what cropping or blanking hides of the source's picture."""
        measured = video.measured_area
        edges = list(video.whole)
        for n, (axis, side) in enumerate(zip(self.axes, (video.width, video.height), strict=True)):
            lit = output_active[n], output_active[n + 2]
            widest = max(lit[0] - axis.start, axis.stop - lit[1]) / (axis.stop - axis.start)
            # A dark area on one side alone may be damage, and must be measured.
            blanked = axis.start < lit[0] and lit[1] < axis.stop and widest < _WIDEST_BLANKING
            shown = lit if blanked else (axis.start, axis.stop)
            low, high = axis.to_source(np.array(shown, float)).round().astype(int).tolist()
            if low > max(measured[n], source_active[n] + 2):
                edges[n] = min(low, side)
            if high < min(measured[n + 2], source_active[n + 2] - 2):
                edges[n + 2] = max(high, 0)
        return replace(self, valid=None if Rect(*edges) == video.whole else Rect(*edges))

    def place(self, planes: Planes, video: VideoFormat) -> Planes:
        """The crop, already scaled to the area's size, in a black frame of the source's size."""
        left, top = self.x.first - self.x.shift, self.y.first - self.y.shift
        if (left, top) == (0, 0) and planes[0].shape == (video.height, video.width):
            return planes
        half = ((video.height + 1) // 2, (video.width + 1) // 2)
        return (
            _paste(planes[0], (video.height, video.width), top, left, BLACK_LEVEL),
            _paste(planes[1], half, -(-top // 2), -(-left // 2), 128),
            _paste(planes[2], half, -(-top // 2), -(-left // 2), 128),
        )


def layouts(
    output: Size, output_active: Rect, source: VideoFormat, source_active: Rect
) -> list[Geometry]:
    """The ways that a chain may have framed the picture, the likeliest first."""
    sides = source.width, source.height
    along = (
        _axis_layouts(output[n], output_active[n::2], sides[n], source_active[n::2]) for n in (0, 1)
    )
    distinct = (
        dict.fromkeys(axis.simplest(output[n], sides[n]) for axis in axes)
        for n, axes in enumerate(along)
    )
    return [*(Geometry(x, y) for x, y in product(*distinct)), *_centre_cuts(output, source)]


def _centre_cuts(output: Size, source: VideoFormat) -> Iterator[Geometry]:
    """The middle of the source, filling an output of another shape."""
    plain, sides = Geometry.plain(output, source), (source.width, source.height)
    narrower = (output[0] / output[1]) / (source.width / source.height)
    if abs(narrower - 1) < _SAME_SHAPE:
        return
    n = int(narrower > 1)
    # The first keeps the pixels' shape. The second is 4:3 from 16:9, or the reverse, in any pixels.
    for share in dict.fromkeys((min(narrower, 1 / narrower), 3 / 4)):
        margin = round(sides[n] * (1 - share) / 2)
        if margin < _WIDEST_BLANKING * sides[n]:
            cut = Axis(0, output[n], margin, sides[n] - margin, cut=True)
            yield Geometry(plain.x, cut) if n else Geometry(cut, plain.y)


def _axis_layouts(
    output: int, output_lit: tuple[int, ...], source: int, source_lit: tuple[int, ...]
) -> Iterator[Axis]:
    yield Axis(0, output, 0, source)
    if abs(output - source) <= 2 * MAX_SHIFT:  # Cropped or padded, as 1088 to 1080; not scaled.
        yield Axis(0, output, 0, output, (output - source) // 2 * (abs(output - source) > 2))
    for (start, stop), (first, last) in product(
        (_centred(output_lit, output), (0, output)), ((0, source), _centred(source_lit, source))
    ):
        if abs((stop - start) - (last - first)) <= 2 and (start or stop < output):
            stop = min(start + last - first, output)
        yield Axis(start, stop, first, last)


def _centred(lit: tuple[int, ...], side: int) -> tuple[int, int]:
    """Bars that differ by a pixel are equal bars with an uncertain edge."""
    before, after = lit[0], side - lit[1]
    if abs(before - after) == 1:
        before = after = before if before % 2 == 0 else after
    return before, side - after


def _paste(plane: Plane, shape: tuple[int, int], top: int, left: int, black: int) -> Plane:
    frame = np.empty(shape, np.uint8)
    y0, x0 = max(top, 0), max(left, 0)
    y1, x1 = min(top + plane.shape[0], shape[0]), min(left + plane.shape[1], shape[1])
    frame[:y0] = frame[y1:] = frame[:, :x0] = frame[:, x1:] = black
    frame[y0:y1, x0:x1] = plane[y0 - top : y1 - top, x0 - left : x1 - left]
    return frame
